//! The interface to a cartridge's files. Tests implement it to inject faults.

use std::io;

/// The room on the disk that a [`Store`] is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskSpace {
    /// The space that any program may use.
    pub free_bytes: u64,
    /// The further space that [`Store::set_reserve`] has set aside and writes have not yet used.
    pub reserved_bytes: u64,
}

/// A flat set of named files. A change may be lost, torn or reordered in a crash until a
/// [`Store::sync`] of its file has returned.
pub trait Store: Send + Sync {
    /// Every file's name.
    fn list(&self) -> io::Result<Vec<String>>;

    /// A file's length in bytes. None if there is no such file.
    fn length(&self, name: &str) -> io::Result<Option<u64>>;

    /// Copies the file's bytes from `offset` on into `buffer`. If the file ends first, the rest of
    /// `buffer` is unchanged. A missing file reads as empty.
    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// As [`Store::read`], but bypasses any cache that could hide what another machine has written.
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
    /// `longest_bytes`, if that is known without trying. The text completes the sentence "the
    /// cartridge cannot be written:".
    fn write_obstacle(&self, _names: &[String], _longest_bytes: u64) -> Option<String> {
        (!self.is_writable()).then(|| "its files are read-only".to_owned())
    }

    /// The room on the store's disk. None if the store has no limit, or cannot tell.
    fn disk_space(&self) -> Option<DiskSpace> {
        None
    }

    /// Sets room aside, for writes that would otherwise find the disk full. Returns how much is
    /// set aside now, which is less than `bytes` if the disk or a quota allows no more.
    fn set_reserve(&self, _bytes: u64) -> u64 {
        0
    }
}
