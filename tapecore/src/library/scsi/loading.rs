//! Loading a cartridge.
//!
//! 1. A drive is claimed and opened. The best is the one that has the cartridge, then an empty one, and
//!    then the one that this handle is keeping.
//! 2. Whatever else is in it is ejected and put away, and it is cleaned if it has asked for that.
//! 3. The cartridge is moved in, and the drive must then say that it has one.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use tracing::{debug, info, warn};

use super::host::explain_unpaired;
use super::map::{Location, Map};
use super::{CLEANING_NOTE, ScsiLibrary};
use crate::client::between_cartridges::{Presence, presence};
use crate::client::{Tape, TapeError};
use crate::device::{Completion, Device, Transfer};
use crate::library::claims::Claim;
use crate::library::{Library, LibraryError, opening};
use crate::scsi::Code;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long a drive may take to notice a cartridge that the robot has put in.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(120);
/// A drive ejects a cleaning cartridge when it is done. One that has not by then is made to.
const CLEANING_TIMEOUT: Duration = Duration::from_secs(10 * 60);

/// A drive that this handle has claimed and opened. Dropping it frees the drive.
struct ClaimedDrive {
    device: Box<dyn Device>,
    claim: Claim,
}

impl Device for ClaimedDrive {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        self.device.execute(command, data)
    }

    fn max_transfer_bytes(&self) -> usize {
        self.device.max_transfer_bytes()
    }
}

impl ScsiLibrary {
    pub(super) fn load_and_open(&self, name: &str) -> Result<Tape, LibraryError> {
        if let Some(cause) = self.known.lock().unloadable.get(name).cloned() {
            return Err(LibraryError::Unloadable { barcode: name.to_owned(), cause });
        }
        let drive = self.with_robot(|map| self.bring(map, name))?;
        let number = drive.claim.drive;
        let mut tape = match (self.open_tape)(Box::new(drive), self.node_of(number)) {
            Err(error) if error.has_code(Code::CLEANING_CARTRIDGE) => {
                info!(cartridge = name, "it is a cleaning cartridge");
                self.set_note(name, CLEANING_NOTE)?;
                self.forget_departed()?;
                return Err(LibraryError::Absent(name.to_owned()));
            }
            opened => opened.map_err(|error| self.explain_unopened(name, error))?,
        };
        let dirty_drives = self.dirty_drives.clone();
        tape.on_alert(move |alert| {
            if alert.asks_for_cleaning() {
                dirty_drives.lock().insert(number);
            }
        });
        Ok(tape)
    }

    fn explain_unopened(&self, name: &str, error: TapeError) -> LibraryError {
        let error = opening::explain(name, error);
        if let LibraryError::Unloadable { cause, .. } = &error {
            self.known.lock().unloadable.insert(name.to_owned(), cause.clone());
        }
        error
    }

    /// Puts a cartridge in the first drive for another program, after putting away what is there.
    pub fn load_first_drive(&self, name: &str) -> Result<(), LibraryError> {
        const FIRST: Location = Location::Drive(0);
        self.with_robot(|mut map| {
            let item = map.named(name).ok_or_else(|| LibraryError::Absent(name.to_owned()))?;
            if item.location == FIRST {
                return Ok(());
            }
            if let Some(other) = map.at(FIRST).cloned() {
                map = self.take_out_of_drive(map, &other.name)?.0;
            }
            let (map, item) = self.take_out_of_drive(map, name)?;
            self.make_move(&map, &item, FIRST).map(drop)
        })
    }

    fn bring(&self, map: Arc<Map>, name: &str) -> Result<ClaimedDrive, LibraryError> {
        let item = map.named(name).filter(|item| item.is_usable());
        let location = item.ok_or_else(|| LibraryError::Absent(name.to_owned()))?.location;
        let mut drive = self.claim_drive(&map, location)?;
        let number = drive.claim.drive;
        let is_certain = self.pairings[number].as_ref().is_some_and(|pairing| pairing.is_certain)
            || self.known.lock().proven_drives.contains(&number);
        let is_in_place = location == Location::Drive(number);
        if is_in_place && is_certain && presence(&mut drive)? != Presence::Empty {
            return Ok(drive);
        }
        info!(cartridge = name, drive = self.node_of(number), "loading a cartridge");
        // The cartridge is followed by its slot from here on, since its name may change with that.
        let (map, slot) = if is_in_place {
            let slot = map.slot_for(number);
            (self.put_away(map, number, Some(&mut drive))?, slot)
        } else {
            let (map, item) = self.take_out_of_drive(map, name)?;
            (self.put_away(map, number, Some(&mut drive))?, Some(item.location))
        };
        if !is_certain && presence(&mut drive)? != Presence::Empty {
            return Err(self.mismatched(number));
        }
        let map = self.clean_if_dirty(map, &mut drive)?;
        let item = slot.and_then(|slot| map.at(slot));
        let item = item.ok_or_else(|| LibraryError::Absent(name.to_owned()))?;
        self.make_move(&map, item, Location::Drive(number))?;
        self.known.lock().activity.loads += 1;
        if !wait_until(&mut drive, ARRIVAL_TIMEOUT, |found| found != Presence::Empty)? {
            return Err(self.mismatched(number));
        }
        self.known.lock().proven_drives.insert(number);
        Ok(drive)
    }

