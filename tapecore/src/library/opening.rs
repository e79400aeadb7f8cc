//! Opening a drive that has just been given a cartridge.

use std::sync::Arc;

use super::LibraryError;
use crate::client::{Tape, TapeError};
use crate::device::Device;
use crate::scsi::{Code, SenseKey};

/// Opens a drive that has a cartridge, as [`Tape::open`] does. It is also given the drive's name, for
/// telling the user of waits and alerts.
pub type TapeOpener = Arc<dyn Fn(Box<dyn Device>, &str) -> Result<Tape, TapeError> + Send + Sync>;

/// Tells a cartridge that cannot be loaded from a drive that has failed.
pub fn explain(barcode: &str, error: TapeError) -> LibraryError {
    match error.sense() {
        Some(sense)
            if sense.key == SenseKey::MEDIUM_ERROR
                || sense.code.is_like(Code::INCOMPATIBLE_MEDIUM) =>
        {
            LibraryError::Unloadable { barcode: barcode.to_owned(), cause: sense.to_string() }
        }
        _ => error.into(),
    }
}
