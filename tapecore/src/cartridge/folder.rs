//! A [`Store`] that is a folder on disk, locked for as long as it is open.

use std::collections::{HashMap, HashSet};
use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{Advice, AtFlags, Dir, FileType, OFlags};
use rustix::io::Errno;

use super::reserve::Reserve;
use super::{CartridgeError, DiskSpace, Store, permissions};
use crate::recording::SECTOR_BYTES;

const MAX_OPEN_FILES: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// Transfers of this size use direct I/O. The data is not read again soon, and filling the page
/// cache is slower than the disk.
const MIN_DIRECT_BYTES: usize = 256 << 10;

/// A cartridge's folder. Files are reached through the open folder, so it may be renamed meanwhile.
pub struct Folder {
    directory: File,
    is_local: bool,
    open: Mutex<LruCache<(String, OFlags), Arc<File>>>,
    /// Files whose directory entry this process has made durable.
    synced_names: Mutex<HashSet<String>>,
    /// The inode that each name had when it was first opened for writing. A sync fails if it has
    /// changed.
    written_inodes: Mutex<HashMap<String, u64>>,
    reserve: Mutex<Reserve>,
}

impl Folder {
    /// Opens and locks a folder, or fails with [`CartridgeError::InUse`].
    pub fn open(path: &Path) -> Result<Self, CartridgeError> {
        let directory = OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        directory.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => CartridgeError::InUse,
            TryLockError::Error(error) => error.into(),
        })?;
        Ok(Self {
            is_local: is_local(&directory),
            directory,
            open: Mutex::new(LruCache::new(MAX_OPEN_FILES)),
            synced_names: Mutex::default(),
            written_inodes: Mutex::default(),
            reserve: Mutex::default(),
        })
    }

    /// Durably makes a folder that only its owner can enter. It does nothing if `path` exists.
    pub fn create(path: &Path) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(path) {
            Ok(()) => File::open(path.join(".."))?.sync_all(),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Opens a file without blocking or following links, since a cartridge from elsewhere may hold
    /// a FIFO, or a symbolic link to a file outside it.
    fn open_file(&self, name: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
        let guards = OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOFOLLOW;
        let open = |flags| {
            rustix::fs::openat(&self.directory, name, flags | guards, permissions::OWNER_ONLY)
                .map_err(|error| if error == Errno::LOOP { Errno::NOENT } else { error })
        };
        match open(flags - OFlags::CREATE) {
            Err(Errno::NOENT) if flags.contains(OFlags::CREATE) => {
                // The file is made without `O_DIRECT`, which a filesystem refuses only after it has
                // created the file.
                let made = open(flags - OFlags::DIRECT)?;
                permissions::match_cartridge(&self.directory, &made);
                open(flags - OFlags::CREATE)
            }
            opened => opened,
        }
    }

    /// A regular file, which stays open for the next use. Anything else counts as missing.
    fn file(&self, name: &str, flags: OFlags) -> Result<Arc<File>, Errno> {
        let open = || {
            let file = self.open_file(name, flags)?;
            let status = rustix::fs::fstat(&file)?;
            if FileType::from_raw_mode(status.st_mode) != FileType::RegularFile {
                return Err(Errno::NOENT);
            }
            if flags.contains(OFlags::WRONLY) {
                self.written_inodes.lock().entry(name.to_owned()).or_insert(status.st_ino);
            }
            Ok(Arc::new(File::from(file)))
        };
        self.open.lock().try_get_or_insert((name.to_owned(), flags), open).cloned()
    }

    /// Runs `transfer` with direct I/O if `direct` is set and the filesystem allows it, and
    /// otherwise through the page cache.
    fn transfer(
        &self,
        name: &str,
        flags: OFlags,
        direct: bool,
        mut transfer: impl FnMut(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut attempt = |flags| transfer(&*self.file(name, flags)?);
        if !direct {
            return attempt(flags);
        }
        match attempt(flags | OFlags::DIRECT) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => attempt(flags),
            result => result,
        }
    }
}

