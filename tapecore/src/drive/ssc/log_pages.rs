//! LOG SENSE and LOG SELECT.

use crate::drive::capacity::Limit;
use crate::drive::counters::Traffic;
use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::scsi::TapeAlert;
use crate::scsi::log::{self, errors};

/// The last value of the page control field that does not ask for defaults.
pub(super) const CURRENT_CUMULATIVE: u8 = 1;
/// The length of one TapeAlert flag with its parameter header.
const ALERT_BYTES: usize = 5;

const PAGES: [u8; 9] = [
    log::SUPPORTED_PAGES,
    log::WRITE_ERRORS,
    log::READ_ERRORS,
    log::VOLUME_STATISTICS,
    log::DATA_COMPRESSION,
    log::TAPE_ALERT,
    log::TAPE_CAPACITY,
    log::VENDOR_COMPRESSION,
    log::EMULATOR,
];

impl Drive {
    pub(super) fn log_sense(&mut self, command: &mut Command<'_>) -> Outcome {
        let saves = command.bit(1, 0);
        let page = command.byte(2) & 0x3f;
        let subpage = command.byte(3);
        let counters = &self.counters.log;
        let (width, mut values) = match page {
            _ if saves || !self.log_pages().contains(&page) => return Err(INVALID_FIELD),
            _ if subpage == log::SUPPORTED_SUBPAGES => {
                return command.respond(&self.subpage_list(page), 7..9);
            }
            _ if subpage != 0 => return Err(INVALID_FIELD),
            log::VOLUME_STATISTICS => return self.volume_statistics(command),
            log::SUPPORTED_PAGES => {
                return command.respond(&log::encode_page(page, &self.log_pages()), 7..9);
            }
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
                    self.read_errors.uncorrected(|_, _| true),
                ),
            ),
            log::DATA_COMPRESSION | log::VENDOR_COMPRESSION => {
                (4, compression(counters.read, counters.written))
            }
            log::TAPE_ALERT => {
                let raised = self.raised_alerts();
                (
                    1,
                    (1..=64)
                        .map(|flag| (flag.into(), raised.contains(&TapeAlert(flag)).into()))
                        .collect(),
                )
            }
            log::TAPE_CAPACITY => (4, self.capacities_in_mebibytes()?),
            log::EMULATOR => (8, self.emulator_figures()?),
            _ => return Err(INVALID_FIELD),
        };
        let current = command.byte(2) >> 6 <= CURRENT_CUMULATIVE;
        if !current {
            for (_, value) in &mut values {
                *value = 0;
            }
        }
        command.respond_with_counters(page, width, values)?;
        if page == log::TAPE_ALERT && current {
            // Only the flags that reached the host are cleared, since it may have asked only for
            // the page's length.
            let first = command.number(5..7).max(1);
            let delivered = first..first + (command.sent().saturating_sub(4) / ALERT_BYTES) as u64;
            self.clear_alerts(delivered);
        }
        Ok(())
    }

    /// The remaining capacity of partitions 0 and 1, and then their total capacity. All are zero
    /// without a tape.
    fn capacities_in_mebibytes(&mut self) -> Outcome<Vec<(u16, u64)>> {
        let mut sizes = [0; 4];
        if self.is_ready() {
            let (first_remaining, first_total) = self.capacity(0, Limit::PhysicalEnd)?;
            let (second_remaining, second_total) = self.capacity(1, Limit::PhysicalEnd)?;
            sizes = [first_remaining, second_remaining, first_total, second_total];
        }
        Ok((1..).zip(sizes.map(|bytes| bytes >> 20)).collect())
    }

    /// The pages that this drive has, in order.
    fn log_pages(&self) -> Vec<u8> {
        let has = |page: &u8| match *page {
            log::VOLUME_STATISTICS => self.model.has_volume_statistics(),
            log::EMULATOR => !self.quirks.hardware,
            _ => true,
        };
        PAGES.into_iter().filter(has).collect()
    }

    /// The list of supported subpages, as pairs of page and subpage. Each page has only subpage 0
    /// and this list.
    fn subpage_list(&self, wanted: u8) -> Vec<u8> {
        const SUBPAGE_FORMAT: u8 = 0x40;
        let mut pages = self.log_pages();
        pages.retain(|&page| wanted == log::SUPPORTED_PAGES || page == wanted);
        let pairs: Vec<u8> =
            pages.into_iter().flat_map(|page| [page, 0, page, log::SUPPORTED_SUBPAGES]).collect();
        let mut list = log::encode_page(SUBPAGE_FORMAT | wanted, &pairs);
        list[1] = log::SUPPORTED_SUBPAGES;
        list
    }

    /// The counters can be reset, all together, but not set.
    pub(in crate::drive) fn log_select(&mut self, command: &mut Command<'_>) -> Outcome {
        if command.number(7..9) != 0 || command.byte(2) & 0x3f != 0 {
            return Err(INVALID_FIELD);
        }
        if command.bit(1, 1) {
            self.reset_counters();
        }
        Ok(())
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

/// The data compression page: two ratios in hundredths, then four totals, each as MiB and the bytes
/// left over.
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
