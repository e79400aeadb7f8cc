//! How opening, reading or writing a volume fails.

use tapecore::{Block, LibraryError, TapeError};

use crate::Generation;
use crate::log::FORMAT_VERSION;

/// The result of a volume operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed volume operation.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The drive refused or failed.
    #[error(transparent)]
    Tape(#[from] TapeError),
    /// Nothing is recorded on the tape.
    #[error("the tape is blank")]
    Blank,
    /// The tape holds something other than a tapefs or LTFS volume.
    #[error("the tape holds no tapefs or LTFS volume, or none of it can be read")]
    Foreign,
    /// A later release of tapefs wrote the volume, in this format version.
    #[error(
        "volume format {0} is newer than this tapefs, which reads up to {FORMAT_VERSION}; upgrade tapefs"
    )]
    Newer(u32),
    /// The volume follows a later major version of the LTFS standard.
    #[error("LTFS format {0} is newer than this tapefs, which reads up to 2.5")]
    NewerLtfs(u32),
    /// An LTFS index that is needed cannot be used.
    #[error("{0}")]
    Ltfs(String),
    /// The volume is read by another implementation's LTFS index, so tapefs does not write to it.
    #[error("its newest index is another LTFS's, which tapefs only reads")]
    ReadOnlyLtfs,
    /// The tapefs log is complete, but the LTFS index is out of date.
    #[error("there is no room for the LTFS index, so only tapefs sees the latest files")]
    NoRoomForLtfs,
    /// The adapter cannot carry the volume's blocks.
    #[error(
        "the volume has blocks of {needed} bytes, and this drive or its adapter moves only {most}"
    )]
    BlocksTooLarge {
        /// The volume's block size.
        needed: u32,
        /// The longest record that the drive and its adapter can transfer.
        most: usize,
    },
    /// There is a label, but no commit.
    #[error("no generation of the volume can be read")]
    NoIndex,
    /// The generation was never written, or is lost.
    #[error("generation {0} is not on this tape")]
    NoSuchGeneration(Generation),
    /// The index passes its checksums but breaks the format's rules.
    #[error("the index is not valid: {0}")]
    Malformed(String),
    /// A block of file data is beyond correction or missing.
    #[error("block {0} cannot be read")]
    Unreadable(Block),
    /// The data partition does not end where this program left it.
    #[error("something else has changed the tape: its data ends at block {found}, not {expected}")]
    Moved {
        /// Where the next write should go.
        expected: Block,
        /// Where the drive says that the data ends.
        found: Block,
    },
    /// Part of the log is lost, and no repair has accepted the loss yet.
    #[error("part of the tape is lost")]
    NeedsRepair,
    /// The drive has raised TapeAlert flag 04h.
    #[error("the cartridge is failing, so nothing is written to it")]
    Failing,
    /// The caller asked for what the format cannot hold.
    #[error("{0}")]
    Invalid(&'static str),
    /// The library refused or failed.
    #[error(transparent)]
    Library(#[from] LibraryError),
    /// The member with this barcode is needed, and is not at hand. That is not damage.
    #[error("cartridge {0} is needed, and is offline")]
    Offline(String),
    /// What is wanted was on the member with this barcode, which has been reclaimed since.
    #[error("it was on cartridge {0}, which has been reclaimed")]
    Reclaimed(String),
    /// A member's cartridge is at hand, and nothing on it can be read.
    #[error("cartridge {barcode} cannot be read: {cause}")]
    MemberUnreadable {
        /// The member's barcode.
        barcode: String,
        /// What went wrong.
        cause: String,
    },
    /// The log goes on on the cartridge with this barcode, which is offline or cannot be read.
    #[error("the volume goes on on cartridge {0}, which is offline or cannot be read")]
    NewestMissing(String),
    /// The cartridge is a member of a set, and is not in a library.
    #[error("it is one cartridge of a set, which is written only in a library")]
    LoneMember,
    /// The library has no blank cartridge that the volume can use.
    #[error("no blank cartridge of the right kind is left")]
    NoBlank,
    /// Every member starts with the whole index, which would leave too little room for files.
    #[error("the index has outgrown 4 GiB, or a quarter of a blank cartridge")]
    IndexTooLarge,
    /// Another process has the volume open.
    #[error("the volume is in use")]
    InUse,
    /// No volume of the library has the name that was asked for, or it has none at all.
    #[error("there is no such volume")]
    NoSuchVolume,
    /// Several volumes of the library fit what was asked for.
    #[error("there are several volumes")]
    SeveralVolumes,
    /// A volume of the library already has the name that a new one was to get.
    #[error("there is already a volume with that label")]
    NameTaken,
    /// One cartridge is a copy of another, and either could be the newer.
    #[error("cartridges {0} and {1} are copies of the same member; take one of them out")]
    Duplicated(String, String),
    /// The file in which a reclaim keeps data between two cartridges has failed.
    #[error("the spool file cannot be used: {0}")]
    Spool(std::io::Error),
    /// The volume is a copy into a library that has not been given all its files.
    #[error("the volume is a copy that was interrupted; run that copy again")]
    UnfinishedCopy,
    /// The member with this barcode needs the one drive, which a mount is keeping for its writes.
    #[error(
        "cartridge {0} is needed, and the mount is writing with the drive; try again when it is idle"
    )]
    DriveKept(String),
    /// The member with this barcode was at hand when the work began, or was asked for in vain.
    #[error("cartridge {0} is needed, and has not come")]
    NotSupplied(String),
    /// The person at a drive was asked for a volume's last cartridge, and gave up.
    #[error("no cartridge of the volume has come")]
    NothingSupplied,
    /// What was named as a twin is not blank, and is not this volume or this member of it.
    #[error("it holds something other than this volume")]
    NotTwin,
    /// The twin has been written to on its own, or its original has been replaced by an earlier copy.
    #[error("it has diverged: it has commits or data that the original lacks")]
    TwinDiverged,
    /// The twin has all that its original has, and more.
    #[error("it is ahead of the original")]
    TwinAhead,
    /// The twin's data partition cannot be read at this block, or does not read back from it on.
    #[error("it does not read back as it was written, at or after block {0}")]
    TwinDamaged(Block),
    /// The volume has not been unlocked, or no password was given for that.
    #[error("the volume is encrypted, and needs its password")]
    NoPassword,
    /// No password that was given opens the volume.
    #[error("the password is wrong")]
    WrongPassword,
    /// Whatever was to give a password has failed, for this reason.
    #[error("{0}")]
    PasswordSource(String),
    /// A cartridge claims to be of an encrypted volume, and has another key or none.
    #[error("it is not encrypted with the volume's key")]
    OtherKey,
    /// The records are encrypted, and no label that holds their key is left.
    #[error(
        "the tape is encrypted, and no copy of its key can be read, so no password can open it"
    )]
    KeyUnreadable,
}

impl Error {
    /// Whether one member of a set cannot be had. The others may still be readable.
    pub fn is_member_unavailable(&self) -> bool {
        matches!(self, Self::Offline(_) | Self::Reclaimed(_) | Self::MemberUnreadable { .. })
    }

    /// Whether all that is lacking is the right password. That says nothing about the tape.
    pub fn is_about_password(&self) -> bool {
        matches!(self, Self::NoPassword | Self::WrongPassword | Self::PasswordSource(_))
    }

    pub(crate) fn malformed(cause: impl ToString) -> Self {
        Self::Malformed(cause.to_string())
    }
}
