//! The state of a volume in memory: flat tables of inodes, directory entries, extents and extended
//! attributes.
//!
//! No table nests in another, so directories can be of any depth. The tree keeps its tables
//! consistent with each other. Enforcing the rules of POSIX is left to the caller.

pub(crate) mod chunks;
mod extent;
#[cfg(test)]
mod golden;
mod inode;
mod members;
mod mend;
pub(crate) mod page;
mod spelling;
pub(crate) mod table;
mod usage;
mod walk;

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub use extent::{Extent, Piece};
pub use inode::{Content, File, Inode, InodeNumber};
pub use members::{Member, MemberState};
pub use spelling::equivalent_prefixes;
pub use usage::Usage;

use crate::encryption::Stint;
use crate::log::{Chain, HistoryRow};
use crate::ltfs::LtfsSize;
use crate::name::CheckedName;
use crate::{Error, Generation, Label, MemberNumber, Membership, Name, Result, XattrName};
use chunks::{Chunk, ChunkStart};
use page::Field;
use table::{AnyTable, Table, TrackChanges};

/// Counters that every header records.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub next_inode: InodeNumber,
    /// All the file data ever committed.
    pub data_bytes: u64,
    /// All the file data that was found to be on the volume already, and so was not written. None
    /// unless the volume deduplicates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shared_bytes: Option<u64>,
}

/// A volume's files. A clone is cheap when little has changed, and is a frozen copy.
#[derive(Clone)]
pub struct Tree {
    pub(crate) label: Label,
    /// The place in its set of the cartridge that has that label.
    pub(crate) membership: Membership,
    pub(crate) totals: Totals,
    /// The totals without the uncommitted changes.
    pub(crate) committed_totals: Totals,
    pub(crate) chain: Chain,
    /// The generation that changes made now will belong to.
    pub(crate) next_generation: Generation,
    /// What the next commits say of their writer, on an encrypted volume.
    pub(crate) stint: Option<Stint>,
    pub(crate) inodes: Table<InodeNumber, Inode>,
    pub(crate) directory_entries: Table<(InodeNumber, Name), InodeNumber>,
    pub(crate) extents: Table<(InodeNumber, u64), Extent>,
    pub(crate) xattrs: Table<(InodeNumber, XattrName), Arc<ByteBuf>>,
    /// Inodes that have lost their last name but are still in use. The value is always true.
    orphans: Table<InodeNumber, bool>,
    /// The generations before the newest.
    pub(crate) history: Table<Generation, HistoryRow>,
    /// Empty until the volume outgrows its first cartridge.
    pub(crate) members: Table<MemberNumber, Member>,
    /// Empty unless the volume deduplicates.
    pub(crate) chunks: Table<ChunkStart, Chunk>,
    /// See [`Tree::ltfs_bytes`].
    pub(crate) ltfs_size: Option<LtfsSize>,
    /// See [`Tree::unfinished_files`] and [`Tree::set_unfinished_files`].
    pub(crate) unfinished_files: Arc<BTreeSet<InodeNumber>>,
}

impl Tree {
    /// The longest value of an extended attribute.
    pub const MAX_XATTR_BYTES: usize = 64 << 10;

    /// The state before the first commit: not even a root.
    pub(crate) fn new(label: Label) -> Self {
        let totals = Totals { next_inode: InodeNumber::ROOT, data_bytes: 0, shared_bytes: None };
        Self {
            membership: Membership::first(&label),
            label,
            totals,
            committed_totals: totals,
            chain: Chain::default(),
            next_generation: Generation(1),
            stint: None,
            inodes: Table::new(0),
            directory_entries: Table::new(1),
            extents: Table::new(2),
            xattrs: Table::new(3),
            orphans: Table::new(4),
            history: Table::new(5),
            members: Table::new(6),
            chunks: Table::with_cached_pages(7, chunks::CACHED_PAGES),
            ltfs_size: None,
            unfinished_files: Arc::default(),
        }
    }

    /// The tables, in the order of their numbers on tape.
    pub(crate) fn tables(&self) -> [&dyn AnyTable; 8] {
        [
            &self.inodes,
            &self.directory_entries,
            &self.extents,
            &self.xattrs,
            &self.orphans,
            &self.history,
            &self.members,
            &self.chunks,
        ]
    }

