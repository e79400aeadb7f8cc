//! What a library asks of a drive between two cartridges, when no [`Tape`](super::Tape) is open.

use tracing::debug;

use super::TapeError;
use super::plain::{TEST_UNIT_READY, fetch};
use crate::device::Device;
use crate::scsi::{Code, SenseKey, TapeAlert, log, opcode};

/// What a drive says of its cartridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Empty,
    /// It has been unloaded, and not taken out.
    Unloaded,
    Cleaning,
    /// It is loaded, is being loaded, or has failed to load.
    Inserted,
}

pub fn presence(drive: &mut dyn Device) -> Result<Presence, TapeError> {
    match fetch(drive, "asking whether the drive has a cartridge", &TEST_UNIT_READY, 0) {
        Ok(_) => Ok(Presence::Inserted),
        Err(TapeError::Drive { sense, .. }) => Ok(match sense.code {
            code if code.is_like(Code::NO_MEDIUM) => Presence::Empty,
            Code::LOAD_NEEDED => Presence::Unloaded,
            Code::CLEANING_CARTRIDGE => Presence::Cleaning,
            _ => Presence::Inserted,
        }),
        Err(error) => Err(error),
    }
}

/// Rewinds and ejects whatever is in the drive.
pub fn eject(drive: &mut dyn Device) -> Result<(), TapeError> {
    const ACTION: &str = "ejecting";
    // A process that was killed may have left the cartridge locked in. If that cannot be undone, the
    // unload says so.
    if let Err(error) = fetch(drive, ACTION, &[opcode::PREVENT_ALLOW_REMOVAL, 0, 0, 0, 0, 0], 0) {
        debug!(%error, "the drive did not unlock its cartridge");
    }
    match fetch(drive, ACTION, &[opcode::LOAD_UNLOAD, 0, 0, 0, 0, 0], 0) {
        Err(error) if error.has_key(SenseKey::NOT_READY) => Ok(()),
        ejected => ejected.map(drop),
    }
}

/// Whether the drive has raised a flag that asks for cleaning. Reading the flags clears them all.
pub fn asks_for_cleaning(drive: &mut dyn Device) -> bool {
    const CURRENT_VALUES: u8 = 0x40;
    let command = [opcode::LOG_SENSE, 0, CURRENT_VALUES | log::TAPE_ALERT, 0, 0, 0, 0, 4, 0, 0];
    let page = fetch(drive, "reading the drive's alerts", &command, 1024).unwrap_or_default();
    log::parse_counters(&page).into_iter().any(|(flag, value)| {
        value & 1 != 0 && u8::try_from(flag).is_ok_and(|flag| TapeAlert(flag).asks_for_cleaning())
    })
}
