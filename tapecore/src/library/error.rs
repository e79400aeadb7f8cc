//! How a call on a [`Library`](super::Library) fails.

use std::io;
use std::path::PathBuf;

use crate::cartridge::CartridgeError;
use crate::client::TapeError;

/// A failed library operation.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LibraryError {
    /// The library has no cartridge with this barcode.
    #[error("{0} is not in the library")]
    Absent(String),
    /// Every drive is in use, by this process or another.
    #[error("every drive of the library is in use")]
    NoFreeDrive,
    /// Another process is using the cartridge with this barcode.
    #[error("{0} is in use")]
    InUse(String),
    /// The cartridge is there, but is so damaged or so foreign that the drive cannot load it.
    #[error("{barcode} cannot be loaded: {cause}")]
    Unloadable {
        /// The cartridge.
        barcode: String,
        /// What the drive said.
        cause: String,
    },
    /// The robot could not make a move. Its inventory has been read again since.
    #[error("{0}")]
    MoveFailed(TapeError),
    /// No drive of this host is known to be one of the library's, for this reason.
    #[error("{0}")]
    NoDriveFound(String),
    /// Every mail slot has a cartridge in it. There are this many.
    #[error("{}", if *.0 == 0 { "the library has no mail slot" } else { "no mail slot is empty" })]
    NoFreeMailSlot(usize),
    /// The robot or a drive refused or failed.
    #[error(transparent)]
    Device(#[from] TapeError),
    /// The library's own files could not be read or written.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The folder has no library in it.
    #[error("not a tapefs library")]
    NotLibrary,
    /// A new library or a removed cartridge would take the place of something that is there.
    #[error("{} already exists", .0.display())]
    Occupied(PathBuf),
    /// The library has as many cartridges as it has slots, which is this many.
    #[error("no slot is free: the library has {0}")]
    NoFreeSlot(usize),
    /// The library already has a cartridge with the barcode of the one to be inserted.
    #[error("the library already has a cartridge with the barcode {0}")]
    Duplicate(String),
    /// What was asked for cannot be, such as a library with no drive.
    #[error("{0}")]
    Impossible(String),
    /// A cartridge could not be made, or the one to be inserted could not be opened.
    #[error(transparent)]
    Cartridge(#[from] CartridgeError),
}
