//! `readdir`.
//!
//! A listing is fixed when it is read from its start, so an offset keeps its meaning whatever
//! happens to the directory. Entries come in the order that their inodes were made, which is close
//! to their order on tape: a tool that reads them as they come does not seek.
//!
//! A large directory is gathered and sorted from a frozen copy of the tree, outside the lock.

use std::collections::{HashMap, HashSet};

use parking_lot::MutexGuard;
use tapefs_index::{Content, InodeNumber, Name, Tree};

use crate::state::State;
use crate::{Attributes, Error, Filesystem, Result};

/// An open directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Listing(pub u64);

/// One entry of a listing.
#[derive(Debug)]
#[non_exhaustive]
pub struct DirectoryEntry<'a> {
    /// `.` and `..` come first.
    pub name: &'a [u8],
    /// As they are now.
    pub attributes: &'a Attributes,
    /// Where to go on from, after this one.
    pub next_offset: u64,
}

const DOT_ENTRIES: u64 = 2;
/// Gathering more entries than this takes long enough for other callers to notice.
const LARGE_ENTRIES: usize = 4096;

#[derive(Default)]
struct Fixed {
    entries: Vec<(InodeNumber, Name)>,
    /// Which of them have been removed or replaced since.
    changed: HashSet<Name>,
}

#[derive(Default)]
pub struct Listings {
    /// By directory. None until it is first read.
    open: HashMap<InodeNumber, HashMap<Listing, Option<Fixed>>>,
    opened: u64,
}

impl Listings {
    pub fn note_change(&mut self, directory: InodeNumber, name: &Name) {
        for fixed in
            self.open.get_mut(&directory).into_iter().flat_map(HashMap::values_mut).flatten()
        {
            fixed.changed.insert(name.clone());
        }
    }

    fn slot(&mut self, directory: InodeNumber, listing: Listing) -> Result<&mut Option<Fixed>> {
        self.open.get_mut(&directory).and_then(|open| open.get_mut(&listing)).ok_or(Error::Invalid)
    }
}

impl Filesystem {
    /// Starts a listing, which [`Filesystem::close_directory`] ends.
    pub fn open_directory(&self, directory: InodeNumber) -> Listing {
        let listings = &mut self.shared.lock().listings;
        listings.opened += 1;
        listings.open.entry(directory).or_default().insert(Listing(listings.opened), None);
        Listing(listings.opened)
    }

    /// Ends a listing.
    pub fn close_directory(&self, directory: InodeNumber, listing: Listing) {
        let open = &mut self.shared.lock().listings.open;
        if open
            .get_mut(&directory)
            .is_some_and(|listings| listings.remove(&listing).is_some() && listings.is_empty())
        {
            open.remove(&directory);
        }
    }

    /// Whether a listing of this directory takes long to start.
    pub(crate) fn is_large_directory(&self, directory: InodeNumber) -> bool {
        is_large(&self.shared.lock().tree, directory)
    }

    /// Offers entries from `offset` on until `take` returns false. Each one taken but `.` and
    /// `..` is held, as by a lookup.
    pub fn read_directory(
        &self,
        (directory, listing): (InodeNumber, Listing),
        offset: u64,
        take: impl FnMut(DirectoryEntry<'_>) -> bool,
    ) -> Result<()> {
        let mut state = self.shared.lock();
        let fixed = match state.listings.slot(directory, listing)?.take() {
            Some(fixed) if offset > 0 => fixed,
            _ => fix_listing(&mut state, directory, listing)?,
        };
        let result = state.offer(directory, &fixed, offset, take);
        *state.listings.slot(directory, listing)? = Some(fixed);
        result
    }
}

fn is_large(tree: &Tree, directory: InodeNumber) -> bool {
    tree.entries(directory).nth(LARGE_ENTRIES).is_some()
}

fn in_order_of_creation(tree: &Tree, directory: InodeNumber) -> Result<Vec<(InodeNumber, Name)>> {
    let entries = tree.entries(directory).map(|row| row.map(|(name, number)| (number, name)));
    let mut entries = entries.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(|(number, _)| *number);
    Ok(entries)
}

fn fix_listing(
    state: &mut MutexGuard<'_, State>,
    directory: InodeNumber,
    listing: Listing,
) -> Result<Fixed> {
    if !is_large(&state.tree, directory) {
        return Ok(Fixed {
            entries: in_order_of_creation(&state.tree, directory)?,
            ..Fixed::default()
        });
    }
    // This one collects the names that change meanwhile.
    *state.listings.slot(directory, listing)? = Some(Fixed::default());
    let frozen = state.tree.clone();
    let entries = MutexGuard::unlocked(state, move || in_order_of_creation(&frozen, directory));
    let changed = state.listings.slot(directory, listing)?.take().unwrap_or_default().changed;
    Ok(Fixed { entries: entries?, changed })
}

impl State {
    fn offer(
        &mut self,
        directory: InodeNumber,
        fixed: &Fixed,
        offset: u64,
        mut take: impl FnMut(DirectoryEntry<'_>) -> bool,
    ) -> Result<()> {
        let own = self.tree.inode(directory)?;
        let Content::Directory(parent) = own.content else { return Err(Error::NotDirectory) };
        if own.links == 0 {
            return Ok(());
        }
        for index in offset..DOT_ENTRIES + fixed.entries.len() as u64 {
            let (name, found) =
                match index.checked_sub(DOT_ENTRIES).map(|index| &fixed.entries[index as usize]) {
                    None if index == 0 => (&b"."[..], Some((directory, own.clone()))),
                    None => (&b".."[..], Some((parent, self.tree.inode(parent)?))),
                    Some((_, name)) if fixed.changed.contains(name) => {
                        (&name[..], self.tree.lookup(directory, name)?)
                    }
                    Some((number, name)) => {
                        (&name[..], Some((*number, self.tree.child(directory, *number)?)))
                    }
                };
            let Some((number, inode)) = found else { continue };
            let attributes = self.attributes_of(number, inode);
            if !take(DirectoryEntry { name, attributes: &attributes, next_offset: index + 1 }) {
                break;
            }
            if index >= DOT_ENTRIES {
                self.hold(directory, number, attributes.inode);
            }
        }
        Ok(())
    }
}
