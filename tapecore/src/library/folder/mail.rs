//! Putting a cartridge into a library and taking one out, as a person does through a mail slot.
//!
//! The cartridge's lock is held throughout. The state's lock is held only for the rename, and never
//! while a cartridge is copied between filesystems, so a mounted volume goes on meanwhile.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tracing::{debug, info};

use super::creation::media_code;
use super::moving::{self, HiddenCopy, Renamed};
use crate::cartridge::{Cartridge, CartridgeError, Folder, sticker};
use crate::library::{EmulatedLibrary, Library, LibraryError, LibraryStore, barcode};

/// Held while a cartridge is copied in, so that every such copy can have the same hidden name.
const COPY_LOCK: &str = "copying-in";

/// What is known of a cartridge that is to be inserted.
struct Arrival<'a> {
    sticker: Option<String>,
    wanted_barcode: Option<String>,
    media_code: &'static str,
    note: Option<&'a [u8]>,
}

impl Arrival<'_> {
    fn choose_barcode(&self, taken: &[String]) -> Result<String, LibraryError> {
        match (&self.sticker, &self.wanted_barcode) {
            (Some(stuck), _) if taken.contains(stuck) => {
                Err(LibraryError::Duplicate(stuck.clone()))
            }
            (Some(stuck), _) => Ok(stuck.clone()),
            (None, Some(wanted)) if !taken.contains(wanted) => Ok(wanted.clone()),
            (None, _) => Ok(barcode::fresh(self.media_code, taken)),
        }
    }
}

impl EmulatedLibrary {
    /// Moves the cartridge at `path` into a free slot, gives it `note`, and returns its barcode.
    /// Nothing that is recorded on it changes.
    ///
    /// A cartridge that has been in a library keeps its barcode, and is refused if another here has
    /// it. Any other gets `wanted_barcode`, if that is six or eight letters and digits and is free,
    /// and otherwise a new one.
    pub fn insert(
        &self,
        path: &Path,
        wanted_barcode: Option<&str>,
        note: Option<&[u8]>,
    ) -> Result<String, LibraryError> {
        let path = path.canonicalize().map_err(CartridgeError::Io)?;
        self.require_outside(&path)?;
        let folder = Arc::new(Folder::open(&path)?);
        let media_code = media_code(Cartridge::open(folder.clone())?.specification())?;
        let arrival = Arrival {
            sticker: sticker::read(&*folder)?,
            wanted_barcode: wanted_barcode.and_then(|text| barcode::standardize(text, media_code)),
            media_code,
            note,
        };
        if let Some(barcode) = self.admit(&path, &folder, &arrival)? {
            return Ok(barcode);
        }
        let _copying = self.store.lock(COPY_LOCK)?;
        let copy = HiddenCopy::make(&path, &self.store.cartridges, "cartridge")?;
        let admitted = self.admit(copy.path(), &Folder::open(copy.path())?, &arrival)?;
        let barcode = admitted.ok_or_else(not_renamed)?;
        fs::remove_dir_all(moving::hide(&path, &barcode)?)?;
        Ok(barcode)
    }

    /// Puts a new cleaning cartridge in a free slot, and returns its barcode. It is a folder with
    /// only a sticker.
    pub fn add_cleaning_cartridge(&self) -> Result<String, LibraryError> {
        let mut state = self.state.lock()?;
        let positions = state.positions();
        let mut barcodes = (1..1000).map(barcode::of_cleaning_cartridge);
        let barcode = barcodes
            .find(|barcode| !positions.cartridges.contains_key(barcode))
            .filter(|_| positions.cartridges.len() < positions.size.slots)
            .ok_or(LibraryError::NoFreeSlot(positions.size.slots))?;
        let path = self.store.cartridges.join(&barcode);
        Folder::create(&path)?;
        sticker::write(&Folder::open(&path)?, &barcode)?;
        state.refresh()?;
        Ok(barcode)
    }