    pub(crate) fn tables_mut(&mut self) -> [&mut dyn AnyTable; 8] {
        [
            &mut self.inodes,
            &mut self.directory_entries,
            &mut self.extents,
            &mut self.xattrs,
            &mut self.orphans,
            &mut self.history,
            &mut self.members,
            &mut self.chunks,
        ]
    }

    pub(crate) fn rows(&self) -> u64 {
        self.tables().iter().map(|table| table.rows()).sum()
    }

    /// The label of the cartridge that it is from.
    pub fn label(&self) -> &Label {
        &self.label
    }

    /// Every regular file.
    pub fn files(&self) -> Result<Vec<InodeNumber>> {
        let rows = self.inodes.scan(InodeNumber::ROOT, |_| true);
        rows.filter_map(|row| row.map(|(number, inode)| inode.file().map(|_| number)).transpose())
            .collect()
    }

    /// The size of a full block of file data.
    pub fn block_bytes(&self) -> u32 {
        self.label.block_bytes
    }

    /// Whether no inode but the root has ever been added.
    pub fn is_unused(&self) -> bool {
        self.totals.next_inode.0 == InodeNumber::ROOT.0 + 1
    }

    /// How many inodes there are, of all types.
    pub fn inode_count(&self) -> u64 {
        self.inodes.rows()
    }

    /// The number that the next new inode will get.
    pub fn next_inode(&self) -> InodeNumber {
        self.totals.next_inode
    }

    /// An inode that must exist.
    pub fn inode(&self, number: InodeNumber) -> Result<Inode> {
        self.inodes
            .get(&number)?
            .ok_or_else(|| Error::Malformed(format!("inode {number} is missing")))
    }

    /// Replaces an inode.
    pub fn put_inode(&mut self, number: InodeNumber, inode: Inode) -> Result<()> {
        if !inode.is_valid() {
            return Err(Error::Invalid("the format cannot hold such an inode"));
        }
        self.tally_inode(number, &inode)?;
        self.inodes.put(number, inode)
    }

    /// Adds an inode under a new number.
    pub fn add_inode(&mut self, inode: Inode) -> Result<InodeNumber> {
        let number = self.totals.next_inode;
        if self.inodes.get(&number)?.is_some() {
            return Err(Error::Malformed(format!("inode {number} is already in use")));
        }
        self.put_inode(number, inode)?;
        self.totals.next_inode.0 += 1;
        Ok(number)
    }

    /// Marks an inode as having no name, or as having one again. A load removes every orphan.
    pub fn set_orphan(&mut self, number: InodeNumber, orphaned: bool) -> Result<()> {
        if !orphaned {
            return self.orphans.remove(&number);
        }
        self.note_dropped(number, 0..u64::MAX)?;
        self.orphans.put(number, true)
    }

    pub(crate) fn is_orphan(&self, number: InodeNumber) -> Result<bool> {
        Ok(self.orphans.get(&number)?.is_some())
    }

    /// The inodes that were orphans at the last commit, and have since been named or removed.
    pub(crate) fn former_orphans(&self) -> impl Iterator<Item = &InodeNumber> {
        self.orphans.removed()
    }

    /// If the inode is an orphan, removes it with its extents and extended attributes, and returns
    /// true. An orphan with very many extents is left for the next load to remove, because removing
    /// it now would put every one of them in a commit.
    pub fn reap(&mut self, number: InodeNumber) -> Result<bool> {
        const MOST_EXTENTS: usize = 1024;
        let orphaned = self.is_orphan(number)?;
        if orphaned && self.extents(number, 0..u64::MAX)?.nth(MOST_EXTENTS).is_none() {
            self.remove_rows_of(number, TrackChanges::Yes)?;
        }
        Ok(orphaned)
    }

    /// Removes every orphan. This is not tracked as a change, since the log already lists them.
    pub(crate) fn drop_orphans(&mut self) -> Result<()> {
        let orphans = self.orphans.scan(InodeNumber::ROOT, |_| true).collect::<Result<Vec<_>>>()?;
        for (number, _) in orphans {
            self.remove_rows_of(number, TrackChanges::No)?;
        }
        Ok(())
    }

    pub(crate) fn remove_rows_of(
        &mut self,
        number: InodeNumber,
        track: TrackChanges,
    ) -> Result<()> {
        self.extents.remove_range((number, 0), |key| key.0 == number, track)?;
        self.xattrs.remove_range((number, XattrName::least()), |key| key.0 == number, track)?;
        self.inodes.remove_range(number, |&key| key == number, track)?;
        self.orphans.remove_range(number, |&key| key == number, track)
    }

