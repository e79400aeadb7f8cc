//! The members that are in drives.
//!
//! A member stays in its drive until the drive is needed. The one that was used longest ago goes
//! first, but the member that is being written goes last. If that does have to go, it is flushed and
//! parked, and goes on where it was when it is loaded again.

use std::collections::BTreeSet;

use tapecore::scsi::TapeAlert;
use tapecore::{Library, LibraryError, Statistics, Tape};
use tracing::debug;
use uuid::Uuid;

use super::contents::Examined;
use super::{Contents, LabelledCartridge};
use crate::encryption::Access;
use crate::volume::Parked;
use crate::{MemberNumber, Result, Volume};

/// A member in a drive.
pub struct InDrive {
    pub barcode: String,
    pub volume: Volume,
}

#[derive(Default)]
pub struct Drives {
    /// The most recently used is last.
    loaded: Vec<InDrive>,
    /// The id in the label of the member on which the log ends.
    newest: Option<Uuid>,
    /// Set while that member is out of its drive.
    parked: Option<Parked>,
    /// The counters and the alerts of the drives that have been given up.
    past: Statistics,
    past_alerts: Vec<TapeAlert>,
    /// The barcodes of the cartridges that these drives have looked at.
    pub examined: BTreeSet<String>,
    /// Whether one of those bore another label than its note said.
    pub has_met_wrong_note: bool,
    /// The barcode of the member whose drive was freed last.
    pub last_released: Option<String>,
    /// The id of the encrypted volume that these drives are for, and what unlocks its members.
    pub access: Option<(Uuid, Access)>,
}

impl Drives {
    /// One drive, which holds the newest member.
    pub fn holding(volume: Volume) -> Self {
        let mut drives = Self::default();
        drives.set_newest(volume.label().id);
        drives.unlock_like(&volume);
        drives.add(InDrive { barcode: volume.label().barcode.clone(), volume });
        drives
    }

    /// From now on unlocks the other members of `member`'s volume as that has been, if it has.
    pub fn unlock_like(&mut self, member: &Volume) {
        self.access = member.access().map(|access| (member.membership().set, access.clone()));
    }

    pub fn access(&self) -> Option<&Access> {
        self.access.as_ref().map(|(_, access)| access)
    }

    /// As [`Examined::of`]. A member of the encrypted volume is unlocked, and is foreign if it cannot be.
    pub fn examine(&self, tape: Tape) -> Result<Examined> {
        let mut examined = Examined::of(tape)?;
        if let (Examined::Labelled(volume), Some((set, access))) = (&mut examined, &self.access)
            && volume.membership().set == *set
            && let Err(error) = volume.share_access(access)
        {
            return Ok(Examined::Foreign(error));
        }
        Ok(examined)
    }

    pub fn set_newest(&mut self, id: Uuid) {
        self.newest = Some(id);
        self.parked = None;
    }

    /// Whether the newest member is out of its drive, and has nothing left to write.
    pub fn is_parked_closed(&self) -> bool {
        self.parked.as_ref().is_some_and(Parked::is_closed)
    }

    /// The member with this id in its label, if it is in a drive.
    pub fn loaded(&mut self, id: Uuid) -> Option<&mut Volume> {
        let in_drive = self.take(id)?;
        self.loaded.push(in_drive);
        self.loaded.last_mut().map(|in_drive| &mut in_drive.volume)
    }

    pub fn member_numbers(&self) -> Vec<MemberNumber> {
        self.loaded.iter().map(|in_drive| in_drive.volume.membership().number).collect()
    }

    pub fn has(&self, id: Uuid) -> bool {
        self.loaded.iter().any(|in_drive| in_drive.volume.label().id == id)
    }

    /// The barcode of the member with this id in its label, if it is in a drive.
    pub fn barcode_of(&self, id: Uuid) -> Option<&str> {
        let in_drive = self.loaded.iter().find(|in_drive| in_drive.volume.label().id == id)?;
        Some(&in_drive.barcode)
    }

    /// What is on the cartridge with this barcode, if it is in a drive.
    pub fn contents(&self, barcode: &str) -> Option<Contents> {
        let in_drive = self.loaded.iter().find(|in_drive| in_drive.barcode == barcode)?;
        Some(Contents::Labelled(LabelledCartridge::of(&in_drive.volume)))
    }

