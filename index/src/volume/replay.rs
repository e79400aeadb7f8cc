//! Replaying the log onto a tree, through whatever damage is in it.

use std::collections::BTreeSet;

use tapecore::Block;
use tracing::debug;

use super::scan::{self, LogScanner, ReadOutcome, Step};
use super::{Finding, Volume};
use crate::log::{Header, Kind};
use crate::tree::table::TrackChanges;
use crate::{Error, Generation, InodeNumber, Landmark, Result, Tree};

/// More commits than this cannot be named as lost from one stretch of damage.
pub const MAX_LOST_IN_A_ROW: usize = 10_000;

/// A tree, and the block up to which it reflects the log.
pub struct Replayed {
    pub tree: Tree,
    pub end: Block,
}

/// What a replay has missed since it last had the whole tree.
#[derive(Default)]
struct Missed {
    generations: BTreeSet<Generation>,
    findings: Vec<Finding>,
    /// Files whose extents one of those generations changed.
    files: BTreeSet<InodeNumber>,
}

impl Missed {
    fn before(&mut self, header: &Header, tree: &Tree) {
        if header.chain.digest == tree.head() {
            return;
        }
        let lost = (tree.generation().0 + 1..=header.chain.generation.0)
            .take(MAX_LOST_IN_A_ROW)
            .map(Generation);
        self.generations.extend(lost.clone());
        self.findings.extend(lost.map(Finding::GenerationLost));
        if header.chain.generation <= tree.generation() {
            self.findings.push(Finding::ChainBroken(header.generation()));
        }
    }
}

impl Volume {
    /// The newest snapshot that can be read, from the one at `base` back, but not before `floor`.
    pub(super) fn newest_snapshot_from(
        &mut self,
        mut base: Option<Block>,
        floor: Block,
    ) -> Result<Option<Replayed>> {
        while let Some(block) = base.filter(|&block| block >= floor) {
            let ReadOutcome::Whole(entry) =
                scan::header_at(&mut self.tape, self.label.data_partition, block)?
            else {
                break;
            };
            if let ReadOutcome::Whole(tree) = self.read_snapshot(&entry)? {
                return Ok(Some(Replayed { tree, end: entry.header.end() }));
            }
            debug!(%block, "a snapshot cannot be read; trying the one before it");
            base = entry.header.chain.base.filter(|&earlier| earlier < block);
        }
        Ok(None)
    }

    /// The tree in what should be a snapshot of this volume.
    pub(super) fn read_snapshot(&mut self, entry: &scan::LogEntry) -> Result<ReadOutcome<Tree>> {
        if !matches!(entry.header.kind, Kind::Snapshot { .. }) || entry.header.label != self.label {
            return Ok(ReadOutcome::Unreadable);
        }
        Ok(match scan::read_body(&mut self.tape, &entry.header)? {
            ReadOutcome::Whole(pages) => {
                let mut tree = Tree::new(self.label.clone());
                tree.replay(&entry.header, entry.digest, pages, TrackChanges::No)?;
                ReadOutcome::Whole(tree)
            }
            ReadOutcome::Torn => ReadOutcome::Torn,
            ReadOutcome::Unreadable => ReadOutcome::Unreadable,
        })
    }

    /// Carries `start`, or an empty tree, forward to `until` or the end of the log. A commit that
    /// cannot be read is stepped over: the rest still apply, and the tree is then mended.
    pub(super) fn replay(
        &mut self,
        start: Option<Replayed>,
        until: Option<(Generation, Landmark)>,
        findings: &mut Vec<Finding>,
    ) -> Result<Replayed> {
        let Replayed { mut tree, mut end } = start.unwrap_or_else(|| Replayed {
            tree: Tree::new(self.label.clone()),
            end: self.label.end(),
        });
        debug!(from_generation = %tree.generation(), from_block = %end, "replaying the log");
        let last =
            until.map_or(Block(u64::MAX), |(_, landmark)| landmark.block + 1).min(self.log_end());
        let (mut scanner, until) =
            (LogScanner::new(&self.label, end..last), until.map(|(until, _)| until));
        let (mut missed, mut ruined_tail) = (Missed::default(), false);
        while until.is_none_or(|until| tree.generation() < until)
            && let Some(step) = scanner.step(&mut self.tape)?
        {
            match step {
                Step::Whole(entry, _)
                    if until.is_some_and(|until| entry.header.generation() > until) =>
                {
                    break;
                }
                Step::Whole(entry, pages) => {
                    match entry.header.kind {
                        Kind::Snapshot { .. } => missed = Missed::default(),
                        Kind::Commit { .. } => missed.before(&entry.header, &tree),
                    }
                    let track = if missed.generations.is_empty() {
                        TrackChanges::No
                    } else {
                        TrackChanges::Yes
                    };
                    tree.replay(&entry.header, entry.digest, pages, track)?;
                    missed.files.extend(
                        tree.files_mapped_in(|mapped| missed.generations.contains(&mapped)),
                    );
                    tree.forget_changes();
                    (end, ruined_tail) = (entry.header.end(), false);
                }
                Step::Unreadable(Some(header)) if header.generation() <= tree.generation() => {}
                Step::Unreadable(_) => ruined_tail = true,
            }
        }
        if tree.generation() == Generation(0) {
            return Err(Error::NoIndex);
        }
        if ruined_tail {
            missed.findings.push(Finding::DamagedAfter(tree.generation()));
            missed.generations.insert(tree.generation().next());
        }
        if !missed.findings.is_empty() {
            missed.generations.iter().try_for_each(|&generation| tree.mark_lost(generation))?;
            missed.files.iter().try_for_each(|&number| tree.mark_damaged(number))?;
            findings.append(&mut missed.findings);
            findings.extend(tree.mend()?.into_iter().map(Finding::Inconsistent));
        }
        Ok(Replayed { tree, end })
    }
}
