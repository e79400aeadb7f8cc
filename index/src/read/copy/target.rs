//! The volume that a copy is written to.
//!
//! The files get their names in the last commit, so an interrupted copy shows none of them. Changes
//! that are too large for one commit are committed early in several, with every inode marked as an
//! orphan. A load drops orphans, so each of those generations is an empty volume too.

use std::collections::{HashMap, HashSet};

use crate::volume::Volume;
use crate::{Content, Error, File, Inode, InodeNumber, Name, Object, Packer, Reason, Result, Tree};

pub struct Target<'a> {
    pub volume: &'a mut Volume,
    pub tree: Tree,
    /// The target's inode number for each of the source's.
    numbers: HashMap<InodeNumber, InodeNumber>,
    pub packer: Packer,
    /// The digest so far of every record that has been written.
    pub hasher: blake3::Hasher,
    /// The weight of changes at which they are committed early.
    commit_bytes: u64,
    /// Every inode before this one, except the root, has been committed as an orphan.
    orphans_end: InodeNumber,
}

impl<'a> Target<'a> {
    /// `volume` must be loaded as `tree`, empty and resumed.
    pub fn new(volume: &'a mut Volume, tree: Tree, commit_bytes: u64) -> Self {
        Self {
            packer: volume.packer(),
            volume,
            orphans_end: tree.next_inode(),
            tree,
            numbers: HashMap::new(),
            hasher: blake3::Hasher::new(),
            commit_bytes,
        }
    }

    /// Adds every inode of `source` except the root. They keep their order, which listings follow.
    pub fn add_inodes(&mut self, source: &Tree) -> Result<()> {
        let rows = || source.inodes.scan(InodeNumber::ROOT, |_| true);
        for (row, new) in rows().zip(InodeNumber::ROOT.0..) {
            self.numbers.insert(row?.0, InodeNumber(new));
        }
        for row in rows().skip(1) {
            let (old, inode) = row?;
            let content = match inode.content {
                Content::Directory(parent) => Content::Directory(self.number(parent)?),
                Content::File(old) => {
                    let mut file = File::default();
                    file.size = old.size;
                    file.digest = old.digest;
                    Content::File(file)
                }
                other => other,
            };
            let added = self.tree.add_inode(Inode { content, ..inode })?;
            assert_eq!(added, self.number(old)?, "data and names would go to the wrong inode");
            self.add_xattrs(source, old)?;
        }
        Ok(())
    }

    fn add_xattrs(&mut self, source: &Tree, old: InodeNumber) -> Result<()> {
        for name in source.all_xattr_names(old)? {
            self.tree.set_xattr(self.number(old)?, &name, source.xattr(old, &name)?.as_deref())?;
            self.commit_ahead_if_due()?;
        }
        self.commit_ahead_if_due()
    }

    pub fn number(&self, old: InodeNumber) -> Result<InodeNumber> {
        self.numbers
            .get(&old)
            .copied()
            .ok_or_else(|| Error::Malformed(format!("inode {old} is missing")))
    }

    /// Copies the source's root inode and directory entries, and removes the files that are
    /// `left_out`.
    pub fn add_names(&mut self, source: &Tree, left_out: &HashSet<InodeNumber>) -> Result<()> {
        self.add_xattrs(source, InodeNumber::ROOT)?;
        self.tree.put_inode(InodeNumber::ROOT, source.inode(InodeNumber::ROOT)?)?;
        for number in InodeNumber::ROOT.0 + 1..self.orphans_end.0 {
            self.tree.set_orphan(InodeNumber(number), false)?;
        }
        for row in source.directory_entries.scan((InodeNumber::ROOT, Name::least()), |_| true) {
            let ((directory, name), old) = row?;
            if !left_out.contains(&old) {
                self.tree.set_directory_entry(
                    self.number(directory)?,
                    &name,
                    Some(self.number(old)?),
                )?;
            }
        }
        for &old in left_out {
            let new = self.number(old)?;
            self.tree.put_inode(new, Inode { links: 0, ..self.tree.inode(new)? })?;
            self.tree.set_orphan(new, true)?;
            self.tree.reap(new)?;
        }
        Ok(())
    }

    pub fn commit_ahead_if_due(&mut self) -> Result<()> {
        if self.tree.changed_bytes() < self.commit_bytes {
            return Ok(());
        }
        for number in self.orphans_end.0..self.tree.next_inode().0 {
            self.tree.set_orphan(InodeNumber(number), true)?;
        }
        self.orphans_end = self.tree.next_inode();
        let encoded = self.tree.draft()?.encode();
        encoded.1.require_readable()?;
        self.packer
            .push_log_entry(|block| self.tree.seal_commit(encoded, Reason::Automatic, block));
        self.write_ready()
    }

    pub fn write_ready(&mut self) -> Result<()> {
        for (block, object) in self.packer.take_ready() {
            if let Object::Record(record) = &object {
                self.hasher.update(record);
            }
            self.volume.append(block, &object)?;
        }
        Ok(())
    }
}
