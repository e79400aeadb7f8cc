//! [`EmulatedLibrary`], and how it loads a cartridge.
//!
//! 1. It claims a drive. The best is the one that already has the cartridge, then an empty one, and
//!    then the one that this handle is keeping.
//! 2. It opens the cartridge, whose lock keeps anyone else from loading or removing it.
//! 3. It waits for the drive to unload whatever was left in it.
//! 4. With the robot to itself, it has that cartridge put away and the wanted one fetched. It may be
//!    fetched from a drive that another handle keeps but is not using.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::{debug, info};

use super::claims::{Claim, Claims};
use super::robot::{self, MOVE_SECONDS, WiredDrives};
use super::state::State;
use super::store::lock_name;
use super::{
    Holding, Library, LibraryError, LibraryFolder, LibrarySize, LibraryStore, Lock, Robot,
    RobotActivity, RobotQuirks, barcode, opening,
};
use crate::cartridge::{BackingDisk, Cartridge, CartridgeError};
use crate::client::{Changer, Tape, TapeError};
use crate::device::{Completion, Device, Transfer};
use crate::drive::{DriveBay, DriveOptions, Model, Timing};
use crate::media::Media;
use crate::scsi::Code;
use crate::scsi::element::{Address, Element, ElementType};

/// How often the moves of a load are planned, if the library's contents keep changing under them.
const MAX_PLANS: usize = 16;

