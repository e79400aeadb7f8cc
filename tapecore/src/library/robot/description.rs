//! The commands by which the robot describes itself: INQUIRY and MODE SENSE.

use bytes::BufMut;

use super::addresses::Addresses;
use super::{INVALID_FIELD, Outcome, RobotQuirks};
use crate::drive::{Command, emulated_serial};
use crate::library::LibrarySize;
use crate::library::positions::Positions;
use crate::scsi::element::{ElementType, MEDIUM_CHANGER};
use crate::scsi::{Code, Sense, mode};

/// The vendor, product and revision, in fields of 8, 16 and 4 bytes.
const IDENTITY: &[u8; 28] = b"TAPEFS  LIBRARY         EMU1";

/// The pages of vital product data.
const SUPPORTED_PAGES: u8 = 0x00;
const UNIT_SERIAL_NUMBER: u8 = 0x80;

const MODE_PAGES: [u8; 3] =
    [mode::ELEMENT_ADDRESSES, mode::TRANSPORT_GEOMETRY, mode::DEVICE_CAPABILITIES];

pub fn inquiry(command: &mut Command<'_>, positions: &Positions, quirks: RobotQuirks) -> Outcome {
    let page = command.byte(2);
    let body = match (command.bit(1, 0), page) {
        (false, 0) => return command.respond(&standard_inquiry(quirks), 3..5),
        (true, SUPPORTED_PAGES) => vec![SUPPORTED_PAGES, UNIT_SERIAL_NUMBER],
        (true, UNIT_SERIAL_NUMBER) => emulated_serial(positions.serial).into_bytes(),
        _ => return Err(INVALID_FIELD),
    };
    command.respond(&[&[MEDIUM_CHANGER, page, 0, body.len() as u8], &body[..]].concat(), 3..5)
}

fn standard_inquiry(quirks: RobotQuirks) -> Vec<u8> {
    const BYTES: u8 = 56;
    const REMOVABLE: u8 = 0x80;
    const SPC_3: u8 = 0x05;
    const RESPONSE_FORMAT: u8 = 0x02;
    /// In the last byte, where mtx looks for it.
    const BARCODE_READER: u8 = 0x01;
    let mut data = vec![MEDIUM_CHANGER, REMOVABLE, SPC_3, RESPONSE_FORMAT, BYTES - 5, 0, 0, 0];
    data.extend(IDENTITY);
    data.resize(usize::from(BYTES) - 1, 0);
    data.push(if quirks.no_reader { 0 } else { BARCODE_READER });
    data
}

/// Answers MODE SENSE (6). No setting can be changed, and there are no block descriptors.
pub fn mode_sense(command: &mut Command<'_>, size: LibrarySize, quirks: RobotQuirks) -> Outcome {
    const ALL_SUBPAGES: u8 = 0xff;
    let control = command.byte(2) >> 6;
    if ![mode::CURRENT, mode::CHANGEABLE, mode::DEFAULT].contains(&control) {
        return Err(Sense::illegal(Code::SAVING_NOT_SUPPORTED));
    }
    let pages = match (command.byte(2) & mode::ALL_PAGES, command.byte(3)) {
        (mode::ALL_PAGES, 0 | ALL_SUBPAGES) => MODE_PAGES.to_vec(),
        (page, 0 | ALL_SUBPAGES) if MODE_PAGES.contains(&page) => vec![page],
        _ => return Err(INVALID_FIELD),
    };
    let mut data = vec![0; 4];
    for page in pages {
        let mut body = match page {
            mode::ELEMENT_ADDRESSES => element_addresses(Addresses::new(size, quirks)),
            mode::DEVICE_CAPABILITIES => capabilities(size),
            // Robot 0 cannot turn a cartridge over.
            _ => vec![0, 0],
        };
        if control == mode::CHANGEABLE {
            body.fill(0);
        }
        data.extend([page, body.len() as u8]);
        data.extend(body);
    }
    data[0] = data.len() as u8 - 1;
    command.respond(&data, 4..5)
}

fn element_addresses(all: Addresses) -> Vec<u8> {
    let mut body = Vec::new();
    for element_type in ElementType::ALL {
        let addresses = all.of_type(element_type);
        body.put_u16(addresses.start);
        body.put_u16(addresses.len() as u16);
    }
    body.put_u16(0);
    body
}

/// Slots, drives and any mail slots hold cartridges, and one can be moved from each to each. There
/// are no exchanges.
fn capabilities(size: LibrarySize) -> Vec<u8> {
    const SLOT_OR_DRIVE: u8 = 0b1010;
    const MAIL_SLOT: u8 = 0b0100;
    let (places, from_mail_slot) = match size.mail_slots {
        0 => (SLOT_OR_DRIVE, 0),
        _ => (SLOT_OR_DRIVE | MAIL_SLOT, SLOT_OR_DRIVE | MAIL_SLOT),
    };
    let mut body = vec![places, 0, 0, places, from_mail_slot, places];
    body.resize(18, 0);
    body
}
