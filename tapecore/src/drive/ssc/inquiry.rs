//! The commands by which a drive describes itself.

use bytes::BufMut;

use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::media::Media;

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

/// Half an inch, in tenths of a millimetre.
pub(super) const TAPE_WIDTH: u16 = 127;

impl Drive {
    pub(super) fn inquiry(&mut self, command: &mut Command<'_>) -> Outcome {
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

    fn serial_number(&self) -> String {
        match (self.serial, self.quirks.hardware) {
            (number, true) => format!("{:010}", number.unwrap_or(1)),
            (Some(number), false) => format!("TF{number:08X}"),
            (None, false) => SERIAL.to_owned(),
        }
    }

    /// Reports logical unit 0, which is the only one.
    pub(super) fn report_luns(&mut self, command: &mut Command<'_>) -> Outcome {
        command.respond(&[&8u32.to_be_bytes()[..], &[0; 12]].concat(), 6..10)
    }

    pub(super) fn read_block_limits(&mut self, command: &mut Command<'_>) -> Outcome {
        if command.byte(1) != 0 {
            return Err(INVALID_FIELD);
        }
        let mut data = Vec::new();
        data.put_u32(self.max_transfer_bytes() as u32);
        data.put_u16(1);
        command.send(&data);
        Ok(())
    }

    /// Every density that the drive reads, or with the MEDIA bit only the cartridge's.
    pub(super) fn report_density(&mut self, command: &mut Command<'_>) -> Outcome {
        let loaded = &self.cartridge.geometry;
        let descriptors: Vec<u8> = match command.byte(1) & 0x03 {
            0 => {
                let readable = Media::all().iter().filter(|media| self.model.reads(media));
                readable
                    .flat_map(|media| self.density_descriptor(media, media.native_bytes))
                    .collect()
            }
            1 => self.density_descriptor(loaded.media, loaded.capacity_bytes),
            _ => return Err(INVALID_FIELD),
        };
        if command.bit(1, 0) {
            self.require_ready()?;
        }
        command.respond(
            &[&(descriptors.len() as u16 + 2).to_be_bytes()[..], &[0, 0], &descriptors].concat(),
            7..9,
        )
    }

    fn density_descriptor(&self, media: &Media, capacity_bytes: u64) -> Vec<u8> {
        const WRITABLE: u8 = 0x80;
        const DEFAULT: u8 = 0x20;
        let flags = if self.model.writes(media) { WRITABLE } else { 0 }
            | if self.model.writes[0] == media.name { DEFAULT } else { 0 };
        let mut descriptor = vec![media.density_code, media.density_code, flags, 0, 0];
        descriptor.put_uint(media.bits_per_mm.into(), 3);
        descriptor.put_u16(TAPE_WIDTH);
        descriptor.put_u16(media.wraps * media.channels);
        descriptor.put_u32((capacity_bytes / 1_000_000) as u32);
        let generation = media.name.strip_prefix("lto").or((media.name == "m8").then_some("m8"));
        let (organization, name, description) = match generation.map(str::to_uppercase) {
            Some(generation) => {
                let channels = media.channels;
                (
                    "LTO-CVE",
                    format!("U-{generation}{channels}"),
                    format!("Ultrium {generation}/{channels}T"),
                )
            }
            None => (self.model.vendor, media.name.to_uppercase(), media.name.to_uppercase()),
        };
        descriptor.put_slice(format!("{organization:8}{name:8}{description:20}").as_bytes());
        descriptor
    }
}
