//! Replaying the log onto a tree, past any damage in it.
//!
//! A commit holds whole rows, so later commits still apply when one cannot be read. The replay
//! notices the gap because the next header names a commit that the tree has not seen. Each file
//! records the last two generations that changed its extents. If a later commit shows that a lost
//! generation was one of them, the file is marked damaged. At the end the tree is mended.
//!
//! A snapshot holds the whole tree, so reading one cancels every loss before it.

use std::collections::BTreeSet;

use tapecore::Block;
use tracing::debug;

use super::merged_scan::{MergedScanner, Side};
use super::scan::{self, LogScanner, ReadOutcome, Step};
use super::{Finding, Loaded, Volume};
use crate::log::{Header, Kind};
use crate::tree::table::TrackChanges;
use crate::{Error, Generation, InodeNumber, Landmark, Result, Tree};

/// The most generations that one stretch of damage is reported to have lost.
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
    /// The files whose extents one of those generations changed.
    files: BTreeSet<InodeNumber>,
}

impl Missed {
    /// Records the generations that are missing between `tree` and the commit with this header.
    fn record_gap(&mut self, header: &Header, tree: &Tree) {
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
    /// Reads the snapshot at `base`, or if that fails the newest earlier one that can be read.
    /// Snapshots before `floor` are not tried.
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
            base = entry.header.own_base().filter(|&earlier| earlier < block);
        }
        Ok(None)
    }

    /// Reads the tree in a log entry. Anything but a snapshot of this volume counts as unreadable.
    pub(crate) fn read_snapshot(&mut self, entry: &scan::LogEntry) -> Result<ReadOutcome<Tree>> {
        if !matches!(entry.header.kind, Kind::Snapshot { .. }) || entry.header.label != self.label {
            return Ok(ReadOutcome::Unreadable);
        }
        Ok(match scan::read_body(&mut self.tape, &entry.header)? {
            ReadOutcome::Whole(pages) => {
                let mut tree = self.empty_tree();
                tree.replay(&entry.header, entry.digest, pages, TrackChanges::No)?;
                ReadOutcome::Whole(tree)
            }
            ReadOutcome::Torn => ReadOutcome::Torn,
            ReadOutcome::Unreadable => ReadOutcome::Unreadable,
        })
    }

    /// Brings `start`, or an empty tree, forward to `until` or to the end of the log. A commit that
    /// cannot be read is skipped and reported in `findings`.
    pub(super) fn replay(
        &mut self,
        start: Option<Replayed>,
        until: Option<(Generation, Landmark)>,
        findings: &mut Vec<Finding>,
    ) -> Result<Replayed> {
        let start = start.unwrap_or_else(|| self.before_log());
        let mut scanner = self.scanner(start.end, until);
        replay_steps(start, until, findings, || scanner.step(&mut self.tape))
    }

    fn before_log(&self) -> Replayed {
        Replayed { tree: self.empty_tree(), end: self.label.end() }
    }

    /// A scanner from `start` to the commit `until`, or to the end of the log.
    fn scanner(&self, start: Block, until: Option<(Generation, Landmark)>) -> LogScanner {
        let last_commit = until.and_then(|(_, landmark)| self.own_block(landmark.block));
        let last = last_commit.map_or(Block(u64::MAX), |block| block + 1).min(self.log_end());
        LogScanner::new(&self.label, start..last)
    }

    /// Replays the whole log, taking each log entry from whichever of two twins has it whole.
    pub(crate) fn replay_with_twin(
        &mut self,
        twin: &mut Self,
        until: Option<(Generation, Landmark)>,
    ) -> Result<Loaded> {
        let start = self.before_log();
        let mut sides = Vec::new();
        for volume in [self, twin] {
            let end = volume.find_end()?;
            let is_cut_short = volume.tape.has_damaged_files()?;
            sides.push(Side::new(
                volume.scanner(start.end, until),
                &mut volume.tape,
                end,
                is_cut_short,
            ));
        }
        let mut scanner = MergedScanner::new(sides);
        let mut findings = Vec::new();
        let mut tree = replay_steps(start, until, &mut findings, || scanner.step())?.tree;
        tree.drop_orphans()?;
        Loaded { tree, findings }.checked()
    }
}

/// As [`Volume::replay`], with the log entries that `next_step` gives.
fn replay_steps(
    Replayed { mut tree, mut end }: Replayed,
    until: Option<(Generation, Landmark)>,
    findings: &mut Vec<Finding>,
    mut next_step: impl FnMut() -> Result<Option<Step>>,
) -> Result<Replayed> {
    debug!(from_generation = %tree.generation(), from_block = %end, "replaying the log");
    let until = until.map(|(generation, _)| generation);
    let mut missed = Missed::default();
    let mut ends_in_damage = false;
    while until.is_none_or(|until| tree.generation() < until)
        && let Some(step) = next_step()?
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
                    Kind::Commit { .. } => missed.record_gap(&entry.header, &tree),
                }
                let track = if missed.generations.is_empty() {
                    TrackChanges::No
                } else {
                    TrackChanges::Yes
                };
                tree.replay(&entry.header, entry.digest, pages, track)?;
                missed
                    .files
                    .extend(tree.files_mapped_in(|mapped| missed.generations.contains(&mapped)));
                tree.forget_changes();
                end = entry.header.end();
                ends_in_damage = false;
            }
            Step::Unreadable(Some(header)) if header.generation() <= tree.generation() => {}
            Step::Unreadable(_) => ends_in_damage = true,
        }
    }
    if tree.generation() == Generation(0) {
        return Err(Error::NoIndex);
    }
    if ends_in_damage {
        missed.findings.push(Finding::DamagedAfter(tree.generation()));
        missed.generations.insert(tree.generation().next());
    }
    if !missed.findings.is_empty() {
        for &generation in &missed.generations {
            tree.mark_lost(generation)?;
        }
        for &number in &missed.files {
            tree.mark_damaged(number)?;
        }
        findings.append(&mut missed.findings);
        findings.extend(tree.mend()?.into_iter().map(Finding::Inconsistent));
    }
    Ok(Replayed { tree, end })
}
