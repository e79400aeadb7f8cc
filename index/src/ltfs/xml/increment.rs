//! Bringing a tree forward by the entries of an incremental index, which format 2.5 has.
//!
//! An entry stands for what its parent has under that name if their `fileuid` is the same, or if it
//! gives none. Otherwise it is new, and whole. What is moved is deleted in one place and new in another.

use std::collections::HashMap;

use super::contents::Contents;
use super::nodes::Entry;
use super::parser::required;
use crate::{Error, InodeNumber, Result};

impl Contents {
    /// After an error the tree is part way there.
    pub(super) fn apply(&mut self, mut entries: Vec<Entry>) -> Result<()> {
        // They were numbered as they began, so this puts each after its parent.
        entries.sort_unstable_by_key(|entry| entry.number);
        let mut directories = HashMap::new();
        for entry in entries {
            let (number, is_directory) = (entry.number, entry.is_directory);
            let parent = entry.parent.map(|parent| {
                let found = directories.get(&parent).copied();
                found.ok_or_else(|| Error::malformed("a deleted directory has contents"))
            });
            let placed = match parent.transpose()? {
                Some(parent) => self.change(parent, entry)?,
                None => Some(self.update(InodeNumber::ROOT, entry)?),
            };
            directories.extend(placed.filter(|_| is_directory).map(|placed| (number, placed)));
        }
        Ok(())
    }

    /// Gives the inode that the entry stands for, unless it is deleted.
    fn change(&mut self, parent: InodeNumber, entry: Entry) -> Result<Option<InodeNumber>> {
        let name = required(entry.fields.name.as_deref(), "name")?;
        if let Some((_, old)) = self.find(parent, name)?.filter(|_| !entry.fields.deleted)
            && self.tree.inode(old)?.is_directory() == entry.is_directory
            && entry.fields.uid.zip(self.uid(old)).is_none_or(|(new, old)| new == old)
        {
            return self.update(old, entry).map(Some);
        }
        if self.remove(parent, name)?.is_some_and(|old| old.is_directory()) {
            self.count_links(parent, -1)?;
        }
        if entry.fields.deleted {
            return Ok(None);
        }
        if entry.fields.uid.is_none() || entry.fields.modified.is_none() {
            return Err(Error::Malformed(format!(
                "it changes \"{}\", which the index before it lacks",
                String::from_utf8_lossy(name).escape_debug()
            )));
        }
        let number = entry.number;
        self.count_links(parent, entry.is_directory.into())?;
        self.add(Entry { parent: Some(parent), subdirectories: 0, ..entry }).map(|()| Some(number))
    }

    fn update(&mut self, number: InodeNumber, entry: Entry) -> Result<InodeNumber> {
        self.describe(number, self.tree.inode(number)?, entry.fields).map(|()| number)
    }

    fn count_links(&mut self, directory: InodeNumber, more: i32) -> Result<()> {
        let mut inode = self.tree.inode(directory)?;
        inode.links = inode.links.saturating_add_signed(more);
        self.tree.put_inode(directory, inode)
    }
}
