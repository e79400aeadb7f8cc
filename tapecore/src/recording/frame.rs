//! A frame: one record or filemark in a partition's stream of bytes.
//!
//! A record's body may run on through later data sets. Its header is never split.

use bytes::{Buf, BufMut, Bytes};

use super::dsit::Tally;
use crate::codec::sldc;

pub const HEADER_BYTES: usize = 12;

/// The longest record: the most that a 24-bit transfer length can ask for.
pub const MAX_RECORD_BYTES: usize = (1 << 24) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Filemark = 1,
    /// A record written with compression off.
    Plain = 2,
    Sldc = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    pub kind: Kind,
    pub host_bytes: usize,
    pub stored_bytes: usize,
    /// Of the host's bytes, so it vouches for every later stage, decompression included.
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

    pub fn parse(stream: &[u8]) -> Option<Self> {
        let mut bytes = stream.get(..HEADER_BYTES)?;
        let code = bytes.get_u8();
        let header = Self {
            kind: [Kind::Filemark, Kind::Plain, Kind::Sldc]
                .into_iter()
                .find(|&kind| kind as u8 == code)?,
            host_bytes: bytes.get_uint(3) as usize,
            stored_bytes: bytes.get_u32() as usize,
            crc: bytes.get_u32(),
        };
        (header.stored_bytes <= sldc::bound(header.host_bytes)).then_some(header)
    }

    /// `before`, and this object.
    pub fn added_to(&self, before: Tally) -> Tally {
        Tally {
            objects: before.objects + 1,
            filemarks: before.filemarks + u64::from(self.kind == Kind::Filemark),
            host_bytes: before.host_bytes + self.host_bytes as u64,
            stored_bytes: before.stored_bytes + self.stored_bytes as u64,
        }
    }

    /// Fills `record`, which is `host_bytes` long, from `body`. False if it is not what was written.
    pub fn restore(&self, body: &[u8], record: &mut [u8]) -> bool {
        let whole = match self.kind {
            Kind::Sldc => sldc::decompress(body, record) == Ok(record.len()),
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
    /// Checksums `record` and, for [`Kind::Sldc`], compresses it.
    pub fn new(kind: Kind, record: Vec<u8>) -> Self {
        let (host_bytes, crc) = (record.len(), crc32fast::hash(&record));
        let body = if kind == Kind::Sldc { sldc::compress(&record) } else { record };
        Self {
            header: FrameHeader { kind, host_bytes, stored_bytes: body.len(), crc },
            body: body.into(),
        }
    }
}
