//! LTFS on tape. A standard volume is only read. A dual one is ours, and has a standard index added
//! at each close; once another implementation has added its own, it is read as a standard one.

mod dual;
mod foreign;
mod indexes;
mod state;
mod tree;

use std::collections::BTreeSet;

use serde::Serialize;
use tapecore::Partition;

use crate::{Result, Tree, Volume};
pub use state::LtfsState;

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

impl Volume {
    /// What kind of volume it is. That another LTFS has written to a dual one shows once it is loaded.
    pub fn kind(&self) -> Format {
        match (self.label().ltfs, self.ltfs.is_dual() && self.ltfs.foreign.is_none()) {
            (false, _) => Format::Tapefs,
            (true, true) => Format::Dual,
            (true, false) => Format::Ltfs,
        }
    }

    /// What LTFS calls a partition. On a volume that is not LTFS the data partition is `b`.
    pub fn ltfs_letter(&self, partition: Partition) -> char {
        match self.label().ltfs {
            true => self.ltfs.letters().of(partition),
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
        self.ltfs.is_consistent()
    }
}
