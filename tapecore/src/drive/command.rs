//! One command as the drive sees it: fields of the block, and the data phase.

use std::ops::Range;

use super::{INVALID_FIELD, Outcome};
use crate::device::Transfer;
use crate::scsi::{self, Code, Sense};

const LONGEST_BLOCK_BYTES: usize = 16;

pub struct Command<'a> {
    /// Padded with zeros, so that no field is out of range.
    block: [u8; LONGEST_BLOCK_BYTES],
    length: usize,
    data: Transfer<'a>,
    sent: usize,
}

impl<'a> Command<'a> {
    pub fn new(bytes: &[u8], data: Transfer<'a>) -> Self {
        let mut block = [0; LONGEST_BLOCK_BYTES];
        let kept = bytes.len().min(LONGEST_BLOCK_BYTES);
        block[..kept].copy_from_slice(&bytes[..kept]);
        Self { block, length: bytes.len(), data, sent: 0 }
    }

    /// The operation code, if the block is as long as the code's group requires.
    pub fn operation(&self) -> Outcome<u8> {
        let needed = match self.block[0] >> 5 {
            0 => 6,
            1 | 2 => 10,
            4 => 16,
            5 => 12,
            _ => 1,
        };
        if (needed..=LONGEST_BLOCK_BYTES).contains(&self.length) {
            Ok(self.block[0])
        } else {
            Err(INVALID_FIELD)
        }
    }

    pub fn byte(&self, index: usize) -> u8 {
        self.block[index]
    }

    pub fn bit(&self, index: usize, bit: u8) -> bool {
        self.block[index] >> bit & 1 != 0
    }

    pub fn number(&self, field: Range<usize>) -> u64 {
        scsi::number(&self.block[field])
    }

    /// The bytes from the host, as many as `length_field` says.
    pub fn receive(&self, length_field: Range<usize>) -> Outcome<&'a [u8]> {
        let offered = if let Transfer::Out(bytes) = self.data { bytes } else { &[] };
        offered
            .get(..self.number(length_field) as usize)
            .ok_or(Sense::illegal(Code::PARAMETER_LIST_LENGTH))
    }

    /// Sends `bytes` to the host, cut to the allocation length in `length_field`.
    pub fn respond(&mut self, bytes: &[u8], length_field: Range<usize>) -> Outcome {
        self.send(&bytes[..bytes.len().min(self.number(length_field) as usize)]);
        Ok(())
    }

    /// Sends as much of `bytes` as the host has room for.
    pub fn send(&mut self, bytes: &[u8]) {
        let room = self.room();
        let count = room.len().min(bytes.len());
        room[..count].copy_from_slice(&bytes[..count]);
        self.sent += count;
    }

    /// The unused part of the host's buffer. What is put there counts after [`Command::advance`].
    pub fn room(&mut self) -> &mut [u8] {
        if let Transfer::In(buffer) = &mut self.data { &mut buffer[self.sent..] } else { &mut [] }
    }

    pub fn advance(&mut self, count: usize) {
        self.sent += count;
    }

    pub fn sent(&self) -> usize {
        self.sent
    }
}
