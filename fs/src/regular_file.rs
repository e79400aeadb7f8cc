//! Looks up an inode that must be a regular file, and gives the POSIX error if it is not.

use tapefs_index::{File, Inode, InodeNumber, Tree};

use crate::{Error, Result};

/// The inode `number` and its file. Fails unless it is a regular file.
pub fn regular_file(tree: &Tree, number: InodeNumber) -> Result<(Inode, File)> {
    let inode = tree.inode(number)?;
    match inode.file().cloned() {
        Some(file) => Ok((inode, file)),
        None if inode.is_directory() => Err(Error::IsDirectory),
        None => Err(Error::Invalid),
    }
}

/// A regular file whose extents are known. A damaged file can only be emptied or removed.
pub fn undamaged_file(tree: &Tree, number: InodeNumber) -> Result<File> {
    let (_, file) = regular_file(tree, number)?;
    if file.damaged { Err(Error::Damaged) } else { Ok(file) }
}
