//! Finding and opening a library, with an explanation for each way that fails.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Error, Result, anyhow};
use tapecore::{
    Drive, EmulatedLibrary, LibraryError, LibraryFolder, LibraryOptions, RobotQuirks, Tape,
};
use tapefs_index::Contents;

use super::DriveArgs;

/// Whether `path` is a library, and so not a cartridge.
pub fn is_library(path: &Path) -> bool {
    is_folder(path)
}

/// Whether `path` is the folder of an emulated library.
pub fn is_folder(path: &Path) -> bool {
    LibraryFolder::is_library(path)
}

/// Opens a library whose drives are as `drive` describes. It claims none of them yet.
pub fn open(path: &Path, drive: &DriveArgs) -> Result<Arc<EmulatedLibrary>> {
    open_with_quirks(path, drive, RobotQuirks::default())
}

/// As [`open`], for other software to drive its robot.
pub fn open_with_quirks(
    path: &Path,
    drive: &DriveArgs,
    quirks: RobotQuirks,
) -> Result<Arc<EmulatedLibrary>> {
    let mut options = LibraryOptions::default();
    options.quirks = quirks;
    options.timing = drive.timing();
    let drive = drive.clone();
    options.drive = Arc::new(move |media| {
        let without_heading = |text: &str| text.trim_start_matches("error: ").trim_end().to_owned();
        drive.options(media).map_err(|error| without_heading(&error.to_string()))
    });
    let shown = path.display();
    EmulatedLibrary::open(path, options).map(Arc::new).map_err(|error| match error {
        LibraryError::Io(error) if error.kind() == ErrorKind::NotFound => anyhow!(
            "{shown}: no such library; check the path, or make one with `tapefs library create`"
        ),
        error => explain(path, error),
    })
}

/// The note by which a library remembers what the cartridge in `folder` holds. Finding that out takes
/// none of the library's drives.
pub fn note_for(folder: &Path) -> Result<Vec<u8>> {
    Ok(Contents::of(Tape::open(Drive::new(super::open(folder)?))?)?.to_note())
}

/// Adds the library's path and advice to its error.
pub fn explain(path: &Path, error: LibraryError) -> Error {
    let shown = path.display();
    match error {
        LibraryError::NotLibrary => {
            anyhow!(
                "{shown} is not a library; check the path, or make one with `tapefs library create`"
            )
        }
        LibraryError::Absent(_) => {
            anyhow!("{shown}: {error}; `tapefs library status {shown}` lists those that are")
        }
        LibraryError::InUse(_) | LibraryError::NoFreeDrive => {
            anyhow!(
                "{shown}: {error}; unmount its volume, or wait for the command that is using it"
            )
        }
        LibraryError::NoFreeSlot(_) => {
            anyhow!("{shown}: {error}; `tapefs library remove` takes a cartridge out")
        }
        error => anyhow!("{shown}: {error}"),
    }
}
