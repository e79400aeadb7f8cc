//! Finding the cartridge that is a given member.
//!
//! A member is looked for by the id in its label: among the library's notes, then under the barcode
//! that it once had, then among the cartridges that nobody has looked at yet, and last among those whose
//! notes are in doubt. One that is nowhere is offline, which is not damage.
//!
//! A copy of a cartridge has the same id. So the one with the member's own barcode is tried first,
//! and a full member must also have the commit that ended it: see `volume::identity`.

use std::collections::{BTreeMap, BTreeSet};

use tapecore::{Holding, LibraryError};
use tracing::info;
use uuid::Uuid;

use super::contents::{Examined, examine, look_again, survey};
use super::drives::InDrive;
use super::{Contents, Set};
use crate::volume::Likeness;
use crate::{Error, Generation, Landmark, Member, Result};

/// What a library's notes say of its cartridges.
pub struct Inventory {
    by_barcode: BTreeMap<String, Option<Contents>>,
    /// The barcodes of the cartridges that bear each label.
    by_label: BTreeMap<Uuid, Vec<String>>,
}

impl Inventory {
    pub fn of(holdings: Vec<Holding>) -> Self {
        let mut inventory = Self { by_barcode: BTreeMap::new(), by_label: BTreeMap::new() };
        for holding in holdings {
            let noted = Contents::noted(&holding);
            if let Some(Contents::Labelled(labelled)) = &noted {
                inventory.by_label.entry(labelled.id).or_default().push(holding.barcode.clone());
            }
            inventory.by_barcode.insert(holding.barcode, noted);
        }
        inventory
    }

    /// The barcodes of the cartridges that may be `member`, the most likely first.
    pub fn candidates<'a>(&'a self, member: &'a Member) -> impl Iterator<Item = &'a String> {
        let labelled = self.by_label.get(&member.id).map_or(&[][..], Vec::as_slice);
        let own = labelled.iter().filter(|barcode| **barcode == member.barcode);
        let others = labelled.iter().filter(|barcode| **barcode != member.barcode);
        let has_no_label = self
            .by_barcode
            .get(&member.barcode)
            .is_some_and(|noted| !matches!(noted, Some(Contents::Labelled(_))));
        own.chain(others).chain(has_no_label.then_some(&member.barcode))
    }

    /// Whether only `member`'s barcode is here, on a cartridge that was found to have no label.
    pub fn has_lost_its_label(&self, member: &Member) -> bool {
        !self.by_label.contains_key(&member.id)
            && matches!(self.noted(&member.barcode), Some(Contents::Blank(_) | Contents::Foreign))
    }

    pub fn noted(&self, barcode: &str) -> Option<&Contents> {
        self.by_barcode.get(barcode)?.as_ref()
    }
}

impl Set {
    /// Loads the cartridge that is `member`, whatever the member's state. `last_commit` is the one
    /// that ended it, if it is full.
    pub(super) fn load_cartridge_of(
        &mut self,
        member: &Member,
        last_commit: Option<(Generation, Landmark)>,
    ) -> Result<InDrive> {
        if self.is_fed_by_hand() {
            return self.ask_for_cartridge_of(member, last_commit);
        }
        let mut failure = Error::Offline(member.barcode.clone());
        let Some(library) = &self.library else { return Err(failure) };
        let library = library.handle.clone();
        let mut tried = BTreeSet::new();
        loop {
            let untried = |inventory: &Inventory| {
                inventory.candidates(member).find(|barcode| !tried.contains(*barcode)).cloned()
            };
            let mut inventory = Inventory::of(library.inventory()?);
            if untried(&inventory).is_none() {
                survey(&*library, &mut self.drives)?;
                inventory = Inventory::of(library.inventory()?);
            }
            if untried(&inventory).is_none() && look_again(&*library, &mut self.drives)? {
                inventory = Inventory::of(library.inventory()?);
            }
            let Some(barcode) = untried(&inventory) else { return Err(failure) };
            match self.load_as(member, &barcode, inventory.noted(&barcode), last_commit) {
                Err(Error::Offline(_)) => {}
                Err(error @ Error::MemberUnreadable { .. }) => failure = error,
                loaded => return loaded,
            }
            tried.insert(barcode);
        }
    }

    /// Loads the cartridge with this barcode, if it is `member`. Fails with [`Error::Offline`] if it
    /// has gone or bears another label.
    pub(super) fn load_as(
        &mut self,
        member: &Member,
        barcode: &str,
        noted: Option<&Contents>,
        last_commit: Option<(Generation, Landmark)>,
    ) -> Result<InDrive> {
        let library = self.in_library()?.handle.clone();
        let barcode = barcode.to_owned();
        let cause = match examine(&*library, &mut self.drives, &barcode, noted) {
            Ok(Examined::Labelled(mut volume))
                if (volume.membership().set, volume.label().id)
                    == (self.newest.membership.set, member.id) =>
            {
                let likeness = match last_commit {
                    Some((generation, landmark)) => volume.has_commit(generation, &landmark)?,
                    None => Likeness::Same,
                };
                // Under the member's own barcode, damage is no reason to give up what can be read.
                if likeness == Likeness::Same
                    || likeness == Likeness::Unknown && barcode == member.barcode
                {
                    info!(barcode, member = %volume.membership().number, "loaded a member");
                    return Ok(InDrive { barcode, volume: *volume });
                }
                self.drives.count(volume.tape());
                "it lacks the member's last commit, as a copy that was taken earlier would".into()
            }
            Ok(Examined::Labelled(_)) | Err(Error::Library(LibraryError::Absent(_))) => {
                return Err(Error::Offline(member.barcode.clone()));
            }
            Ok(Examined::Blank(..)) => "it has been erased".to_owned(),
            Ok(Examined::Foreign(Error::Library(LibraryError::Unloadable { cause, .. }))) => cause,
            Ok(Examined::Foreign(error)) => error.to_string(),
            Err(error) => return Err(error),
        };
        Err(Error::MemberUnreadable { barcode, cause })
    }
}
