//! Having the robot move a cartridge, and making a plan again when a move has failed.

use std::sync::Arc;
use std::time::Instant;

use tracing::{debug, info};

use super::ScsiLibrary;
use super::map::{Item, Location, Map, name_of_place};
use crate::client::between_cartridges::{self, Presence};
use crate::device::Device;
use crate::library::store::lock_name;
use crate::library::{Holding, LibraryError};
use crate::scsi::{Code, SenseKey};

/// How often a plan is made before its failure is passed on.
const MAX_PLANS: usize = 4;

impl ScsiLibrary {
    /// Runs `plan` with the robot to itself, on a fresh inventory, and again if one of its moves fails.
    pub(super) fn with_robot<T>(
        &self,
        mut plan: impl FnMut(Arc<Map>) -> Result<T, LibraryError>,
    ) -> Result<T, LibraryError> {
        let _robot = self.host.lock(lock_name::ROBOT)?;
        let mut map = self.read_map()?;
        for plans in 1.. {
            match plan(map) {
                Err(LibraryError::MoveFailed(error)) if plans < MAX_PLANS => {
                    info!(%error, "planning again after a move that failed");
                    // If it keeps finding a place otherwise than it reports it, its memory is wrong.
                    let codes = [Code::SOURCE_EMPTY, Code::DESTINATION_FULL];
                    if plans > 1 && codes.into_iter().any(|code| error.has_code(code)) {
                        self.changer.lock().rescan()?;
                        self.read_map()?;
                    }
                    map = self.known.lock().map.clone();
                }
                done => return done,
            }
        }
        unreachable!("the last plan returns")
    }

    /// Moves a cartridge of `map`, and returns the inventory after that.
    pub(super) fn make_move(
        &self,
        map: &Map,
        item: &Item,
        to: Location,
    ) -> Result<Arc<Map>, LibraryError> {
        debug!(cartridge = item.name, from = %item.location, %to, "moving a cartridge");
        let (Some(source), Some(destination)) = (map.address_of(item.location), map.address_of(to))
        else {
            return Err(LibraryError::Impossible(format!("the library has no {to}")));
        };
        let note =
            self.with_notes(|known, files| Ok(known.notes.read(files).get(&item.name).cloned()))?;
        if let Location::Drive(drive) = to {
            self.known.lock().homes.insert(drive, item.location);
        }
        let started = Instant::now();
        let moved = self.changer.lock().move_medium(source, destination);
        self.known.lock().activity.seconds += started.elapsed().as_secs_f64();
        // A move that reports failure may have been made, or half made.
        let after = self.read_map();
        let after = match (moved, after) {
            (Err(error), Ok(_)) if error.has_code(Code::REMOVAL_PREVENTED) => {
                return Err(LibraryError::InUse(item.name.clone()));
            }
            (Err(error), Ok(_)) => return Err(LibraryError::MoveFailed(error)),
            (Err(error), Err(_)) if !error.has_key(SenseKey::UNIT_ATTENTION) => {
                return Err(error.into());
            }
            (_, after) => after?,
        };
        // A cartridge that is called after its slot takes its note to another.
        if let (Some(note), Location::Slot(_)) = (note, to)
            && Holding::is_name_of_place(&item.name)
            && item.name != name_of_place(to)
        {
            self.with_notes(|known, files| known.notes.set(files, &name_of_place(to), &note))?;
        }
        Ok(after)
    }

    /// Takes whatever is in a drive back to a slot. `device` is that drive, if the host can reach it.
    /// It is made to eject first, which some changers need.
    pub(super) fn put_away(
        &self,
        map: Arc<Map>,
        drive: usize,
        device: Option<&mut dyn Device>,
    ) -> Result<Arc<Map>, LibraryError> {
        let Some(item) = map.at(Location::Drive(drive)) else { return Ok(map) };
        let slot = map.slot_for(drive).ok_or(LibraryError::NoFreeSlot(map.size().slots))?;
        if let Some(device) = device
            && between_cartridges::presence(device)? != Presence::Empty
        {
            if !item.is_cleaning && between_cartridges::asks_for_cleaning(device) {
                self.dirty_drives.lock().insert(drive);
            }
            let started = Instant::now();
            between_cartridges::eject(device)?;
            self.known.lock().activity.seconds += started.elapsed().as_secs_f64();
        }
        self.make_move(&map, item, slot)
    }

    /// Takes the cartridge called `name` to a slot if it is in a drive, and returns it there. Fails if
    /// a program has that drive open.
    pub(super) fn take_out_of_drive(
        &self,
        map: Arc<Map>,
        name: &str,
    ) -> Result<(Arc<Map>, Item), LibraryError> {
        let absent = || LibraryError::Absent(name.to_owned());
        let item = map.named(name).ok_or_else(absent)?.clone();
        let Location::Drive(drive) = item.location else { return Ok((map, item)) };
        let mut device = match self.open_drive(drive)? {
            None if self.is_paired(drive) => return Err(LibraryError::InUse(name.to_owned())),
            device => device,
        };
        let slot = map.slot_for(drive);
        let map = self.put_away(map, drive, device.as_deref_mut().map(|device| device as _))?;
        let item = slot.and_then(|slot| map.at(slot)).ok_or_else(absent)?.clone();
        Ok((map, item))
    }
}
