//! The table of open directories.
//!
//! Each listing keeps the directory entries that it started with, and the names that have changed
//! since. `posix/listing.rs` answers `readdir` from these.

use std::collections::{HashMap, HashSet};

use tapefs_index::{InodeNumber, Name};

use crate::{Error, Result};

/// An open directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Listing(pub u64);

/// The directory entries that a listing started with.
#[derive(Default)]
pub struct Captured {
    pub entries: Vec<(InodeNumber, Name)>,
    /// The names that have changed since, and must be looked up again.
    pub changed: HashSet<Name>,
}

#[derive(Default)]
pub struct Listings {
    /// The open listings of each directory. A listing is None until it is first read.
    open: HashMap<InodeNumber, HashMap<Listing, Option<Captured>>>,
    /// How many listings have ever been opened, which numbers them.
    opened: u64,
}

impl Listings {
    /// Starts a listing of `directory`, with nothing captured yet.
    pub fn open(&mut self, directory: InodeNumber) -> Listing {
        self.opened += 1;
        let listing = Listing(self.opened);
        self.open.entry(directory).or_default().insert(listing, None);
        listing
    }

    /// Ends a listing, if it is open.
    pub fn close(&mut self, directory: InodeNumber, listing: Listing) {
        let Some(listings) = self.open.get_mut(&directory) else { return };
        listings.remove(&listing);
        if listings.is_empty() {
            self.open.remove(&directory);
        }
    }

    /// Tells the open listings of `directory` that `name` has been added, removed or replaced.
    pub fn note_change(&mut self, directory: InodeNumber, name: &Name) {
        let Some(listings) = self.open.get_mut(&directory) else { return };
        for captured in listings.values_mut().flatten() {
            captured.changed.insert(name.clone());
        }
    }

    /// Where a listing keeps its captured directory entries. Fails if the listing is not open.
    pub fn slot(
        &mut self,
        directory: InodeNumber,
        listing: Listing,
    ) -> Result<&mut Option<Captured>> {
        self.open.get_mut(&directory).and_then(|open| open.get_mut(&listing)).ok_or(Error::Invalid)
    }
}
