//! Applying an incremental index (LTFS 2.5) to a tree.
//!
//! A node updates the file of the same name in its parent if their `fileuid` is the same, or if the
//! node gives none. Otherwise the node is a new file, and must be complete. A move appears as a
//! deletion in one place and a new file in another.

use std::collections::HashMap;

use super::contents::Contents;
use super::nodes::Node;
use super::parser::required;
use crate::{Error, InodeNumber, Result};

impl Contents {
    /// Applies the nodes of an incremental index. After an error the tree is partly changed.
    pub(super) fn apply(&mut self, mut nodes: Vec<Node>) -> Result<()> {
        // Nodes are numbered by their opening tags, so this puts each after its parent.
        nodes.sort_unstable_by_key(|node| node.number);
        let mut directories = HashMap::new();
        for node in nodes {
            let Node { number, is_directory, .. } = node;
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

    /// Applies one node. Returns its inode, or None if the node is a deletion.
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
        self.add(Node { parent: Some(parent), subdirectories: 0, ..node })?;
        Ok(Some(number))
    }

    fn update(&mut self, number: InodeNumber, node: Node) -> Result<InodeNumber> {
        self.store_inode(number, self.tree.inode(number)?, node.fields)?;
        Ok(number)
    }

    fn count_links(&mut self, directory: InodeNumber, more: i32) -> Result<()> {
        let mut inode = self.tree.inode(directory)?;
        inode.links = inode.links.saturating_add_signed(more);
        self.tree.put_inode(directory, inode)
    }
}
