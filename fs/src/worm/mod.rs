//! The rules of a WORM (write once, read many) volume.
//!
//! An inode from an earlier mount is sealed: it cannot be changed, renamed or removed. A mount may
//! finish what it has made itself, for instance by setting a new file's times or renaming it into
//! place. The rules are as strict as they can be while `rsync -a` and `tar -x` still succeed. On a
//! rewritable volume every check passes.

mod temporary_names;

pub use temporary_names::temporary_file_stem;

use std::collections::HashSet;

use tapecore::CartridgeType;
use tapefs_index::{Inode, InodeNumber, Name, Tree};

use crate::{AttributeChanges, Error, Result};
use temporary_names::is_temporary;

/// A directory entry: a directory, and a name in it.
type EntryKey = (InodeNumber, Name);

pub struct Worm {
    enforced: bool,
    /// Inodes before this one were made in earlier mounts.
    first_new: InodeNumber,
    /// Names that this mount gave to sealed files.
    new_links: HashSet<EntryKey>,
    /// Names that were created as rsync's temporary files, and still exist.
    temporaries: HashSet<EntryKey>,
}

impl Worm {
    pub fn new(cartridge_type: CartridgeType, tree: &Tree) -> Self {
        let enforced = cartridge_type == CartridgeType::Worm;
        // Formatting creates the root, but it stays unsealed until a mount has put something in it,
        // so that this mount can set its owner.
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

    /// Checks that a file may be opened for writing. Once it has bytes, only the handles that are
    /// already open may change them.
    pub fn allow_new_writer(&self, number: InodeNumber, inode: &Inode) -> Result<()> {
        allow(!(self.is_sealed(number) || (self.enforced && inode.size() > 0)))
    }

    /// Checks a change of attributes. Those of a sealed inode may be set only to the values that
    /// they have, except for a directory's times.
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
            after.accessed = inode.accessed;
            after.modified = inode.modified;
        }
        let is_unchanged = after == *inode && changes.size.is_none_or(|size| size == inode.size());
        allow(!self.is_sealed(number) || is_unchanged)
    }

    /// Records a new name.
    pub fn add(&mut self, directory: InodeNumber, name: Name, number: InodeNumber, inode: &Inode) {
        if self.enforced && is_temporary(&name, inode) {
            self.temporaries.insert((directory, name.clone()));
        }
        if self.is_sealed(number) {
            self.new_links.insert((directory, name));
        }
    }

    /// Whether a file may lose a name that is not temporary. Only an empty file of this mount may,
    /// since it records nothing yet. `tar` uses one as a placeholder for a link, and `zip` for its
    /// archive.
    pub fn is_replaceable(&self, number: InodeNumber, inode: &Inode) -> bool {
        let is_empty_file = inode.file().is_some_and(|file| file.size == 0);
        !self.enforced || (!self.is_sealed(number) && is_empty_file)
    }

    /// Checks that one of an inode's names may be removed, and records that it is.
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

    /// Checks a rename, and records it. `taken` is the inode that has the new name now, if any. A
    /// file does not become temporary by being renamed to a temporary name.
    pub fn rename(
        &mut self,
        number: InodeNumber,
        from: &EntryKey,
        to: &EntryKey,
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
