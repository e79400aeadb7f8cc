//! What has become of a tree's paths, at a cost that follows the changes and not the size of the tree.
//!
//! A tree that has been replayed from another shares most of its pages with it. Only the other pages are
//! read, and they give the inodes and the directory entries that differ. An entry that now leads elsewhere
//! takes all the paths under it along, so a directory that has moved is walked, in both trees. Any changed
//! entry below such a directory is found by that walk, and is left out of the rest.

use std::cmp::Ordering;
use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use crate::tree::page::Field;
use crate::tree::table::Table;
use crate::{Content, Error, Inode, InodeNumber, Name, Result, Tree};

/// How one tree differs from another. Removing [`Delta::removed`], changing [`Delta::inodes`] under the
/// paths that are left, and then adding [`Delta::added`] turns the first into the second.
pub struct Delta<'a> {
    before: &'a Tree,
    after: &'a Tree,
    /// The paths at which all that is below has gone or come, each with its inode.
    removed: Vec<(Vec<u8>, InodeNumber)>,
    added: Vec<(Vec<u8>, InodeNumber)>,
    /// The inodes that both trees have, and in which they differ, with the first tree's first.
    pub inodes: Vec<(InodeNumber, [Inode; 2])>,
}

impl Tree {
    /// How `after` differs from this tree. Both should be generations of one volume.
    pub fn delta<'a>(&'a self, after: &'a Self) -> Result<Delta<'a>> {
        let mut delta = Delta {
            before: self,
            after,
            removed: Vec::new(),
            added: Vec::new(),
            inodes: Vec::new(),
        };
        each_difference(&self.inodes, &after.inodes, |number, old, new| {
            delta.inodes.extend(old.zip(new).map(|(old, new)| (number, [old, new])));
        })?;
        // Only the indexes of another LTFS give one number to different things. Nothing is then shared.
        if delta.inodes.iter().any(|(_, [old, new])| old.kind() != new.kind()) {
            let top = || vec![(Vec::new(), InodeNumber::ROOT)];
            return Ok(Delta { removed: top(), added: top(), inodes: Vec::new(), ..delta });
        }

        let mut entries = Vec::new();
        each_difference(&self.directory_entries, &after.directory_entries, |key, old, new| {
            entries.push((key, old, new));
        })?;
        let parents: HashSet<_> = entries.iter().map(|((parent, _), ..)| *parent).collect();
        let mut paths = DirectoryPaths {
            tree: after,
            moved: entries.iter().flat_map(|(_, old, new)| [*old, *new]).flatten().collect(),
            known: HashMap::from([(InodeNumber::ROOT, Some(Vec::new()))]),
            names: HashMap::new(),
        };
        for parent in parents {
            paths.work_out(parent)?;
        }
        for ((parent, name), old, new) in entries {
            let Some(prefix) = &paths.known[&parent] else { continue };
            let path = [prefix, &name[..]].concat();
            delta.removed.extend(old.map(|number| (path.clone(), number)));
            delta.added.extend(new.map(|number| (path, number)));
        }
        Ok(delta)
    }
}

impl Delta<'_> {
    /// Visits each path of the first tree that the second lacks, or has for another inode.
    pub fn removed<E: From<Error>>(
        &self,
        visit: impl FnMut(&[u8], InodeNumber, &Inode) -> Result<(), E>,
    ) -> Result<(), E> {
        visit_all(self.before, &self.removed, visit)
    }

    /// As [`Delta::removed`], with the trees the other way round.
    pub fn added<E: From<Error>>(
        &self,
        visit: impl FnMut(&[u8], InodeNumber, &Inode) -> Result<(), E>,
    ) -> Result<(), E> {
        visit_all(self.after, &self.added, visit)
    }
}

fn visit_all<E: From<Error>>(
    tree: &Tree,
    tops: &[(Vec<u8>, InodeNumber)],
    mut visit: impl FnMut(&[u8], InodeNumber, &Inode) -> Result<(), E>,
) -> Result<(), E> {
    for (path, number) in tops {
        let inode = tree.inode(*number)?;
        let mut prefix = path.clone();
        if !path.is_empty() {
            visit(path, *number, &inode)?;
            prefix.push(b'/');
        }
        if inode.is_directory() {
            tree.walk(*number, |below, number, inode| {
                visit(&[&prefix, below].concat(), number, inode).map(|()| true)
            })?;
        }
    }
    Ok(())
}

/// Calls `visit` with each key whose row differs, in order, and with its value in each table.
fn each_difference<K: Field + Ord, V: Field + PartialEq>(
    before: &Table<K, V>,
    after: &Table<K, V>,
    mut visit: impl FnMut(K, Option<V>, Option<V>),
) -> Result<()> {
    let mut old_rows = before.unshared_rows(after);
    let mut new_rows = after.unshared_rows(before);
    let mut old = old_rows.next().transpose()?;
    let mut new = new_rows.next().transpose()?;
    loop {
        let order = match (&old, &new) {
            (None, None) => return Ok(()),
            (Some((old, _)), Some((new, _))) => old.cmp(new),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
        };
        let (old_key, old_value) = old.take_if(|_| order.is_le()).unzip();
        let (new_key, new_value) = new.take_if(|_| order.is_ge()).unzip();
        if old_value != new_value {
            visit(old_key.or(new_key).expect("one was taken"), old_value, new_value);
        }
        if order.is_le() {
            old = old_rows.next().transpose()?;
        }
        if order.is_ge() {
            new = new_rows.next().transpose()?;
        }
    }
}

/// The paths of the directories that are in the same place in both trees.
struct DirectoryPaths<'a> {
    tree: &'a Tree,
    /// The inodes that have gained or lost a name.
    moved: HashSet<InodeNumber>,
    /// Each path ends in a slash, but for the root's. None for a directory that has come, gone or moved.
    known: HashMap<InodeNumber, Option<Vec<u8>>>,
    /// The listings that have been read. A directory knows its parent, and not its name there.
    names: HashMap<InodeNumber, HashMap<InodeNumber, Name>>,
}

impl DirectoryPaths<'_> {
    /// Enters `directory` in `known`, with the directories on the way to it.
    fn work_out(&mut self, mut directory: InodeNumber) -> Result<()> {
        let mut below = Vec::new();
        while let Entry::Vacant(unknown) = self.known.entry(directory) {
            // This also ends the climb in a malformed tree that has a cycle.
            unknown.insert(None);
            let inode =
                self.tree.inodes.get(&directory)?.filter(|_| !self.moved.contains(&directory));
            if let Some(Content::Directory(parent)) = inode.map(|inode| inode.content) {
                below.push(directory);
                directory = parent;
            }
        }
        for child in below.into_iter().rev() {
            let Some(prefix) = self.known[&directory].clone() else { break };
            let names = match self.names.entry(directory) {
                Entry::Occupied(names) => names.into_mut(),
                Entry::Vacant(names) => {
                    let entries = self.tree.directory_entries(directory);
                    names.insert(
                        entries.map(|it| it.map(|(name, it)| (it, name))).collect::<Result<_>>()?,
                    )
                }
            };
            let path = names.get(&child).map(|name| [&prefix, &name[..], b"/"].concat());
            self.known.insert(child, path);
            directory = child;
        }
        Ok(())
    }
}
