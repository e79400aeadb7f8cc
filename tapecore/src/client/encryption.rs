//! Reading and writing a tape that is encrypted.
//!
//! The drive's encryption hides a record, and shows any change to it. It leaves three things to the host:
//!
//! | Danger | Answer |
//! |---|---|
//! | A record could be moved or repeated, or a plain one put in its place | Each ends in a trailer, with its position, its writer and a secret stamp |
//! | A short record shows its length | It is padded, partly with random bytes, since zeros would be compressed away |
//! | A drive that has lost its key writes in the clear | It is asked about its key before every write, and after every flush |
//!
//! The first few blocks of a partition are in the clear, for labels. The drive has no key while those are
//! read or written.

use bytes::{Buf, BufMut};
use tracing::warn;

use super::drive_key::KeyStatus;
use super::{Block, Found, Position, Tape, TapeError};
use crate::cipher::{self, Key};
use crate::scsi::Code;

const STAMP_BYTES: usize = 16;
/// A short record gets up to this many random bytes, and then zeros up to a multiple of it.
const PADDING_UNIT: usize = 8 << 10;

/// What the drive says of a record that our key did not seal as it is.
const REFUSALS: [Code; 5] = [
    Code::ENCRYPTED,
    Code::NOT_ENCRYPTED,
    Code::WRONG_KEY,
    Code::DECRYPTION_INTEGRITY,
    Code::DECRYPTION_FAILED,
];

/// How the records of one cartridge are encrypted.
#[derive(Clone, Debug)]
pub struct Encryption {
    /// What the drive encrypts with.
    pub key: Key,
    /// A second secret, the start of which is in every trailer.
    pub stamp: Key,
    /// Text that the drive records in the clear with each record. 25 bytes of it count.
    pub name: String,
    /// Goes into each trailer, so that records of two writers at one position can be told apart.
    pub writer: u64,
    /// The length of a full record, which is not padded.
    pub block_bytes: usize,
}

impl Encryption {
    /// What a record grows by, besides any padding.
    pub const TRAILER_BYTES: usize = 4 + 1 + 8 + 8 + STAMP_BYTES;

    /// The length of a record of `length` bytes with its padding, of which `noise_bytes` are random.
    fn padded_bytes(&self, length: usize, noise_bytes: usize) -> usize {
        (length + noise_bytes).next_multiple_of(PADDING_UNIT).min(self.block_bytes).max(length)
    }

    fn add_trailer(&self, record: &[u8], position: Position) -> Vec<u8> {
        let mut bytes =
            Vec::with_capacity(self.padded_bytes(record.len(), PADDING_UNIT) + Self::TRAILER_BYTES);
        bytes.extend_from_slice(record);
        if record.len() < self.block_bytes {
            let noise_bytes = usize::from(u16::from_be_bytes(cipher::random())) % PADDING_UNIT;
            bytes.resize(self.padded_bytes(record.len(), noise_bytes), 0);
            let padding = &mut bytes[record.len()..];
            let noise_bytes = noise_bytes.min(padding.len());
            cipher::fill_random(&mut padding[..noise_bytes]);
        }
        bytes.put_u32(record.len() as u32);
        bytes.put_u8(position.partition.0);
        bytes.put_u64(position.block.0);
        bytes.put_u64(self.writer);
        bytes.put_slice(&self.stamp.bytes()[..STAMP_BYTES]);
        bytes
    }

    /// The record in `bytes`, and its writer. None unless it was written at `position`.
    fn remove_trailer(&self, mut bytes: Vec<u8>, position: Position) -> Option<(Vec<u8>, u64)> {
        let (padded, trailer) = bytes.split_last_chunk::<{ Self::TRAILER_BYTES }>()?;
        let mut fields = &trailer[..];
        let length = fields.get_u32() as usize;
        let place = (fields.get_u8(), fields.get_u64());
        let writer = fields.get_u64();
        let is_ours = length <= padded.len()
            && place == (position.partition.0, position.block.0)
            && fields == &self.stamp.bytes()[..STAMP_BYTES];
        bytes.truncate(length);
        is_ours.then_some((bytes, writer))
    }
}

