//! The commands by which a drive describes itself.

use bytes::BufMut;

use super::{Command, Drive, INVALID_FIELD, Outcome};
use crate::recording::frame::MAX_RECORD_BYTES;
use crate::scsi::{Code, Sense, SenseKey};

const SEQUENTIAL_ACCESS_DEVICE: u8 = 0x01;
const REMOVABLE: u8 = 0x80;
const SPC_3: u8 = 0x05;

impl Drive {
    pub(super) fn inquiry(&mut self, command: &mut Command<'_>) -> Outcome {
        if command.bit(1, 0) || command.byte(2) != 0 {
            return Err(INVALID_FIELD);
        }
        let mut data = vec![SEQUENTIAL_ACCESS_DEVICE, REMOVABLE, SPC_3, 0x02, 31, 0, 0, 0];
        let product = self.cartridge.geometry.media.name.to_uppercase();
        data.put_slice(format!("{:8}{product:16}{:4}", "TAPEFS", "0001").as_bytes());
        command.respond(&data, 3..5)
    }

    /// Sense goes out with the command that caused it, so none is left here.
    pub(super) fn request_sense(&mut self, command: &mut Command<'_>) -> Outcome {
        command.respond(&Sense::new(SenseKey::NO_SENSE, Code::NONE).to_bytes(), 4..5)
    }

    pub(super) fn read_block_limits(&mut self, command: &mut Command<'_>) -> Outcome {
        let mut data = Vec::new();
        data.put_u32(MAX_RECORD_BYTES as u32);
        data.put_u16(1);
        command.send(&data);
        Ok(())
    }
}
