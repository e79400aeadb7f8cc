//! Checking a volume's structure, and repairing it. Repair only appends to the data partition.

use std::collections::BTreeSet;

use tracing::info;

use super::scan::{LogScanner, Step};
use super::{Finding, Loaded, Volume};
use crate::log::Kind;
use crate::{Digest, Error, Format, Generation, Reason, Result, Tree};

impl Volume {
    /// Loads the newest generation, and checks the labels, every commit, the hash chain and the
    /// whole tree. The tree that it returns is mended, in memory.
    pub fn check(&mut self) -> Result<Loaded> {
        let Loaded { mut tree, mut findings } = self.load_unchecked()?;
        if self.kind() == Format::Ltfs {
            return Ok(Loaded { tree, findings });
        }
        findings.extend(tree.mend()?.into_iter().map(Finding::Inconsistent));
        if !self.has_own_label(self.label.data_partition)? {
            findings.push(Finding::LabelDamaged(self.label.data_partition));
        }
        for finding in self.check_chain(&mut tree)?.into_iter().chain(self.state_alerts()?) {
            let is_duplicate = |earlier: &Finding| match (earlier, &finding) {
                (Finding::GenerationLost(lost), Finding::KnownLoss(known)) => lost == known,
                _ => *earlier == finding,
            };
            if !findings.iter().any(is_duplicate) {
                findings.push(finding);
            }
        }
        info!(generation = %tree.generation(), findings = findings.len(), "checked the volume");
        Ok(Loaded { tree, findings })
    }

    /// Commits the tree that [`Volume::check`] mended as the newest generation, and rewrites the
    /// index partition. Every generation that could be read before can still be read.
    pub fn repair(&mut self, checked: &mut Loaded) -> Result<()> {
        self.require_own_format()?;
        if self.is_failing() {
            return Err(Error::Failing);
        }
        self.pending.mark_open();
        if self.pending.has_unfinished_tail() || checked.needs_commit() {
            self.commit(&mut checked.tree, Reason::Repair)?;
            self.pending.set_unfinished_tail(false);
            self.append_snapshot(&mut checked.tree)?;
        } else if checked.tree.changed_bytes() > 0 {
            self.commit(&mut checked.tree, Reason::Repair)?;
        }
        self.close(&mut checked.tree)?;
        info!(
        generation = %checked.tree.generation(),
                    findings = checked.findings.len(),
                    "repaired the volume"
                );
        Ok(())
    }

    /// Reads every log entry, and checks that each names the commit before it and that `tree` is at
    /// the last commit. Generations that cannot be read are marked as lost in `tree`.
    fn check_chain(&mut self, tree: &mut Tree) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        let mut readable = BTreeSet::new();
        let mut last_generation = Generation(0);
        let mut last_digest = Digest::default();
        let mut scanner = LogScanner::new(&self.label, self.label.end()..self.log_end());
        while let Some(step) = scanner.step(&mut self.tape)? {
            let Step::Whole(entry, _) = step else { continue };
            let chain = &entry.header.chain;
            if chain.generation == last_generation && chain.digest != last_digest {
                findings.push(Finding::ChainBroken(entry.header.generation()));
            }
            if let Kind::Commit { generation, .. } = entry.header.kind {
                readable.insert(generation);
                last_generation = generation;
                last_digest = entry.digest;
            }
        }
        if last_generation > tree.generation()
            || (last_generation == tree.generation() && last_digest != tree.head())
        {
            findings.push(Finding::ChainBroken(last_generation));
        }
        for (generation, landmark) in tree.history()? {
            if landmark.lost {
                findings.push(Finding::KnownLoss(generation));
            } else if !readable.contains(&generation) {
                findings.push(Finding::HistoryLost(generation));
                tree.mark_lost(generation)?;
            }
        }
        Ok(findings)
    }
}
