//! LOG SENSE.

use super::{Command, Drive, INVALID_FIELD, Outcome};
use crate::scsi::TapeAlert;
use crate::scsi::log::{self, emulator, errors};

/// With less room than this, the guess at how the buffer will compress could be 1% of it.
const EXACT_ROOM_BYTES: i64 = 256 << 20;

impl Drive {
    pub(super) fn log_sense(&mut self, command: &mut Command<'_>) -> Outcome {
        let page = command.byte(2) & 0x3f;
        let data = match page {
            log::SUPPORTED_PAGES => log::encode_page(
                page,
                &[page, log::READ_ERRORS, log::TAPE_ALERT, log::TAPE_CAPACITY, log::EMULATOR],
            ),
            log::READ_ERRORS => log::encode_counters(page, 4, &self.read_errors()),
            log::TAPE_ALERT => log::encode_counters(page, 1, &self.take_alerts()),
            log::TAPE_CAPACITY => log::encode_counters(page, 4, &self.tape_capacity()?),
            log::EMULATOR => log::encode_counters(page, 8, &self.emulator_figures()?),
            _ => return Err(INVALID_FIELD),
        };
        command.respond(&data, 7..9)
    }

    fn read_errors(&self) -> [(u16, u64); 2] {
        [
            (
                errors::CORRECTED,
                self.player.corrected_rows() + self.cartridge.condition.corrections,
            ),
            (errors::UNCORRECTED, self.player.ruined_data_sets()),
        ]
    }

    /// Events are reported once; the state of the cartridge, for as long as it lasts.
    fn take_alerts(&mut self) -> Vec<(u16, u64)> {
        let mut alerts = std::mem::take(&mut self.alerts);
        let cartridge = &self.cartridge;
        let states = [
            (TapeAlert::MEDIA, cartridge.condition.cut_short || cartridge.image.foreign),
            (TapeAlert::MEMORY_FAILURE, cartridge.has_lost_memory()),
            (TapeAlert::WORM_INTEGRITY, cartridge.is_tampered()),
        ];
        alerts.extend(states.into_iter().filter_map(|(alert, holds)| holds.then_some(alert)));
        (1..=64).map(|flag| (flag.into(), alerts.contains(&TapeAlert(flag)).into())).collect()
    }

    fn tape_capacity(&mut self) -> Outcome<[(u16, u64); 4]> {
        let (first, second) = (self.capacity(0)?, self.capacity(1)?);
        Ok([(1, first.0), (2, second.0), (3, first.1), (4, second.1)]
            .map(|(code, bytes)| (code, bytes >> 20)))
    }

    /// A partition's remaining and total bytes before early warning.
    fn capacity(&mut self, partition: u8) -> Outcome<(u64, u64)> {
        let geometry = &self.cartridge.geometry;
        if partition >= geometry.layout.partitions() {
            return Ok((0, 0));
        }
        let data_sets = geometry.early_warning(partition);
        let total = u64::from(data_sets) * geometry.usable_bytes() as u64;
        let room = match partition == self.partition {
            true => self.room_within(data_sets, EXACT_ROOM_BYTES)?,
            false => self.cartridge.room_within(partition, data_sets),
        };
        Ok((room.max(0) as u64, total))
    }

    fn emulator_figures(&mut self) -> Outcome<Vec<(u16, u64)>> {
        let mut figures = Vec::new();
        for partition in 0..self.cartridge.geometry.layout.partitions() {
            let (remaining, total) = self.capacity(partition)?;
            let tally = match &self.recorder {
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
        figures.extend([
            (emulator::MICROSECONDS, (self.mechanism.seconds * 1e6) as u64),
            (emulator::LOCATES, self.mechanism.locates),
            (emulator::REPOSITIONS, self.mechanism.repositions),
            (emulator::BYTES_WRITTEN, self.bytes_written),
            (emulator::BYTES_READ, self.bytes_read),
            (emulator::FLUSH_BYTES, self.cartridge.geometry.usable_bytes() as u64),
        ]);
        figures.sort_unstable();
        Ok(figures)
    }
}