/// What the client knows of a tape that is encrypted.
pub(super) struct Encrypted {
    /// The first block of partitions 0 and 1 that is not in the clear.
    starts: [Block; 2],
    /// None until the caller has the key.
    unlocked: Option<Unlocked>,
    last_writer: Option<u64>,
    rejected_records: u64,
}

struct Unlocked {
    encryption: Encryption,
    algorithm: u8,
    in_drive: InDrive,
}

/// What the drive has for a key.
enum InDrive {
    Unknown,
    Nothing,
    /// Ours, for as long as it gives this status.
    Key(KeyStatus),
}

impl Tape {
    /// Treats the tape as encrypted from these blocks of partitions 0 and 1 on. Until [`Tape::unlock`],
    /// reading there and writing anywhere fail with [`TapeError::Locked`]. Erasing the tape ends it.
    pub fn expect_encryption(&mut self, starts: [Block; 2]) -> Result<(), TapeError> {
        self.stop_encryption()?;
        self.encrypted =
            Some(Encrypted { starts, unlocked: None, last_writer: None, rejected_records: 0 });
        Ok(())
    }

    /// Reads and writes with `encryption` from now on. The drive's key is cleared when this is dropped.
    ///
    /// # Panics
    ///
    /// Unless [`Tape::expect_encryption`] has been called.
    pub fn unlock(&mut self, encryption: Encryption) -> Result<(), TapeError> {
        let algorithm = self.algorithm()?.ok_or(TapeError::NoEncryption)?;
        let encrypted = self.encrypted.as_mut().expect("the tape is known to be encrypted");
        encrypted.unlocked = Some(Unlocked { encryption, algorithm, in_drive: InDrive::Unknown });
        Ok(())
    }

    /// Clears the drive's key, and treats the tape as plain.
    pub(super) fn stop_encryption(&mut self) -> Result<(), TapeError> {
        if self.unlocked().is_ok() {
            self.take_key_out()?;
        }
        self.encrypted = None;
        Ok(())
    }

    /// The [writer](Encryption::writer) of the object that was last read, if that was an encrypted record.
    pub fn last_writer(&self) -> Option<u64> {
        self.encrypted.as_ref()?.last_writer
    }

    /// Changes the [writer](Encryption::writer) of the records that follow.
    pub fn set_writer(&mut self, writer: u64) {
        if let Ok(unlocked) = self.unlocked() {
            unlocked.encryption.writer = writer;
        }
    }

    /// How many reads have found a record that is not the one that was written there.
    pub fn rejected_records(&self) -> u64 {
        self.encrypted.as_ref().map_or(0, |encrypted| encrypted.rejected_records)
    }

    /// Counts the record at `position` as [rejected](Tape::rejected_records).
    pub fn reject_record(&mut self, Position { partition, block }: Position) {
        warn!(partition = partition.0, %block, "a record is not the one that was written there");
        if let Some(encrypted) = &mut self.encrypted {
            encrypted.rejected_records += 1;
            encrypted.last_writer = None;
        }
    }

    /// The most that padding adds to a commit: to its header, and to the ends of its data and its body.
    pub(super) fn commit_padding_bytes(&self) -> u64 {
        self.encrypted.as_ref().map_or(0, |_| 3 * 2 * PADDING_UNIT as u64)
    }

    fn unlocked(&mut self) -> Result<&mut Unlocked, TapeError> {
        let unlocked = self.encrypted.as_mut().and_then(|encrypted| encrypted.unlocked.as_mut());
        unlocked.ok_or(TapeError::Locked)
    }

    /// Where the tape is. None if that is among the blocks that are in the clear.
    fn encrypted_position(&mut self) -> Result<Option<Position>, TapeError> {
        let position = self.known_position.map_or_else(|| self.position(), Ok)?;
        let starts = self.encrypted.as_ref().expect("the caller has looked").starts;
        let start = starts.get(usize::from(position.partition.0)).copied().unwrap_or(Block(0));
        Ok((position.block >= start).then_some(position))
    }

