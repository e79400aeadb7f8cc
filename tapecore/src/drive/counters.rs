//! The drive's counters, and the log page of figures that only an emulator has.

use super::capacity::Limit;
use super::{Drive, INVALID_FIELD, Outcome};
use crate::cartridge::Cartridge;
use crate::scsi::TapeAlert;
use crate::scsi::log::emulator;

/// The bytes of records, before and after compression.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub host_bytes: u64,
    pub stored_bytes: u64,
}

/// The counters that LOG SELECT resets.
#[derive(Default)]
pub struct Resettable {
    pub written: Traffic,
    pub read: Traffic,
    /// Rows that read-while-write recorded again.
    pub rewrites: u64,
    pub write_failures: u64,
    /// Corrections to memory, the servo track and the FID when the cartridge was opened.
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
            corrected_at_load: cartridge.findings.corrections,
            ..Resettable::default()
        };
        Self { log, bytes_written: 0, bytes_read: 0 }
    }
}

impl Drive {
    pub(super) fn reset_counters(&mut self) {
        self.counters.log = Resettable::default();
        self.read_errors.reset();
    }

    /// Every correction since the counters were reset, including those made at load.
    pub(super) fn all_corrected(&self) -> u64 {
        self.read_errors.corrected(|_, _| true) + self.counters.log.corrected_at_load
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
        let geometry = &self.cartridge.geometry;
        let counts = self.mechanism.counts();
        figures.extend([
            (emulator::MICROSECONDS, (counts.seconds * 1e6) as u64),
            (emulator::LOCATES, counts.locates),
            (emulator::REPOSITIONS, counts.repositions),
            (emulator::CHANNEL_BITS, self.read_errors.channel_bits()),
            (emulator::RAW_BIT_ERRORS, self.read_errors.raw_bit_errors()),
            (emulator::BYTES_WRITTEN, self.counters.bytes_written),
            (emulator::BYTES_READ, self.counters.bytes_read),
            (emulator::FLUSH_BYTES, geometry.record_bytes(geometry.usable_bytes())),
            (emulator::CORRECTED, self.all_corrected()),
            (emulator::UNCORRECTED, self.read_errors.uncorrected(|_, _| true)),
            (emulator::FILES_DAMAGED, self.cartridge_faults().contains(&TapeAlert::MEDIA).into()),
            (emulator::REWRITES, self.counters.log.rewrites),
        ]);
        figures.sort_unstable();
        Ok(figures)
    }
}
