//! What a volume knows about its LTFS indexes.

use std::collections::BTreeSet;

use tapecore::Block;

use super::indexes::{FoundIndex, are_consistent};
use crate::ltfs::xml::{IndexHeader, Letters};
use crate::{Generation, Landmark, Tree};

/// The LTFS side of a volume. A volume that is not LTFS has the default, and never changes it.
pub struct LtfsState {
    letters: Letters,
    is_dual: bool,
    /// The last full index in the data partition.
    last_data_index: Option<FoundIndex>,
    log_end: Option<Block>,
    index_start: Option<Block>,
    is_consistent: bool,
    /// Set if the volume was loaded from a foreign index.
    pub(super) foreign: Option<ForeignIndexState>,
    /// Descriptions of the volume-wide settings in the last index that was read.
    pub(super) settings: BTreeSet<&'static str>,
}

/// What was learnt in loading a volume from a foreign index.
pub struct ForeignIndexState {
    /// The index that was loaded.
    pub newest: IndexHeader,
    /// Where partitions 0 and 1 end.
    pub ends: [Block; 2],
    /// On a dual volume, the last generation that tapefs committed.
    pub own: Option<Tree>,
    /// Whether `own` has commits after our last LTFS index, which the other LTFS never saw.
    pub own_is_ahead: bool,
    /// Read when first needed, since it takes a locate for each generation.
    pub history: Option<Vec<(Generation, Landmark)>>,
}

impl Default for LtfsState {
    fn default() -> Self {
        Self::standard(Letters::OURS)
    }
}

impl LtfsState {
    /// For an LTFS volume with no tapefs log.
    pub fn standard(letters: Letters) -> Self {
        Self {
            letters,
            is_dual: false,
            last_data_index: None,
            log_end: None,
            index_start: None,
            is_consistent: false,
            foreign: None,
            settings: BTreeSet::new(),
        }
    }

    /// For an LTFS volume that tapefs formatted.
    pub fn dual() -> Self {
        Self { is_dual: true, ..Self::default() }
    }

    /// Whether the volume has a tapefs log as well as LTFS indexes.
    pub fn is_dual(&self) -> bool {
        self.is_dual
    }

    /// Where the tapefs log ends, if an LTFS index or foreign data follows it.
    pub fn log_end(&self) -> Option<Block> {
        self.log_end
    }

    /// Where the index that ended the index partition started, when the volume was loaded.
    pub fn index_start(&self) -> Option<Block> {
        self.index_start
    }

    /// Whether each partition ends in an index, and the two indexes agree.
    pub fn is_consistent(&self) -> bool {
        self.is_consistent
    }

    /// Records an append to the data partition, which therefore no longer ends in an index.
    pub fn mark_outdated(&mut self) {
        self.log_end = None;
        self.is_consistent = false;
    }

    pub(super) fn letters(&self) -> Letters {
        self.letters
    }

    pub(super) fn last_data_index(&self) -> Option<FoundIndex> {
        self.last_data_index
    }

    /// Starts again from the last full indexes of a dual volume's index and data partitions.
    pub(super) fn record_survey(&mut self, index: Option<FoundIndex>, data: Option<FoundIndex>) {
        self.foreign = None;
        self.index_start =
            index.filter(|index| index.is_last).map(|index| index.header.location.block);
        self.is_consistent = are_consistent(index, data);
        self.last_data_index = data;
        // The log ends at the filemark that opens the index.
        self.log_end = data
            .filter(|data| data.is_last)
            .map(|data| Block(data.header.location.block.0.saturating_sub(1)));
    }

    /// Records that an index has been appended to a log that ended at `log_end`.
    pub(super) fn record_data_index(&mut self, index: FoundIndex, log_end: Block) {
        self.last_data_index = Some(index);
        self.log_end = Some(log_end);
    }

    /// Records that the data partition's last index has been repeated in the index partition.
    pub(super) fn record_index_repeated(&mut self) {
        assert!(self.log_end.is_some(), "the data partition ends in the index that is repeated");
        self.is_consistent = true;
    }

    /// Records that the volume has been loaded from a foreign index.
    pub(super) fn record_foreign(
        &mut self,
        newest: IndexHeader,
        ends: [Block; 2],
        is_consistent: bool,
    ) {
        self.is_consistent = is_consistent;
        self.foreign =
            Some(ForeignIndexState { newest, ends, own: None, own_is_ahead: false, history: None });
    }

    /// Records where the tapefs log ends on a dual volume that another LTFS has written to.
    pub(super) fn record_end_of_own_log(&mut self, log_end: Block) {
        self.log_end = Some(log_end);
    }
}