    fn put_key_in(&mut self) -> Result<(), TapeError> {
        let unlocked = self.unlocked()?;
        if !matches!(unlocked.in_drive, InDrive::Key(_)) {
            unlocked.in_drive = InDrive::Unknown;
            let (algorithm, Encryption { key, name, .. }) =
                (unlocked.algorithm, unlocked.encryption.clone());
            self.unlocked()?.in_drive =
                InDrive::Key(self.set_key(algorithm, &key, name.as_bytes())?);
        }
        Ok(())
    }

    fn take_key_out(&mut self) -> Result<(), TapeError> {
        let unlocked = self.unlocked()?;
        if !matches!(unlocked.in_drive, InDrive::Nothing) {
            unlocked.in_drive = InDrive::Unknown;
            let algorithm = unlocked.algorithm;
            self.clear_key(algorithm)?;
            self.unlocked()?.in_drive = InDrive::Nothing;
        }
        Ok(())
    }

    /// Fails if the drive has been given our key, and no longer has it.
    pub(super) fn require_key_kept(&mut self) -> Result<(), TapeError> {
        let Ok(Unlocked { in_drive: InDrive::Key(expected), .. }) = self.unlocked() else {
            return Ok(());
        };
        let expected = expected.clone();
        if self.key_status()? == expected { Ok(()) } else { Err(TapeError::KeyLost) }
    }

    /// Fails if the tape is encrypted, and the caller has no key.
    pub(super) fn require_unlocked(&mut self) -> Result<(), TapeError> {
        if self.encrypted.is_some() { self.unlocked().map(drop) } else { Ok(()) }
    }

    /// As [`Tape::write`].
    pub(super) fn write_encrypted(&mut self, record: &[u8]) -> Result<(), TapeError> {
        let Some(position) = self.encrypted_position()? else {
            self.require_key_kept()?;
            self.take_key_out()?;
            return self.write_as_given(record);
        };
        if position.block == Block::UNKNOWN {
            return Err(TapeError::Protocol { action: "reading the position" });
        }
        let bytes = self.unlocked()?.encryption.add_trailer(record, position);
        self.put_key_in()?;
        self.require_key_kept()?;
        self.write_as_given(&bytes)
    }

    /// As [`Tape::read`]. A record that is not the one that was written there is [`Found::Damage`].
    pub(super) fn read_encrypted(&mut self, limit: usize) -> Result<Found, TapeError> {
        self.encrypted.as_mut().expect("the caller has looked").last_writer = None;
        let Some(position) = self.encrypted_position()? else {
            if self.unlocked().is_ok() {
                self.require_key_kept()?;
                self.take_key_out()?;
            }
            return self.read_object(limit);
        };
        self.put_key_in()?;
        let padded_bytes = self.unlocked()?.encryption.padded_bytes(limit, PADDING_UNIT);
        let found = match self.read_object(padded_bytes + Encryption::TRAILER_BYTES) {
            Ok(Found::Record(bytes)) => self.unlocked()?.encryption.remove_trailer(bytes, position),
            // A drive may refuse a filemark too for not being encrypted, as mhvtl does.
            Err(error)
                if error.has_code(Code::NOT_ENCRYPTED)
                    && self.position()? == position
                    && self.is_before_no_record()? =>
            {
                return self.next_filemark();
            }
            Err(error) if REFUSALS.iter().any(|&code| error.has_code(code)) => None,
            other => return other,
        };
        let Some((record, writer)) = found else {
            // Without its key the drive refuses good records too, and those must not pass for damage.
            self.require_key_kept()?;
            self.reject_record(position);
            return Ok(Found::Damage);
        };
        self.encrypted.as_mut().expect("the caller has looked").last_writer = Some(writer);
        Ok(if record.len() <= limit { Found::Record(record) } else { Found::Damage })
    }
}
