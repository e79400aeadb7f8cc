//! Making a library.
//!
//! The cartridges are made in a folder of another name, which is renamed last. So an interrupted
//! attempt is never taken for a library, and the next attempt knows that it may be cleared away.

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;
use rustix::fs::XattrFlags;

use super::moving::remove_if_present;
use super::{CARTRIDGES, LOCKS, LibraryFolder, SIZE_ATTRIBUTE, STATE};
use crate::cartridge::{Cartridge, Folder, Specification, sticker};
use crate::library::state::State;
use crate::library::{LibraryError, LibrarySize, barcode};

const UNFINISHED: &str = "cartridges.unfinished";

impl LibraryFolder {
    /// Makes a library of blank cartridges, in a folder that is missing, is empty, or has only what
    /// an interrupted call left. Returns their barcodes, in order.
    pub fn create(
        path: &Path,
        size: LibrarySize,
        cartridges: usize,
        specification: Specification,
    ) -> Result<Vec<String>, LibraryError> {
        size.validate(cartridges)?;
        let mut barcodes = barcode::series(cartridges, media_code(specification.validate()?)?);
        barcodes.sort();
        Folder::create(path)?;
        let root = lock_empty(path)?;

        let library = Self { new_size: Some(size), ..Self::at(path, UNFINISHED) };
        let unfinished = library.cartridges.clone();
        Folder::create(&unfinished)?;
        // Without extended attributes, a library that loses its state gets the default size.
        let value = format!("{} {} {}", size.slots, size.drives, size.mail_slots);
        _ = rustix::fs::setxattr(
            &unfinished,
            SIZE_ATTRIBUTE,
            value.as_bytes(),
            XattrFlags::empty(),
        );
        barcodes.par_iter().try_for_each(|barcode| {
            make_cartridge(&unfinished.join(barcode), barcode, specification)
        })?;
        State::new(Arc::new(library)).lock()?;
        fs::rename(unfinished, path.join(CARTRIDGES))?;
        root.sync_all()?;
        Ok(barcodes)
    }
}

/// The end of such a cartridge's barcode. It is an error if no library takes it.
pub fn media_code(specification: Specification) -> Result<&'static str, LibraryError> {
    specification.media_code().ok_or_else(|| {
        LibraryError::Impossible(format!("no library takes {} cartridges", specification.media))
    })
}

/// Locks the folder against another attempt, and clears away what an interrupted one left.
fn lock_empty(path: &Path) -> Result<File, LibraryError> {
    let occupied = || LibraryError::Occupied(path.to_owned());
    if !path.is_dir() {
        return Err(occupied());
    }
    let root = File::open(path)?;
    root.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => occupied(),
        TryLockError::Error(error) => error.into(),
    })?;
    let was_interrupted = path.join(UNFINISHED).is_dir();
    let leftovers: &[&str] = if was_interrupted { &[STATE, LOCKS, UNFINISHED] } else { &[] };
    for entry in fs::read_dir(path)? {
        let name = entry?.file_name();
        // The root of a filesystem that is given over to the library has a `lost+found`.
        if name != "lost+found" && !leftovers.iter().any(|leftover| name == *leftover) {
            return Err(occupied());
        }
    }
    for name in leftovers {
        remove_if_present(&path.join(name))?;
    }
    Ok(root)
}

fn make_cartridge(
    path: &Path,
    barcode: &str,
    specification: Specification,
) -> Result<(), LibraryError> {
    Folder::create(path)?;
    let folder = Arc::new(Folder::open(path)?);
    Cartridge::create(folder.clone(), specification)?;
    Ok(sticker::write(&*folder, barcode)?)
}
