//! TapeAlert flags. A drive clears them when they are read, so the client remembers each one.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tracing::info;

use super::{Tape, TapeError};
use crate::scsi::{TapeAlert, log};

/// The log page that has the same flags as one bit each. Reading this page does not clear them.
const TAPE_ALERT_RESPONSE: u8 = 0x12;

/// How often the flags are read without cause. Some, such as a request for cleaning, are raised
/// without any command failing.
const POLL_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Alerts {
    seen: BTreeSet<TapeAlert>,
    /// None before the first reading, and after an error that may have raised a flag.
    last_read: Option<Instant>,
    listeners: Vec<Box<dyn Fn(TapeAlert) + Send>>,
}

impl Alerts {
    /// Makes the next poll ask the drive.
    pub fn mark_stale(&mut self) {
        self.last_read = None;
    }

    /// Remembers the alerts, and reports each that is new to the log and the listeners.
    fn record(&mut self, raised: &[TapeAlert]) {
        for &alert in raised {
            let is_new = self.seen.insert(alert);
            if !is_new {
                continue;
            }
            info!("the drive raised an alert: {alert}");
            for listener in &self.listeners {
                listener(alert);
            }
        }
    }
}

impl Tape {
    /// Reads the alerts that are raised now. That clears them in the drive, but not in
    /// [`Tape::alerts_seen`].
    pub fn alerts(&mut self) -> Result<Vec<TapeAlert>, TapeError> {
        let flags = self.read_counters(log::TAPE_ALERT)?;
        let raised: Vec<_> = flags
            .into_iter()
            .filter(|&(flag, value)| (1..=64).contains(&flag) && value & 1 != 0)
            .map(|(flag, _)| TapeAlert(flag as u8))
            .collect();
        // The emulator also raises MEDIA when a cartridge's files are damaged. That does not mean
        // that the cartridge is failing, so the flag is not remembered then.
        let means_damaged_files = raised.contains(&TapeAlert::MEDIA) && self.has_damaged_files()?;
        let mut kept = raised.clone();
        kept.retain(|&alert| alert != TapeAlert::MEDIA || !means_damaged_files);
        self.alerts.record(&kept);
        self.alerts.last_read = Some(Instant::now());
        Ok(raised)
    }

    /// Every alert that has been read since the drive was opened. The drive is not asked.
    pub fn alerts_seen(&self) -> Vec<TapeAlert> {
        self.alerts.seen.iter().copied().collect()
    }

    /// As [`Tape::alerts_seen`], but first reads the drive's flags if they may have changed: after
    /// an error, or a minute after the last reading. It is cheap enough to call after every record.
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

    /// Calls `listener` once for each alert: now for those already seen, and later for each new
    /// one.
    pub fn on_alert(&mut self, listener: impl Fn(TapeAlert) + Send + 'static) {
        for &alert in &self.alerts.seen {
            listener(alert);
        }
        self.alerts.listeners.push(Box::new(listener));
    }

    /// Reads the flags whose cause persists, even if an earlier program has read and cleared them.
    /// Not every drive reports these.
    pub(super) fn read_active_alerts(&mut self) -> Result<(), TapeError> {
        let bits = self.read_counters(TAPE_ALERT_RESPONSE)?.get(&0).copied().unwrap_or(0);
        let active: Vec<_> =
            (1..=64).filter(|flag| bits >> (64 - flag) & 1 != 0).map(TapeAlert).collect();
        self.alerts.record(&active);
        Ok(())
    }
}
