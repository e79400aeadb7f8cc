//! The result of a load, and which of its findings mean that something is lost.

use super::Finding;
use crate::{Error, Generation, Result, Tree};

/// A tree of up to this many rows is checked whole when it is loaded. To keep mounting quick, a
/// larger tree has each page checked when the page is first used.
const CHECKED_AT_LOAD_ROWS: u64 = 16_384;

/// A loaded tree, and anything unusual that the load found.
pub struct Loaded {
    /// The volume's files.
    pub tree: Tree,
    /// Empty for a volume that was closed and is whole.
    pub findings: Vec<Finding>,
}

impl Loaded {
    /// The findings which mean that the tree lacks, or may lack, something that was committed. A
    /// crash is not a loss, and neither is damage to something that has a second copy.
    pub fn losses(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| {
            (finding.is_tampering() || finding.is_loss_within() || finding.is_loss_after())
                && !self.is_only_the_index_partition(finding)
        })
    }

    /// The [`Loaded::losses`] that affect `generation` itself. For an earlier generation, loading
    /// it reports any losses within it.
    pub fn losses_in(&self, generation: Generation) -> impl Iterator<Item = &Finding> {
        let is_this_tree = generation == self.tree.generation();
        self.losses().filter(move |finding| {
            finding.is_tampering() || is_this_tree && finding.is_loss_within()
        })
    }

    /// Whether part of the log is lost.
    pub(super) fn needs_commit(&self) -> bool {
        self.findings
            .iter()
            .any(|finding| finding.needs_commit() && !self.is_only_the_index_partition(finding))
    }

    /// Whether `finding` only repeats that the index partition is damaged. The drive does not say
    /// which partition is cut short. But when the index partition is damaged the log is replayed to
    /// its end, so a cut in the data partition would have a finding of its own.
    fn is_only_the_index_partition(&self, finding: &Finding) -> bool {
        *finding == Finding::FilesDamaged && self.findings.contains(&Finding::IndexPartitionDamaged)
    }

    /// Fails if the tree is small enough to check now, and breaks one of its rules.
    pub(super) fn checked(self) -> Result<Self> {
        if self.tree.rows() <= CHECKED_AT_LOAD_ROWS
            && let Some(fault) = self.tree.clone().mend()?.into_iter().next()
        {
            return Err(Error::Malformed(fault));
        }
        Ok(self)
    }
}
