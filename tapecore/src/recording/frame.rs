//! A frame: one record or filemark in a partition's stream of bytes.
//!
//! A record's body may continue through later data sets. Its header is never split.

use bytes::{Buf, BufMut, Bytes};

use super::dsit::Tally;
use crate::codec::sldc;

pub const HEADER_BYTES: usize = 12;

/// The longest record: the most that a 24-bit transfer length can ask for.
pub const MAX_RECORD_BYTES: usize = (1 << 24) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    Filemark = 1,
    /// A record written with compression off.
    Plain = 2,
    /// A compressed record.
    Sldc = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    pub kind: FrameKind,
    /// The record's length as the host sent it.
    pub host_bytes: usize,
    /// The length of the frame's body.
    pub stored_bytes: usize,
    /// The CRC of the record as the host sent it, so it checks every later stage, including
    /// decompression.
    crc: u32,
}

impl FrameHeader {
    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = vec![self.kind as u8];
        bytes.put_uint(self.host_bytes as u64, 3);
        bytes.put_u32(self.stored_bytes as u32);
        bytes.put_u32(self.crc);
        bytes
    }

    /// None if `stream` does not start with a plausible header.
    pub fn parse(stream: &[u8]) -> Option<Self> {
        let mut bytes = stream.get(..HEADER_BYTES)?;
        let code = bytes.get_u8();
        let header = Self {
            kind: [FrameKind::Filemark, FrameKind::Plain, FrameKind::Sldc]
                .into_iter()
                .find(|&kind| kind as u8 == code)?,
            host_bytes: bytes.get_uint(3) as usize,
            stored_bytes: bytes.get_u32() as usize,
            crc: bytes.get_u32(),
        };
        (header.stored_bytes <= sldc::bound(header.host_bytes)).then_some(header)
    }

    /// The tally after this object, given the tally `before` it.
    pub fn added_to(&self, before: Tally) -> Tally {
        Tally {
            objects: before.objects + 1,
            filemarks: before.filemarks + u64::from(self.kind == FrameKind::Filemark),
            host_bytes: before.host_bytes + self.host_bytes as u64,
            stored_bytes: before.stored_bytes + self.stored_bytes as u64,
        }
    }

    /// Decompresses or copies `body` into `record`, which is `host_bytes` long. Returns false if
    /// the result is not what was written.
    pub fn unpack(&self, body: &[u8], record: &mut [u8]) -> bool {
        let whole = match self.kind {
            FrameKind::Sldc => sldc::decompress(body, record) == Ok(record.len()),
            _ if body.len() == record.len() => {
                record.copy_from_slice(body);
                true
            }
            _ => false,
        };
        whole && crc32fast::hash(record) == self.crc
    }
}

pub struct Frame {
    pub header: FrameHeader,
    pub body: Bytes,
}

impl Frame {
    /// Checksums `record` and, for [`FrameKind::Sldc`], compresses it.
    pub fn new(kind: FrameKind, record: Vec<u8>) -> Self {
        let host_bytes = record.len();
        let crc = crc32fast::hash(&record);
        let body = if kind == FrameKind::Sldc { sldc::compress(&record) } else { record };
        Self {
            header: FrameHeader { kind, host_bytes, stored_bytes: body.len(), crc },
            body: body.into(),
        }
    }
}
