//! LTFS on tape. A standard volume is only read. A dual one is ours, and has a standard index added
//! at each close; once another implementation has added its own, it is read as a standard one.

mod dual;
mod foreign;
mod indexes;
mod tree;

use std::collections::BTreeSet;

use serde::Serialize;
use tapecore::{Block, Partition};

use crate::Volume;
use crate::ltfs::xml::{Head, Letters};
use crate::{Generation, Landmark, Result, Tree};
use indexes::Located;

/// Whose index a volume is read by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// Ours.
    Tapefs,
    /// Ours, and any LTFS can read it too.
    Dual,
    /// That of another LTFS. It is read-only.
    Ltfs,
}

/// What a volume knows of its LTFS side.
pub struct Interchange {
    letters: Letters,
    /// Whether it has our log.
    pub is_dual: bool,
    /// The last index in the data partition.
    last: Option<Located>,
    /// Where our log ends, if that is before the data partition does.
    pub log_end: Option<Block>,
    /// Where the last index in the index partition starts.
    pub index_start: Option<Block>,
    /// Whether each partition ends in an index, and the two agree.
    pub is_consistent: bool,
    foreign: Option<Foreign>,
    /// Words for what the last index that was read says of the volume as a whole.
    settings: BTreeSet<&'static str>,
}

/// An index that is not ours, as it was loaded.
struct Foreign {
    newest: Head,
    ends: [Block; 2],
    /// The last of our own generations, if it has any.
    own: Option<Tree>,
    /// Whether that has commits which came after our last index, so that the other never saw them.
    own_is_ahead: bool,
    /// Gathered when first needed, since it takes a locate for each generation.
    history: Option<Vec<(Generation, Landmark)>>,
}

impl Default for Interchange {
    fn default() -> Self {
        Self::standard(Letters::OURS)
    }
}

impl Interchange {
    pub fn standard(letters: Letters) -> Self {
        Self {
            letters,
            is_dual: false,
            last: None,
            log_end: None,
            index_start: None,
            is_consistent: false,
            foreign: None,
            settings: BTreeSet::new(),
        }
    }

    pub fn dual() -> Self {
        Self { is_dual: true, ..Self::default() }
    }
}

impl Volume {
    /// What kind of volume it is. That another LTFS has written to a dual one shows once it is loaded.
    pub fn kind(&self) -> Format {
        match (self.label().ltfs, self.ltfs.is_dual && self.ltfs.foreign.is_none()) {
            (false, _) => Format::Tapefs,
            (true, true) => Format::Dual,
            (true, false) => Format::Ltfs,
        }
    }

    /// What LTFS calls a partition. On a volume that is not LTFS the data partition is `b`.
    pub fn ltfs_letter(&self, partition: Partition) -> char {
        match self.label().ltfs {
            true => self.ltfs.letters.of(partition),
            false if partition == self.label().data_partition => 'b',
            false => 'a',
        }
    }

    /// Words for each thing that LTFS sees on this volume, loaded as `tree`, and will not see on a
    /// copy of it that has the format `copy`.
    pub fn lost_to_ltfs_by_copy(&self, tree: &Tree, copy: Format) -> Result<Vec<String>> {
        const MOST_NAMES: usize = 100;
        if self.label().ltfs && copy == Format::Tapefs {
            return Ok(vec!["the LTFS index, so that only tapefs reads the copy".into()]);
        }
        if self.kind() != Format::Ltfs {
            return Ok(Vec::new());
        }
        let mut names = BTreeSet::new();
        for name in tree.xattrs_reserved_by_ltfs() {
            names.insert(name?);
            if names.len() == MOST_NAMES {
                break;
            }
        }
        let of_files = names.iter().map(|name| {
            format!(
                "the attribute {}, which LTFS reserves and only tapefs now shows",
                name.escape_ascii()
            )
        });
        Ok(self.ltfs.settings.iter().map(|&setting| setting.to_owned()).chain(of_files).collect())
    }

    /// Whether it was loaded in a state that any LTFS mounts without a recovery of its own.
    pub fn is_consistent_ltfs(&self) -> bool {
        self.ltfs.is_consistent
    }
}
