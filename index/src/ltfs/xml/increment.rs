//! Bringing a tree forward by the nodes of an incremental index, which format 2.5 has.
//!
//! An node stands for what its parent has under that name if their `fileuid` is the same, or if it
//! gives none. Otherwise it is new, and whole. What is moved is deleted in one place and new in another.

use std::collections::HashMap;

use super::contents::Contents;
use super::nodes::Node;
use super::parser::required;
use crate::{Error, InodeNumber, Result};

impl Contents {
    /// After an error the tree is part way there.
    pub(super) fn apply(&mut self, mut nodes: Vec<Node>) -> Result<()> {
        // They were numbered as they began, so this puts each after its parent.
        nodes.sort_unstable_by_key(|node| node.number);
        let mut directories = HashMap::new();
        for node in nodes {
            let (number, is_directory) = (node.number, node.is_directory);
            let parent = node.parent.map(|parent| {
                let found = directories.get(&parent).copied();
                found.ok_or_else(|| Error::malformed("a deleted directory has contents"))
            });
            let placed = match parent.transpose()? {
                Some(parent) => self.change(parent, node)?,
                None => Some(self.update(InodeNumber::ROOT, node)?),
            };
            directories.extend(placed.filter(|_| is_directory).map(|placed| (number, placed)));
        }
        Ok(())
    }

    /// Gives the inode that the node stands for, unless it is deleted.
    fn change(&mut self, parent: InodeNumber, node: Node) -> Result<Option<InodeNumber>> {
        let name = required(node.fields.name.as_deref(), "name")?;
        if let Some((_, old)) = self.find(parent, name)?.filter(|_| !node.fields.deleted)
            && self.tree.inode(old)?.is_directory() == node.is_directory
            && node.fields.uid.zip(self.uid(old)).is_none_or(|(new, old)| new == old)
        {
            return self.update(old, node).map(Some);
        }
        if self.remove(parent, name)?.is_some_and(|old| old.is_directory()) {
            self.count_links(parent, -1)?;
        }
        if node.fields.deleted {
            return Ok(None);
        }
        if node.fields.uid.is_none() || node.fields.modified.is_none() {
            return Err(Error::Malformed(format!(
                "it changes \"{}\", which the index before it lacks",
                String::from_utf8_lossy(name).escape_debug()
            )));
        }
        let number = node.number;
        self.count_links(parent, node.is_directory.into())?;
        self.add(Node { parent: Some(parent), subdirectories: 0, ..node }).map(|()| Some(number))
    }

    fn update(&mut self, number: InodeNumber, node: Node) -> Result<InodeNumber> {
        self.describe(number, self.tree.inode(number)?, node.fields).map(|()| number)
    }

    fn count_links(&mut self, directory: InodeNumber, more: i32) -> Result<()> {
        let mut inode = self.tree.inode(directory)?;
        inode.links = inode.links.saturating_add_signed(more);
        self.tree.put_inode(directory, inode)
    }
}
