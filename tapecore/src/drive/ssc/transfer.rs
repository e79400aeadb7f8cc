//! READ, WRITE and the other commands that change what is recorded.

use crate::codec::block_protection::CRC_BYTES;
use crate::drive::reading::INCORRECT_LENGTH;
use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::recording::frame::FrameKind;
use crate::scsi::{Code, Sense, SenseKey};

impl Drive {
    /// The longest record that the host can send or ask for, any CRC included.
    pub(super) fn max_transfer_bytes(&self) -> usize {
        const MAX_LENGTH_FIELD: usize = 0xff_ffff;
        let crc_bytes = self.ssc.settings.protection.map_or(0, |_| CRC_BYTES);
        (self.model.max_record_bytes + crc_bytes).min(MAX_LENGTH_FIELD)
    }

    /// The length of each record, if the command's FIXED bit is set.
    fn fixed_length(&self, command: &Command<'_>) -> Outcome<Option<usize>> {
        if !command.bit(1, 0) {
            return Ok(None);
        }
        match self.ssc.settings.block_bytes {
            0 => Err(INVALID_FIELD),
            length => Ok(Some(length)),
        }
    }

    pub(super) fn read(&mut self, command: &mut Command<'_>) -> Outcome {
        let fixed = self.fixed_length(command)?;
        let suppress_length = command.bit(1, 1);
        let count = command.number(2..5);
        if fixed.is_some() && suppress_length {
            return Err(INVALID_FIELD);
        }
        self.finish_writing()?;
        if fixed.is_some() || count == 0 {
            return self.read_fixed(command, count, fixed.unwrap_or(0));
        }
        let wanted = count as i64;
        let length = self
            .send_record(command, count as usize)
            .map_err(|sense| sense.with_residue(wanted))?;
        let residue = wanted - length as i64;
        // The SILI bit (suppress incorrect length indicator) always hides a short record. It hides
        // a long one only while no fixed length is set.
        let hidden = suppress_length && (residue > 0 || self.ssc.settings.block_bytes == 0);
        if residue == 0 || hidden { Ok(()) } else { Err(INCORRECT_LENGTH.with_residue(residue)) }
    }

    pub(super) fn write(&mut self, command: &mut Command<'_>) -> Outcome {
        let fixed = self.fixed_length(command)?;
        let count = command.number(2..5) as usize;
        let length = fixed.unwrap_or(count);
        if length > self.max_transfer_bytes() {
            return Err(INVALID_FIELD);
        }
        let bytes = command.take(count * fixed.unwrap_or(1))?;
        self.require_writable()?;
        if bytes.is_empty() {
            return Ok(());
        }
        let kind = if self.ssc.settings.uncompressed { FrameKind::Plain } else { FrameKind::Sldc };
        for (index, record) in bytes.chunks(length).enumerate() {
            let residue = (count - index) as i64;
            let record = self.validated(record).map_err(|sense| sense.with_residue(residue))?;
            self.write_object(kind, record, residue)?;
        }
        if self.ssc.settings.unbuffered {
            self.flush_for_host()?;
        }
        self.warn_if_near_end(length)
    }

    /// Checks a record from the host. If writes are protected, it verifies and removes the CRC.
    fn validated<'a>(&self, record: &'a [u8]) -> Outcome<&'a [u8]> {
        let Some(method) =
            self.ssc.settings.protection.filter(|_| self.ssc.settings.protects_writes)
        else {
            let fits = record.len() <= self.model.max_record_bytes;
            return if fits { Ok(record) } else { Err(INVALID_FIELD) };
        };
        match record.split_last_chunk() {
            None | Some(([], _)) => Err(INVALID_FIELD),
            Some((record, crc)) if method.crc(record) == *crc => Ok(record),
            Some(_) => Err(Sense::new(SenseKey::HARDWARE_ERROR, Code::GUARD_CHECK_FAILED)),
        }
    }

    pub(super) fn write_filemarks(&mut self, command: &mut Command<'_>) -> Outcome {
        let immediate = command.bit(1, 0);
        let setmarks = command.bit(1, 1);
        if setmarks {
            return Err(INVALID_FIELD);
        }
        self.append_filemarks(command.number(2..5), !immediate || self.ssc.settings.unbuffered)
    }

    pub(super) fn erase(&mut self, command: &mut Command<'_>) -> Outcome {
        self.erase_rest()?;
        if command.bit(1, 0) {
            let from = self.cartridge.end(self.partition).data_sets;
            self.mechanism.long_erase(&self.cartridge.geometry, self.partition, from);
        }
        Ok(())
    }
}
