//! The bytes of regular files.
//!
//! A write is staged in memory, with the file's other recent writes. A spill moves staged bytes to
//! the packer, and gives the file extents for them. No byte is ever both staged and in an extent.

mod hashing;
mod reading;
mod staging;
mod writers;
mod writing;

pub use reading::Seek;
pub(crate) use writers::Writers;
pub use writing::{Access, Allocation};

use tapefs_index::{File, Inode, InodeNumber};

use crate::state::State;
use crate::{Error, Result};

impl State {
    /// A regular file whose extents are known. Any other can only be emptied or removed.
    fn undamaged(&self, number: InodeNumber) -> Result<File> {
        Some(self.regular(number)?.1).filter(|file| !file.damaged).ok_or(Error::Damaged)
    }

    /// An inode that must be a regular file, and that file.
    pub(crate) fn regular(&self, number: InodeNumber) -> Result<(Inode, File)> {
        let inode = self.tree.inode(number)?;
        match inode.file().cloned() {
            Some(file) => Ok((inode, file)),
            None if inode.is_directory() => Err(Error::IsDirectory),
            None => Err(Error::Invalid),
        }
    }
}
