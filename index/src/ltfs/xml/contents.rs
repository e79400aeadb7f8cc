//! Building a tree from the nodes of an index.
//!
//! A name that Linux cannot have is changed to one that it can. The original is remembered as an
//! alias, because a later incremental index refers to the file by that name.

use std::collections::{BTreeSet, HashMap, HashSet};

use rustix::process::{getegid, geteuid};

use super::nodes::{Fields, Node};
use super::oddities::Oddities;
use super::{names, xattrs};
use crate::tree::page::Field;
use crate::tree::table::TrackChanges;
use crate::{Content, Extent, File, Inode, InodeNumber, Label, Name, Result, Tree};

/// A tree tracks its changes for a commit, which this one never has. To save memory they are
/// forgotten at this weight.
const MAX_CHANGED_BYTES: u64 = 1 << 20;

/// An index's files.
pub struct Contents {
    pub tree: Tree,
    /// The volume's name, which LTFS keeps as the root directory's.
    pub name: Vec<u8>,
    /// How many names had to be changed for Linux.
    pub adjusted: u64,
    pub oddities: Oddities,
    /// Descriptions of the index's volume-wide settings, which a tree has no place for.
    pub volume_settings: BTreeSet<&'static str>,
    /// The `fileuid` of each inode by its number, or 0.
    uids: Vec<u64>,
    /// The changed name, by directory and LTFS name.
    aliases: HashMap<(InodeNumber, Vec<u8>), Name>,
    /// The inodes whose name was changed.
    aliased: HashSet<InodeNumber>,
}

impl Contents {
    pub(super) fn new(label: Label) -> Self {
        Self {
            tree: Tree::new(label),
            name: Vec::new(),
            adjusted: 0,
            oddities: Oddities::default(),
            volume_settings: BTreeSet::new(),
            uids: Vec::new(),
            aliases: HashMap::new(),
            aliased: HashSet::new(),
        }
    }

    /// Adds a new inode and its directory entry. The caller must update the parent's link count.
    pub(super) fn add(&mut self, node: Node) -> Result<()> {
        let Node { number, parent, is_directory, subdirectories, mut fields } = node;
        if fields.target.is_none() && !is_directory && fields.length.is_none() {
            fields.mark_damaged("length");
        }
        let next = &mut self.tree.totals.next_inode;
        next.0 = next.0.max(number.0 + 1);
        self.uids.resize(next.0 as usize, 0);
        self.uids[number.0 as usize] = fields.uid.unwrap_or(0);
        if let Some(parent) = parent {
            self.add_directory_entry(parent, fields.name.take().unwrap_or_default(), number)?;
        }
        let (content, permissions) = if is_directory {
            (Content::Directory(parent.unwrap_or(number)), 0o755)
        } else {
            (Content::File(File::default()), 0o644)
        };
        // LTFS has no owners or modes, so everything belongs to the user who reads it.
        let mut inode = Inode::new(content, permissions, (geteuid().as_raw(), getegid().as_raw()));
        inode.links = subdirectories.saturating_add(inode.links + 1);
        (inode.accessed, inode.modified, inode.changed) = Default::default();
        self.store_inode(number, inode, fields)
    }

    fn add_directory_entry(
        &mut self,
        parent: InodeNumber,
        wanted: Vec<u8>,
        number: InodeNumber,
    ) -> Result<()> {
        let is_taken =
            |name: &Name| Ok(self.tree.directory_entries.get(&(parent, name.clone()))?.is_some());
        let (_, name) = names::unused(&names::nearest_posix(&wanted), number.0, is_taken)?;
        self.tree.set_directory_entry(parent, &name, Some(number))?;
        if *name != *wanted {
            self.adjusted += 1;
            self.aliases.insert((parent, wanted), name);
            self.aliased.insert(number);
        }
        Ok(())
    }

    /// Looks up an LTFS name in a directory. Returns the name that it has in the tree, and its
    /// inode.
    pub(super) fn find(
        &self,
        parent: InodeNumber,
        wanted: &[u8],
    ) -> Result<Option<(Name, InodeNumber)>> {
        let alias = self.aliases.get(&(parent, wanted.to_vec())).cloned();
        for (name, is_alias) in [(Name::new(wanted), false), (alias, true)] {
            if let Some(name) = name
                && let Some(number) = self.tree.directory_entries.get(&(parent, name.clone()))?
                && self.aliased.contains(&number) == is_alias
            {
                return Ok(Some((name, number)));
            }
        }
        Ok(None)
    }

    pub(super) fn uid(&self, number: InodeNumber) -> Option<u64> {
        self.uids.get(number.0 as usize).copied().filter(|&uid| uid != 0)
    }

    /// Removes what [`Contents::find`] finds, with all that is under it, and gives its inode.
    pub(super) fn remove(&mut self, parent: InodeNumber, wanted: &[u8]) -> Result<Option<Inode>> {
        let Some((name, top)) = self.find(parent, wanted)? else { return Ok(None) };
        self.aliases.remove(&(parent, wanted.to_vec()));
        let inode = self.tree.inode(top)?;
        let mut to_remove = vec![(parent, name, top)];
        while let Some((parent, name, number)) = to_remove.pop() {
            for row in self.tree.directory_entries(number) {
                to_remove.push(row.map(|(name, child)| (number, name, child))?);
            }
            self.tree.set_directory_entry(parent, &name, None)?;
            self.tree.remove_rows_of(number, TrackChanges::No)?;
            self.limit_tracked_changes();
        }
        Ok(Some(inode))
    }

