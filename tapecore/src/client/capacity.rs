//! The capacity that is left on a tape, and early warning.
//!
//! A drive gives early warning some way before the end of a partition, and can still write in the
//! zone beyond it. A real drive may include that zone in the capacity that it reports, and does not
//! say how large the zone is. So [`Capacity`] has two parts: what is expected to fit before the
//! warning, and the zone. File data stops at the warning, which leaves the zone for commits and
//! indexes.

use tracing::debug;

use super::fixed_blocks::RUN_BYTES;
use super::{Partition, Position, Tape, TapeError, Vendor};
use crate::scsi::log::{self, emulator};
use crate::scsi::{self, MEGABYTE, attribute};

/// The most tape that a flush wastes on a drive that does not say: more than any LTO data set.
const ASSUMED_FLUSH_BYTES: u64 = 16 << 20;
/// A small virtual tape has smaller data sets. Any tape is assumed to hold at least this many.
const MIN_FLUSHES_PER_TAPE: u64 = 1024;
const MEBIBYTE: u64 = 1 << 20;

/// The early warning zone is assumed to be a partition's capacity divided by this. An HP LTO-6
/// warns with about 95,000 MiB of its 2.5 TB left, which is about 1/25. IBM tells applications to
/// plan for 3.3% less than its LTO-8 and LTO-9 hold.
const ZONE_DIVISOR: u64 = 25;
/// The divisor once a real drive reports that nothing remains, when it can still write a little.
const UNCOUNTED_ZONE_DIVISOR: u64 = 1000;

/// Parameters of the Tape Capacity log page, for partition 0. Those of partition 1 are one higher.
const REMAINING: u16 = 1;
const MAXIMUM: u16 = 3;

/// The room in a partition, up to early warning, for data that does not compress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capacity {
    /// The room when the partition is empty.
    pub total_bytes: u64,
    /// The room now. It is zero once the drive has given early warning, standard or programmable.
    pub remaining_bytes: u64,
    /// The room that is known to be left beyond early warning.
    pub zone_bytes: u64,
    /// Whether early warning has come, so that file data must stop.
    pub past_early_warning: bool,
    /// The most tape that one flush can waste.
    pub flush_bytes: u64,
    /// The bytes of the partition's records before and after compression, if the drive reports
    /// them.
    pub compression: Option<(u64, u64)>,
}

impl Capacity {
    /// The capacity that is assumed of a drive that reports none, until it gives early warning. It
    /// is more than any tape holds.
    pub const UNKNOWN_BYTES: u64 = 1 << 50;

    /// About how many bytes a pass over the partition reads.
    pub fn recorded_bytes(&self) -> u64 {
        self.compression.map_or(self.used_bytes(), |(host, _)| host)
    }

    /// How much of [`Capacity::total_bytes`] has been used.
    pub fn used_bytes(&self) -> u64 {
        self.total_bytes.saturating_sub(self.remaining_bytes)
    }

    /// The room for data that may be written beyond early warning.
    pub fn remaining_with_zone(&self) -> u64 {
        self.remaining_bytes.saturating_add(self.zone_bytes)
    }
}

/// A partition's capacity as the drive reports it, which may include the early warning zone.
#[derive(Clone, Copy)]
struct ReportedCapacity {
    total_bytes: u64,
    remaining_bytes: u64,
}

impl Tape {
    /// The room in partition 0 or 1. Asking does not flush the drive.
    pub fn capacity(&mut self, partition: Partition) -> Result<Capacity, TapeError> {
        let mut reported = self.reported_capacity(partition)?;
        // The cached log page is corrected by an estimate of what has been written since. Near the
        // end of the tape that is too rough, so the page is read again.
        if self.log_cache.bytes_used_since_read() > reported.remaining_bytes / 16 {
            self.log_cache.invalidate();
            reported = self.reported_capacity(partition)?;
        }
        let left = reported.remaining_bytes.saturating_sub(self.log_cache.bytes_used_since_read());
        let expected_zone = self.expected_zone_bytes(reported.total_bytes);
        // A drive gives early warning only in answer to a write. Until something has been written,
        // the expected size of the zone has to decide, unless the drive says that there is room.
        let past_early_warning = self.had_early_warning(partition)
            || self.log_cache.bytes_written == 0
                && left <= expected_zone
                && !self.reports_room_before_warning(partition)?;
        let remaining_bytes =
            if past_early_warning { 0 } else { left.saturating_sub(expected_zone) };
        let zone_bytes = match reported.remaining_bytes {
            0 if !self.reports_exactly() => reported.total_bytes / UNCOUNTED_ZONE_DIVISOR,
            _ => left - remaining_bytes,
        };
        let exact = self.counters(log::EMULATOR)?;
        let exact_of = |parameter: u16| exact.get(&(parameter + u16::from(partition.0))).copied();
        Ok(Capacity {
            total_bytes: reported.total_bytes.saturating_sub(expected_zone),
            remaining_bytes,
            zone_bytes,
            past_early_warning,
            flush_bytes: self.flush_bytes(exact.get(&emulator::FLUSH_BYTES).copied())?,
            compression: exact_of(emulator::HOST_BYTES).zip(exact_of(emulator::STORED_BYTES)),
        })
    }

    /// The total capacity of the first two partitions, as the drive reports it.
    pub fn total_bytes(&mut self) -> Result<u64, TapeError> {
        (0..self.medium()?.partitions.min(2))
            .map(|number| Ok(self.reported_capacity(Partition(number))?.total_bytes))
            .sum()
    }

