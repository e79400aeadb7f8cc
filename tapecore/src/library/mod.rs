//! Libraries: cartridges in slots, drives, and a robot that moves the one to the other.
//!
//! [`Library`] is all that a volume needs of one. It says nothing of slots or moves, so anything
//! that can put a named cartridge in a drive can implement it.
//!
//! | Implementation | Its cartridges are moved by |
//! |---|---|
//! | [`ScsiLibrary`] | A real medium changer |
//! | [`HandFedDrive`] | A person |
//! | [`EmulatedLibrary`] | An emulated robot |
//!
//! [`EmulatedLibrary`] works as a host drives a real library. It asks a [`Changer`](crate::Changer)
//! where the cartridge is, has it moved, and opens the drive:
//!
//! ```text
//! EmulatedLibrary → Changer → Robot → State → LibraryStore
//!                 → Tape → DriveBay → Drive → Store
//! ```
//!
//! The cartridges are the whole truth. Where each one is (`positions`) and what hosts have noted of
//! it (`notes`) are only a cache, which `state` checks against the cartridges before each use.

mod barcode;
mod claims;
mod emulated;
mod error;
mod folder;
mod hand_fed;
mod notes;
mod opening;
mod positions;
mod record;
mod robot;
mod scsi;
mod size;
mod standing;
mod state;
mod store;

pub use emulated::{EmulatedLibrary, LibraryOptions};
pub use error::LibraryError;
pub use folder::LibraryFolder;
pub(crate) use folder::OwnFiles;
pub use hand_fed::{HandFedDrive, HandFedOptions, Operator, Request, Wanted};
pub use opening::TapeOpener;
pub use robot::{Robot, RobotQuirks};
pub use scsi::{Host, HostDrive, Location, ScsiLibrary, ScsiOptions};
pub use size::LibrarySize;
pub use store::LibraryStore;

use crate::client::Tape;

/// Cartridges that can be loaded by their barcodes.
///
/// Several processes may use one library, each with drives of its own. From its first load on, a
/// handle keeps a drive for as long as it lives, so that it can always change cartridges.
pub trait Library: Send + Sync {
    /// How many drives the library has, in use or not.
    fn drives(&self) -> usize;

    /// How many slots, drives and mail slots it has.
    fn size(&self) -> Result<LibrarySize, LibraryError>;

    /// The data cartridges that are in the library now, in order of barcode. This moves nothing,
    /// and does not wait for a move.
    fn inventory(&self) -> Result<Vec<Holding>, LibraryError>;

    /// Puts a cartridge in a free drive, and opens that. The drive is free again once the [`Tape`]
    /// is dropped, which loses whatever has not been flushed. The tape's
    /// [statistics](Tape::statistics) count from this call.
    fn load(&self, barcode: &str) -> Result<Tape, LibraryError>;

    /// Durably replaces a cartridge's [note](Holding::note).
    fn set_note(&self, barcode: &str, note: &[u8]) -> Result<(), LibraryError>;

    /// Takes the lock called `name`, or returns None if it is taken. While the lock named after a
    /// barcode is held, that cartridge cannot be removed from the library.
    fn try_lock(&self, name: &str) -> Result<Option<Lock>, LibraryError>;

    /// What the robot has done for this handle.
    fn activity(&self) -> RobotActivity;

    /// Itself, if a person brings its cartridges.
    fn hand_fed(&self) -> Option<&HandFedDrive> {
        None
    }
}

/// A cartridge in a library.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holding {
    /// The barcode on its shell, or else [the name of its place](Holding::is_name_of_place).
    pub barcode: String,
    /// What a host has noted of its contents, to save loading it. A note is forgotten when its
    /// cartridge leaves the library, and may be lost at any time.
    pub note: Option<Vec<u8>>,
}

impl Holding {
    /// A cartridge with this barcode and note.
    pub fn new(barcode: String, note: Option<Vec<u8>>) -> Self {
        Self { barcode, note }
    }

    /// Whether `name` is one such as `SLOT-7`, which stands in for a barcode that cannot be read or is
    /// the same as another's. Somebody may have swapped such a cartridge unnoticed.
    pub fn is_name_of_place(name: &str) -> bool {
        ["SLOT-", "DRIVE-"].iter().any(|prefix| name.starts_with(prefix))
    }
}

/// A lock from [`Library::try_lock`]. It ends when it is dropped, or its process ends.
pub struct Lock {
    _guard: Box<dyn Send + Sync>,
}

impl Lock {
    /// A lock that lasts as long as `guard`.
    pub fn new(guard: impl Send + Sync + 'static) -> Self {
        Self { _guard: Box::new(guard) }
    }
}

/// The work of a library's robot.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct RobotActivity {
    /// How many times a cartridge has been loaded into a drive.
    pub loads: u64,
    /// The time that moves and unloads have taken. A drive counts the time of a load itself.
    pub seconds: f64,
}
