//! [`ScsiLibrary`]: a library that is known only through SCSI commands, as a real one is.
//!
//! Other software and people use the same library, so nothing is assumed to stay where it was put.
//! Every plan starts from a fresh inventory, under a lock that keeps this host's other handles from the
//! robot. After a move that fails, the inventory is read again before anything else is sent.
//!
//! | Module | Job |
//! |---|---|
//! | `host` | The host's drives, and which of the changer's each one is |
//! | `map` | One reading of the inventory, and the cartridges' names |
//! | `moving` | Moves, and trying a plan again |
//! | `loading` | Choosing a drive, and emptying, cleaning and filling it |
//! | `mail` | The mail slots |

mod host;
mod loading;
mod mail;
mod map;
mod moving;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::debug;

pub use host::{Host, HostDrive};
pub use map::Location;

use super::claims::Claims;
use super::notes::Notes;
use super::store::lock_name;
use super::{
    EmulatedLibrary, Holding, Library, LibraryError, LibrarySize, LibraryStore, Lock, OwnFiles,
    RobotActivity, TapeOpener,
};
use crate::cartridge::{InMemory, Store};
use crate::client::{Changer, Tape};
use crate::scsi::element::Element;
use crate::sg::{SgDevice, SgHost};
use host::{Pairing, WithoutDrives};
use map::{Homes, Map};

/// An inventory that is only to be listed may be this old, if the changer reports no change.
const MAX_MAP_AGE: Duration = Duration::from_secs(2);

/// The note of a cartridge that turned out, in a drive, to be for cleaning.
const CLEANING_NOTE: &[u8] = b"cleaning";

/// How to set up a handle on a real library.
#[derive(Clone)]
#[non_exhaustive]
pub struct ScsiOptions {
    /// An existing folder, in which each library's [notes](Holding::note) get a folder of their own.
    /// With None, the default, they last only as long as the handle.
    pub notes: Option<PathBuf>,
    /// The nodes of the library's drives, in the changer's order. With none, the default, all the
    /// host's drives are considered.
    pub drives: Vec<PathBuf>,
    /// Opens a drive after each load. The default is [`Tape::open`].
    pub open_tape: TapeOpener,
}

impl Default for ScsiOptions {
    fn default() -> Self {
        Self {
            notes: None,
            drives: Vec::new(),
            open_tape: Arc::new(|device, _| Tape::open(device)),
        }
    }
}

/// A handle on a real library: a medium changer, and those of its drives that this host can reach.
///
/// A cartridge stays in its drive after its [`Tape`] is dropped, until the drive is needed for another.
/// Cleaning cartridges and those in mail slots are not in its [inventory](Library::inventory). A drive
/// that asks for cleaning is given a cleaning cartridge before its next load.
pub struct ScsiLibrary {
    host: Box<dyn Host>,
    open_tape: TapeOpener,
    changer: Mutex<Changer>,
    /// The changer's drives as it identified them, and the host's drive for each.
    drive_elements: Vec<Element>,
    pairings: Vec<Option<Pairing>>,
    claims: Arc<Claims>,
    note_files: Box<dyn Store>,
    known: Mutex<Known>,
    /// The numbers of the drives that have asked for cleaning.
    dirty_drives: Arc<Mutex<BTreeSet<usize>>>,
}

/// What a handle remembers. Its lock is never held during a command.
struct Known {
    map: Arc<Map>,
    read_at: Instant,
    homes: Homes,
    /// The numbers of the drives that have been seen to follow the robot's moves.
    proven_drives: BTreeSet<usize>,
    notes: Notes,
    /// Why each cartridge that failed to load did so, to save trying it again.
    unloadable: BTreeMap<String, String>,
    activity: RobotActivity,
}

impl ScsiLibrary {
    /// Whether `path` is the SCSI generic node of a medium changer. The node is not opened.
    pub fn is_changer(path: &Path) -> bool {
        SgHost::is_changer(path)
    }

    /// Opens the changer whose node is `path`, such as `/dev/sg3`. It opens no drive, and moves nothing.
    pub fn open(path: &Path, options: ScsiOptions) -> Result<Self, LibraryError> {
        let changer = Changer::open(SgDevice::open_shared(path)?)?;
        Self::new(changer, SgHost::new(path, options.drives.clone()), options)
    }

    /// As [`ScsiLibrary::open`], for a changer and drives that are reached in any other way.
    pub fn new(
        mut changer: Changer,
        host: impl Host + 'static,
        options: ScsiOptions,
    ) -> Result<Self, LibraryError> {
        let name = changer.serial_number().map(hex::encode);
        let note_files: Box<dyn Store> = match options.notes.zip(name) {
            Some((parent, name)) => Box::new(OwnFiles::new(parent.join(name), parent)),
            None => Box::<InMemory>::default(),
        };
        // During another process's move, its cartridge would be nowhere.
        let _robot = host.lock(lock_name::ROBOT)?;
        let drive_elements = changer.identify_drives()?;
        let pairings = host::pair(&drive_elements, &host.drives()?);
        debug!(?pairings, "matched the changer's drives with this host's");
        let known = Known {
            map: Arc::new(Map::read(&mut changer, &Homes::new())?),
            read_at: Instant::now(),
            homes: Homes::new(),
            proven_drives: BTreeSet::new(),
            notes: Notes::default(),
            unloadable: BTreeMap::new(),
            activity: RobotActivity::default(),
        };
        let library = Self {
            host: Box::new(host),
            open_tape: options.open_tape,
            changer: Mutex::new(changer),
            drive_elements,
            pairings,
            claims: Arc::default(),
            note_files,
            known: Mutex::new(known),
            dirty_drives: Arc::default(),
        };
        library.forget_departed()?;
        Ok(library)
    }

