//! A drive's log pages, and its counters.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Tape, TapeError, Vendor};
use crate::scsi::log::{self, emulator, errors};
use crate::scsi::opcode;

/// A real drive takes as long over a log page as over several records, so it is not asked more often.
const CACHE_LIFETIME: Duration = Duration::from_secs(1);

/// What the client keeps for a real drive, which counts no bytes in a standard way.
#[derive(Default)]
pub(super) struct LogCache {
    pub bytes_written: u64,
    pub bytes_read: u64,
    /// Each page as it was last read, with when that was and `bytes_written` then.
    pages: BTreeMap<u8, (BTreeMap<u16, u64>, Instant, u64)>,
}

impl LogCache {
    pub fn invalidate(&mut self) {
        self.pages.clear();
    }

    /// The most tape that has been used since the capacity was read.
    pub fn bytes_used_since_read(&self) -> u64 {
        self.pages
            .get(&log::TAPE_CAPACITY)
            .map_or(0, |(.., then)| (self.bytes_written - then) / 8 * 9)
    }
}

/// What a drive has done since it loaded the cartridge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statistics {
    /// The time that the mechanism took, or would have.
    pub tape_seconds: f64,
    /// Moves to somewhere other than the next data set.
    pub locates: u64,
    /// Back-hitches after the tape had to stop.
    pub repositions: u64,
    /// Record bytes from the host.
    pub bytes_written: u64,
    /// Record bytes to the host.
    pub bytes_read: u64,
    /// Damaged rows and replicas that redundancy made good.
    pub corrected: u64,
    /// Data sets that it could not.
    pub uncorrected: u64,
    /// Rows that read-while-write had to record again.
    pub rewrites: u64,
    /// The share of bits that a noisy read channel got wrong, if any came through one.
    pub raw_bit_error_rate: Option<f64>,
}

impl Tape {
    /// The drive's counters. Those that it does not keep are zero.
    pub fn statistics(&mut self) -> Result<Statistics, TapeError> {
        let mut counters = self.counters(log::READ_ERRORS)?;
        counters.extend(self.counters(log::EMULATOR)?);
        let counter = |parameter| counters.get(&parameter).copied().unwrap_or(0);
        Ok(Statistics {
            tape_seconds: counter(emulator::MICROSECONDS) as f64 / 1e6,
            locates: counter(emulator::LOCATES),
            repositions: counter(emulator::REPOSITIONS),
            bytes_written: counters
                .get(&emulator::BYTES_WRITTEN)
                .copied()
                .unwrap_or(self.log_cache.bytes_written),
            bytes_read: counters
                .get(&emulator::BYTES_READ)
                .copied()
                .unwrap_or(self.log_cache.bytes_read),
            corrected: counter(emulator::CORRECTED).max(counter(errors::CORRECTED)),
            uncorrected: counter(emulator::UNCORRECTED).max(counter(errors::UNCORRECTED)),
            rewrites: counter(emulator::REWRITES),
            raw_bit_error_rate: Some(counter(emulator::CHANNEL_BITS))
                .filter(|&bits| bits > 0)
                .map(|bits| counter(emulator::RAW_BIT_ERRORS) as f64 / bits as f64),
        })
    }

    /// A page's counters, or none if the drive does not have the page. A real drive's may be a second
    /// old.
    pub(super) fn counters(&mut self, page: u8) -> Result<BTreeMap<u16, u64>, TapeError> {
        if self.vendor == Vendor::Emulator || self.is_qic157 {
            return self.read_counters(page);
        }
        if page == log::EMULATOR {
            return Ok(BTreeMap::new());
        }
        if let Some((counters, then, _)) = self.log_cache.pages.get(&page)
            && then.elapsed() < CACHE_LIFETIME
        {
            return Ok(counters.clone());
        }
        let counters = self.read_counters(page)?;
        let entry = (counters.clone(), Instant::now(), self.log_cache.bytes_written);
        self.log_cache.pages.insert(page, entry);
        Ok(counters)
    }

    /// The same, always from the drive.
    pub(super) fn read_counters(&mut self, page: u8) -> Result<BTreeMap<u16, u64>, TapeError> {
        const CURRENT_VALUES: u8 = 0x40;
        const PAGE_CODE: u8 = 0x3f;
        const MAX_BYTES: u16 = 1024;
        let [high, low] = MAX_BYTES.to_be_bytes();
        let command = [opcode::LOG_SENSE, 0, CURRENT_VALUES | page, 0, 0, 0, 0, high, low, 0];
        let data = self
            .fetch_if_supported("reading the drive's log", &command, 0, MAX_BYTES.into())?
            .filter(|data| data.first().is_some_and(|code| code & PAGE_CODE == page));
        Ok(log::parse_counters(&data.unwrap_or_default()))
    }
}