    /// Looks up exactly `name` in a directory.
    pub fn lookup(
        &self,
        directory: InodeNumber,
        name: &Name,
    ) -> Result<Option<(InodeNumber, Inode)>> {
        let Some(number) = self.directory_entries.get(&(directory, name.clone()))? else {
            return Ok(None);
        };
        Ok(Some((number, self.child(directory, number)?)))
    }

    /// Returns an inode that `directory` lists. Fails for a subdirectory that names another parent,
    /// and for the root, so a walk from the root cannot enter a cycle.
    pub fn child(&self, directory: InodeNumber, number: InodeNumber) -> Result<Inode> {
        let inode = self.inode(number)?;
        match inode.content {
            Content::Directory(parent) if parent != directory || number == InodeNumber::ROOT => {
                Err(Error::Malformed(format!("directory {number} is listed outside its parent")))
            }
            _ => Ok(inode),
        }
    }

    /// A directory's entries, sorted by name.
    pub fn directory_entries(
        &self,
        directory: InodeNumber,
    ) -> impl Iterator<Item = Result<(Name, InodeNumber)>> {
        let rows =
            self.directory_entries.scan((directory, Name::least()), move |key| key.0 == directory);
        rows.map(|row| row.map(|((_, name), number)| (name, number)))
    }

    /// Sets or removes a directory entry. The caller must update the link counts.
    pub fn set_directory_entry(
        &mut self,
        directory: InodeNumber,
        name: &Name,
        number: Option<InodeNumber>,
    ) -> Result<()> {
        let key = (directory, name.clone());
        self.tally_directory_entry(&key, number)?;
        match number {
            Some(number) => self.directory_entries.put(key, number),
            None => self.directory_entries.remove(&key),
        }
    }

    /// Another name for [`Tree::directory_entries`].
    pub fn entries(
        &self,
        directory: InodeNumber,
    ) -> impl Iterator<Item = Result<(Name, InodeNumber)>> {
        self.directory_entries(directory)
    }

    /// Another name for [`Tree::set_directory_entry`].
    pub fn set_entry(
        &mut self,
        directory: InodeNumber,
        name: &Name,
        number: Option<InodeNumber>,
    ) -> Result<()> {
        self.set_directory_entry(directory, name, number)
    }

    /// The value of an extended attribute.
    pub fn xattr(&self, number: InodeNumber, name: &XattrName) -> Result<Option<Vec<u8>>> {
        Ok(self.xattrs.get(&(number, name.clone()))?.map(|value| value.to_vec()))
    }

    /// The names of an inode's extended attributes, sorted. It leaves out those under
    /// `trusted.tapefs.` that hold what a copy keeps for LTFS.
    pub fn xattr_names(&self, number: InodeNumber) -> Result<Vec<XattrName>> {
        let mut names = self.all_xattr_names(number)?;
        names.retain(|name| !Self::is_kept_for_ltfs(name));
        Ok(names)
    }

    pub(crate) fn all_xattr_names(&self, number: InodeNumber) -> Result<Vec<XattrName>> {
        let rows = self.xattrs.scan((number, XattrName::least()), |key| key.0 == number);
        rows.map(|row| row.map(|((_, name), _)| name)).collect()
    }

    /// Sets or removes an extended attribute.
    pub fn set_xattr(
        &mut self,
        number: InodeNumber,
        name: &XattrName,
        value: Option<&[u8]>,
    ) -> Result<()> {
        if value.is_some_and(|value| value.len() > Self::MAX_XATTR_BYTES) {
            return Err(Error::Invalid("an extended attribute is too long"));
        }
        self.tally_xattr(number, name, value)?;
        let key = (number, name.clone());
        match value.map(|value| Arc::new(ByteBuf::from(value))) {
            Some(value) => self.xattrs.put(key, value),
            None => self.xattrs.remove(&key),
        }
    }
}

impl<const COMPONENT: bool> Field for CheckedName<COMPONENT> {
    fn weight(&self) -> usize {
        self.len() + 2
    }
}

impl Field for Arc<ByteBuf> {
    fn weight(&self) -> usize {
        self.len() + 5
    }

    fn is_valid(&self) -> bool {
        self.len() <= Tree::MAX_XATTR_BYTES
    }
}
