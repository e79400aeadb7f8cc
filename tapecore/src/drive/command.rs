//! One command as the drive sees it: the fields of its command block, and its data transfer.

use std::ops::Range;

use super::{INVALID_FIELD, Outcome, SHORT_PARAMETER_LIST};
use crate::device::Transfer;
use crate::scsi::{self, log};

const LONGEST_BLOCK_BYTES: usize = 16;

pub struct Command<'a> {
    /// Padded with zeros, so that no field is out of range.
    block: [u8; LONGEST_BLOCK_BYTES],
    length: usize,
    data: Transfer<'a>,
    sent_bytes: usize,
    /// See [`Command::wanted_bytes`].
    wanted: Option<usize>,
    conflicts: bool,
}

impl<'a> Command<'a> {
    pub fn new(bytes: &[u8], data: Transfer<'a>) -> Self {
        let mut block = [0; LONGEST_BLOCK_BYTES];
        let kept = bytes.len().min(LONGEST_BLOCK_BYTES);
        block[..kept].copy_from_slice(&bytes[..kept]);
        Self { block, length: bytes.len(), data, sent_bytes: 0, wanted: None, conflicts: false }
    }

    /// The length of the command block as it was sent.
    pub fn length(&self) -> usize {
        self.length
    }

    pub fn byte(&self, index: usize) -> u8 {
        self.block[index]
    }

    pub fn bit(&self, index: usize, bit: u8) -> bool {
        self.block[index] >> bit & 1 != 0
    }

    /// A big-endian unsigned field.
    pub fn number(&self, field: Range<usize>) -> u64 {
        scsi::number(&self.block[field])
    }

    /// A field in two's complement.
    pub fn signed(&self, field: Range<usize>) -> i64 {
        let spare_bits = 64 - 8 * field.len();
        (self.number(field) as i64) << spare_bits >> spare_bits
    }

    /// The data from the host, whose length is in `length_field`.
    pub fn receive(&mut self, length_field: Range<usize>) -> Outcome<&'a [u8]> {
        self.take(self.number(length_field) as usize)
    }

    /// The first `count` bytes of data from the host.
    pub fn take(&mut self, count: usize) -> Outcome<&'a [u8]> {
        self.wanted = Some(count);
        let offered = if let Transfer::Out(bytes) = self.data { bytes } else { &[] };
        offered.get(..count).ok_or(SHORT_PARAMETER_LIST)
    }

    /// Answers a LOG SENSE with the counters from its parameter pointer on.
    pub fn respond_with_counters(
        &mut self,
        page: u8,
        width: usize,
        mut counters: Vec<(u16, u64)>,
    ) -> Outcome {
        counters.retain(|&(parameter, _)| u64::from(parameter) >= self.number(5..7));
        if counters.is_empty() {
            return Err(INVALID_FIELD);
        }
        self.respond(&log::encode_counters(page, width, &counters), 7..9)
    }

    /// Sends `bytes` to the host, cut to the allocation length in `length_field`.
    pub fn respond(&mut self, bytes: &[u8], length_field: Range<usize>) -> Outcome {
        self.send(&bytes[..bytes.len().min(self.number(length_field) as usize)]);
        Ok(())
    }

    /// Sends as much of `bytes` as the host has room for.
    pub fn send(&mut self, bytes: &[u8]) {
        let buffer = self.unused_buffer();
        let count = buffer.len().min(bytes.len());
        buffer[..count].copy_from_slice(&bytes[..count]);
        self.sent_bytes += count;
        *self.wanted.get_or_insert(0) += bytes.len();
    }

    /// The unused part of the host's buffer. Bytes put there are sent by [`Command::advance`].
    pub fn unused_buffer(&mut self) -> &mut [u8] {
        if let Transfer::In(buffer) = &mut self.data {
            &mut buffer[self.sent_bytes..]
        } else {
            &mut []
        }
    }

    pub fn advance(&mut self, count: usize) {
        self.sent_bytes += count;
        *self.wanted.get_or_insert(0) += count;
    }

    /// Ends the command with the status RESERVATION CONFLICT, which has no sense data.
    pub fn conflict(&mut self) -> Outcome {
        self.conflicts = true;
        Ok(())
    }

    pub fn conflicts(&self) -> bool {
        self.conflicts
    }

    /// How many bytes would have moved, either way, had the host's buffer been long enough. None if
    /// the command did not get as far as its data.
    pub fn wanted_bytes(&self) -> Option<usize> {
        self.wanted
    }

    /// How many bytes have been sent to the host.
    pub fn sent(&self) -> usize {
        self.sent_bytes
    }
}
