//! Reading records, and the seek that positioning shares with it.

use std::io;

use tracing::debug;

use super::read_buffer::{PartitionReader, SeekResult};
use super::{Command, Drive, NO_SENSE, Outcome};
use crate::codec::block_protection::{CRC_BYTES, Method};
use crate::recording::dsit::Tally;
use crate::recording::frame::{Flaw, FrameKind};
use crate::scsi::{Code, Sense, SenseKey, TapeAlert};

pub(super) const END_OF_DATA: Sense = Sense::new(SenseKey::BLANK_CHECK, Code::END_OF_DATA);
pub(super) const FILEMARK: Sense = Sense::new(SenseKey::NO_SENSE, Code::FILEMARK);
pub(super) const INCORRECT_LENGTH: Sense = Sense { incorrect_length: true, ..NO_SENSE };

impl Drive {
    /// Sends `count` records that must each be `length` bytes. A residue counts records.
    pub(super) fn read_fixed(
        &mut self,
        command: &mut Command<'_>,
        count: u64,
        length: usize,
    ) -> Outcome {
        for left in (1..=count as i64).rev() {
            let record_bytes =
                self.send_record(command, length).map_err(|sense| sense.with_residue(left))?;
            if record_bytes != length {
                return Err(INCORRECT_LENGTH.with_residue(left));
            }
        }
        Ok(())
    }

    /// Sends up to `wanted` bytes of the next record, and returns its length.
    pub(super) fn send_record(
        &mut self,
        command: &mut Command<'_>,
        wanted: usize,
    ) -> Outcome<usize> {
        let buffer = command.unused_buffer();
        let fitting = wanted.min(buffer.len());
        let mut spare = Vec::new();
        let length =
            self.read_record(self.ssc.protection_on_read(), &mut buffer[..fitting], &mut spare)?;
        if spare.is_empty() {
            command.advance(length);
        } else {
            command.send(&spare[..length.min(wanted)]);
        }
        self.counters.bytes_read += length.min(wanted) as u64;
        Ok(length)
    }

    /// Decodes the next record, with any CRC after it, straight into `buffer` if it fits there and
    /// otherwise into `spare`. The tape moves past a filemark or a damaged record too, but not past one
    /// that decryption refuses.
    pub(super) fn read_record(
        &mut self,
        protection: Option<Method>,
        buffer: &mut [u8],
        spare: &mut Vec<u8>,
    ) -> Outcome<usize> {
        let object = self.object;
        if object >= self.cartridge.end(self.partition).tally.objects {
            return Err(END_OF_DATA);
        }
        self.read_buffer.set_key(self.ssc.decryption_key());
        let sought = self.seek(|tally| tally.objects <= object)?;
        self.object += 1;
        let SeekResult::Object(data_set, frame) = sought else {
            return Err(self.report_unreadable());
        };
        if frame.header.kind == FrameKind::Filemark {
            return Err(FILEMARK);
        }
        if let Some(code) = self.ssc.refusal_to_read(frame.header.is_encrypted) {
            return Err(self.refuse_record(code));
        }
        let length = frame.header.host_bytes + protection.map_or(0, |_| CRC_BYTES);
        let target = buffer.get_mut(..length).unwrap_or_else(|| {
            spare.resize(length, 0);
            spare
        });
        let (record, crc) = target.split_at_mut(frame.header.host_bytes);
        match self.reader().unpack(&data_set, frame, record).map_err(image_failure)? {
            Ok(()) => {}
            Err(Flaw::Damaged) => return Err(self.report_unreadable()),
            Err(Flaw::OtherKey) => return Err(self.refuse_record(Code::WRONG_KEY)),
            Err(Flaw::Changed) => return Err(self.refuse_record(Code::DECRYPTION_INTEGRITY)),
        }
        if let Some(method) = protection {
            crc.copy_from_slice(&method.crc(record));
        }
        self.counters.log.read.host_bytes += frame.header.host_bytes as u64;
        self.counters.log.read.stored_bytes += frame.header.stored_bytes as u64;
        Ok(length)
    }

    /// Goes back before the record that was being read, and returns the sense that refuses it.
    fn refuse_record(&mut self, code: Code) -> Sense {
        self.object -= 1;
        Sense::new(SenseKey::DATA_PROTECT, code)
    }

    /// See [`PartitionReader::seek`].
    pub(super) fn seek(
        &mut self,
        is_before_target: impl Fn(&Tally) -> bool,
    ) -> Outcome<SeekResult> {
        self.reader().seek(is_before_target).map_err(image_failure)
    }

    /// Raises the alerts for a damaged record, and returns its sense.
    pub(super) fn report_unreadable(&mut self) -> Sense {
        self.alerts.raise([TapeAlert::HARD_ERROR, TapeAlert::READ_FAILURE]);
        let code = self.quirks.read_error.unwrap_or(Code::UNRECOVERED_READ_ERROR);
        Sense::new(SenseKey::MEDIUM_ERROR, code)
    }

    pub(super) fn reader(&mut self) -> PartitionReader<'_> {
        PartitionReader {
            read_buffer: &mut self.read_buffer,
            errors: &mut self.read_errors,
            cartridge: &mut self.cartridge,
            mechanism: &mut self.mechanism,
            head: self.head,
            partition: self.partition,
        }
    }
}

/// The sense for a failure of the backing disk. It is not a medium error, since the tape may be
/// intact and a host should not treat the data as lost.
pub(super) fn image_failure(error: io::Error) -> Sense {
    debug!(%error, "cannot read the cartridge's files");
    Sense::new(SenseKey::HARDWARE_ERROR, Code::BACKING_DISK_UNREADABLE)
}
