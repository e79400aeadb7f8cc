//! An upper bound on the size of a tree's LTFS index, kept up to date as the tree changes.
//!
//! A dual volume must always have room left for its index, and measuring the whole tree at every
//! write would be too slow. So the tree is measured once, and each change then adjusts the total.
//!
//! LTFS has no hard links. Each name of a file repeats the whole file, with its extents and
//! attributes.

use super::xattrs;
use crate::{Content, Inode, InodeNumber, Name, Result, Tree, XattrName};

/// Each of these counts the tags, and every number and time at its longest.
const HEADER_BYTES: u64 = 2048;
const NODE_BYTES: u64 = 600;
const EXTENT_BYTES: u64 = 200;
const XATTR_BYTES: u64 = 110;

/// A change to a file that makes the index longer.
#[derive(Clone, Copy, Debug)]
pub enum Growth<'a> {
    /// Another hard link, not counting the text of its name.
    Link,
    /// This many more extents.
    Extents(u64),
    /// An extended attribute's name and value.
    Xattr(&'a [u8], &'a [u8]),
}

/// Any byte may become `&amp;`, or be escaped and then encoded.
fn text_bytes(bytes: &[u8]) -> u64 {
    bytes.iter().map(|byte| if byte.is_ascii_alphanumeric() { 1 } else { 5 }).sum()
}

fn xattr_bytes(name: &[u8], value: &[u8]) -> u64 {
    xattrs::key_of(name)
        .map_or(0, |key| XATTR_BYTES + text_bytes(key) + value.len().div_ceil(3) as u64 * 4)
}

/// How many times an inode appears in the index.
fn copies(inode: &Inode) -> u64 {
    if inode.is_directory() { inode.links.min(1) } else { inode.links }.into()
}

impl Tree {
    /// Starts to track [`Tree::ltfs_bytes`] if the volume is dual. It reads the whole tree.
    pub fn track_ltfs_bytes(&mut self) -> Result<()> {
        self.ltfs_bytes = self.label.ltfs.then(|| self.measure_ltfs_bytes()).transpose()?;
        Ok(())
    }

    /// An upper bound on the length of the LTFS index. None unless it is being tracked.
    pub fn ltfs_bytes(&self) -> Option<u64> {
        self.ltfs_bytes
    }

    /// The most that a change can add to [`Tree::ltfs_bytes`].
    pub fn ltfs_growth(&self, number: InodeNumber, growth: Growth<'_>) -> Result<u64> {
        let inode = self.inode(number)?;
        let each = match growth {
            Growth::Link => return self.node_bytes(number, &inode),
            Growth::Extents(count) => count * EXTENT_BYTES,
            Growth::Xattr(name, value) => xattr_bytes(name, value),
        };
        Ok(each.saturating_mul(copies(&inode).max(1)))
    }

    pub(crate) fn measure_ltfs_bytes(&self) -> Result<u64> {
        let mut bytes = HEADER_BYTES;
        for row in self.inodes.scan(InodeNumber::ROOT, |_| true) {
            let (number, inode) = row?;
            bytes = bytes
                .saturating_add(copies(&inode).saturating_mul(self.node_bytes(number, &inode)?));
        }
        for row in self.directory_entries.scan((InodeNumber::ROOT, Name::least()), |_| true) {
            bytes = bytes.saturating_add(text_bytes(&row?.0.1));
        }
        Ok(bytes)
    }

    fn node_bytes(&self, number: InodeNumber, inode: &Inode) -> Result<u64> {
        let mut bytes = NODE_BYTES
            + match &inode.content {
                Content::Symlink(target) => text_bytes(target),
                Content::File(file) if file.stored_bytes > 0 => {
                    self.extents(number, 0..u64::MAX)?.count() as u64 * EXTENT_BYTES
                }
                _ => 0,
            };
        for name in self.all_xattr_names(number)? {
            bytes += xattr_bytes(&name, &self.xattr(number, &name)?.unwrap_or_default());
        }
        Ok(bytes)
    }

    /// Adjusts the total, if it is tracked. `change` returns the size of a part before and after.
    fn retally(&mut self, change: impl FnOnce(&Self) -> Result<[u64; 2]>) -> Result<()> {
        if let Some(bytes) = self.ltfs_bytes {
            let [before, after] = change(self)?;
            self.ltfs_bytes = Some(bytes.saturating_add(after).saturating_sub(before));
        }
        Ok(())
    }

    /// Accounts for replacing an inode. Call it just before the change.
    pub(crate) fn tally_inode(&mut self, number: InodeNumber, inode: &Inode) -> Result<()> {
        self.retally(|tree| {
            let counts = [tree.inodes.get(&number)?.as_ref().map_or(0, copies), copies(inode)];
            let each = if counts[0] == counts[1] { 0 } else { tree.node_bytes(number, inode)? };
            Ok(counts.map(|count| count.saturating_mul(each)))
        })
    }

    /// Accounts for setting or removing a directory entry. Call it just before the change.
    pub(crate) fn tally_directory_entry(
        &mut self,
        key: &(InodeNumber, Name),
        present: bool,
    ) -> Result<()> {
        self.retally(|tree| {
            Ok([tree.directory_entries.get(key)?.is_some(), present]
                .map(|there| u64::from(there) * text_bytes(&key.1)))
        })
    }

    /// Accounts for setting or removing an extended attribute. Call it just before the change.
    pub(crate) fn tally_xattr(
        &mut self,
        number: InodeNumber,
        name: &XattrName,
        value: Option<&[u8]>,
    ) -> Result<()> {
        self.retally(|tree| {
            let count = tree.inodes.get(&number)?.as_ref().map_or(0, copies);
            Ok([tree.xattr(number, name)?.as_deref(), value]
                .map(|value| count * value.map_or(0, |value| xattr_bytes(name, value))))
        })
    }

    /// Accounts for a change to a file's extents, given how many the tree had before and has now.
    pub(crate) fn tally_extents(&mut self, inode: &Inode, [before, after]: [u64; 2]) -> Result<()> {
        let changed = [before.saturating_sub(after), after.saturating_sub(before)];
        self.retally(|_| {
            Ok(changed.map(|count| (count * EXTENT_BYTES).saturating_mul(copies(inode))))
        })
    }
}
