//! Detects a second writer from the cartridge's own files.
//!
//! The lock on a cartridge's folder does not work on every filesystem. Two hosts on NFS can both
//! get it, and so can a process that sees the folder through FUSE. So every drive saves cartridge
//! memory, with a random number of its own in it, before it changes anything else. Before every
//! change it checks that memory is still as it last read or wrote it. Of two drives that have
//! loaded the same cartridge, the second to write therefore fails, and has overwritten nothing.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::debug;

use super::{Store, envelope, memory, segment};

/// The error inside the [`io::Error`] of a change that was refused.
#[derive(Debug, thiserror::Error)]
#[error("another program has written to the cartridge since it was loaded")]
pub struct OtherWriter;

/// The start of a memory file, which has the CRC of the rest. Zeros if there is no such file.
type MemoryHeader = [u8; envelope::HEADER_BYTES];

/// The last segment file of each partition, with its length.
type LastSegments = Vec<(String, Option<u64>)>;

/// The cartridge's files as this drive last read or wrote them. A difference means another writer.
struct ExpectedFiles {
    /// None where the disk could not read the file.
    memory_headers: [Option<MemoryHeader>; 2],
    /// Checked only before the first change. It detects a writer that was streaming when this drive
    /// loaded the cartridge, since that writer saves memory only when it flushes.
    last_segments: Option<LastSegments>,
}

/// A store that refuses every change once somebody else has made one.
pub struct SoleWriter {
    inner: Arc<dyn Store>,
    expected: Mutex<ExpectedFiles>,
}

impl SoleWriter {
    /// Must be called before anything is read from `inner`, or a change in between would be missed.
    pub fn new(inner: Arc<dyn Store>) -> io::Result<Self> {
        let expected = ExpectedFiles {
            memory_headers: memory_headers(&*inner)?,
            last_segments: Some(last_segments(&*inner)?),
        };
        Ok(Self { inner, expected: Mutex::new(expected) })
    }

    pub fn inner(&self) -> Arc<dyn Store> {
        self.inner.clone()
    }

    /// Fails if the cartridge is not as this process left it.
    pub fn check(&self) -> io::Result<()> {
        self.check_against(&mut self.expected.lock())
    }

    fn check_against(&self, expected: &mut ExpectedFiles) -> io::Result<()> {
        for (found, expected) in
            memory_headers(&*self.inner)?.into_iter().zip(expected.memory_headers)
        {
            match found {
                found if found.is_none() || found == expected => {}
                found if found == Some(MemoryHeader::default()) => {
                    return Err(io::Error::new(ErrorKind::NotFound, "its memory was removed"));
                }
                _ => {
                    debug!("another writer has changed cartridge memory");
                    return Err(io::Error::other(OtherWriter));
                }
            }
        }
        if expected.last_segments.is_some()
            && expected.last_segments != Some(last_segments(&*self.inner)?)
        {
            debug!("another writer has changed the segment files");
            return Err(io::Error::other(OtherWriter));
        }
        expected.last_segments = None;
        Ok(())
    }

    /// Runs `change`, after which the file called `name` starts with `start`.
    fn change(
        &self,
        name: &str,
        start: &[u8],
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut expected = self.expected.lock();
        self.check_against(&mut expected)?;
        let Some(index) = memory::FILES.iter().position(|file| *file == name) else {
            drop(expected);
            return change();
        };
        // The lock is held through the change, or the spooler's thread could mistake it for another
        // writer's.
        let changed = change();
        expected.memory_headers[index] = match changed {
            Ok(()) => Some(start.first_chunk().copied().unwrap_or_default()),
            Err(_) => memory_header(&*self.inner, name).unwrap_or(None),
        };
        changed
    }
}

fn memory_header(store: &dyn Store, name: &str) -> io::Result<Option<MemoryHeader>> {
    let mut memory_header = MemoryHeader::default();
    match store.read_afresh(name, 0, &mut memory_header) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(None),
        read => read.map(|()| Some(memory_header)),
    }
}

fn memory_headers(store: &dyn Store) -> io::Result<[Option<MemoryHeader>; 2]> {
    Ok([memory_header(store, memory::FILES[0])?, memory_header(store, memory::FILES[1])?])
}

fn last_segments(store: &dyn Store) -> io::Result<LastSegments> {
    let with_length = |name: String| store.length(&name).map(|length| (name, length));
    segment::last_files(&store.list()?).into_iter().map(with_length).collect()
}

impl Store for SoleWriter {
    fn list(&self) -> io::Result<Vec<String>> {
        self.inner.list()
    }

    fn length(&self, name: &str) -> io::Result<Option<u64>> {
        self.inner.length(name)
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.inner.read(name, offset, buffer)
    }

    /// A memory file is only ever written whole.
    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(name, bytes, || self.inner.write(name, offset, bytes))
    }

    /// A memory file is never truncated.
    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.check()?;
        self.inner.truncate(name, length)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change(name, &[], || self.inner.remove(name))
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.inner.sync(name)
    }

    fn is_writable(&self) -> bool {
        self.inner.is_writable()
    }

    fn write_obstacle(&self, names: &[String], longest_bytes: u64) -> Option<String> {
        self.inner.write_obstacle(names, longest_bytes)
    }
}
