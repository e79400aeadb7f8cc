//! READ ELEMENT STATUS, with the quirks that concern it.

use std::collections::BTreeMap;

use super::addresses::Addresses;
use super::{INVALID_FIELD, NO_SUCH_ELEMENT, Outcome, Robot, RobotQuirks};
use crate::drive::{Command, DriveStatus};
use crate::library::barcode::{self, SERIAL_BYTES};
use crate::library::positions::{Place, Positions};
use crate::scsi::element::{self, Address, Detail, Element, ElementType};
use crate::scsi::{Code, Sense, SenseKey};

/// The limit of [`RobotQuirks::few_elements`].
const FEW_ELEMENTS: usize = 2;
/// How many slots [`RobotQuirks::absent_magazine`] takes away.
const MAGAZINE_SLOTS: usize = 2;

impl Robot {
    /// Reports elements of the type that is asked for, from the given address on.
    pub(super) fn read_status(&self, command: &mut Command<'_>, positions: &Positions) -> Outcome {
        const ALL_TYPES: u8 = 0;
        let quirks = self.quirks;
        let addresses = Addresses::new(positions.size, quirks);
        let detail = wanted_detail(command, quirks)?;
        let mut types = match command.byte(1) & 0x0f {
            ALL_TYPES => ElementType::ALL.to_vec(),
            code => vec![ElementType::from_code(code).ok_or(INVALID_FIELD)?],
        };
        types.sort_by_key(|&element_type| addresses.of_type(element_type).start);
        let first = command.number(2..4) as u16;
        if first >= addresses.of_type(ElementType::Slot).end {
            return Err(NO_SUCH_ELEMENT);
        }
        let contents: BTreeMap<_, _> = (positions.cartridges.iter())
            .map(|(barcode, position)| (position.place(), barcode.as_str()))
            .collect();
        let describe = |(element_type, address)| {
            let mut element = Element::empty(element_type, Address(address));
            if let Some(place) = addresses.place_at(element.address) {
                self.describe(&mut element, place, contents.get(&place).copied(), positions);
            }
            element
        };
        let wanted = types.into_iter().flat_map(|element_type| {
            let all = addresses.of_type(element_type);
            (all.start.max(first)..all.end).map(move |address| (element_type, address))
        });
        let limit = if quirks.few_elements { FEW_ELEMENTS } else { usize::MAX };
        let count = limit.min(command.number(4..6) as usize);
        let mut data =
            element::encode(&wanted.take(count).map(describe).collect::<Vec<_>>(), detail);
        if quirks.overlong_counts {
            overstate(&mut data);
        }
        command.respond(&data, if quirks.short_allocation { 8..10 } else { 7..10 })
    }

    fn describe(
        &self,
        element: &mut Element,
        place: Place,
        barcode: Option<&str>,
        positions: &Positions,
    ) {
        let quirks = self.quirks;
        element.is_full = barcode.is_some();
        if let Some(barcode) = barcode.filter(|_| !quirks.no_reader) {
            element.is_cleaning = barcode::is_cleaning(barcode);
            element.barcode = as_scanned(barcode, quirks);
            element.exception = element.barcode.is_none().then_some(Code::BARCODE_UNREADABLE);
        }
        if self.is_in_absent_magazine(place, positions) {
            element.exception = Some(Code::MAGAZINE_ABSENT);
            element.is_reachable = false;
        }
        if let Place::Drive(index) = place {
            let slot = barcode.filter(|_| !quirks.no_source).map(|barcode| {
                if quirks.wrong_source { 0 } else { positions.cartridges[barcode].slot }
            });
            let addresses = Addresses::new(positions.size, quirks);
            element.source = slot.map(|slot| addresses.of_place(Place::Slot(slot)));
            element.serial = Some(self.drives.serial_number(index, positions));
            element.is_reachable =
                !quirks.needs_eject || self.drives.status(index) < DriveStatus::Loaded;
        }
    }

    pub(super) fn is_in_absent_magazine(&self, place: Place, positions: &Positions) -> bool {
        let Place::Slot(slot) = place else { return false };
        self.quirks.absent_magazine
            && slot + MAGAZINE_SLOTS >= positions.size.slots
            && positions.cartridges.values().all(|position| position.slot < slot)
    }
}

fn wanted_detail(command: &Command<'_>, quirks: RobotQuirks) -> Outcome<Detail> {
    let tags = command.byte(1) & element::WITH_TAGS != 0;
    let identifiers = command.byte(6) & element::WITH_IDENTIFIERS != 0;
    if tags && quirks.no_reader {
        Err(Sense::new(SenseKey::HARDWARE_ERROR, Code::INTERNAL_FAILURE))
    } else if identifiers && (quirks.no_identifiers || tags && quirks.tags_or_identifiers) {
        Err(INVALID_FIELD)
    } else {
        Ok(Detail { tags, identifiers, long_identifiers: quirks.long_identifiers })
    }
}

/// What the reader makes of a barcode. None if it cannot read it.
fn as_scanned(barcode: &str, quirks: RobotQuirks) -> Option<String> {
    let mut bytes = barcode.as_bytes().to_vec();
    if let Some(digit) = bytes.get_mut(SERIAL_BYTES - 1).filter(|digit| b"13579".contains(digit)) {
        if quirks.unreadable_barcodes {
            return None;
        }
        *digit -= u8::from(quirks.duplicate_barcodes);
    }
    if quirks.short_barcodes {
        bytes.truncate(SERIAL_BYTES);
    }
    String::from_utf8(bytes).ok()
}

/// Adds 256 or so to the byte counts of an answer and of its first page, and pads it with zeros.
fn overstate(data: &mut Vec<u8>) {
    const PADDING_BYTES: usize = 7;
    for middle_byte in [6, 14] {
        if let Some(byte) = data.get_mut(middle_byte) {
            *byte = byte.saturating_add(1);
        }
    }
    data.resize(data.len() + PADDING_BYTES, 0);
}
