//! A protocol data unit (PDU): a 48-byte header and a data segment. Each of the two may be followed
//! by a digest, which is a CRC-32C.

use std::io::{self, Read, Write};
use std::ops::Range;

use super::protocol_error;
use crate::scsi;

/// The most data that we accept in one PDU during login.
pub const LOGIN_SEGMENT_BYTES: usize = 8 << 10;
/// The most data that we accept in one PDU after login.
pub const SEGMENT_BYTES: usize = 256 << 10;

/// A flag of most PDUs: this is the last of its sequence.
pub const FINAL: u8 = 0x80;
/// A flag of login and text PDUs: more keys follow in the next.
pub const CONTINUE: u8 = 0x40;
/// The reserved value of a task or transfer tag, which means that there is none.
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

/// Where the header has the logical unit number. A login PDU has the session's identifiers there.
pub const LUN: Range<usize> = 8..16;

/// Which digests a session uses.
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

    /// Whether the request is for immediate delivery, and so does not use up a command number.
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

    /// A new header of the given `kind`, with this request's task tag.
    pub fn answer(&self, kind: u8, flags: u8) -> Self {
        Self([0; 48]).with_bytes(0, &[kind, flags]).with(field::TASK_TAG, self.get(field::TASK_TAG))
    }

    /// A new header for the response that matches this kind of request.
    pub fn response(&self, flags: u8) -> Self {
        self.answer(self.kind() + kind::RESPONSE, flags)
    }

    /// Sends this header and `data`, with padding and digests.
    pub fn send(self, data: &[u8], digests: Digests, mut stream: impl Write) -> io::Result<()> {
        let mut bytes = self.with(4, data.len() as u32).0.to_vec();
        if digests.header {
            let header_digest = digest(&bytes);
            bytes.extend(header_digest);
        }
        let start = bytes.len();
        bytes.extend_from_slice(data);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        if digests.data && !data.is_empty() {
            let data_digest = digest(&bytes[start..]);
            bytes.extend(data_digest);
        }
        stream.write_all(&bytes)
    }
}

impl Pdu {
    /// Reads one PDU with up to `max_bytes` of data. None if the connection ends before a PDU
    /// begins.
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
