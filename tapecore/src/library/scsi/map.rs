//! Where everything in a library was when its changer was last asked, and what each cartridge is
//! called.
//!
//! A cartridge is called by its barcode. One that has none, or the same as another, is called after
//! its slot, as `SLOT-7`, and keeps that name while it is in a drive.

use std::collections::BTreeMap;
use std::fmt;

use crate::cartridge::sticker;
use crate::client::{Changer, TapeError};
use crate::library::{Holding, LibrarySize, barcode};
use crate::scsi::element::{Address, Element, ElementType};

/// A place in a library, numbered as mtx does: drives from 0, and slots from 1 with mail slots last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "the names say it")]
pub enum Location {
    Drive(usize),
    Slot(usize),
    MailSlot(usize),
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Drive(number) => write!(formatter, "drive {number}"),
            Self::Slot(number) => write!(formatter, "slot {number}"),
            Self::MailSlot(number) => write!(formatter, "mail slot {number}"),
        }
    }
}

/// A cartridge, and where it is.
#[derive(Clone, Debug)]
pub struct Item {
    pub name: String,
    pub is_cleaning: bool,
    pub location: Location,
}

impl Item {
    /// Whether a volume may use it.
    pub fn is_usable(&self) -> bool {
        !self.is_cleaning && !matches!(self.location, Location::MailSlot(_))
    }
}

/// By the drive's number, the slot from which this handle has filled it.
pub type Homes = BTreeMap<usize, Location>;

#[derive(Clone)]
pub struct Map {
    /// Only those that are installed.
    elements: BTreeMap<Location, Element>,
    pub items: Vec<Item>,
    homes: Homes,
}

impl Map {
    /// Asks the changer. `known_homes` are believed before the sources that it gives.
    pub fn read(changer: &mut Changer, known_homes: &Homes) -> Result<Self, TapeError> {
        let drives = changer.elements(ElementType::Drive)?;
        let slots = changer.elements(ElementType::Slot)?;
        let mail_slots = changer.elements(ElementType::MailSlot)?;
        let mut elements = BTreeMap::new();
        elements.extend((slots.len() + 1..).map(Location::MailSlot).zip(mail_slots));
        elements.extend((1..).map(Location::Slot).zip(slots));
        elements.extend((0..).map(Location::Drive).zip(drives));
        elements.retain(|_, element| element.is_installed());
        let mut map = Self { elements, items: Vec::new(), homes: Homes::new() };
        map.find_homes(known_homes);
        map.name_cartridges();
        Ok(map)
    }

    /// Gives each drive's cartridge the slot that it came from, if that is still empty.
    fn find_homes(&mut self, known: &Homes) {
        for (location, element) in self.elements.iter().filter(|(_, element)| element.is_full) {
            let &Location::Drive(drive) = location else { break };
            let source = element.source.and_then(|address| self.location_of(address));
            let mut choices = known.get(&drive).copied().into_iter().chain(source);
            if let Some(home) = choices.find(|&home| self.is_spare_slot(home)) {
                self.homes.insert(drive, home);
            }
        }
    }

    fn name_cartridges(&mut self) {
        let mut counts = BTreeMap::<&str, usize>::new();
        for barcode in self.elements.values().filter_map(|element| element.barcode.as_deref()) {
            *counts.entry(barcode).or_default() += 1;
        }
        for (&location, element) in self.elements.iter().filter(|(_, element)| element.is_full) {
            let barcode = element.barcode.as_deref();
            let own = barcode.filter(|own| counts[own] == 1 && is_plain(own));
            let home = match location {
                Location::Drive(drive) => self.homes.get(&drive).copied().unwrap_or(location),
                _ => location,
            };
            self.items.push(Item {
                name: own.map_or_else(|| name_of_place(home), str::to_owned),
                is_cleaning: element.is_cleaning || barcode.is_some_and(barcode::is_cleaning),
                location,
            });
        }
    }

    pub fn size(&self) -> LibrarySize {
        let count = |element_type| {
            self.elements.values().filter(|element| element.element_type == element_type).count()
        };
        LibrarySize {
            slots: count(ElementType::Slot),
            drives: count(ElementType::Drive),
            mail_slots: count(ElementType::MailSlot),
        }
    }

    pub fn named(&self, name: &str) -> Option<&Item> {
        self.items.iter().find(|item| item.name == name)
    }

    pub fn at(&self, location: Location) -> Option<&Item> {
        self.items.iter().find(|item| item.location == location)
    }

    /// None if there is no such place, or it is not installed.
    pub fn address_of(&self, location: Location) -> Option<Address> {
        Some(self.elements.get(&location)?.address)
    }

    fn location_of(&self, address: Address) -> Option<Location> {
        let found = self.elements.iter().find(|(_, element)| element.address == address);
        found.map(|(&location, _)| location)
    }

    /// Whether it is an empty slot to which no drive's cartridge belongs.
    fn is_spare_slot(&self, location: Location) -> bool {
        matches!(location, Location::Slot(_))
            && self.elements.get(&location).is_some_and(|element| !element.is_full)
            && self.homes.values().all(|&home| home != location)
    }

    pub fn spare_slots(&self) -> impl Iterator<Item = Location> {
        self.elements.keys().copied().filter(|&location| self.is_spare_slot(location))
    }

    /// Where to put a drive's cartridge away: its own slot, a spare one, or else another drive's.
    pub fn slot_for(&self, drive: usize) -> Option<Location> {
        let own = self.homes.get(&drive).copied();
        own.or_else(|| self.spare_slots().next()).or_else(|| self.homes.values().next().copied())
    }

    /// How many cartridges in drives have no slot of their own to go back to.
    pub fn homeless(&self) -> usize {
        let in_drives =
            self.items.iter().filter(|item| matches!(item.location, Location::Drive(_)));
        in_drives.count() - self.homes.len()
    }

    pub fn empty_mail_slot(&self) -> Option<Location> {
        let mut empty = self.elements.iter().filter(|(_, element)| !element.is_full);
        empty.find(|(location, _)| matches!(location, Location::MailSlot(_))).map(|(&at, _)| at)
    }
}

/// The name of a cartridge that has no barcode of its own, and belongs at `home`.
pub fn name_of_place(home: Location) -> String {
    match home {
        Location::Drive(number) => format!("DRIVE-{number}"),
        Location::Slot(number) | Location::MailSlot(number) => format!("SLOT-{number}"),
    }
}

/// Whether a barcode can go in a label and a file's name, and is not the name of a place.
fn is_plain(barcode: &str) -> bool {
    sticker::is_barcode(barcode) && !Holding::is_name_of_place(barcode)
}
