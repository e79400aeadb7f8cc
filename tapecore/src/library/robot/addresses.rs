//! The addresses of the robot's elements.

use std::ops::Range;

use super::RobotQuirks;
use crate::library::LibrarySize;
use crate::library::positions::Place;
use crate::scsi::element::{Address, ElementType};

#[derive(Clone, Copy)]
pub struct Addresses {
    size: LibrarySize,
    /// Those of the first robot, slot, mail slot and drive.
    firsts: [u16; 4],
}

impl Addresses {
    /// The usual addresses are those of an IBM library.
    pub fn new(size: LibrarySize, quirks: RobotQuirks) -> Self {
        let firsts = match quirks.other_addresses {
            false => [0x0001, 0x1000, 0x0010, 0x0100],
            true => [0x02c0, 0x0400, 0x0300, 0x0001],
        };
        Self { size, firsts }
    }

    pub fn of_type(self, element_type: ElementType) -> Range<u16> {
        let count = match element_type {
            ElementType::Robot => 1,
            ElementType::MailSlot => self.size.mail_slots,
            ElementType::Drive => self.size.drives,
            ElementType::Slot => self.size.slots,
        };
        let first = self.firsts[element_type as usize - 1];
        first..first + count as u16
    }

    pub fn of_place(self, place: Place) -> Address {
        let (element_type, index) = match place {
            Place::Slot(index) => (ElementType::Slot, index),
            Place::Drive(index) => (ElementType::Drive, index),
            Place::MailSlot(index) => (ElementType::MailSlot, index),
        };
        Address(self.of_type(element_type).start + index as u16)
    }

    /// None unless a slot, a drive or a mail slot has that address.
    pub fn place_at(self, Address(address): Address) -> Option<Place> {
        let index_among = |element_type| {
            let addresses = self.of_type(element_type);
            addresses.contains(&address).then(|| usize::from(address - addresses.start))
        };
        (index_among(ElementType::Slot).map(Place::Slot))
            .or(index_among(ElementType::Drive).map(Place::Drive))
            .or(index_among(ElementType::MailSlot).map(Place::MailSlot))
    }
}