    /// Takes a member with its drive, which must go back to [`Drives::add`] or [`Drives::release`].
    pub fn take(&mut self, id: Uuid) -> Option<InDrive> {
        let index = self.loaded.iter().position(|in_drive| in_drive.volume.label().id == id)?;
        Some(self.loaded.remove(index))
    }

    /// As [`Drives::take`], by barcode.
    pub fn take_barcode(&mut self, barcode: &str) -> Option<InDrive> {
        let index = self.loaded.iter().position(|in_drive| in_drive.barcode == barcode)?;
        Some(self.loaded.remove(index))
    }

    pub fn add(&mut self, mut in_drive: InDrive) {
        if self.newest == Some(in_drive.volume.label().id)
            && let Some(parked) = self.parked.take()
        {
            in_drive.volume.unpark(parked);
        }
        self.loaded.push(in_drive);
    }

    /// Loads a cartridge that is in none of these drives. One of them is freed if no other is.
    pub fn load(&mut self, library: &dyn Library, barcode: &str) -> Result<Tape> {
        loop {
            match library.load(barcode) {
                Err(LibraryError::NoFreeDrive) if !self.loaded.is_empty() => {
                    let is_older =
                        |in_drive: &InDrive| Some(in_drive.volume.label().id) != self.newest;
                    let index = self.loaded.iter().position(is_older).unwrap_or(0);
                    // It stays in its drive if this fails, so that the failure is met again.
                    self.loaded[index].volume.flush_if_appending()?;
                    let in_drive = self.loaded.remove(index);
                    self.release(in_drive);
                }
                loaded => return Ok(loaded?),
            }
        }
    }

    /// Frees the drive of a member that has nothing unflushed.
    pub fn release(&mut self, InDrive { barcode, mut volume }: InDrive) {
        debug!(barcode, "freeing a drive");
        self.last_released = Some(barcode);
        self.count(volume.tape());
        if self.newest == Some(volume.label().id) {
            self.parked = Some(volume.park());
        }
    }

    /// Frees every drive but the newest member's. The cartridges stay in them.
    pub fn release_older(&mut self) {
        let is_older = |in_drive: &mut InDrive| Some(in_drive.volume.label().id) != self.newest;
        for in_drive in self.loaded.extract_if(.., is_older).collect::<Vec<_>>() {
            self.release(in_drive);
        }
    }

    /// Frees every drive.
    pub fn release_all(&mut self) -> Result<()> {
        while let Some(in_drive) = self.loaded.last_mut() {
            in_drive.volume.flush_if_appending()?;
            let in_drive = self.loaded.pop().expect("it has just been used");
            self.release(in_drive);
        }
        Ok(())
    }

    /// Keeps the counters and alerts of a drive that is about to be given up.
    pub fn count(&mut self, tape: &mut Tape) {
        // They are only for reports, so a drive that cannot give them is no reason to stop.
        self.past = self.past + tape.statistics().unwrap_or_default();
        add_new(&mut self.past_alerts, tape.alerts_seen());
    }

    /// Takes off the time during which more than one drive was working.
    pub fn note_overlap(&mut self, seconds: f64) {
        self.past.tape_seconds -= seconds;
    }

    pub fn statistics(&mut self) -> Result<Statistics> {
        let mut total = self.past;
        for in_drive in &mut self.loaded {
            total = total + in_drive.volume.tape().statistics()?;
        }
        Ok(total)
    }

    pub fn poll_alerts(&mut self) -> Result<()> {
        for in_drive in &mut self.loaded {
            in_drive.volume.tape().poll_alerts()?;
        }
        Ok(())
    }

    pub fn alerts_seen(&mut self) -> Vec<TapeAlert> {
        let mut alerts = self.past_alerts.clone();
        for in_drive in &mut self.loaded {
            add_new(&mut alerts, in_drive.volume.tape().alerts_seen());
        }
        alerts
    }
}

fn add_new(alerts: &mut Vec<TapeAlert>, more: Vec<TapeAlert>) {
    for alert in more {
        if !alerts.contains(&alert) {
            alerts.push(alert);
        }
    }
}