type ChooseDrive = dyn Fn(&'static Media) -> Result<DriveOptions, String> + Send + Sync;

/// How to set up a handle on an emulated library.
#[derive(Clone)]
#[non_exhaustive]
pub struct LibraryOptions {
    /// Whether moves and unloads take real time. They do not by default.
    pub timing: Timing,
    /// Sets up the drive for each cartridge that is loaded, but for its serial number. An error
    /// fails the load with [`LibraryError::Impossible`]. By default a cartridge gets its own model.
    pub drive: Arc<ChooseDrive>,
    /// The robot's quirks, for a host that drives it by SCSI commands. The handle's own
    /// [`Library::load`] does not cope with them.
    pub quirks: RobotQuirks,
}

impl Default for LibraryOptions {
    fn default() -> Self {
        Self {
            timing: Timing::Virtual,
            drive: Arc::new(|_| Ok(DriveOptions::default())),
            quirks: RobotQuirks::default(),
        }
    }
}

/// A handle on an emulated library: cartridges, emulated drives and an emulated robot.
///
/// A cartridge stays in its drive after its [`Tape`] is dropped, until the drive is needed for
/// another. Loading it again makes no move, and is not counted in [`RobotActivity::loads`].
pub struct EmulatedLibrary<S = LibraryFolder> {
    pub(super) store: Arc<S>,
    pub(super) state: Arc<State>,
    options: LibraryOptions,
    drives: usize,
    claims: Arc<Claims>,
    /// Keeps this handle's threads to one load's moves at a time, even where the store cannot lock.
    robot_turn: Mutex<()>,
    unload_times: Arc<UnloadTimes>,
    activity: Mutex<RobotActivity>,
}

/// By barcode, the seconds that it takes to rewind and unload each cartridge that this handle has
/// left in a drive.
type UnloadTimes = Mutex<BTreeMap<String, f64>>;

impl<S: LibraryStore> EmulatedLibrary<S> {
    /// Opens the library in `store`, and rebuilds its state if that is lost. It claims no drive.
    pub fn new(store: S, options: LibraryOptions) -> Result<Self, LibraryError> {
        let store = Arc::new(store);
        let state = Arc::new(State::new(store.clone()));
        let drives = state.lock()?.positions().size.drives;
        Ok(Self {
            store,
            state,
            options,
            drives,
            claims: Arc::default(),
            robot_turn: Mutex::default(),
            unload_times: Arc::default(),
            activity: Mutex::default(),
        })
    }

    /// Its medium changer, for SCSI commands or a [`Changer`].
    pub fn robot(&self) -> Robot {
        self.robot_with(WiredDrives::default())
    }

    pub(super) fn robot_with(&self, drives: WiredDrives) -> Robot {
        Robot::new(self.state.clone(), self.options.timing, self.options.quirks, drives)
    }

    /// The drive at `index`, empty, and of the model for `media` unless the options choose one.
    pub(super) fn make_drive(
        &self,
        index: usize,
        media: &'static Media,
    ) -> Result<DriveBay, LibraryError> {
        let mut options = (self.options.drive)(media).map_err(LibraryError::Impossible)?;
        options.serial = Some(self.state.lock()?.positions().drive_serial(index));
        Ok(DriveBay::new(options.model.unwrap_or(Model::for_media(media)), options))
    }

    /// Claims the first of the drives in `order` that is free.
    pub(super) fn claim(
        &self,
        order: impl IntoIterator<Item = usize>,
    ) -> Result<Claim, LibraryError> {
        self.claims.take(|name| self.store.try_lock(name), order)?.ok_or(LibraryError::NoFreeDrive)
    }

    fn claim_drive(&self, drives: &[Element], barcode: &str) -> Result<Claim, LibraryError> {
        let kept = self.claims.idle_drive();
        let mut order: Vec<_> = (0..drives.len()).collect();
        order.sort_by_key(|&index| {
            (!holds(&drives[index], barcode), drives[index].is_full, kept != Some(index))
        });
        self.claim(order)
    }

    fn open_cartridge(&self, barcode: &str) -> Result<Cartridge, LibraryError> {
        match self.store.cartridge(barcode).and_then(|files| files.map(Cartridge::open).transpose())
        {
            Ok(Some(cartridge)) => Ok(cartridge),
            Ok(None) => Err(LibraryError::Absent(barcode.to_owned())),
            Err(CartridgeError::InUse) => Err(LibraryError::InUse(barcode.to_owned())),
            Err(error) => Err(unloadable(barcode, error)),
        }
    }

    /// Counts the time that a drive takes to give up a cartridge. One that another handle left
    /// there is taken to be rewound.
    fn unload(&self, barcode: &str) {
        let known = self.unload_times.lock().remove(barcode);
        let seconds = known.or_else(|| Some(barcode::media_of(barcode)?.unload_seconds));
        let seconds = seconds.unwrap_or(0.0);
        self.activity.lock().seconds += seconds;
        robot::wait(self.options.timing, seconds);
    }

    /// Brings a cartridge to a claimed drive, and returns the lock that keeps it there.
    fn bring(
        &self,
        changer: &mut Changer,
        barcode: &str,
        drive: usize,
    ) -> Result<Lock, LibraryError> {
        let _turn = self.robot_turn.lock();
        let _robot = self.store.lock(lock_name::ROBOT)?;
        let mut plans = 1;
        while let Err(error) = self.make_moves(changer, barcode, drive) {
            if plans == MAX_PLANS || !is_outdated_plan(&error) {
                return Err(error);
            }
            debug!(%error, "reading the library's inventory again");
            plans += 1;
        }
        Ok(self.store.lock(&lock_name::threaded(drive))?)
    }

    fn make_moves(
        &self,
        changer: &mut Changer,
        barcode: &str,
        drive: usize,
    ) -> Result<(), LibraryError> {
        let drives = changer.elements(ElementType::Drive)?;
        let target = drives.get(drive).ok_or(LibraryError::NoFreeDrive)?;
        if holds(target, barcode) {
            return Ok(());
        }
        let slots = changer.elements(ElementType::Slot)?;
        let source = drives.iter().chain(&slots).find(|element| holds(element, barcode));
        let source = source.ok_or_else(|| LibraryError::Absent(barcode.to_owned()))?;
        if let Some(own_slot) = target.source {
            self.make_move(changer, target.address, own_slot)?;
        }
        self.make_move(changer, source.address, target.address)?;
        self.activity.lock().loads += 1;
        Ok(())
    }

    fn make_move(
        &self,
        changer: &mut Changer,
        from: Address,
        to: Address,
    ) -> Result<(), TapeError> {
        changer.move_medium(from, to)?;
        self.activity.lock().seconds += MOVE_SECONDS;
        Ok(())
    }

    pub(super) fn require_present(&self, barcode: &str) -> Result<(), LibraryError> {
        let is_present = self.state.lock()?.positions().is_usable(barcode);
        if is_present { Ok(()) } else { Err(LibraryError::Absent(barcode.to_owned())) }
    }
}

impl<S: LibraryStore> Library for EmulatedLibrary<S> {
    fn drives(&self) -> usize {
        self.drives
    }

    fn size(&self) -> Result<LibrarySize, LibraryError> {
        Ok(self.state.lock()?.positions().size)
    }

    fn inventory(&self) -> Result<Vec<Holding>, LibraryError> {
        Ok(self.state.lock()?.holdings())
    }

    fn load(&self, barcode: &str) -> Result<Tape, LibraryError> {
        self.require_present(barcode)?;
        let mut changer = Changer::open(self.robot())?;
        let drives = changer.elements(ElementType::Drive)?;
        let claim = self.claim_drive(&drives, barcode)?;
        let cartridge = self.open_cartridge(barcode)?;
        let mut bay = self.make_drive(claim.drive, cartridge.specification().media)?;

        info!(barcode, drive = claim.drive, "loading a cartridge");
        if let Some(left) = drives[claim.drive].barcode.as_deref().filter(|left| *left != barcode) {
            self.unload(left);
        }
        let threaded = self.bring(&mut changer, barcode, claim.drive)?;
        bay.insert(cartridge);
        let drive = LoadedDrive {
            bay,
            barcode: barcode.to_owned(),
            threaded: Some(threaded),
            unload_times: self.unload_times.clone(),
            _claim: claim,
        };
        Tape::open(drive).map_err(|error| opening::explain(barcode, error))
    }

    fn set_note(&self, barcode: &str, note: &[u8]) -> Result<(), LibraryError> {
        let mut state = self.state.lock()?;
        if !state.positions().cartridges.contains_key(barcode) {
            return Err(LibraryError::Absent(barcode.to_owned()));
        }
        Ok(state.set_note(barcode, note)?)
    }

    fn try_lock(&self, name: &str) -> Result<Option<Lock>, LibraryError> {
        Ok(self.store.try_lock(&lock_name::of_host(name))?)
    }

    fn activity(&self) -> RobotActivity {
        *self.activity.lock()
    }
}

fn holds(element: &Element, barcode: &str) -> bool {
    element.barcode.as_deref() == Some(barcode)
}

fn unloadable(barcode: &str, cause: impl ToString) -> LibraryError {
    LibraryError::Unloadable { barcode: barcode.to_owned(), cause: cause.to_string() }
}

/// Whether a move was refused because the library has changed since its inventory was read.
fn is_outdated_plan(error: &LibraryError) -> bool {
    let LibraryError::Device(error) = error else { return false };
    let codes = [Code::MEDIUM_CHANGED, Code::SOURCE_EMPTY, Code::DESTINATION_FULL];
    error.sense().is_some_and(|sense| codes.contains(&sense.code))
}

/// The device under a [`Tape`] from a library. Dropping it closes the cartridge and frees the drive.
struct LoadedDrive {
    bay: DriveBay,
    barcode: String,
    /// None only while being dropped.
    threaded: Option<Lock>,
    unload_times: Arc<UnloadTimes>,
    _claim: Claim,
}

impl Device for LoadedDrive {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        self.bay.execute(command, data)
    }

    fn backing_disk(&self) -> Option<BackingDisk> {
        self.bay.backing_disk()
    }
}

impl Drop for LoadedDrive {
    fn drop(&mut self) {
        // Whoever can open the cartridge next must also be able to move it.
        self.threaded = None;
        let seconds = self.bay.remove();
        self.unload_times.lock().insert(std::mem::take(&mut self.barcode), seconds);
    }
}
