//! Tape: an emulated drive, its cartridges, and a typed client for any drive.
//!
//! Every command goes through the trait [`Device`], which takes SCSI command blocks. [`Drive`], the
//! emulator, implements it, and so does [`SgDevice`], a real drive. [`Tape`] is the typed client on
//! top of it. A record that is written to the emulator passes through these stages:
//!
//! ```text
//! Tape → Device → record CRC → SLDC → buffer → data set + DSIT → C2 → C1 → randomizer → image
//! ```
//!
//! SLDC is the compression, the DSIT is a data set's table of contents, and C2 and C1 are the
//! error-correcting codes. [`recording`] explains them.
//!
//! ```
//! use std::sync::Arc;
//! use tapecore::{Block, Cartridge, Drive, Folder, Found, Partition, Specification, Tape};
//!
//! # let path = tempfile::tempdir()?;
//! let folder = Arc::new(Folder::open(path.as_ref())?);
//! let cartridge = Cartridge::create(folder, Specification::new("lto9".parse()?))?;
//! let mut tape = Tape::open(Drive::new(cartridge))?;
//! tape.write(b"the only copy")?;
//! tape.flush()?;
//!
//! tape.locate(Partition(0), Block(0))?;
//! assert_eq!(tape.read(1024)?, Found::Record(b"the only copy".to_vec()));
//! assert_eq!(tape.read(1024)?, Found::EndOfData);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(not(target_pointer_width = "64"))]
compile_error!(
    "tapecore needs a 64-bit target: positions are u64 and the code converts them to usize, \
     so on a 32-bit target a write past 4 GiB would loop for ever"
);

pub mod ata;
mod cartridge;
pub mod channel;
pub mod cipher;
mod client;
pub mod codec;
mod device;
mod drive;
pub mod iscsi;
mod library;
pub mod mechanics;
mod media;
pub mod recording;
pub mod scsi;
mod sg;

pub use cartridge::{
    BackingDisk, Cartridge, CartridgeError, CartridgeType, DiskRoom, DiskSpace, Folder,
    Specification, Store,
};
pub use client::{
    Block, Capacity, Changer, Encryption, Found, Medium, Partition, Position, Search, Segment,
    Statistics, Tape, TapeError, Wait, WrapMap, WriteModes,
};
pub use device::{Completion, Device, Transfer};
pub use drive::{Drive, DriveBay, DriveOptions, HostPort, Model, Quirks, Timing};
pub use library::{
    EmulatedLibrary, HandFedDrive, HandFedOptions, Holding, Host, HostDrive, Library, LibraryError,
    LibraryFolder, LibraryOptions, LibrarySize, LibraryStore, Location, Lock, Operator, Request,
    Robot, RobotActivity, RobotQuirks, ScsiLibrary, ScsiOptions, TapeOpener, Wanted,
};
pub use media::{Media, Speeds, UnknownName};
pub use recording::Flaws;
pub use sg::SgDevice;
