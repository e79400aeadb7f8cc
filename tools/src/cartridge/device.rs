//! A real drive, where a command is given a device instead of a cartridge's folder.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use tapecore::scsi::Code;
use tapecore::{Device, ScsiLibrary, SgDevice, Tape, TapeError, TapeOpener};

use super::holders;
use super::interrupt::Interruptible;
use crate::host::mount_table::absolute;
use crate::output::{alerts, log};

/// Whether `path` names a device. A missing name in `/dev` counts too, so that no cartridge folder
/// is made there.
pub fn is_device(path: &Path) -> bool {
    match path.metadata() {
        Ok(status) => status.file_type().is_char_device() || status.file_type().is_block_device(),
        Err(_) => {
            let path = absolute(path);
            path.parent() == Some(Path::new("/dev")) || path.starts_with("/dev/tape")
        }
    }
}

pub fn open(path: &Path) -> Result<SgDevice> {
    let shown = path.display();
    ensure!(
        !ScsiLibrary::is_changer(path),
        "{shown} is a library's changer, and this works on one drive; `lsscsi -g` lists the drives"
    );
    holders::wait_for(path, || match SgDevice::open(path) {
        Ok(device) => Ok(Some(device)),
        Err(error) => Err(match error.kind() {
            ErrorKind::ResourceBusy => return Ok(None),
            ErrorKind::NotFound => anyhow!("{shown}: no such device; `lsscsi -g` lists the drives"),
            ErrorKind::PermissionDenied => {
                anyhow!("{shown}: {error}; run as root, or join the group that owns it")
            }
            _ => anyhow!("{shown}: {error}"),
        }),
    })
}

/// Opens the drive, waits until it is ready, and prevents removal of its cartridge.
pub fn tape(path: &Path) -> Result<Tape> {
    prepare(open(path)?, path)
}

/// Whether the drive says that it has no cartridge.
pub fn is_empty(path: &Path) -> bool {
    let opened = SgDevice::open(path).map(Tape::open);
    matches!(opened, Ok(Err(error)) if error.sense().is_some_and(|sense| sense.code.is_like(Code::NO_MEDIUM)))
}

/// As [`prepare`], with the drive's own error.
pub fn open_tape(device: impl Device + 'static, path: &Path) -> Result<Tape, TapeError> {
    let name = path.display().to_string();
    let device = Interruptible::new(device);
    let mut tape =
        Tape::open_telling(device, move |wait| log::report(format_args!("{name}: {wait}")))?;
    alerts::log_all(&mut tape, path);
    tape.prevent_removal()?;
    Ok(tape)
}

/// [`open_tape`], for a library to call after each load.
pub fn tape_opener() -> TapeOpener {
    Arc::new(|device, name| open_tape(device, Path::new(name)))
}

/// As [`tape`], for a device that is already open. The user is told of its alerts, and of the
/// reason for each long wait.
pub fn prepare(device: impl Device + 'static, path: &Path) -> Result<Tape> {
    let shown = path.display();
    open_tape(device, path).map_err(|error| match error {
        TapeError::Reserved { .. } => anyhow!(
            "{shown}: {error}; if that host has crashed, run tapefs there, or clear the \
             reservation with sg_persist"
        ),
        error => anyhow!("{shown}: {error}"),
    })
}
