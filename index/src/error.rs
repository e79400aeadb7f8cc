//! How opening, reading or writing a volume fails.

use tapecore::{Block, TapeError};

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
}

impl Error {
    pub(crate) fn malformed(cause: impl ToString) -> Self {
        Self::Malformed(cause.to_string())
    }
}
