//! Noticing another writer from the cartridge itself.
//!
//! The lock on a cartridge's folder does not reach across every filesystem: two hosts on NFS, or a
//! folder that is also seen through FUSE, can each get it. So every drive saves cartridge memory,
//! with a random number of its own in it, before it changes anything else. And before every change
//! it sees that the memory is still as it last read or wrote it. Of two drives that have loaded the
//! same cartridge, the one that comes second to write therefore fails, having overwritten nothing.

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
type Stamp = [u8; envelope::HEADER_BYTES];

/// The last segment file of each partition, with its length.
type Tails = Vec<(String, Option<u64>)>;

struct Expected {
    /// None where the disk could not read the file.
    stamps: [Option<Stamp>; 2],
    /// Until the first change. A writer that was streaming when this drive loaded the cartridge
    /// shows only here, since it saves memory only when it flushes.
    tails: Option<Tails>,
}

/// A store that refuses every change once somebody else has made one.
pub struct SoleWriter {
    inner: Arc<dyn Store>,
    expected: Mutex<Expected>,
}

impl SoleWriter {
    /// This must come before anything is read from `inner`, or a change in between goes unseen.
    pub fn new(inner: Arc<dyn Store>) -> io::Result<Self> {
        let expected = Expected { stamps: stamps(&*inner)?, tails: Some(tails(&*inner)?) };
        Ok(Self { inner, expected: Mutex::new(expected) })
    }

    pub fn inner(&self) -> Arc<dyn Store> {
        self.inner.clone()
    }

    /// Fails if the cartridge is not as this process left it.
    pub fn check(&self) -> io::Result<()> {
        self.check_against(&mut self.expected.lock())
    }

    fn check_against(&self, expected: &mut Expected) -> io::Result<()> {
        for (found, expected) in stamps(&*self.inner)?.into_iter().zip(expected.stamps) {
            match found {
                found if found.is_none() || found == expected => {}
                found if found == Some(Stamp::default()) => {
                    return Err(io::Error::new(ErrorKind::NotFound, "its memory was removed"));
                }
                _ => {
                    debug!("another writer has changed cartridge memory");
                    return Err(io::Error::other(OtherWriter));
                }
            }
        }
        if expected.tails.is_some() && expected.tails != Some(tails(&*self.inner)?) {
            debug!("another writer has changed the segment files");
            return Err(io::Error::other(OtherWriter));
        }
        expected.tails = None;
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
        // The lock is kept, or the spooler's thread could take this change for another's.
        let changed = change();
        expected.stamps[index] = match changed {
            Ok(()) => Some(start.first_chunk().copied().unwrap_or_default()),
            Err(_) => stamp(&*self.inner, name).unwrap_or(None),
        };
        changed
    }
}

fn stamp(store: &dyn Store, name: &str) -> io::Result<Option<Stamp>> {
    let mut stamp = Stamp::default();
    match store.read_afresh(name, 0, &mut stamp) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(None),
        read => read.map(|()| Some(stamp)),
    }
}

fn stamps(store: &dyn Store) -> io::Result<[Option<Stamp>; 2]> {
    Ok([stamp(store, memory::FILES[0])?, stamp(store, memory::FILES[1])?])
}

fn tails(store: &dyn Store) -> io::Result<Tails> {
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
