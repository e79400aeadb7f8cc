//! The bytes of regular files.
//!
//! A write is first staged: it is kept in memory with the file's other recent writes. Later a spill
//! moves the staged bytes to the packer, and gives the file extents for them. No byte of a file is
//! ever both staged and in an extent, so a read can put the two together in any order.

mod hashing;
mod reading;
mod staging;
mod writers;
mod writing;

pub use reading::Seek;
pub(crate) use writers::Writers;
pub use writing::{Access, Allocation};

use tapefs_index::{File, Inode, InodeNumber, Tree};

use crate::{Error, Result};

/// The inode `number` and its file. Fails unless it is a regular file.
fn regular_file(tree: &Tree, number: InodeNumber) -> Result<(Inode, File)> {
    let inode = tree.inode(number)?;
    match inode.file().cloned() {
        Some(file) => Ok((inode, file)),
        None if inode.is_directory() => Err(Error::IsDirectory),
        None => Err(Error::Invalid),
    }
}

/// A regular file whose extents are known. A damaged file can only be emptied or removed.
fn undamaged_file(tree: &Tree, number: InodeNumber) -> Result<File> {
    let (_, file) = regular_file(tree, number)?;
    if file.damaged { Err(Error::Damaged) } else { Ok(file) }
}