    /// Stores `inode` with the `fields` that are given. A list of extents or of attributes replaces
    /// the whole of the old one.
    pub(super) fn store_inode(
        &mut self,
        number: InodeNumber,
        mut inode: Inode,
        mut fields: Fields,
    ) -> Result<()> {
        if number == InodeNumber::ROOT
            && let Some(name) = fields.name.take()
        {
            self.name = name;
        }
        inode.accessed = fields.accessed.unwrap_or(inode.accessed);
        inode.modified = fields.modified.unwrap_or(inode.modified);
        inode.changed = fields.changed.unwrap_or(inode.changed);
        if let Some(target) = fields.target.take().filter(|_| !inode.is_directory()) {
            let link =
                Inode { content: Content::symlink(&target), permissions: 0o777, ..inode.clone() };
            if link.is_valid() { inode = link } else { fields.mark_damaged("symlink") }
        }
        self.store_xattrs(number, &inode, &mut fields)?;
        self.oddities.add(number, std::mem::take(&mut fields.oddities));
        if let Content::Symlink(_) = inode.content {
            self.tree.extents.remove_range((number, 0), |key| key.0 == number, TrackChanges::No)?;
            self.tree.put_inode(number, inode)?;
            self.limit_tracked_changes();
            return Ok(());
        }
        match fields.read_only {
            Some(true) => inode.permissions &= !0o222,
            Some(false) => inode.permissions |= 0o200,
            None => {}
        }
        if let Some(file) = inode.file_mut() {
            file.size = fields.length.unwrap_or(file.size);
            if fields.is_damaged {
                // Give it a size. An empty file has nothing to read, and so would seem whole.
                file.size = file.size.max(1);
                fields.extents = Some(vec![(0, None)]);
            }
            self.store_extents(number, file, fields.extents)?;
        }
        self.tree.put_inode(number, inode)?;
        self.limit_tracked_changes();
        Ok(())
    }

    /// Stores the attributes that `fields` has, and the two times that an inode has no place for.
    fn store_xattrs(
        &mut self,
        number: InodeNumber,
        inode: &Inode,
        fields: &mut Fields,
    ) -> Result<()> {
        if let Some(list) = fields.xattrs.take() {
            for name in self.tree.all_xattr_names(number)? {
                if !xattrs::is_time(&name) {
                    self.tree.set_xattr(number, &name, None)?;
                }
            }
            for (key, value) in list.kept {
                match xattrs::name_for(&key, inode) {
                    Some(name) => self.tree.set_xattr(number, &name, Some(&value))?,
                    None => fields.leave_out(&key, "has a key that Linux cannot have"),
                }
            }
        }
        if let Some(created) = fields.created {
            self.tree.set_ltfs_time(number, xattrs::CREATION_TIME, created)?;
        }
        // The backup time is nearly always the creation time. That is also what is written when
        // none is stored, so only a different one is stored.
        if let Some(backed_up) = fields.backed_up.filter(|&time| Some(time) != fields.created) {
            self.tree.set_ltfs_time(number, xattrs::BACKUP_TIME, backed_up)?;
        }
        Ok(())
    }

    /// Gives a file its `extents`, or with None cuts those that it has to its size.
    fn store_extents(
        &mut self,
        number: InodeNumber,
        file: &mut File,
        extents: Option<Vec<(u64, Option<Extent>)>>,
    ) -> Result<()> {
        let still_damaged = file.damaged && file.size > 0 && extents.is_none();
        let mut extents = match extents {
            Some(extents) => extents,
            None if file.stored_bytes == 0 => Vec::new(),
            None => {
                let kept = self.tree.extents(number, 0..file.size)?;
                kept.map(|row| row.map(|(start, extent)| (start, Some(extent))))
                    .collect::<Result<_>>()?
            }
        };
        if std::mem::take(&mut file.stored_bytes) > 0 {
            self.tree.extents.remove_range((number, 0), |key| key.0 == number, TrackChanges::No)?;
        }
        extents.sort_by_key(|&(start, _)| start);
        let end = extents.iter().try_fold(0, |end, &(start, extent)| {
            start.checked_add(extent?.length).filter(|_| start >= end)
        });
        file.damaged = still_damaged || end.is_none_or(|end| end > file.size);
        for (start, extent) in extents.into_iter().filter(|_| !file.damaged) {
            let extent = extent.expect("an undamaged file has them all");
            file.stored_bytes += extent.length;
            self.tree.extents.put((number, start), extent)?;
        }
        Ok(())
    }

    fn limit_tracked_changes(&mut self) {
        if self.tree.changed_bytes() > MAX_CHANGED_BYTES {
            self.tree.forget_changes();
        }
    }
}
