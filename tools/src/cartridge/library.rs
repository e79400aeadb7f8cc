//! Finding and opening a library, with an explanation for each way that fails.

use std::env;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Error, Result, anyhow};
use tapecore::{
    Drive, EmulatedLibrary, Holding, Library, LibraryError, LibraryFolder, LibraryOptions,
    RobotQuirks, ScsiLibrary, ScsiOptions, Tape,
};
use tapefs_index::Contents;

use super::{DriveArgs, device};
use crate::host::{private, xdg};

/// Lists the nodes of a real library's drives, with commas between, if its changer cannot say.
const DRIVES_VARIABLE: &str = "TAPEFS_DRIVES";

/// Whether `path` is a library, and so not a cartridge.
pub fn is_library(path: &Path) -> bool {
    is_folder(path) || ScsiLibrary::is_changer(path)
}

/// Whether `path` is the folder of an emulated library.
pub fn is_folder(path: &Path) -> bool {
    LibraryFolder::is_library(path)
}

/// Opens a library, real or emulated. It claims no drive yet.
pub fn open(path: &Path, drive: &DriveArgs) -> Result<Arc<dyn Library>> {
    if !device::is_device(path) {
        return Ok(open_folder(path, drive)?);
    }
    drive.require_defaults(path)?;
    Ok(Arc::new(open_changer(path)?))
}

/// Opens a library, real or emulated, for moves by hand and through its mail slots.
pub fn open_robot(path: &Path) -> Result<ScsiLibrary> {
    if device::is_device(path) {
        return open_changer(path);
    }
    open_folder(path, &DriveArgs::default())?
        .as_scsi_library()
        .map_err(|error| explain(path, error))
}

fn open_changer(path: &Path) -> Result<ScsiLibrary> {
    let mut options = ScsiOptions::default();
    options.open_tape = device::tape_opener();
    let notes = xdg::cache().map(|cache| cache.join("libraries"));
    options.notes = notes.filter(|folder| private::make_folders(folder).is_ok());
    let drives = env::var(DRIVES_VARIABLE).unwrap_or_default();
    options.drives =
        drives.split([',', ' ']).filter(|node| !node.is_empty()).map(PathBuf::from).collect();
    let shown = path.display();
    ScsiLibrary::open(path, options).map_err(|error| match error {
        LibraryError::Io(error) if error.kind() == ErrorKind::NotFound => {
            anyhow!("{shown}: no such device; `lsscsi -g` lists the changers, as mediumx")
        }
        LibraryError::Io(error) if error.kind() == ErrorKind::PermissionDenied => {
            anyhow!("{shown}: {error}; run as root, or join the group that owns it")
        }
        error => explain(path, error),
    })
}

/// The name of the one cartridge among `names` that `typed` means. It may be in any case, and without its
/// media code if that leaves no doubt. If none is meant, it is returned as it is.
pub fn full_name(typed: &str, names: impl IntoIterator<Item = String>) -> String {
    const SERIAL_BYTES: usize = 6;
    let typed = typed.trim();
    let is_short_for = |short: &str, long: &str| {
        long.len() == SERIAL_BYTES + 2
            && long.get(..SERIAL_BYTES).is_some_and(|serial| serial.eq_ignore_ascii_case(short))
    };
    let is_meant = |name: &String| {
        name.eq_ignore_ascii_case(typed)
            || !Holding::is_name_of_place(name)
                && (is_short_for(typed, name) || is_short_for(name, typed))
    };
    match &names.into_iter().filter(is_meant).collect::<Vec<_>>()[..] {
        [only] => only.clone(),
        _ => typed.to_owned(),
    }
}

/// Opens an emulated library whose drives are as `drive` describes.
pub fn open_folder(path: &Path, drive: &DriveArgs) -> Result<Arc<EmulatedLibrary>> {
    open_with_quirks(path, drive, RobotQuirks::default())
}

/// As [`open_folder`], for other software to drive its robot.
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
        LibraryError::NoFreeMailSlot(1..) => anyhow!(
            "{shown}: {error}; take a cartridge out of one, or back in with `tapefs library insert {shown}`"
        ),
        LibraryError::NoDriveFound(_) => anyhow!(
            "{shown}: {error}; check the cables, or list the drives' nodes in {DRIVES_VARIABLE}, in the changer's order"
        ),
        error => anyhow!("{shown}: {error}"),
    }
}
