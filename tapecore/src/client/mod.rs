//! The typed client: [`Tape`] turns calls such as `read` and `locate` into SCSI commands for any
//! [`Device`].
//!
//! Drives differ, so `opening` first finds out what this one supports. Every command then goes
//! through `commands`, which decodes its status and sense. Each of the other modules adds the
//! methods for one topic, such as `records`, `positioning` or `capacity`.
//!
//! [`Changer`] is the client of a library's robot, which is a device of its own.
//!
//! An "object" here is a record or a filemark, as in the SCSI standard for tape. Each takes one
//! [`Block`] number.

mod access_order;
mod alerts;
mod append_only;
mod attributes;
pub(crate) mod between_cartridges;
mod capacity;
mod changer;
mod commands;
mod counting;
mod drive_key;
mod encryption;
mod end_of_data;
mod error;
mod fixed_blocks;
mod logs;
mod medium;
mod modes;
mod opening;
pub(crate) mod plain;
mod positioning;
mod protection;
mod records;
mod reservation;
mod waits;
mod wraps;

pub use access_order::Segment;
pub use append_only::WriteModes;
pub use capacity::Capacity;
pub use changer::Changer;
pub use encryption::Encryption;
pub use error::TapeError;
pub use logs::Statistics;
pub use medium::Medium;
pub use positioning::{Block, Partition, Position};
pub use records::{Found, Search};
pub use waits::Wait;
pub use wraps::WrapMap;

use crate::cartridge::BackingDisk;
use crate::device::Device;
use crate::scsi::Sense;
use alerts::Alerts;
use counting::PositionCounter;
use encryption::Encrypted;
use logs::LogCache;
use protection::Protection;

/// A drive with a cartridge loaded.
///
/// Records may have any length up to [`Tape::max_record_bytes`]. On a drive that has only
/// fixed-length blocks, each record or filemark is stored in several of those.
pub struct Tape {
    device: Box<dyn Device>,
    /// Whether it is a QIC-157 (Travan) drive. Such a drive has fixed-length blocks and few
    /// commands, and needs a REQUEST SENSE after each CHECK CONDITION.
    is_qic157: bool,
    /// The vendor, model and firmware revision, from INQUIRY.
    identity: String,
    vendor: Vendor,
    addressing: Addressing,
    max_record_bytes: usize,
    /// The most bytes that one command can move, including a record's CRC.
    max_transfer_bytes: usize,
    protection: Protection,
    write_modes: WriteModes,
    /// See [`Tape::expect_encryption`].
    encrypted: Option<Encrypted>,
    /// What the drive last gave as its position, if it has not been told to move or write since.
    known_position: Option<Position>,
    /// Whether the tape is known to be at the end of data, so that the next write discards nothing.
    is_appending: bool,
    /// The UNIT ATTENTION that reported a reset, a lost link or a change of cartridge. After one,
    /// the tape's position and the drive's settings are unknown, so every command fails with it.
    fatal_attention: Option<Sense>,
    /// See [`Tape::has_unmarked_end`].
    unmarked_end: Option<Position>,
    /// Where the drive first gave early warning, for each partition that has had one.
    early_warnings: Vec<Position>,
    /// Whether we have disabled the eject button, and so must enable it when dropped.
    removal_prevented: bool,
    /// The key of the persistent reservation, while it is held.
    reservation_key: Option<u64>,
    log_cache: LogCache,
    alerts: Alerts,
    /// Called before each long wait.
    on_wait: Box<dyn Fn(Wait) + Send>,
}

/// Who made the drive. A vendor-specific command is sent only to that vendor's drives, because it
/// may mean anything to another's.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Vendor {
    Emulator,
    StorageTek,
    Hp,
    Other,
}

/// How the drive is told where to go, and asked where it is.
enum Addressing {
    /// LOCATE (16), and the long form of READ POSITION.
    Long,
    /// LOCATE (10), and the short form.
    Short,
    /// The drive supports neither, so the client counts objects itself.
    Counted(PositionCounter),
}

impl Addressing {
    fn name(&self) -> &'static str {
        match self {
            Self::Long => "LOCATE (16)",
            Self::Short => "LOCATE (10)",
            Self::Counted(_) => "counting",
        }
    }
}

impl Tape {
    /// The drive's vendor, model and firmware revision.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// The longest record that the drive accepts and the host adapter can transfer.
    pub fn max_record_bytes(&self) -> usize {
        self.max_record_bytes
    }

    /// The longest record that can be written without turning block protection off.
    pub fn max_protected_record_bytes(&self) -> usize {
        self.max_record_bytes.min(self.max_transfer_bytes - self.protection.write_overhead())
    }

    /// See [`Device::backing_disk`].
    pub fn backing_disk(&self) -> Option<BackingDisk> {
        self.device.backing_disk()
    }
}