    /// Whether the Volume Statistics log page, which LTO-5 and later drives have, shows room before
    /// the first early warning.
    fn reports_room_before_warning(&mut self, partition: Partition) -> Result<bool, TapeError> {
        const UNKNOWN: u64 = u32::MAX as u64;
        if self.reports_exactly() {
            return Ok(false);
        }
        let page = self.read_log_page(log::VOLUME_STATISTICS)?;
        let records = log::parse_parameters(&page).remove(&log::volume::PARTITION_REMAINING);
        let megabytes = records
            .unwrap_or_default()
            .chunks_exact(8)
            .find(|record| record[0] == 7 && record[2..4] == [0, partition.0])
            .map(|record| scsi::number(&record[4..]));
        Ok(megabytes.is_some_and(|megabytes| {
            megabytes != UNKNOWN
                && megabytes * MEGABYTE > self.write_modes.programmable_warning_bytes
        }))
    }

    /// Whether the drive has given early warning in the partition since it was opened.
    fn had_early_warning(&self, partition: Partition) -> bool {
        self.early_warnings.iter().any(|warning| warning.partition == partition)
    }

    /// Remembers that the drive answered the last write with early warning.
    pub(super) fn note_early_warning(&mut self) -> Result<(), TapeError> {
        let here = self.position()?;
        if !self.had_early_warning(here.partition) {
            debug!(partition = here.partition.0, block = here.block.0, "reached early warning");
            self.early_warnings.push(here);
        }
        Ok(())
    }

    /// Forgets an early warning that came beyond the current position, because a write here
    /// discards the data that had filled the partition.
    pub(super) fn forget_overwritten_warning(&mut self) -> Result<(), TapeError> {
        if !self.early_warnings.is_empty() {
            let Position { partition, block } = self.position()?;
            self.early_warnings.retain(|at| at.partition != partition || at.block <= block);
        }
        Ok(())
    }

    /// Whether the reported capacity ends at early warning, as it does on the emulator and on
    /// Travan.
    fn reports_exactly(&self) -> bool {
        self.vendor == Vendor::Emulator || self.is_qic157
    }

    /// How much of the reported capacity lies beyond the first early warning.
    fn expected_zone_bytes(&self, total_bytes: u64) -> u64 {
        let is_estimate = !self.reports_exactly() && total_bytes != Capacity::UNKNOWN_BYTES;
        let counted_in = if is_estimate { total_bytes / ZONE_DIVISOR } else { 0 };
        counted_in + self.write_modes.programmable_warning_bytes
    }

    /// The most tape that a flush can waste. `exact` is the emulator's own figure.
    fn flush_bytes(&mut self, exact: Option<u64>) -> Result<u64, TapeError> {
        let bytes = match exact {
            Some(bytes) => bytes,
            None => {
                let page = self.counters(log::TAPE_CAPACITY)?;
                let largest = page.range(MAXIMUM..MAXIMUM + 2).map(|(_, &size)| size).max();
                largest.map_or(ASSUMED_FLUSH_BYTES, |size| {
                    let share = size.saturating_mul(self.log_unit()) / MIN_FLUSHES_PER_TAPE;
                    share.clamp(MEBIBYTE, ASSUMED_FLUSH_BYTES)
                })
            }
        };
        // On a QIC-157 drive a filemark flushes too, and short records are padded to a whole run.
        Ok(if self.is_qic157 {
            2 * bytes + 4 * RUN_BYTES as u64
        } else {
            bytes + self.commit_padding_bytes()
        })
    }

    /// The unit of the Tape Capacity log page, in bytes.
    fn log_unit(&self) -> u64 {
        if self.is_qic157 { 1 << 10 } else { MEBIBYTE }
    }

    /// Takes the capacity from the first source that has it: the emulator's log page, the Tape
    /// Capacity log page, or cartridge memory.
    fn reported_capacity(&mut self, partition: Partition) -> Result<ReportedCapacity, TapeError> {
        let sources = [
            (log::EMULATOR, emulator::MAXIMUM_BYTES, emulator::REMAINING_BYTES, 1),
            (log::TAPE_CAPACITY, MAXIMUM, REMAINING, self.log_unit()),
        ];
        for (page, maximum, remaining, unit) in sources {
            let counters = self.counters(page)?;
            let bytes = |parameter: u16| {
                let count = counters.get(&(parameter + u16::from(partition.0)))?;
                Some(count.saturating_mul(unit))
            };
            if let (Some(total_bytes), Some(remaining_bytes)) = (bytes(maximum), bytes(remaining)) {
                return Ok(ReportedCapacity { total_bytes, remaining_bytes });
            }
        }
        let attributes = self.attributes(partition)?;
        let bytes = |wanted: u16| {
            let found = attributes.iter().find(|attribute| attribute.identifier == wanted)?;
            Some(scsi::number(&found.value).saturating_mul(MEBIBYTE))
        };
        let (total_bytes, remaining_bytes) = bytes(attribute::MAXIMUM_CAPACITY)
            .zip(bytes(attribute::REMAINING_CAPACITY))
            .unwrap_or((Capacity::UNKNOWN_BYTES, Capacity::UNKNOWN_BYTES));
        Ok(ReportedCapacity { total_bytes, remaining_bytes })
    }
}