    /// Claims and opens the best free drive for the cartridge at `location`.
    fn claim_drive(&self, map: &Map, location: Location) -> Result<ClaimedDrive, LibraryError> {
        let is_usable = |&number: &usize| {
            self.is_paired(number) && map.address_of(Location::Drive(number)).is_some()
        };
        let mut order: Vec<_> = (0..self.pairings.len()).filter(is_usable).collect();
        if order.is_empty() {
            return Err(explain_unpaired(&self.drive_elements, &self.host.drives()?));
        }
        let kept = self.claims.idle_drive();
        order.sort_by_key(|&number| {
            let drive = Location::Drive(number);
            (drive != location, map.at(drive).is_some(), kept != Some(number))
        });
        for number in order {
            if let Some(device) = self.open_drive(number)?
                && let Some(claim) = self.claims.take(|name| self.host.try_lock(name), [number])?
            {
                return Ok(ClaimedDrive { device, claim });
            }
        }
        Err(LibraryError::NoFreeDrive)
    }

    pub(super) fn is_paired(&self, number: usize) -> bool {
        self.pairings.get(number).is_some_and(Option::is_some)
    }

    fn node_of(&self, number: usize) -> &str {
        self.pairings[number].as_ref().map_or("", |pairing| &pairing.name)
    }

    /// None if the host cannot reach the drive, or another program or host is using it.
    pub(super) fn open_drive(
        &self,
        number: usize,
    ) -> Result<Option<Box<dyn Device>>, LibraryError> {
        if !self.is_paired(number) {
            return Ok(None);
        }
        let node = self.node_of(number);
        let mut device = match self.host.open_drive(node) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => return Ok(None),
            opened => {
                opened.map_err(|error| io::Error::new(error.kind(), format!("{node}: {error}")))?
            }
        };
        match presence(&mut *device) {
            Err(error) if error.is_conflict() => {
                debug!(drive = node, "another host has reserved the drive");
                Ok(None)
            }
            found => Ok(found.map(|_| Some(device))?),
        }
    }

    fn mismatched(&self, number: usize) -> LibraryError {
        LibraryError::NoDriveFound(format!(
            "{} does not follow the robot's moves, so it is not the library's drive {number}",
            self.node_of(number)
        ))
    }

    /// Gives an empty drive a cleaning cartridge if it has asked for one, and puts that away again.
    fn clean_if_dirty(
        &self,
        map: Arc<Map>,
        drive: &mut ClaimedDrive,
    ) -> Result<Arc<Map>, LibraryError> {
        let number = drive.claim.drive;
        let node = self.node_of(number);
        if !self.dirty_drives.lock().contains(&number) {
            return Ok(map);
        }
        let mut in_slots =
            map.items.iter().filter(|item| matches!(item.location, Location::Slot(_)));
        let Some(cleaner) = in_slots.find(|item| item.is_cleaning) else {
            warn!(
                drive = node,
                "the drive asks for cleaning, and the library has no cleaning cartridge"
            );
            self.dirty_drives.lock().remove(&number);
            return Ok(map);
        };
        info!(drive = node, cartridge = cleaner.name, "cleaning the drive");
        let map = self.make_move(&map, cleaner, Location::Drive(number))?;
        self.dirty_drives.lock().remove(&number);
        // A cleaning cartridge that is used up is ejected at once, and may never be seen.
        if wait_until(drive, ARRIVAL_TIMEOUT, |found| found != Presence::Empty)? {
            wait_until(drive, CLEANING_TIMEOUT, |found| {
                [Presence::Empty, Presence::Unloaded].contains(&found)
            })?;
        }
        self.put_away(map, number, Some(drive))
    }
}

/// Polls a drive until what it says of its cartridge `is_awaited`. False if the time runs out.
fn wait_until(
    drive: &mut dyn Device,
    timeout: Duration,
    is_awaited: impl Fn(Presence) -> bool,
) -> Result<bool, TapeError> {
    let deadline = Instant::now() + timeout;
    while !is_awaited(presence(drive)?) {
        if Instant::now() > deadline {
            return Ok(false);
        }
        sleep(POLL_INTERVAL);
    }
    Ok(true)
}
