//! The typed client: what a program that uses tape calls, whatever drive is behind the door.

mod access_order;
mod alerts;
mod append_only;
mod attributes;
mod capacity;
mod commands;
mod counting;
mod end_of_data;
mod error;
mod fixed_blocks;
mod logs;
mod medium;
mod modes;
mod opening;
mod positioning;
mod protection;
mod records;
mod reservation;
mod waits;
mod wraps;

pub use access_order::Segment;
pub use append_only::WriteModes;
pub use capacity::Capacity;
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
use logs::LogCache;
use protection::Protection;

/// A drive with a cartridge loaded.
///
/// On a drive with fixed-length records, each record and filemark here is a run of the drive's.
pub struct Tape {
    device: Box<dyn Device>,
    /// A QIC-157 drive: it has fixed records and few commands, and insists on REQUEST SENSE.
    is_qic157: bool,
    identity: String,
    vendor: Vendor,
    addressing: Addressing,
    max_record_bytes: usize,
    /// The most that one command can move, a record's CRC included.
    max_transfer_bytes: usize,
    protection: Protection,
    write_modes: WriteModes,
    /// Whether the tape is just past what was last written, so that the next write discards nothing.
    is_appending: bool,
    /// After a reset, a lost link or a change of cartridge, nothing that was known holds, and every
    /// command fails.
    fatal_attention: Option<Sense>,
    /// See [`Tape::has_unmarked_end`].
    unmarked_end: Option<Position>,
    /// Where the tape was when the drive first gave early warning, for each partition that has had it.
    early_warnings: Vec<Position>,
    removal_prevented: bool,
    /// The key of the persistent reservation, while it is held.
    reservation_key: Option<u64>,
    log_cache: LogCache,
    alerts: Alerts,
    on_wait: Box<dyn Fn(Wait) + Send>,
}

/// A vendor's command may mean anything to another vendor's drive.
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
    /// Neither.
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
    /// The drive's maker, model and firmware revision.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// The longest record that the drive takes, and the adapter can carry.
    pub fn max_record_bytes(&self) -> usize {
        self.max_record_bytes
    }

    /// See [`Device::backing_disk`].
    pub fn backing_disk(&self) -> Option<BackingDisk> {
        self.device.backing_disk()
    }
}
