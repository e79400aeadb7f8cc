//! The emulated robot: a SCSI medium changer over a library's state.
//!
//! Each command locks and reads the state afresh, so the robots of several processes are one robot.
//! `description` answers the commands that ask what it is, and `elements` those that ask what it
//! holds. `drives` is its link to the drives' automation ports.

mod addresses;
mod description;
mod drives;
mod elements;
mod quirks;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tracing::debug;

use addresses::Addresses;
pub use drives::WiredDrives;
pub use quirks::RobotQuirks;

use super::positions::Place;
use super::state::{LockedState, State};
use super::store::lock_name;
use crate::device::{Completion, Device, Transfer};
use crate::drive::{Command, DriveStatus, Timing};
use crate::mechanics::EXCHANGE_SECONDS;
use crate::scsi::element::{Address, ElementType};
use crate::scsi::{Code, Sense, SenseKey, opcode};

/// An exchange is two moves: one cartridge to its slot, and another to the drive.
pub const MOVE_SECONDS: f64 = EXCHANGE_SECONDS / 2.0;

const NO_SENSE: Sense = Sense::new(SenseKey::NO_SENSE, Code::NONE);
const CONTENTS_CHANGED: Sense = Sense::new(SenseKey::UNIT_ATTENTION, Code::MEDIUM_CHANGED);
const INVALID_FIELD: Sense = Sense::illegal(Code::INVALID_FIELD_IN_COMMAND);
const NO_SUCH_ELEMENT: Sense = Sense::illegal(Code::NO_SUCH_ELEMENT);
const REMOVAL_PREVENTED: Sense = Sense::illegal(Code::REMOVAL_PREVENTED);
const MOVE_FAILED: Sense = Sense::new(SenseKey::HARDWARE_ERROR, Code::MANUAL_INTERVENTION);

/// What [`RobotQuirks::slow_start`] answers the first commands with, last first.
const STARTING: [Code; 2] = [Code::TRAY_OPEN, Code::BECOMING_READY];

/// GOOD, or CHECK CONDITION with its sense.
type Outcome<T = ()> = Result<T, Sense>;

/// The medium changer of an [`EmulatedLibrary`](super::EmulatedLibrary), as one host sees it.
///
/// The robot's address is 1. Those of the mail slots start at 10h, those of the drives at 100h, and
/// those of the slots at 1000h. After a cartridge has entered or left the library, it reports the
/// unit attention 6/28/00.
pub struct Robot {
    state: Arc<State>,
    timing: Timing,
    /// The stamp of the library's contents that this host knows of. None before its first command.
    known_contents: Option<u64>,
    /// The last command's sense, for REQUEST SENSE.
    held_sense: Option<Sense>,
    quirks: RobotQuirks,
    drives: WiredDrives,
    /// The reasons for not being ready that are still to be reported.
    starting: Vec<Code>,
    /// How many possible moves it has been asked for.
    moves: u64,
}

impl Robot {
    pub(super) fn new(
        state: Arc<State>,
        timing: Timing,
        quirks: RobotQuirks,
        drives: WiredDrives,
    ) -> Self {
        let starting = if quirks.slow_start { STARTING.to_vec() } else { Vec::new() };
        Self {
            state,
            timing,
            known_contents: None,
            held_sense: None,
            quirks,
            drives,
            starting,
            moves: 0,
        }
    }

    /// Loads its drives with whatever another process has had moved into them.
    pub(super) fn update_drives(&mut self) -> io::Result<()> {
        self.drives.follow(self.state.store(), &mut self.state.lock()?)
    }

    /// Puts a cartridge that a drive has ejected back in its own slot.
    pub(super) fn put_away_ejected(&mut self, drive: usize) -> io::Result<()> {
        if self.drives.status(drive) != DriveStatus::Ejected || self.drives.unload(drive).is_err() {
            return Ok(());
        }
        let mut state = self.state.lock()?;
        let mut positions = state.positions().clone();
        if let Some(barcode) = state.positions().barcode_at(Place::Drive(drive)) {
            positions.move_to(barcode, Place::Slot(positions.cartridges[barcode].slot));
        }
        state.save(positions)
    }

