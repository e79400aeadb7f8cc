//! LOG SENSE and LOG SELECT.

use std::collections::BTreeSet;

use crate::drive::counters::Traffic;
use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::scsi::TapeAlert;
use crate::scsi::log::{self, errors};

const PAGES: [u8; 8] = [
    log::SUPPORTED_PAGES,
    log::WRITE_ERRORS,
    log::READ_ERRORS,
    log::DATA_COMPRESSION,
    log::TAPE_ALERT,
    log::TAPE_CAPACITY,
    log::VENDOR_COMPRESSION,
    log::EMULATOR,
];

impl Drive {
    pub(super) fn log_sense(&mut self, command: &mut Command<'_>) -> Outcome {
        let (page, saves, subpage) = (command.byte(2) & 0x3f, command.bit(1, 0), command.byte(3));
        let counters = &self.counters.log;
        let (width, values) = match page {
            _ if saves || subpage != 0 => return Err(INVALID_FIELD),
            log::SUPPORTED_PAGES => return command.respond(&log::encode_page(page, &PAGES), 7..9),
            log::WRITE_ERRORS => (
                8,
                error_counters(
                    counters.rewrites,
                    counters.rewrites,
                    counters.written,
                    counters.write_failures,
                ),
            ),
            log::READ_ERRORS => (
                8,
                error_counters(
                    0,
                    self.all_corrected(),
                    counters.read,
                    self.uncorrected(|_, _| true),
                ),
            ),
            log::DATA_COMPRESSION | log::VENDOR_COMPRESSION => {
                (4, compression(counters.read, counters.written))
            }
            log::TAPE_ALERT => {
                let raised = self.raised_alerts();
                self.alerts.clear();
                (
                    1,
                    (1..=64)
                        .map(|flag| (flag.into(), raised.contains(&TapeAlert(flag)).into()))
                        .collect(),
                )
            }
            log::TAPE_CAPACITY => {
                let (first, second) = (self.capacity(0)?, self.capacity(1)?);
                (
                    4,
                    (1..)
                        .zip([first.0, second.0, first.1, second.1].map(|bytes| bytes >> 20))
                        .collect(),
                )
            }
            log::EMULATOR => (8, self.emulator_figures()?),
            _ => return Err(INVALID_FIELD),
        };
        command.respond_with_counters(page, width, values)
    }

    /// The counters can be reset, but not set.
    pub(in crate::drive) fn log_select(&mut self, command: &mut Command<'_>) -> Outcome {
        if command.number(7..9) != 0 {
            return Err(INVALID_FIELD);
        }
        if command.bit(1, 1) {
            self.reset_counters();
        }
        Ok(())
    }

    /// Events since they were last read, and the state of the cartridge for as long as it lasts.
    pub(super) fn raised_alerts(&self) -> BTreeSet<TapeAlert> {
        let cartridge = &self.cartridge;
        let states = [
            (TapeAlert::MEDIA, cartridge.condition.cut_short != 0 || cartridge.image.foreign),
            (TapeAlert::MEMORY_FAILURE, cartridge.has_lost_memory()),
            (TapeAlert::WORM_INTEGRITY, cartridge.is_tampered()),
        ];
        states
            .into_iter()
            .filter_map(|(alert, holds)| holds.then_some(alert))
            .chain(self.alerts.iter().copied())
            .collect()
    }
}

fn error_counters(
    retries: u64,
    corrected: u64,
    traffic: Traffic,
    uncorrected: u64,
) -> Vec<(u16, u64)> {
    vec![
        (errors::RETRIES, retries),
        (errors::CORRECTED, corrected),
        (errors::BYTES_PROCESSED, traffic.host_bytes),
        (errors::UNCORRECTED, uncorrected),
    ]
}

/// Two ratios in hundredths, then four totals, each as MiB and the bytes left over.
fn compression(read: Traffic, written: Traffic) -> Vec<(u16, u64)> {
    let ratios = [read, written]
        .map(|traffic| (traffic.host_bytes * 100).checked_div(traffic.stored_bytes).unwrap_or(0));
    let totals = [read.host_bytes, read.stored_bytes, written.host_bytes, written.stored_bytes];
    (0..)
        .zip(
            ratios
                .into_iter()
                .chain(totals.into_iter().flat_map(|bytes| [bytes >> 20, bytes & 0xf_ffff])),
        )
        .collect()
}
