//! A [`LibraryStore`] that is a folder on disk.
//!
//! ```text
//! cartridges/BARCODE/   an ordinary cartridge, which stays here whatever the robot does
//! state/                the robot's positions and the notes, which are only a cache
//! locks/                empty files for flock
//! ```
//!
//! Only `cartridges` matters, and the other two are made again if they are deleted. The numbers of
//! slots and drives are also an extended attribute of `cartridges`, so that they outlast the state.

mod creation;
mod locks;
mod mail;
mod moving;
mod own_files;

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{
    EmulatedLibrary, LibraryError, LibraryOptions, LibrarySize, LibraryStore, Lock, barcode,
};
use crate::cartridge::{CartridgeError, Folder, Store, sticker};
use locks::Locks;
pub use own_files::OwnFiles;

const CARTRIDGES: &str = "cartridges";
const STATE: &str = "state";
const LOCKS: &str = "locks";
/// Its value is the numbers of slots, drives and mail slots, in decimal with spaces between.
const SIZE_ATTRIBUTE: &str = "user.tapefs.slots-and-drives";

/// A cartridge's lock can outlast its drive for a moment, while another thread measures the disk
/// under it or starts a child process. So it is tried several times.
const LOCK_ATTEMPTS: u32 = 20;
const LOCK_INTERVAL: Duration = Duration::from_millis(5);

/// The folder of an emulated library.
pub struct LibraryFolder {
    cartridges: PathBuf,
    state: OwnFiles,
    locks: Locks,
    /// The size of a library that is being made.
    new_size: Option<LibrarySize>,
}

impl LibraryFolder {
    /// Whether `path` is a library, with or without its state.
    pub fn is_library(path: &Path) -> bool {
        let Ok(entries) = fs::read_dir(path.join(CARTRIDGES)) else { return false };
        let mut names = entries.flatten().map(|entry| entry.file_name()).peekable();
        // Somebody's own folder of cartridges may have the same name.
        [STATE, LOCKS].iter().all(|name| path.join(name).is_dir())
            || names.peek().is_none()
            || names.any(|name| name.to_str().is_some_and(barcode::is_standard))
    }

    fn at(path: &Path, cartridges: &str) -> Self {
        let cartridges = path.join(cartridges);
        Self {
            state: OwnFiles::new(path.join(STATE), cartridges.clone()),
            locks: Locks::new(OwnFiles::new(path.join(LOCKS), cartridges.clone())),
            cartridges,
            new_size: None,
        }
    }

    /// The name of each cartridge's folder, by barcode. The two are the same, unless someone has put
    /// in a folder with a sticker under a name that is no barcode.
    fn names(&self) -> io::Result<BTreeMap<String, String>> {
        let mut names = BTreeMap::new();
        let mut unusual = Vec::new();
        for entry in fs::read_dir(&self.cartridges)? {
            let entry = entry?;
            let is_folder =
                entry.file_type().is_ok_and(|kind| kind.is_dir()) || entry.path().is_dir();
            match entry.file_name().into_string() {
                Ok(name) if !is_folder || name.starts_with('.') => {}
                Ok(name) if barcode::is_standard(&name) => _ = names.insert(name.clone(), name),
                Ok(name) => unusual.push(name),
                Err(_) => {}
            }
        }
        unusual.sort();
        for name in unusual {
            let choices = self.sticker_of(&name).into_iter().chain([name.clone()]);
            let mut usable = choices.filter(|choice| sticker::is_barcode(choice));
            if let Some(barcode) = usable.find(|choice| !names.contains_key(choice)) {
                names.insert(barcode, name);
            }
        }
        Ok(names)
    }

    /// Reads a sticker without locking its cartridge.
    fn sticker_of(&self, name: &str) -> Option<String> {
        const MAX_BYTES: u64 = 256;
        let file = own_files::open_to_read(&self.cartridges.join(name).join(sticker::FILE)).ok()?;
        let mut bytes = Vec::new();
        file.take(MAX_BYTES).read_to_end(&mut bytes).ok()?;
        sticker::parse(&bytes)
    }

    fn path_of(&self, barcode: &str) -> io::Result<Option<PathBuf>> {
        Ok(self.names()?.get(barcode).map(|name| self.cartridges.join(name)))
    }
}

impl LibraryStore for LibraryFolder {
    fn barcodes(&self) -> io::Result<Vec<String>> {
        Ok(self.names()?.into_keys().collect())
    }

    fn cartridge(&self, barcode: &str) -> Result<Option<Arc<dyn Store>>, CartridgeError> {
        for _ in 0..LOCK_ATTEMPTS {
            let Some(path) = self.path_of(barcode)? else { return Ok(None) };
            match Folder::open(&path) {
                Err(CartridgeError::InUse) => std::thread::sleep(LOCK_INTERVAL),
                Err(CartridgeError::Io(error)) if error.kind() == ErrorKind::NotFound => {
                    return Ok(None);
                }
                folder => return Ok(Some(Arc::new(folder?))),
            }
        }
        Err(CartridgeError::InUse)
    }

    fn state(&self) -> &dyn Store {
        &self.state
    }

    fn original_size(&self) -> Option<LibrarySize> {
        self.new_size.or_else(|| {
            let mut value = [0; 32];
            let length = rustix::fs::getxattr(&self.cartridges, SIZE_ATTRIBUTE, &mut value).ok()?;
            let mut numbers = str::from_utf8(&value[..length]).ok()?.split(' ').map(str::parse);
            let mut next = || numbers.next()?.ok();
            Some(LibrarySize { slots: next()?, drives: next()?, mail_slots: next().unwrap_or(0) })
        })
    }

    fn lock(&self, name: &str) -> io::Result<Lock> {
        self.locks.lock(name)
    }

    fn try_lock(&self, name: &str) -> io::Result<Option<Lock>> {
        self.locks.try_lock(name)
    }
}

impl EmulatedLibrary {
    /// Opens the library in the folder `path`, or fails with [`LibraryError::NotLibrary`].
    pub fn open(path: &Path, options: LibraryOptions) -> Result<Self, LibraryError> {
        let path = path.canonicalize()?;
        if !LibraryFolder::is_library(&path) {
            // A folder that cannot be read may well be a library.
            return Err(match fs::read_dir(path.join(CARTRIDGES)) {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => error.into(),
                _ => LibraryError::NotLibrary,
            });
        }
        Self::new(LibraryFolder::at(&path, CARTRIDGES), options)
    }

    /// The folder of the cartridge with this barcode.
    pub fn cartridge_path(&self, barcode: &str) -> Result<PathBuf, LibraryError> {
        self.store.path_of(barcode)?.ok_or_else(|| LibraryError::Absent(barcode.to_owned()))
    }
}
