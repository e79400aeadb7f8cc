//! TapeAlert flags. A flag is cleared when a host reads it, so each is reported once.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Drive;
use crate::scsi::TapeAlert;

#[derive(Default)]
pub struct Alerts {
    /// Flags that were raised by an event, and that no host has read yet.
    events: BTreeSet<TapeAlert>,
    /// The cartridge's faults that a host has read since the load.
    reported_faults: BTreeSet<TapeAlert>,
}

impl Alerts {
    pub fn raise(&mut self, events: impl IntoIterator<Item = TapeAlert>) {
        self.events.extend(events);
    }

    /// Makes the cartridge's faults be reported again, as they are after each load.
    pub fn note_load(&mut self) {
        self.reported_faults.clear();
    }
}

impl Drive {
    /// What is wrong with the cartridge, whether or not a host has been told.
    pub(super) fn cartridge_faults(&self) -> BTreeSet<TapeAlert> {
        let cartridge = &self.cartridge;
        let faults = [
            (
                TapeAlert::MEDIA,
                cartridge.findings.truncated_partitions != 0 || cartridge.image.foreign,
            ),
            (TapeAlert::MEMORY_FAILURE, cartridge.has_lost_memory()),
            (TapeAlert::WORM_INTEGRITY, cartridge.is_tampered()),
        ];
        faults.into_iter().filter_map(|(alert, holds)| holds.then_some(alert)).collect()
    }

    /// The flags that are set now.
    pub(super) fn raised_alerts(&self) -> BTreeSet<TapeAlert> {
        let unreported_faults = &self.cartridge_faults() - &self.alerts.reported_faults;
        &unreported_faults | &self.alerts.events
    }

    /// Clears the flags with these numbers, which a host has just read.
    pub(super) fn clear_alerts(&mut self, flags: Range<u64>) {
        let was_read = |alert: &TapeAlert| flags.contains(&alert.0.into());
        let faults = self.cartridge_faults();
        self.alerts.reported_faults.extend(faults.into_iter().filter(was_read));
        self.alerts.events.retain(|alert| !was_read(alert));
    }
}
