//! `rename`, in its three forms.

use tapefs_index::{Content, Inode, InodeNumber};

use super::namespace::parse_name;
use crate::space::Need;
use crate::state::State;
use crate::{Error, Filesystem, Result};

/// What a rename does if the new name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    /// Replaces what has that name.
    Replace,
    /// Fails.
    NoReplace,
    /// Swaps the two files. The new name must be taken.
    Exchange,
}

impl Filesystem {
    /// Renames `from` to `to`, each of which is a directory and a name in it.
    pub fn rename(
        &self,
        from: (InodeNumber, &[u8]),
        to: (InodeNumber, &[u8]),
        how: Rename,
    ) -> Result<()> {
        let from = (from.0, parse_name(from.1)?);
        let to = (to.0, parse_name(to.1)?);
        self.change(Need::Metadata, |state| {
            let (number, inode) = state.lookup_existing(from.0, &from.1)?;
            let taken = state.tree.lookup(to.0, &to.1)?;
            state.require_vacant(to.0, None)?;
            state.require_outside(number, to.0)?;
            match (&taken, how) {
                (None, Rename::Exchange) => return Err(Error::NotFound),
                (None, _) => {}
                (Some(_), Rename::NoReplace) => return Err(Error::Exists),
                (Some((other, _)), _) if *other == number => return Ok(()),
                (Some((other, _)), Rename::Exchange) => state.require_outside(*other, from.0)?,
                (Some((other, replaced)), _) if inode.is_directory() => {
                    state.require_empty_directory(*other, replaced)?
                }
                (Some((_, replaced)), _) if replaced.is_directory() => {
                    return Err(Error::IsDirectory);
                }
                (Some(_), _) => {}
            }
            state.worm.rename(number, &from, &to, taken.as_ref())?;

            // A directory adds one to the link count of its parent.
            let moving = i32::from(inode.is_directory());
            let displaced =
                i32::from(taken.as_ref().is_some_and(|(_, other)| other.is_directory()));
            state.set_directory_entry(to.0, &to.1, Some(number), moving - displaced)?;
            state.move_into(to.0, number, inode)?;
            match taken {
                Some((other, inode)) if how == Rename::Exchange => {
                    state.set_directory_entry(from.0, &from.1, Some(other), displaced - moving)?;
                    state.move_into(from.0, other, inode)
                }
                _ => {
                    state.set_directory_entry(from.0, &from.1, None, -moving)?;
                    match taken {
                        Some((other, inode)) => state.drop_link(other, inode),
                        None => Ok(()),
                    }
                }
            }
        })
    }
}

impl State {
    /// Refuses to move `moving` into itself, or anywhere under itself.
    fn require_outside(&self, moving: InodeNumber, mut directory: InodeNumber) -> Result<()> {
        if !self.tree.inode(moving)?.is_directory() {
            return Ok(());
        }
        while directory != moving {
            match self.tree.inode(directory)?.content {
                Content::Directory(parent) if directory != InodeNumber::ROOT => directory = parent,
                _ => return Ok(()),
            }
        }
        Err(Error::Invalid)
    }

    /// Updates an inode that now has a name in `parent`.
    fn move_into(
        &mut self,
        parent: InodeNumber,
        number: InodeNumber,
        mut inode: Inode,
    ) -> Result<()> {
        if inode.is_directory() {
            inode.content = Content::Directory(parent);
        }
        self.put_changed(number, inode).map(drop)
    }
}
