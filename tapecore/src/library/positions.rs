//! Where each cartridge of a library is.
//!
//! Every cartridge has a slot of its own, which stays empty while the cartridge is in a drive or a
//! mail slot. So a drive can always be emptied. A cartridge is never in the robot's hand: a move is
//! one change.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{LibrarySize, barcode};

/// A slot, a drive or a mail slot, counted from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Slot(usize),
    Drive(usize),
    MailSlot(usize),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Position {
    pub slot: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub drive: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mail_slot: Option<usize>,
}

impl Position {
    fn in_slot(slot: usize) -> Self {
        Self { slot, drive: None, mail_slot: None }
    }

    pub fn place(self) -> Place {
        let away = self.drive.map(Place::Drive).or(self.mail_slot.map(Place::MailSlot));
        away.unwrap_or(Place::Slot(self.slot))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Positions {
    /// Rises with each save, so that the newer of two copies is known.
    pub sequence: u64,
    /// The number from which the serial numbers of the robot and the drives are made.
    pub serial: u32,
    pub size: LibrarySize,
    /// A random number that changes whenever a cartridge enters or leaves the library.
    pub contents_stamp: u64,
    /// By barcode.
    pub cartridges: BTreeMap<String, Position>,
}

impl Positions {
    /// The positions of a library with no cartridges.
    pub fn new(size: LibrarySize) -> Self {
        let serial = fastrand::u32(..);
        Self { sequence: 0, serial, size, contents_stamp: 0, cartridges: BTreeMap::new() }
    }

    /// Whether every cartridge is in a place that exists, and that no other has.
    pub fn is_possible(&self) -> bool {
        let mut taken = BTreeSet::new();
        self.size.validate(self.cartridges.len()).is_ok()
            && self.cartridges.values().all(|position| {
                position.slot < self.size.slots
                    && taken.insert(Place::Slot(position.slot))
                    && match position.place() {
                        Place::Slot(_) => true,
                        place @ Place::Drive(index) => {
                            index < self.size.drives && taken.insert(place)
                        }
                        place @ Place::MailSlot(index) => {
                            index < self.size.mail_slots && taken.insert(place)
                        }
                    }
            })
    }

    /// Whether a volume may use the cartridge: it holds data, and is not waiting in a mail slot.
    pub fn is_usable(&self, barcode: &str) -> bool {
        self.cartridges.get(barcode).is_some_and(|position| position.mail_slot.is_none())
            && !barcode::is_cleaning(barcode)
    }

    /// The number for a drive's [`DriveOptions::serial`](crate::DriveOptions::serial).
    pub fn drive_serial(&self, index: usize) -> u32 {
        self.serial.wrapping_add(1 + index as u32)
    }

    pub fn barcode_at(&self, place: Place) -> Option<&str> {
        let found = self.cartridges.iter().find(|(_, position)| position.place() == place);
        found.map(|(barcode, _)| barcode.as_str())
    }

    /// Makes `present` the library's cartridges. New ones take the first free slots, and slots are
    /// added if someone has put in more cartridges than fit.
    pub fn set_contents(&mut self, present: &BTreeSet<String>) {
        self.cartridges.retain(|barcode, _| present.contains(barcode));
        self.size.slots = self.size.slots.max(present.len());
        let taken: BTreeSet<_> = self.cartridges.values().map(|position| position.slot).collect();
        let arrivals: Vec<_> =
            present.iter().filter(|barcode| !self.cartridges.contains_key(*barcode)).collect();
        for (barcode, slot) in arrivals.into_iter().zip((0..).filter(|slot| !taken.contains(slot)))
        {
            self.cartridges.insert(barcode.clone(), Position::in_slot(slot));
        }
        self.contents_stamp = fastrand::u64(..);
    }

    /// Moves a cartridge to an empty place. If that is the slot of a cartridge that is away,
    /// the two swap slots.
    pub fn move_to(&mut self, barcode: &str, destination: Place) {
        let own_slot = self.cartridges[barcode].slot;
        let position = match destination {
            Place::Drive(drive) => Position { drive: Some(drive), ..Position::in_slot(own_slot) },
            Place::MailSlot(index) => {
                Position { mail_slot: Some(index), ..Position::in_slot(own_slot) }
            }
            Place::Slot(slot) => {
                if let Some(owner) = self.cartridges.values_mut().find(|other| other.slot == slot) {
                    owner.slot = own_slot;
                }
                Position::in_slot(slot)
            }
        };
        self.cartridges.insert(barcode.to_owned(), position);
    }
}