    /// Has the changer look at every slot again, which takes minutes.
    pub fn rescan(&self) -> Result<(), LibraryError> {
        let _robot = self.host.lock(lock_name::ROBOT)?;
        self.changer.lock().rescan()?;
        self.read_map().map(drop)
    }

    /// Where each cartridge is, by name, with whether it is a cleaning cartridge. This includes those
    /// that the inventory leaves out.
    pub fn locations(&self) -> Result<BTreeMap<String, (Location, bool)>, LibraryError> {
        let map = self.recent_map()?;
        let describe = |item: &map::Item| (item.name.clone(), (item.location, item.is_cleaning));
        Ok(map.items.iter().map(describe).collect())
    }

    /// Asks the changer where everything is.
    fn read_map(&self) -> Result<Arc<Map>, LibraryError> {
        let homes = self.known.lock().homes.clone();
        let map = Arc::new(Map::read(&mut self.changer.lock(), &homes)?);
        let mut known = self.known.lock();
        known.unloadable.retain(|name, _| map.named(name).is_some());
        known.map = map;
        known.read_at = Instant::now();
        drop(known);
        self.forget_departed()
    }

    /// As [`ScsiLibrary::read_map`], but makes do with the last if asking would mean a wait.
    fn recent_map(&self) -> Result<Arc<Map>, LibraryError> {
        if let Some(_robot) = self.host.try_lock(lock_name::ROBOT)? {
            let is_old = self.known.lock().read_at.elapsed() > MAX_MAP_AGE;
            let has_changed = self.changer.lock().has_changed();
            if has_changed.is_ok_and(|has_changed| has_changed || is_old) {
                return self.read_map();
            }
        }
        Ok(self.known.lock().map.clone())
    }

    /// Drops the notes of the cartridges that have left, applies the others to the map, and returns it.
    fn forget_departed(&self) -> Result<Arc<Map>, LibraryError> {
        self.with_notes(|Known { map, notes, .. }, files| {
            let staying =
                map.items.iter().filter(|item| !matches!(item.location, Location::MailSlot(_)));
            let staying: BTreeSet<_> = staying.map(|item| item.name.as_str()).collect();
            notes.retain(files, |name| staying.contains(name))?;
            let notes = notes.read(files);
            for item in &mut Arc::make_mut(map).items {
                item.is_cleaning |= notes.get(&item.name).is_some_and(|note| note == CLEANING_NOTE);
            }
            Ok(map.clone())
        })
    }

    fn with_notes<T>(
        &self,
        work: impl FnOnce(&mut Known, &dyn Store) -> std::io::Result<T>,
    ) -> Result<T, LibraryError> {
        let mut known = self.known.lock();
        let _files = self.host.lock(lock_name::STATE)?;
        Ok(work(&mut known, &*self.note_files)?)
    }
}

impl Library for ScsiLibrary {
    fn drives(&self) -> usize {
        self.pairings.iter().flatten().count()
    }

    fn size(&self) -> Result<LibrarySize, LibraryError> {
        Ok(self.recent_map()?.size())
    }

    fn inventory(&self) -> Result<Vec<Holding>, LibraryError> {
        let map = self.recent_map()?;
        let mut holdings: Vec<_> = self.with_notes(|known, files| {
            let notes = known.notes.read(files);
            let holding =
                |item: &map::Item| Holding::new(item.name.clone(), notes.get(&item.name).cloned());
            Ok(map.items.iter().filter(|item| item.is_usable()).map(holding).collect())
        })?;
        holdings.sort_by(|one, other| one.barcode.cmp(&other.barcode));
        Ok(holdings)
    }

    fn load(&self, barcode: &str) -> Result<Tape, LibraryError> {
        self.load_and_open(barcode)
    }

    fn set_note(&self, barcode: &str, note: &[u8]) -> Result<(), LibraryError> {
        if self.known.lock().map.named(barcode).is_none() {
            return Err(LibraryError::Absent(barcode.to_owned()));
        }
        self.with_notes(|known, files| known.notes.set(files, barcode, note))
    }

    fn try_lock(&self, name: &str) -> Result<Option<Lock>, LibraryError> {
        Ok(self.host.try_lock(&lock_name::of_host(name))?)
    }

    fn activity(&self) -> RobotActivity {
        self.known.lock().activity
    }
}

impl<S: LibraryStore> EmulatedLibrary<S> {
    /// Its robot as a real one, for moves by hand and through the mail slots. It has no drive to open.
    pub fn as_scsi_library(&self) -> Result<ScsiLibrary, LibraryError> {
        let host = WithoutDrives(self.store.clone());
        ScsiLibrary::new(Changer::open(self.robot())?, host, ScsiOptions::default())
    }
}
