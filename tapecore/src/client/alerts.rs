//! TapeAlert flags. A drive clears them when they are read, so every one that is read is kept.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tracing::info;

use super::{Tape, TapeError};
use crate::scsi::{TapeAlert, log};

/// The same flags as one bit each, which reading does not clear.
const TAPE_ALERT_RESPONSE: u8 = 0x12;

/// Some flags, such as a request for cleaning, come with no error to announce them.
const POLL_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Alerts {
    seen: BTreeSet<TapeAlert>,
    /// None before the first reading, and after an error that may have raised a flag.
    last_read: Option<Instant>,
    listener: Option<Box<dyn Fn(TapeAlert) + Send>>,
}

impl Alerts {
    /// Makes the next poll ask the drive.
    pub fn mark_stale(&mut self) {
        self.last_read = None;
    }

    fn record(&mut self, raised: &[TapeAlert]) {
        for &alert in raised {
            let is_new = self.seen.insert(alert);
            if !is_new {
                continue;
            }
            info!("the drive raised an alert: {alert}");
            if let Some(listener) = &self.listener {
                listener(alert);
            }
        }
    }
}

impl Tape {
    /// The alerts that are raised. Asking clears them in the drive, but not in [`Tape::alerts_seen`].
    pub fn alerts(&mut self) -> Result<Vec<TapeAlert>, TapeError> {
        let flags = self.read_counters(log::TAPE_ALERT)?;
        let raised: Vec<_> = flags
            .into_iter()
            .filter(|&(flag, value)| (1..=64).contains(&flag) && value & 1 != 0)
            .map(|(flag, _)| TapeAlert(flag as u8))
            .collect();
        // The emulator has no other flag for damaged files, but its cartridge is not failing.
        let is_stand_in = raised.contains(&TapeAlert::MEDIA) && self.has_damaged_files()?;
        let mut kept = raised.clone();
        kept.retain(|&alert| alert != TapeAlert::MEDIA || !is_stand_in);
        self.alerts.record(&kept);
        self.alerts.last_read = Some(Instant::now());
        Ok(raised)
    }

    /// Every alert that has been read since the drive was opened. The drive is not asked.
    pub fn alerts_seen(&self) -> Vec<TapeAlert> {
        self.alerts.seen.iter().copied().collect()
    }

    /// As [`Tape::alerts_seen`], after asking the drive if it has reported an error since it was last
    /// asked, or a minute has passed. It is cheap enough to call after every record.
    pub fn poll_alerts(&mut self) -> Result<Vec<TapeAlert>, TapeError> {
        if self.alerts.last_read.is_none_or(|then| then.elapsed() >= POLL_INTERVAL) {
            self.alerts()?;
        }
        Ok(self.alerts_seen())
    }

    /// Whether an emulated cartridge's files are cut short, or mixed with another cartridge's.
    pub fn has_damaged_files(&mut self) -> Result<bool, TapeError> {
        Ok(self.counters(log::EMULATOR)?.get(&log::emulator::FILES_DAMAGED) == Some(&1))
    }

    /// Has `listener` told once of each alert: of those seen so far now, and of others as they are read.
    pub fn on_alert(&mut self, listener: impl Fn(TapeAlert) + Send + 'static) {
        for &alert in &self.alerts.seen {
            listener(alert);
        }
        self.alerts.listener = Some(Box::new(listener));
    }

    /// Learns of flags that still hold though an earlier program has read them, if the drive says.
    pub(super) fn read_active_alerts(&mut self) -> Result<(), TapeError> {
        let bits = self.read_counters(TAPE_ALERT_RESPONSE)?.get(&0).copied().unwrap_or(0);
        let active: Vec<_> =
            (1..=64).filter(|flag| bits >> (64 - flag) & 1 != 0).map(TapeAlert).collect();
        self.alerts.record(&active);
        Ok(())
    }
}