    fn dispatch(&mut self, command: &mut Command<'_>) -> io::Result<Outcome> {
        let operation = command.byte(0);
        let length = match operation {
            opcode::MOVE_MEDIUM | opcode::READ_ELEMENT_STATUS => 12,
            _ => 6,
        };
        if command.length() < length {
            return Ok(Err(INVALID_FIELD));
        }
        let state = self.state.clone();
        let mut locked = state.lock()?;
        let positions = locked.positions();
        match (operation, self.held_sense) {
            (opcode::INQUIRY, _) => {
                return Ok(description::inquiry(command, positions, self.quirks));
            }
            (opcode::REQUEST_SENSE, Some(held)) => return Ok(request_sense(command, held)),
            _ => {}
        }
        if let Some(code) = self.starting.pop() {
            return Ok(Err(Sense::new(SenseKey::NOT_READY, code)));
        }
        self.drives.follow(state.store(), &mut locked)?;
        let positions = locked.positions();
        let known = self.known_contents.replace(positions.contents_stamp);
        let attention = known.filter(|&known| known != positions.contents_stamp);
        Ok(match (operation, attention.map(|_| CONTENTS_CHANGED)) {
            (opcode::REQUEST_SENSE, sense) => request_sense(command, sense.unwrap_or(NO_SENSE)),
            (_, Some(attention)) => Err(attention),
            // Locking the state has looked at every cartridge, which is all that a scan does.
            (opcode::TEST_UNIT_READY | opcode::INITIALIZE_ELEMENT_STATUS, _) => Ok(()),
            (opcode::MODE_SENSE_6, _) => {
                description::mode_sense(command, positions.size, self.quirks)
            }
            (opcode::READ_ELEMENT_STATUS, _) => self.read_status(command, positions),
            (opcode::MOVE_MEDIUM, _) => {
                let outcome = self.move_medium(command, &mut locked)?;
                drop(locked);
                outcome.inspect(|()| wait(self.timing, MOVE_SECONDS))
            }
            _ => Err(Sense::illegal(Code::INVALID_OPCODE)),
        })
    }

    fn move_medium(
        &mut self,
        command: &Command<'_>,
        state: &mut LockedState,
    ) -> io::Result<Outcome> {
        let (barcode, source, destination) = match self.parse_move(command, state) {
            Ok(parsed) => parsed,
            Err(sense) => return Ok(Err(sense)),
        };
        self.moves += 1;
        let fails = self.quirks.failing_moves && self.moves.is_multiple_of(3);
        if fails && self.moves.is_multiple_of(2) {
            return Ok(Err(MOVE_FAILED));
        }
        if let Place::Drive(drive) = source
            && let Err(sense) = self.free_cartridge(drive)?
        {
            return Ok(Err(sense));
        }
        debug!(barcode, ?source, ?destination, "moving a cartridge");
        let mut positions = state.positions().clone();
        positions.move_to(&barcode, destination);
        state.save(positions)?;
        self.drives.follow(self.state.store(), state)?;
        Ok(if fails { Err(MOVE_FAILED) } else { Ok(()) })
    }

    /// Has a drive let go of its cartridge, unless a host is using it.
    fn free_cartridge(&mut self, drive: usize) -> io::Result<Outcome> {
        match self.drives.status(drive) {
            DriveStatus::Locked => return Ok(Err(REMOVAL_PREVENTED)),
            DriveStatus::Loaded if self.quirks.needs_eject => return Ok(Err(MOVE_FAILED)),
            _ if self.drives.unload(drive).is_err() => return Ok(Err(MOVE_FAILED)),
            _ => {}
        }
        let is_free = self.state.store().try_lock(&lock_name::threaded(drive))?.is_some();
        Ok(if is_free { Ok(()) } else { Err(REMOVAL_PREVENTED) })
    }

    /// The cartridge that a MOVE MEDIUM names, with its source and its destination.
    fn parse_move(
        &self,
        command: &Command<'_>,
        state: &LockedState,
    ) -> Outcome<(String, Place, Place)> {
        const DEFAULT_ROBOT: u16 = 0;
        let positions = state.positions();
        let addresses = Addresses::new(positions.size, self.quirks);
        let inverts = command.bit(10, 0);
        if inverts {
            return Err(INVALID_FIELD);
        }
        let robot = command.number(2..4) as u16;
        if robot != DEFAULT_ROBOT && !addresses.of_type(ElementType::Robot).contains(&robot) {
            return Err(NO_SUCH_ELEMENT);
        }
        let place_at = |at: usize| {
            let place = addresses.place_at(Address(command.number(at..at + 2) as u16));
            place
                .filter(|&place| !self.is_in_absent_magazine(place, positions))
                .ok_or(NO_SUCH_ELEMENT)
        };
        let source = place_at(4)?;
        let destination = place_at(6)?;
        let barcode = positions.barcode_at(source).ok_or(Sense::illegal(Code::SOURCE_EMPTY))?;
        if destination != source && positions.barcode_at(destination).is_some() {
            return Err(Sense::illegal(Code::DESTINATION_FULL));
        }
        Ok((barcode.to_owned(), source, destination))
    }
}

fn request_sense(command: &mut Command<'_>, sense: Sense) -> Outcome {
    command.respond(&sense.to_bytes(), 4..5)
}

/// Takes the time of some mechanical work, if time is real.
pub fn wait(timing: Timing, seconds: f64) {
    if timing == Timing::Real {
        std::thread::sleep(Duration::from_secs_f64(seconds));
    }
}

impl Device for Robot {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        let mut command = Command::new(command, data);
        self.held_sense = self.dispatch(&mut command)?.err();
        let (status, sense) = match self.held_sense {
            None => (Completion::GOOD, Vec::new()),
            Some(sense) => (Completion::CHECK_CONDITION, sense.to_bytes()),
        };
        Ok(Completion { status, sense, received: command.sent() })
    }
}
