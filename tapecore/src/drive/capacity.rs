//! The room that is left in a partition, and the warnings as it runs out.
//!
//! A partition has up to three marks, in this order: the programmable early warning that a host may
//! set, early warning, and the physical end. Writing goes on past both warnings.

use super::recorder::frame_bound;
use super::{Drive, Outcome};
use crate::scsi::{Code, Sense, SenseKey};

const EARLY_WARNING: Sense = Sense::new(SenseKey::NO_SENSE, Code::END_OF_PARTITION);
const PROGRAMMABLE_WARNING: Sense =
    Sense { end_of_medium: true, ..Sense::new(SenseKey::NO_SENSE, Code::EARLY_WARNING) };

/// With less room than this, the drive waits for its buffer to be compressed before it reports the
/// room. An estimate could otherwise be wrong by more than 1%.
const EXACT_ROOM_BYTES: i64 = 256 << 20;

/// The share of a real tape that lies after early warning: 95,000 MiB of an LTO-6's 2,500,000.
const HARDWARE_WARNING_SHARE: f64 = 0.038;

/// One of the three marks near the end of a partition.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Limit {
    /// If the host has set none, it is the same as early warning.
    ProgrammableWarning,
    EarlyWarning,
    PhysicalEnd,
}

impl Drive {
    /// How many data sets of a partition come before `limit`.
    pub(super) fn data_sets_before(&self, partition: u8, limit: Limit) -> u32 {
        let geometry = &self.cartridge.geometry;
        let all = geometry.data_sets(partition);
        let mut early_warning = geometry.early_warning(partition);
        if self.quirks.hardware && self.model.has_stream_commands() {
            let zone = (f64::from(all) * HARDWARE_WARNING_SHARE) as u32;
            early_warning = early_warning.min(all - zone);
        }
        match limit {
            Limit::PhysicalEnd => all,
            Limit::EarlyWarning => early_warning,
            Limit::ProgrammableWarning => {
                let zone_bytes = self.ssc.programmable_warning_bytes();
                let zone = zone_bytes.div_ceil(geometry.usable_bytes() as u64);
                early_warning.saturating_sub(zone as u32)
            }
        }
    }

    /// A partition's remaining and total bytes before `limit`.
    pub(super) fn capacity(&mut self, partition: u8, limit: Limit) -> Outcome<(u64, u64)> {
        if partition >= self.cartridge.geometry.layout.partitions() {
            return Ok((0, 0));
        }
        let data_sets = self.data_sets_before(partition, limit);
        let room = if partition == self.partition {
            self.room_within(data_sets, EXACT_ROOM_BYTES)?
        } else {
            self.cartridge.room_within(partition, data_sets)
        };
        let geometry = &self.cartridge.geometry;
        Ok((
            geometry.record_bytes(room),
            geometry.record_bytes(i64::from(data_sets) * geometry.usable_bytes()),
        ))
    }

    /// The outcome of a write that succeeded. Every write past early warning reports it, but the
    /// programmable warning is reported only by the write that enters its zone.
    ///
    /// On a scale model the room after early warning may be less than a record, so the warning also
    /// comes when another of `record_bytes` might not fit.
    pub(super) fn warn_if_near_end(&mut self, record_bytes: usize) -> Outcome {
        let data_sets = self.data_sets_before(self.partition, Limit::PhysicalEnd);
        let needed = frame_bound(record_bytes, self.ssc.encrypts()) as i64;
        if self.data_ends_past(Limit::EarlyWarning)?
            || self.room_within(data_sets, needed)? < needed
        {
            return Err(EARLY_WARNING.with_residue(0));
        }
        let in_zone = self.data_ends_past(Limit::ProgrammableWarning)?;
        let was_in_zone = std::mem::replace(&mut self.in_programmable_zone, in_zone);
        if in_zone && !was_in_zone { Err(PROGRAMMABLE_WARNING.with_residue(0)) } else { Ok(()) }
    }

    /// Whether the current partition's data, with what is in the buffer, goes past `limit`.
    pub(super) fn data_ends_past(&mut self, limit: Limit) -> Outcome<bool> {
        Ok(self.room_within(self.data_sets_before(self.partition, limit), 0)? < 0)
    }

    /// The stream bytes left in the current partition's first `data_sets`. If the estimate is below
    /// `exact_below`, it waits for the buffer to be compressed and returns the exact figure.
    pub(super) fn room_within(&mut self, data_sets: u32, exact_below: i64) -> Outcome<i64> {
        if self
            .write_state
            .recorder()
            .is_some_and(|recorder| recorder.room_within(data_sets) < exact_below)
        {
            self.with_recorder(|recorder| recorder.compress_down_to(0))?;
        }
        Ok(match self.write_state.recorder() {
            Some(recorder) => recorder.room_within(data_sets),
            None => self.cartridge.room_within(self.partition, data_sets),
        })
    }
}