    /// Renames a folder into the library, and returns its barcode. None if it is on another
    /// filesystem.
    fn admit(
        &self,
        path: &Path,
        folder: &Folder,
        arrival: &Arrival,
    ) -> Result<Option<String>, LibraryError> {
        let mut state = self.state.lock()?;
        let taken: Vec<_> = state.positions().cartridges.keys().cloned().collect();
        let barcode = arrival.choose_barcode(&taken)?;
        let slots = state.positions().size.slots;
        if taken.len() >= slots {
            return Err(LibraryError::NoFreeSlot(slots));
        }
        if moving::rename(path, &self.store.cartridges.join(&barcode))? != Renamed::Done {
            return Ok(None);
        }
        info!(barcode, "inserted a cartridge");
        // The cartridge is in, so nothing more may fail the call. Its folder's name is its barcode,
        // and a removal writes the sticker again.
        let finished = sticker::write(folder, &barcode)
            .and(state.refresh())
            .and_then(|()| arrival.note.map_or(Ok(()), |note| state.set_note(&barcode, note)));
        if let Err(error) = finished {
            debug!(%error, "could not write the sticker or the state of an inserted cartridge");
        }
        Ok(Some(barcode))
    }

    /// Moves a cartridge out to `path`, where nothing may be yet. Its barcode goes with it, and its
    /// note is forgotten. It is [`LibraryError::InUse`] while it is open, or while the
    /// [lock](Library::try_lock) named after its barcode is held.
    pub fn remove(&self, barcode: &str, path: &Path) -> Result<(), LibraryError> {
        let in_use = || LibraryError::InUse(barcode.to_owned());
        let source = self.cartridge_path(barcode)?;
        if fs::symlink_metadata(path).is_ok() {
            return Err(LibraryError::Occupied(path.to_owned()));
        }
        self.require_outside(&moving::parent(path).canonicalize()?)?;
        let _named = self.try_lock(barcode)?.ok_or_else(in_use)?;
        let folder = match self.store.cartridge(barcode) {
            Err(CartridgeError::InUse) => return Err(in_use()),
            opened => opened?.ok_or_else(|| LibraryError::Absent(barcode.to_owned()))?,
        };
        // A cartridge that cannot take a sticker, as on a full disk, must still be able to leave.
        if let Err(error) = sticker::write(&*folder, barcode) {
            tracing::warn!(%error, "{barcode} leaves the library without its barcode");
        }
        if self.take_out(|| moving::rename(&source, path))? == Renamed::OtherFilesystem {
            let copy = HiddenCopy::make(&source, moving::parent(path), barcode)?;
            if moving::rename(copy.path(), path)? != Renamed::Done {
                return Err(not_renamed());
            }
            fs::remove_dir_all(self.take_out(|| moving::hide(&source, barcode))?)?;
        }
        info!(barcode, "removed a cartridge");
        Ok(())
    }

    /// Runs a rename that takes a cartridge out, and has the state notice it.
    fn take_out<T>(
        &self,
        rename: impl FnOnce() -> Result<T, LibraryError>,
    ) -> Result<T, LibraryError> {
        let mut state = self.state.lock()?;
        let renamed = rename()?;
        if let Err(error) = state.refresh() {
            debug!(%error, "leaving the library's state for its next use to bring up to date");
        }
        Ok(renamed)
    }

    /// Refuses a place that is among the library's cartridges or its own files.
    fn require_outside(&self, canonical: &Path) -> Result<(), LibraryError> {
        let root = moving::parent(&self.store.cartridges);
        let own = [super::CARTRIDGES, super::STATE, super::LOCKS];
        if own.iter().any(|name| canonical.starts_with(root.join(name))) {
            let problem = format!("{} is inside the library", canonical.display());
            return Err(LibraryError::Impossible(problem));
        }
        Ok(())
    }
}

/// The error for a copy that cannot be renamed within its own folder, as some union filesystems
/// have it.
fn not_renamed() -> LibraryError {
    std::io::Error::from(std::io::ErrorKind::CrossesDevices).into()
}
