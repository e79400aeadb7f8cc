//! How a call on a [`Tape`](super::Tape) fails.

use std::io;

use super::reservation::describe_holder;
use crate::device::Completion;
use crate::scsi::{Code, Sense, SenseKey};

/// A failed tape operation, with what was being done.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages say what the fields are")]
pub enum TapeError {
    /// The drive refused or failed.
    #[error("{action}: {sense}")]
    Drive { action: &'static str, sense: Sense },
    /// The drive could not be reached.
    #[error("{action}: {source}")]
    Transport { action: &'static str, source: io::Error },
    /// The drive did not run the command, and returned a status such as BUSY.
    #[error("{action}: {}", match *status {
        Completion::BUSY => "the drive is busy".into(),
        Completion::RESERVATION_CONFLICT => "another host has reserved the drive".into(),
        _ => format!("the drive answered with status {status:02X}h"),
    })]
    Status { action: &'static str, status: u8 },
    /// See [`Tape::has_unmarked_end`](super::Tape::has_unmarked_end).
    #[error(
        "the tape has no mark at the end of its data, as after a power cut, so nothing can be added"
    )]
    Unterminated,
    /// The device is something else, such as a disk or a media changer.
    #[error("the device is not a tape drive")]
    NotTape,
    /// The exchange broke the rules of SCSI.
    #[error("{action}: the request or its answer is not valid SCSI")]
    Protocol { action: &'static str },
    /// Another host holds a persistent reservation with this key.
    #[error("{} has reserved the drive, with key {key:#018x}", describe_holder(*key))]
    Reserved { key: u64 },
    /// The drive adds a kind of CRC that we cannot check to each record, and refuses to stop.
    #[error("the drive is set to a kind of block protection that tapefs lacks; reset the drive")]
    UnknownProtection,
    /// A [`Changer`](super::Changer) was given something else, such as a tape drive.
    #[error("the device is not a medium changer")]
    NotChanger,
    /// See [`Tape::expect_encryption`](super::Tape::expect_encryption).
    #[error("the tape is encrypted, and has not been unlocked")]
    Locked,
    /// See [`Tape::can_encrypt`](super::Tape::can_encrypt).
    #[error(
        "the drive cannot encrypt or decrypt this cartridge: both must be LTO-4 or later, and a library must let programs set the keys"
    )]
    NoEncryption,
    /// The drive has not taken the key, or has lost it since.
    #[error("the drive does not have the key that it was given; it may have been reset")]
    KeyLost,
}

impl TapeError {
    /// The drive's sense, if the error came with any.
    pub fn sense(&self) -> Option<Sense> {
        if let Self::Drive { sense, .. } = self { Some(*sense) } else { None }
    }

    /// Whether the drive could not read a part of the tape. Other parts may still be readable.
    pub fn is_damage(&self) -> bool {
        self.sense().is_some_and(Sense::is_damage)
    }

    pub(crate) fn is_conflict(&self) -> bool {
        matches!(self, Self::Status { status: Completion::RESERVATION_CONFLICT, .. })
    }

    /// Whether the command itself failed with `code`. Deferred sense is about an earlier command.
    pub(crate) fn has_code(&self, code: Code) -> bool {
        self.sense().is_some_and(|sense| sense.code == code && !sense.deferred)
    }

    /// Whether the command itself failed with `key`.
    pub(crate) fn has_key(&self, key: SenseKey) -> bool {
        self.sense().is_some_and(|sense| sense.key == key && !sense.deferred)
    }
}
