//! What a drive counts, and the log page of figures that only an emulator has.

use super::capacity::Limit;
use super::{Drive, INVALID_FIELD, Outcome};
use crate::cartridge::Cartridge;
use crate::scsi::TapeAlert;
use crate::scsi::log::emulator;

/// Record bytes as the host has them and as the tape does.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub host_bytes: u64,
    pub stored_bytes: u64,
}

/// What LOG SELECT resets.
#[derive(Default)]
pub struct Resettable {
    pub written: Traffic,
    pub read: Traffic,
    /// Rows that read-while-write recorded again.
    pub rewrites: u64,
    pub write_failures: u64,
    /// Made good in the cartridge's small files at load.
    pub corrected_at_load: u64,
}

pub struct Counters {
    pub log: Resettable,
    pub bytes_written: u64,
    pub bytes_read: u64,
}

impl Counters {
    pub fn new(cartridge: &Cartridge) -> Self {
        let log = Resettable {
            corrected_at_load: cartridge.condition.corrections,
            ..Resettable::default()
        };
        Self { log, bytes_written: 0, bytes_read: 0 }
    }
}

impl Drive {
    pub(super) fn reset_counters(&mut self) {
        self.counters.log = Resettable::default();
        self.player.flaws.clear();
    }

    /// Rows or blocks corrected in the data sets that are `counted`, by partition and number.
    pub(super) fn corrected(&self, counted: impl Fn(u8, u32) -> bool) -> u64 {
        self.player
            .flaws
            .iter()
            .filter(|(key, _)| counted(key.0, key.1))
            .filter_map(|(_, rows)| *rows)
            .sum()
    }

    /// Those of them that were beyond correction.
    pub(super) fn uncorrected(&self, counted: impl Fn(u8, u32) -> bool) -> u64 {
        self.player
            .flaws
            .iter()
            .filter(|(key, rows)| rows.is_none() && counted(key.0, key.1))
            .count() as u64
    }

    pub(super) fn all_corrected(&self) -> u64 {
        self.corrected(|_, _| true) + self.counters.log.corrected_at_load
    }

    pub(super) fn emulator_figures(&mut self) -> Outcome<Vec<(u16, u64)>> {
        if self.quirks.hardware {
            return Err(INVALID_FIELD);
        }
        let mut figures = Vec::new();
        for partition in 0..self.cartridge.geometry.layout.partitions() {
            let (remaining, total) = self.capacity(partition, Limit::EarlyWarning)?;
            let tally = match self.write_state.recorder() {
                Some(recorder) if partition == self.partition => recorder.tally(),
                _ => self.cartridge.end(partition).tally,
            };
            let number = u16::from(partition);
            figures.extend([
                (emulator::MAXIMUM_BYTES + number, total),
                (emulator::REMAINING_BYTES + number, remaining),
                (emulator::HOST_BYTES + number, tally.host_bytes),
                (emulator::STORED_BYTES + number, tally.stored_bytes),
            ]);
        }
        let (geometry, counts) = (&self.cartridge.geometry, self.mechanism.counts());
        figures.extend([
            (emulator::MICROSECONDS, (counts.seconds * 1e6) as u64),
            (emulator::LOCATES, counts.locates),
            (emulator::REPOSITIONS, counts.repositions),
            (emulator::CHANNEL_BITS, self.player.channel_bits),
            (emulator::RAW_BIT_ERRORS, self.player.raw_bit_errors),
            (emulator::BYTES_WRITTEN, self.counters.bytes_written),
            (emulator::BYTES_READ, self.counters.bytes_read),
            (emulator::FLUSH_BYTES, geometry.record_bytes(geometry.usable_bytes())),
            (emulator::CORRECTED, self.all_corrected()),
            (emulator::UNCORRECTED, self.uncorrected(|_, _| true)),
            (emulator::FILES_DAMAGED, self.cartridge_faults().contains(&TapeAlert::MEDIA).into()),
            (emulator::REWRITES, self.counters.log.rewrites),
        ]);
        figures.sort_unstable();
        Ok(figures)
    }
}
