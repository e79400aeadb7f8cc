//! Findings: the problems that loading or checking a volume reports to the user.

use serde::{Deserialize, Serialize};
use tapecore::scsi::TapeAlert;
use tapecore::{Block, Partition};

use crate::{Generation, MemberNumber};

/// A way in which a volume differs from one that is undamaged and was closed cleanly.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Finding {
    /// The volume was not closed, as after a crash. No committed change was lost.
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
    /// A commit cannot be read, and its changes are lost.
    #[error("the commit of generation {0} cannot be read; the changes that it made are lost")]
    GenerationLost(Generation),
    /// The newest changes may be lost.
    #[error("the tape is damaged after generation {0}; anything committed there is lost")]
    DamagedAfter(Generation),
    /// The data partition ends earlier than the index partition says.
    #[error(
        "the data partition stops short, at block {0}; the files that were beyond it are damaged"
    )]
    CutShort(Block),
    /// A commit cannot be read, but a later snapshot has its changes.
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
    /// An LTFS index cannot be read, and is skipped.
    #[error("an LTFS index of generation {0} cannot be read: {1}")]
    LtfsIndexDamaged(Generation, String),
    /// Another LTFS has written to a dual volume, which is now read by that LTFS's index.
    #[error(
        "another LTFS has written to the volume, and its index is shown; generation {0} is the last with owners, modes and hard links"
    )]
    WrittenByLtfs(Generation),
    /// Another LTFS has written to a dual volume after tapefs crashed, so its index lacks the
    /// commits since tapefs last closed the volume.
    #[error(
        "another LTFS has written to the volume, and its index is shown, which lacks what tapefs synced after its last unmount; generation {0} has those files"
    )]
    CommitsUnseenByLtfs(Generation),
    /// This many names in an LTFS index are not valid on Linux, and are shown changed.
    #[error("{0} of the names in the LTFS index do not fit Linux, and are changed")]
    Adjusted(u64),
    /// The drive has a warning.
    #[error("{0}")]
    Alert(TapeAlert),
    /// A field of an LTFS index has an invalid value. Only that field, or its file, is affected.
    #[error("in the LTFS index, {0}")]
    OddLtfsField(String),
    /// A later LTFS index was complete, or may have been, and cannot be read. An index that a crash
    /// cut short is not reported this way.
    #[error("an LTFS index after generation {0} cannot be read; the changes that it made are lost")]
    LtfsIndexPassedOver(Generation),
    /// An emulated cartridge's files are not as its drive left them.
    #[error("part of the recorded tape is missing or is another cartridge's")]
    FilesDamaged,
    /// The cartridge is a member of a set, and has been loaded without the others.
    #[error(
        "this is cartridge {} of a set, and shows the set as it was when it was last written; files on the others are offline",
        .0.0 + 1
    )]
    LoneMember(MemberNumber),
    /// The log goes on on the cartridge with this barcode, so what was loaded is not the newest.
    #[error(
        "the volume goes on on cartridge {0}, which is offline or cannot be read; whatever was written from there on is not shown"
    )]
    NewestMissing(String),
    /// Something is wrong with an earlier member of a set, which is never written to again.
    #[error("cartridge {barcode}: {problem}")]
    OnMember {
        /// The member's barcode.
        barcode: String,
        /// What is wrong.
        problem: String,
    },
    /// The index has this problem, and is whole only with that of a twin.
    #[error("the index was read with the mirror's help, since without it {0}")]
    IndexFromTwin(String),
    /// On an encrypted volume, a record has failed its authentication. It counts as unreadable.
    #[error("a record is not the one that was written there, so the tape has been tampered with")]
    RecordsReplaced,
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
                | Self::LoneMember(_)
                | Self::IndexFromTwin(_)
        )
    }

    /// Whether the cartridge was altered after it was written, which puts every generation in
    /// doubt.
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
                | Self::NewestMissing(_)
                | Self::FilesDamaged
        )
    }

    /// Whether [`Volume::repair`](super::Volume::repair), or new cartridge memory, resolves it.
    pub fn is_repairable(&self) -> bool {
        self.needs_commit()
            || matches!(
                self,
                Self::Recovered { .. }
                    | Self::IndexPartitionDamaged
                    | Self::Alert(TapeAlert::MEMORY_FAILURE)
            )
    }

    /// Whether repairing it takes a new commit, and a snapshot so that later loads skip the damage.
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
