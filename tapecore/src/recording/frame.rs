//! A frame: one record or filemark in a partition's stream of bytes.
//!
//! A record's body may continue through later data sets. Its header is never split.

use std::borrow::Cow;

use bytes::{Buf, BufMut, Bytes};

use super::dsit::Tally;
use super::seal::{DriveKey, MAX_SEAL_BYTES, Seal, Sealer};
use crate::codec::sldc;

pub const HEADER_BYTES: usize = 12;

/// The most that encryption adds to a body: the record's CRC, and the seal.
pub const MAX_ENCRYPTION_BYTES: usize = 4 + MAX_SEAL_BYTES;

/// Added to the kind in the header of an encrypted record.
const ENCRYPTED: u8 = 0x10;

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

/// Why a frame does not give its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Damaged,
    /// It is encrypted, and not with the key at hand.
    OtherKey,
    /// It is encrypted, and fails its authentication.
    Changed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    pub kind: FrameKind,
    pub is_encrypted: bool,
    /// The record's length as the host sent it.
    pub host_bytes: usize,
    /// The length of the frame's body.
    pub stored_bytes: usize,
    /// The CRC of the record as the host sent it, so it checks every later stage, including
    /// decompression. That of an encrypted record would give its contents away, so it goes into the
    /// ciphertext, and this is zero.
    crc: u32,
}

impl FrameHeader {
    /// The kind and the record's length. The tag of an encrypted record covers these.
    fn description(self) -> [u8; 4] {
        let [_, high, middle, low] = (self.host_bytes as u32).to_be_bytes();
        [self.kind as u8 | if self.is_encrypted { ENCRYPTED } else { 0 }, high, middle, low]
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = self.description().to_vec();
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
                .find(|&kind| kind as u8 == code & !ENCRYPTED)?,
            is_encrypted: code & ENCRYPTED != 0,
            host_bytes: bytes.get_uint(3) as usize,
            stored_bytes: bytes.get_u32() as usize,
            crc: bytes.get_u32(),
        };
        let added_bytes = match header.is_encrypted {
            true if header.kind == FrameKind::Filemark => return None,
            true => MAX_ENCRYPTION_BYTES,
            false => 0,
        };
        (header.stored_bytes <= sldc::bound(header.host_bytes) + added_bytes).then_some(header)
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

    /// Decrypts and decompresses `body`, as need be, into `record`, which is `host_bytes` long.
    pub fn unpack(
        &self,
        body: Cow<'_, [u8]>,
        key: Option<&DriveKey>,
        record: &mut [u8],
    ) -> Result<(), Flaw> {
        if !self.is_encrypted {
            return self.decompress(&body, self.crc, record);
        }
        let seal = Seal::of(&body).ok_or(Flaw::Changed)?;
        let key = key.filter(|key| seal.is_of(key)).ok_or(Flaw::OtherKey)?;
        let body = seal.open(key, &self.description(), body.into_owned()).ok_or(Flaw::Changed)?;
        let (body, &crc) = body.split_last_chunk().ok_or(Flaw::Damaged)?;
        self.decompress(body, u32::from_be_bytes(crc), record)
    }

    fn decompress(&self, body: &[u8], crc: u32, record: &mut [u8]) -> Result<(), Flaw> {
        let whole = match self.kind {
            FrameKind::Sldc => sldc::decompress(body, record) == Ok(record.len()),
            _ if body.len() == record.len() => {
                record.copy_from_slice(body);
                true
            }
            _ => false,
        };
        if whole && crc32fast::hash(record) == crc { Ok(()) } else { Err(Flaw::Damaged) }
    }
}

pub struct Frame {
    pub header: FrameHeader,
    pub body: Bytes,
}

impl Frame {
    /// Checksums `record`, compresses it for [`FrameKind::Sldc`], and encrypts it if there is a `sealer`.
    pub fn new(kind: FrameKind, record: Vec<u8>, sealer: Option<Sealer>) -> Self {
        let mut header = FrameHeader {
            kind,
            is_encrypted: sealer.is_some(),
            host_bytes: record.len(),
            stored_bytes: 0,
            crc: crc32fast::hash(&record),
        };
        let mut body = if kind == FrameKind::Sldc { sldc::compress(&record) } else { record };
        if let Some(sealer) = sealer {
            body.reserve_exact(MAX_ENCRYPTION_BYTES);
            body.put_u32(std::mem::take(&mut header.crc));
            sealer.seal(&header.description(), &mut body);
        }
        header.stored_bytes = body.len();
        Self { header, body: body.into() }
    }
}
