//! What opening or checking a volume has to tell its owner.

use tapecore::scsi::TapeAlert;
use tapecore::{Block, Partition};

use crate::Generation;

/// Something that was not as a cleanly closed, undamaged volume has it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Finding {
    /// A crash. Nothing that was committed is affected.
    #[error(
        "the volume was not closed; recovered generation {generation} from the data partition{}",
        match uncommitted_blocks {
            0 => String::new(),
            1 => ", and passed over 1 block that was never committed".into(),
            count => format!(", and passed over {count} blocks that were never committed"),
        }
    )]
    Recovered {
        /// The last whole commit.
        generation: Generation,
        /// What was written after it.
        uncommitted_blocks: u64,
    },
    /// The index partition is damaged. It holds nothing that is not elsewhere too.
    #[error("the index partition cannot be read; the index was rebuilt from the data partition")]
    IndexPartitionDamaged,
    /// A label is damaged. Every header repeats it.
    #[error("the label of partition {} cannot be read; another copy serves", .0.0)]
    LabelDamaged(Partition),
    /// Changes are lost.
    #[error("the commit of generation {0} cannot be read; the changes that it made are lost")]
    GenerationLost(Generation),
    /// The newest changes may be lost.
    #[error("the tape is damaged after generation {0}; anything committed there is lost")]
    DamagedAfter(Generation),
    /// The index partition knows of more than the data partition has.
    #[error(
        "the data partition stops short, at block {0}; the files that were beyond it are damaged"
    )]
    CutShort(Block),
    /// Only history is affected.
    #[error(
        "the commit of generation {0} cannot be read; a later snapshot has its changes, so only history is affected"
    )]
    HistoryLost(Generation),
    /// A loss that an earlier recovery or repair has dealt with.
    #[error("generation {0} was found unreadable before")]
    KnownLoss(Generation),
    /// A commit does not name the one before it.
    #[error("the hash chain is broken at generation {0}")]
    ChainBroken(Generation),
    /// The tree broke one of its rules.
    #[error("{0}")]
    Inconsistent(String),
    /// The partitions of an LTFS volume do not both end in the same index.
    #[error(
        "the LTFS volume is inconsistent; generation {0} is its last good index, and anything written after that is not shown"
    )]
    LtfsInconsistent(Generation),
    /// One of its indexes is passed over.
    #[error("an LTFS index of generation {0} cannot be read: {1}")]
    LtfsIndexDamaged(Generation, String),
    /// A dual volume is now read as a standard one.
    #[error(
        "another LTFS has written to the volume, and its index is shown; generation {0} is the last with owners, modes and hard links"
    )]
    WrittenByLtfs(Generation),
    /// Likewise, but it took over from a crash of ours.
    #[error(
        "another LTFS has written to the volume, and its index is shown, which lacks what tapefs synced after its last unmount; generation {0} has those files"
    )]
    CommitsUnseenByLtfs(Generation),
    /// An LTFS index has what Linux cannot.
    #[error("{0} of the names in the LTFS index do not fit Linux, and are changed")]
    Adjusted(u64),
    /// The drive has a warning.
    #[error("{0}")]
    Alert(TapeAlert),
    /// A field of an LTFS index has a value that is not possible. It costs only that field or file.
    #[error("in the LTFS index, {0}")]
    OddLtfsField(String),
    /// A later index was finished, or may have been, and cannot be read. A crash is not this.
    #[error("an LTFS index after generation {0} cannot be read; the changes that it made are lost")]
    LtfsIndexPassedOver(Generation),
    /// An emulated cartridge's files are not as its drive left them.
    #[error("part of the recorded tape is missing or is another cartridge's")]
    FilesDamaged,
}

impl Finding {
    /// Whether something needs the owner's attention, or a repair.
    pub fn is_damage(&self) -> bool {
        !matches!(
            self,
            Self::Recovered { .. }
                | Self::KnownLoss(_)
                | Self::LabelDamaged(_)
                | Self::WrittenByLtfs(_)
                | Self::Adjusted(_)
                | Self::OddLtfsField(_)
        )
    }

    /// Whether it says that the cartridge is not as it was written, which spoils every generation.
    pub(super) fn is_tampering(&self) -> bool {
        matches!(self, Self::Alert(TapeAlert::WORM_INTEGRITY) | Self::ChainBroken(_))
    }

    /// Whether the tree that was loaded lacks changes that belong to its own generation.
    pub(super) fn is_loss_within(&self) -> bool {
        matches!(self, Self::GenerationLost(_) | Self::CutShort(_) | Self::Inconsistent(_))
    }

    /// Whether changes that came after the tree that was loaded are lost or not shown.
    pub(super) fn is_loss_after(&self) -> bool {
        matches!(
            self,
            Self::DamagedAfter(_)
                | Self::LtfsIndexPassedOver(_)
                | Self::CommitsUnseenByLtfs(_)
                | Self::FilesDamaged
        )
    }

    /// Whether [`Volume::repair`](super::Volume::repair), or new cartridge memory, settles it.
    pub fn is_repairable(&self) -> bool {
        self.needs_commit()
            || matches!(
                self,
                Self::Recovered { .. }
                    | Self::IndexPartitionDamaged
                    | Self::Alert(TapeAlert::MEMORY_FAILURE)
            )
    }

    /// Whether settling it takes a new generation, and a snapshot that owes nothing to the log so far.
    pub(super) fn needs_commit(&self) -> bool {
        matches!(
            self,
            Self::FilesDamaged
                | Self::CutShort(_)
                | Self::GenerationLost(_)
                | Self::DamagedAfter(_)
                | Self::HistoryLost(_)
                | Self::ChainBroken(_)
                | Self::Inconsistent(_)
        )
    }
}
