//! The STT20000A's log pages, as its manual prints them.

use crate::drive::capacity::Limit;
use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::scsi::log;

const CORRECTIONS: u16 = 0x0000;
const RETRIES: u16 = 0x0001;
/// The parameter for odd tracks follows each of these.
const CORRECTIONS_ON_EVEN_TRACKS: u16 = 0x8020;
const RETRIES_ON_EVEN_TRACKS: u16 = 0x8022;

impl Drive {
    pub(super) fn packet_log_sense(&mut self, packet: &mut Command<'_>) -> Outcome {
        const PADDING: u8 = 0;
        let page = packet.byte(2) & 0x3f;
        let (width, values) = match page {
            log::SUPPORTED_PAGES => {
                return packet.respond(
                    &log::encode_page(page, &[page, log::READ_ERRORS, log::TAPE_CAPACITY, PADDING]),
                    7..9,
                );
            }
            log::READ_ERRORS => (4, self.errors_by_track()),
            log::TAPE_CAPACITY => (4, self.capacities_in_kibibytes()?),
            log::EMULATOR => (8, self.emulator_figures()?),
            _ => return Err(INVALID_FIELD),
        };
        packet.respond_with_counters(page, width, values)
    }

    /// The remaining capacity of both partitions, and then their total capacity.
    fn capacities_in_kibibytes(&mut self) -> Outcome<Vec<(u16, u64)>> {
        let mut remaining = Vec::new();
        let mut totals = Vec::new();
        for partition in 0..2 {
            let (left, total) = self.capacity(partition, Limit::EarlyWarning)?;
            // The drive reports the partition that it is not in as empty.
            remaining.push(if partition == self.partition { left } else { total });
            totals.push(total);
        }
        let kibibytes = remaining.into_iter().chain(totals).map(|bytes| bytes / 1024);
        Ok((1..).zip(kibibytes).collect())
    }

    /// An uncorrectable frame counts as one retry.
    fn errors_by_track(&self) -> Vec<(u16, u64)> {
        let on = |parity: u16| {
            move |partition, frame| {
                self.cartridge.geometry.place(partition, frame).wrap % 2 == parity
            }
        };
        let mut counters = vec![
            (CORRECTIONS, self.all_corrected()),
            (RETRIES, self.read_errors.uncorrected(|_, _| true)),
        ];
        counters.extend([0, 1].map(|parity| {
            (CORRECTIONS_ON_EVEN_TRACKS + parity, self.read_errors.corrected(on(parity)))
        }));
        counters.extend([0, 1].map(|parity| {
            (RETRIES_ON_EVEN_TRACKS + parity, self.read_errors.uncorrected(on(parity)))
        }));
        counters
    }
}
