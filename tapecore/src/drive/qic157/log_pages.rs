//! The STT20000A's log pages, as its manual prints them.

use crate::drive::capacity::Limit;
use crate::drive::{Command, Drive, INVALID_FIELD, Outcome};
use crate::scsi::log;

const CORRECTIONS: u16 = 0x0000;
const RETRIES: u16 = 0x0001;
/// Each plus 1 for odd tracks.
const CORRECTIONS_ON_EVEN_TRACKS: u16 = 0x8020;
const RETRIES_ON_EVEN_TRACKS: u16 = 0x8022;

impl Drive {
    pub(super) fn packet_log_sense(&mut self, packet: &mut Command<'_>) -> Outcome {
        const FILLER: u8 = 0;
        let page = packet.byte(2) & 0x3f;
        let (width, values) = match page {
            log::SUPPORTED_PAGES => {
                return packet.respond(
                    &log::encode_page(page, &[page, log::READ_ERRORS, log::TAPE_CAPACITY, FILLER]),
                    7..9,
                );
            }
            log::READ_ERRORS => (4, self.errors_by_track()),
            log::TAPE_CAPACITY => {
                let capacities = [
                    self.capacity(0, Limit::EarlyWarning)?,
                    self.capacity(1, Limit::EarlyWarning)?,
                ];
                // The other partition is reported as empty.
                let remaining = [0, 1].map(|partition: u8| {
                    let (remaining, total) = capacities[usize::from(partition)];
                    if partition == self.partition { remaining } else { total }
                });
                (
                    4,
                    (1..)
                        .zip(
                            [remaining[0], remaining[1], capacities[0].1, capacities[1].1]
                                .map(|bytes| bytes / 1024),
                        )
                        .collect(),
                )
            }
            log::EMULATOR => (8, self.emulator_figures()?),
            _ => return Err(INVALID_FIELD),
        };
        packet.respond_with_counters(page, width, values)
    }

    /// A frame that is beyond its ECC counts as retried once.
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
