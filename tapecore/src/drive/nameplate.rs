//! What a drive says of itself, with or without a cartridge.

use super::model::CommandSet;
use super::{Command, INVALID_FIELD, Model, Outcome, Quirks, qic157};
use crate::scsi::Sense;

const SCSI_2: u8 = 0x02;
const SPC_3: u8 = 0x05;
/// A client knows the emulator by a revision that begins `EMU`, in either case.
const REVISION: &str = "EMU1";
/// The reference LTFS refuses an LTO-8 drive whose revision sorts before `HB81`, and lower case
/// sorts after it.
const LTO_8_REVISION: &str = "emu1";
const SERIAL: &str = "TAPEFS0001";

/// The pages of vital product data.
const SUPPORTED_PAGES: u8 = 0x00;
const UNIT_SERIAL_NUMBER: u8 = 0x80;
const DEVICE_IDENTIFICATION: u8 = 0x83;

#[derive(Clone, Copy)]
pub struct Nameplate {
    pub model: &'static Model,
    pub serial: Option<u32>,
    pub quirks: Quirks,
}

impl Nameplate {
    /// Answers INQUIRY as a drive with SCSI stream commands does.
    pub fn inquiry(&self, command: &mut Command<'_>) -> Outcome {
        let revision = match self.model.name {
            _ if self.quirks.hardware => self.model.revision,
            "lto8" => LTO_8_REVISION,
            _ => REVISION,
        };
        let standard = self.identification(SPC_3, revision);
        let page = command.byte(2);
        let serial = self.serial_number();
        let body = match (command.bit(1, 0), page) {
            (false, 0) => return command.respond(&standard, 3..5),
            (true, SUPPORTED_PAGES) => {
                vec![SUPPORTED_PAGES, UNIT_SERIAL_NUMBER, DEVICE_IDENTIFICATION]
            }
            (true, UNIT_SERIAL_NUMBER) => serial.into(),
            (true, DEVICE_IDENTIFICATION) => {
                const ASCII_VENDOR_IDENTIFIER: [u8; 3] = [0x02, 0x01, 0x00];
                let name = [&standard[8..32], serial.as_bytes()].concat();
                [&ASCII_VENDOR_IDENTIFIER[..], &[name.len() as u8], &name].concat()
            }
            _ => return Err(INVALID_FIELD),
        };
        command.respond(&[&[standard[0], page, 0, body.len() as u8], &body[..]].concat(), 3..5)
    }

    pub fn serial_number(&self) -> String {
        match (self.serial, self.quirks.hardware) {
            (number, true) => format!("{:010}", number.unwrap_or(1)),
            (Some(number), false) => emulated_serial(number),
            (None, false) => SERIAL.to_owned(),
        }
    }

    /// Answers INQUIRY as a QIC-157 drive with this firmware does.
    pub fn packet_inquiry(&self, packet: &mut Command<'_>, revision: &str) -> Outcome {
        let mut data = self.identification(SCSI_2, revision);
        // The manual gives 32 as the length of the 31 bytes that follow.
        data[4] = 32;
        packet.respond(&data, 4..5)
    }

    /// The first 36 bytes of INQUIRY data, which every drive has.
    fn identification(&self, version: u8, revision: &str) -> Vec<u8> {
        const SEQUENTIAL_ACCESS_DEVICE: u8 = 0x01;
        const REMOVABLE: u8 = 0x80;
        const RESPONSE_FORMAT: u8 = 0x02;
        let header = [SEQUENTIAL_ACCESS_DEVICE, REMOVABLE, version, RESPONSE_FORMAT, 31, 0, 0, 0];
        let mut data = header.to_vec();
        for (text, width) in [(self.model.vendor, 8), (self.model.product, 16), (revision, 4)] {
            let mut field = format!("{text:width$}").into_bytes();
            self.quirks.repad(&mut field);
            data.extend(field);
        }
        data
    }

    /// Sense data, at the length that this model gives it.
    pub fn sense_bytes(&self, sense: Sense) -> Vec<u8> {
        let mut bytes = sense.to_bytes();
        if self.model.command_set == CommandSet::Qic157 {
            bytes.resize(qic157::SENSE_BYTES, 0);
        }
        bytes
    }
}

/// The serial number that the emulator makes from [`DriveOptions::serial`](super::DriveOptions).
pub fn emulated_serial(number: u32) -> String {
    format!("TF{number:08X}")
}
