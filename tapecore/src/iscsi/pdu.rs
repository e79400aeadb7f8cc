//! A protocol data unit: 48 bytes of header and some data, each perhaps with a CRC-32C.

use std::io::{self, Read, Write};
use std::ops::Range;

use super::protocol_error;
use crate::scsi;

/// The most data that a PDU may bring during login, and afterwards.
pub const LOGIN_SEGMENT_BYTES: usize = 8 << 10;
pub const SEGMENT_BYTES: usize = 256 << 10;

/// In the flags of most: this is the last of its sequence.
pub const FINAL: u8 = 0x80;
/// In those of login and text: more keys follow.
pub const CONTINUE: u8 = 0x40;
/// A tag that stands for none.
pub const NO_TAG: u32 = u32::MAX;

/// Operation codes.
pub mod kind {
    pub const NOP_OUT: u8 = 0x00;
    pub const COMMAND: u8 = 0x01;
    pub const TASK_REQUEST: u8 = 0x02;
    pub const LOGIN_REQUEST: u8 = 0x03;
    pub const TEXT_REQUEST: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT_REQUEST: u8 = 0x06;
    pub const DATA_IN: u8 = 0x25;
    pub const READY_TO_TRANSFER: u8 = 0x31;
    pub const REJECT: u8 = 0x3f;
    /// Added to a request's code, it gives the response's.
    pub const RESPONSE: u8 = 0x20;
}

/// Where the header's 32-bit fields are.
pub mod field {
    pub const TASK_TAG: usize = 16;
    pub const TRANSFER_TAG: usize = 20;
    pub const EXPECTED_LENGTH: usize = 20;
    pub const COMMAND_NUMBER: usize = 24;
    pub const STATUS_NUMBER: usize = 24;
    pub const EXPECTED_COMMAND: usize = 28;
    pub const MAX_COMMAND: usize = 32;
    pub const DATA_NUMBER: usize = 36;
    pub const OFFSET: usize = 40;
    pub const RESIDUAL: usize = 44;
    pub const DESIRED_LENGTH: usize = 44;
}

/// The unit's number, or in a login the session's identity.
pub const LUN: Range<usize> = 8..16;

#[derive(Clone, Copy, Default)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

#[derive(Clone, Copy)]
pub struct Header(pub [u8; 48]);

pub struct Pdu {
    pub header: Header,
    pub data: Vec<u8>,
}

impl Header {
    pub fn kind(&self) -> u8 {
        self.0[0] & 0x3f
    }

    /// Whether it stands outside the numbering of commands.
    pub fn is_immediate(&self) -> bool {
        self.0[0] & 0x40 != 0
    }

    pub fn flags(&self) -> u8 {
        self.0[1]
    }

    pub fn get(&self, field: usize) -> u32 {
        scsi::number(&self.0[field..field + 4]) as u32
    }

    pub fn with(self, field: usize, value: u32) -> Self {
        self.with_bytes(field, &value.to_be_bytes())
    }

    pub fn with_bytes(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    /// A header from the target, about the same task.
    pub fn answer(&self, kind: u8, flags: u8) -> Self {
        Self([0; 48]).with_bytes(0, &[kind, flags]).with(field::TASK_TAG, self.get(field::TASK_TAG))
    }

    /// The usual answer to a request.
    pub fn response(&self, flags: u8) -> Self {
        self.answer(self.kind() + kind::RESPONSE, flags)
    }

    pub fn send(self, data: &[u8], digests: Digests, mut stream: impl Write) -> io::Result<()> {
        let mut bytes = self.with(4, data.len() as u32).0.to_vec();
        bytes.extend(digests.header.then(|| digest(&bytes)).into_iter().flatten());
        let start = bytes.len();
        bytes.extend_from_slice(data);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        let digested = digests.data && !data.is_empty();
        bytes.extend(digested.then(|| digest(&bytes[start..])).into_iter().flatten());
        stream.write_all(&bytes)
    }
}

impl Pdu {
    /// None if the connection ends before one begins.
    pub fn receive(
        mut stream: impl Read,
        max_bytes: usize,
        digests: Digests,
    ) -> io::Result<Option<Self>> {
        let mut header = Header([0; 48]);
        if stream.read(&mut header.0[..1])? == 0 {
            return Ok(None);
        }
        stream.read_exact(&mut header.0[1..])?;
        let mut additional = vec![0; 4 * usize::from(header.0[4])];
        stream.read_exact(&mut additional)?;
        if digests.header {
            check_digest(&mut stream, &[&header.0[..], &additional].concat())?;
        }
        let length = scsi::number(&header.0[5..8]) as usize;
        if length > max_bytes {
            return Err(protocol_error("a PDU is longer than was agreed"));
        }
        let mut data = vec![0; length.next_multiple_of(4)];
        stream.read_exact(&mut data)?;
        if digests.data && length > 0 {
            check_digest(&mut stream, &data)?;
        }
        data.truncate(length);
        Ok(Some(Self { header, data }))
    }
}

fn digest(bytes: &[u8]) -> [u8; 4] {
    crc32c::crc32c(bytes).to_le_bytes()
}

fn check_digest(mut stream: impl Read, bytes: &[u8]) -> io::Result<()> {
    let mut sent = [0; 4];
    stream.read_exact(&mut sent)?;
    if sent == digest(bytes) {
        Ok(())
    } else {
        Err(protocol_error("a PDU does not match its digest"))
    }
}