fn suits_direct_io(offset: u64, bytes: &[u8]) -> bool {
    bytes.len() >= MIN_DIRECT_BYTES
        && (offset as usize | bytes.len() | bytes.as_ptr().addr()).is_multiple_of(SECTOR_BYTES)
}

fn is_out_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Treats a missing or short file as a successful read, as [`Store::read`] requires.
fn allow_missing(read: io::Result<()>) -> io::Result<()> {
    match read {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => {
            Ok(())
        }
        read => read,
    }
}

/// Whether only this kernel can change the folder, so that its page cache is always right.
fn is_local(directory: &File) -> bool {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    const BTRFS: u32 = 0x9123_683e;
    const TMPFS: u32 = 0x0102_1994;
    const ZFS: u32 = 0x2fc1_2fc1;
    rustix::fs::fstatfs(directory)
        .is_ok_and(|status| [EXT4, XFS, BTRFS, TMPFS, ZFS].contains(&(status.f_type as u32)))
}

impl Store for Folder {
    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in Dir::read_from(&self.directory)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn length(&self, name: &str) -> io::Result<Option<u64>> {
        match rustix::fs::statat(&self.directory, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(status) => Ok(Some(status.st_size as u64)),
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let direct = suits_direct_io(offset, buffer);
        allow_missing(
            self.transfer(name, OFlags::RDONLY, direct, |file| file.read_exact_at(buffer, offset)),
        )
    }

    /// Opens the file again, because NFS and FUSE check for changes only when a file is opened.
    fn read_afresh(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut read = || {
            let file = File::from(self.open_file(name, OFlags::RDONLY)?);
            if !file.metadata()?.is_file() {
                return Ok(());
            }
            if !self.is_local {
                _ = rustix::fs::fadvise(&file, 0, None, Advice::DontNeed);
            }
            file.read_exact_at(buffer, offset)
        };
        allow_missing(read())
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE;
        let direct = suits_direct_io(offset, bytes);
        let write = || self.transfer(name, flags, direct, |file| file.write_all_at(bytes, offset));
        let mut result = write();
        while result.as_ref().is_err_and(is_out_of_room) {
            // The lock is kept until the retry is done, so that the reserve does not grow back first.
            let mut reserve = self.reserve.lock();
            if !reserve.release(bytes.len() as u64) {
                break;
            }
            result = write();
        }
        result
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.file(name, OFlags::WRONLY)?.set_len(length)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.open.lock().clear();
        self.synced_names.lock().remove(name);
        self.written_inodes.lock().remove(name);
        Ok(rustix::fs::unlinkat(&self.directory, name, AtFlags::empty())?)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let now = rustix::fs::statat(&self.directory, name, AtFlags::SYMLINK_NOFOLLOW);
        if self
            .written_inodes
            .lock()
            .get(name)
            .is_some_and(|&inode| now.map(|status| status.st_ino) != Ok(inode))
        {
            return Err(io::Error::new(
                ErrorKind::NotFound,
                format!("{name} was removed or replaced while in use"),
            ));
        }
        match self.file(name, OFlags::RDONLY) {
            Ok(file) => file.sync_data()?,
            Err(Errno::NOENT) => return self.directory.sync_all(),
            Err(error) => return Err(error.into()),
        }
        if !self.synced_names.lock().contains(name) {
            self.directory.sync_all()?;
            self.synced_names.lock().insert(name.to_owned());
        }
        Ok(())
    }

    fn is_writable(&self) -> bool {
        permissions::write_obstacle(&self.directory, &[], 0).is_none()
    }

    fn write_obstacle(&self, names: &[String], longest_bytes: u64) -> Option<String> {
        permissions::write_obstacle(&self.directory, names, longest_bytes)
    }

    fn disk_space(&self) -> Option<DiskSpace> {
        self.reserve.lock().disk_space(&self.directory)
    }

    fn set_reserve(&self, bytes: u64) -> u64 {
        self.reserve.lock().resize(&self.directory, bytes)
    }
}
