//! The tree that an index's entries make.

use std::collections::{BTreeSet, HashMap, HashSet};

use rustix::process::{getegid, geteuid};

use super::nodes::{Fields, Node};
use super::oddities::Oddities;
use super::{names, xattrs};
use crate::tree::page::Field;
use crate::tree::table::TrackChanges;
use crate::{Content, Extent, File, Inode, InodeNumber, Label, Name, Result, Tree};

/// The tree's list of what has changed is of no use here, and is emptied at this size.
const MAX_CHANGED_BYTES: u64 = 1 << 20;

/// An index's files.
pub struct Contents {
    pub tree: Tree,
    /// The volume's name, which LTFS keeps as the root directory's.
    pub name: Vec<u8>,
    /// Names that Linux cannot have as they are.
    pub adjusted: u64,
    pub oddities: Oddities,
    /// What the index says of the volume as a whole, and no tree holds.
    pub volume_settings: BTreeSet<&'static str>,
    /// The `fileuid` of each inode by its number, or 0.
    uids: Vec<u64>,
    /// What LTFS's name in a directory has been changed to, and the inodes that have such a name.
    aliases: HashMap<(InodeNumber, Vec<u8>), Name>,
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

    /// Makes a new inode, and lists it in its parent, whose count of links is the caller's.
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
            self.list(parent, fields.name.take().unwrap_or_default(), number)?;
        }
        let (content, permissions) = match is_directory {
            true => (Content::Directory(parent.unwrap_or(number)), 0o755),
            false => (Content::File(File::default()), 0o644),
        };
        // LTFS has no owners or modes, so everything is the reader's own.
        let mut inode = Inode::new(content, permissions, (geteuid().as_raw(), getegid().as_raw()));
        inode.links = subdirectories.saturating_add(inode.links + 1);
        (inode.accessed, inode.modified, inode.changed) = Default::default();
        self.describe(number, inode, fields)
    }

    fn list(&mut self, parent: InodeNumber, wanted: Vec<u8>, number: InodeNumber) -> Result<()> {
        let is_taken =
            |name: &Name| Ok(self.tree.directory_entries.get(&(parent, name.clone()))?.is_some());
        let (_, name) = names::unused(&names::nearest_posix(&wanted), number.0, is_taken)?;
        self.tree.set_entry(parent, &name, Some(number))?;
        if *name != *wanted {
            self.adjusted += 1;
            self.aliases.insert((parent, wanted), name);
            self.aliased.insert(number);
        }
        Ok(())
    }

    /// What a directory has under a name of LTFS's: the name that it has here, and its number.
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
        let (inode, mut doomed) = (self.tree.inode(top)?, vec![(parent, name, top)]);
        while let Some((parent, name, number)) = doomed.pop() {
            for row in self.tree.entries(number) {
                doomed.push(row.map(|(name, child)| (number, name, child))?);
            }
            self.tree.set_entry(parent, &name, None)?;
            self.tree.remove_rows_of(number, TrackChanges::No)?;
            self.trim();
        }
        Ok(Some(inode))
    }

    /// Stores `inode` with the `fields` that are given. A list of extents or of attributes replaces
    /// the whole of the old one.
    pub(super) fn describe(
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
            return self.tree.put_inode(number, inode).map(|()| self.trim());
        }
        match fields.read_only {
            Some(true) => inode.permissions &= !0o222,
            Some(false) => inode.permissions |= 0o200,
            None => {}
        }
        if let Some(file) = inode.file_mut() {
            file.size = fields.length.unwrap_or(file.size);
            if fields.is_damaged {
                // An empty file cannot be damaged, and would pass for whole.
                file.size = file.size.max(1);
                fields.extents = Some(vec![(0, None)]);
            }
            self.map(number, file, fields.extents)?;
        }
        self.tree.put_inode(number, inode).map(|()| self.trim())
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
        // It is nearly always the creation time, which is what it is written as if none is kept.
        if let Some(backed_up) = fields.backed_up.filter(|&time| Some(time) != fields.created) {
            self.tree.set_ltfs_time(number, xattrs::BACKUP_TIME, backed_up)?;
        }
        Ok(())
    }

    /// Gives a file its `extents`, or with None cuts those that it has to its size.
    fn map(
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

    fn trim(&mut self) {
        if self.tree.changed_bytes() > MAX_CHANGED_BYTES {
            self.tree.forget_changes();
        }
    }
}
