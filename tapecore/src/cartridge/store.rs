//! The files under a cartridge, as a seam where faults can be laid.

use std::io;

/// The room on the disk that a [`Store`] is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskSpace {
    /// What any program may take.
    pub free_bytes: u64,
    /// What [`Store::set_reserve`] has set aside besides, and writes have not yet used.
    pub reserved_bytes: u64,
}

/// A flat set of named files. A change may be lost, torn or reordered in a crash until a
/// [`Store::sync`] of its file has returned.
pub trait Store: Send + Sync {
    /// Every file's name.
    fn list(&self) -> io::Result<Vec<String>>;

    /// None if there is no such file.
    fn length(&self, name: &str) -> io::Result<Option<u64>>;

    /// Copies what the file has from `offset` on into `buffer`, and leaves the rest of it alone.
    /// A missing file has nothing.
    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// As [`Store::read`], past any cache that could hide what another machine has written.
    fn read_afresh(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read(name, offset, buffer)
    }

    /// Writes all of `bytes`, making the file if need be.
    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Shortens a file that exists.
    fn truncate(&self, name: &str, length: u64) -> io::Result<()>;

    /// Removes a file that exists.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes a file's contents durable, and with them the fact that it exists or is gone.
    fn sync(&self, name: &str) -> io::Result<()>;

    /// False if this process may only read.
    fn is_writable(&self) -> bool;

    /// Why this process could not change the files called `names`, or add files of up to
    /// `longest_bytes`, if it can be told without trying. The words follow "the cartridge cannot
    /// be written:".
    fn write_obstacle(&self, _names: &[String], _longest_bytes: u64) -> Option<String> {
        (!self.is_writable()).then(|| "its files are read-only".to_owned())
    }

    /// None if the store has no limit, or cannot tell.
    fn disk_space(&self) -> Option<DiskSpace> {
        None
    }

    /// Sets room aside, for writes that would otherwise find the disk full. Returns how much is
    /// set aside now, which is less than `bytes` if the disk or a quota allows no more.
    fn set_reserve(&self, _bytes: u64) -> u64 {
        0
    }
}
