//! The rules of a WORM volume: what a mount has made it may finish, and the rest is sealed.
//!
//! They are as strict as lets `rsync -a` and `tar -x` succeed. On a rewritable volume everything passes.

use std::collections::HashSet;

use tapecore::CartridgeType;
use tapefs_index::{Inode, InodeNumber, Name, Tree};

use super::temporaries::is_temporary;
use crate::{AttributeChanges, Error, Result};

type Entry = (InodeNumber, Name);

pub struct Worm {
    enforced: bool,
    /// Inodes before this one were made in earlier mounts.
    first_new: InodeNumber,
    /// Names that this mount gave to sealed files.
    new_links: HashSet<Entry>,
    /// Names that were made as rsync's temporary files, and still stand.
    temporaries: HashSet<Entry>,
}

impl Worm {
    pub fn new(cartridge_type: CartridgeType, tree: &Tree) -> Self {
        let enforced = cartridge_type == CartridgeType::Worm;
        // Formatting makes the root, but the first mount to fill it gets to give it its owner.
        let used = tree.next_inode().0 > InodeNumber::ROOT.0 + 1;
        let first_new = if enforced && used { tree.next_inode() } else { InodeNumber::ROOT };
        Self { enforced, first_new, new_links: HashSet::new(), temporaries: HashSet::new() }
    }

    pub fn is_enforced(&self) -> bool {
        self.enforced
    }

    pub fn is_sealed(&self, number: InodeNumber) -> bool {
        number < self.first_new
    }

    /// Once a file has bytes, only the handles that are already open may change them.
    pub fn allow_new_writer(&self, number: InodeNumber, inode: &Inode) -> Result<()> {
        allow(!(self.is_sealed(number) || self.enforced && inode.size() > 0))
    }

    /// What is sealed may be set only to what it is. A directory's times stay open.
    pub fn allow_attributes(
        &self,
        number: InodeNumber,
        inode: &Inode,
        changes: &AttributeChanges,
    ) -> Result<()> {
        if changes.size.is_some_and(|size| size != inode.size()) && !changes.through_handle {
            self.allow_new_writer(number, inode)?;
        }
        let mut after = changes.applied_to(inode);
        if inode.is_directory() {
            (after.accessed, after.modified) = (inode.accessed, inode.modified);
        }
        allow(
            !self.is_sealed(number)
                || after == *inode && changes.size.is_none_or(|size| size == inode.size()),
        )
    }

    /// Notes a new name.
    pub fn add(&mut self, directory: InodeNumber, name: Name, number: InodeNumber, inode: &Inode) {
        if self.enforced && is_temporary(&name, inode) {
            self.temporaries.insert((directory, name.clone()));
        }
        if self.is_sealed(number) {
            self.new_links.insert((directory, name));
        }
    }

    /// Whether a file may lose a name that is not temporary. `tar` holds a link's place with an empty
    /// file, and `zip` its archive's, and an empty file of this mount records nothing yet.
    pub fn is_replaceable(&self, number: InodeNumber, inode: &Inode) -> bool {
        !self.enforced || !self.is_sealed(number) && inode.file().is_some_and(|file| file.size == 0)
    }

    /// Allows and notes the removal of one of an inode's names.
    pub fn remove(
        &mut self,
        directory: InodeNumber,
        name: &Name,
        number: InodeNumber,
        inode: &Inode,
    ) -> Result<()> {
        let entry = (directory, name.clone());
        let was_temporary = self.temporaries.remove(&entry);
        allow(was_temporary || self.is_replaceable(number, inode))?;
        self.new_links.remove(&entry);
        Ok(())
    }

    /// Allows and notes a rename, given what has the new name now. A file does not become temporary
    /// by being given such a name.
    pub fn rename(
        &mut self,
        number: InodeNumber,
        from: &Entry,
        to: &Entry,
        taken: Option<&(InodeNumber, Inode)>,
    ) -> Result<()> {
        allow(taken.is_none_or(|(other, inode)| self.is_replaceable(*other, inode)))?;
        if self.is_sealed(number) {
            allow(self.new_links.remove(from))?;
            self.new_links.insert(to.clone());
        }
        self.temporaries.remove(from);
        self.temporaries.remove(to);
        Ok(())
    }
}

fn allow(allowed: bool) -> Result<()> {
    if allowed { Ok(()) } else { Err(Error::Sealed) }
}
