//! Going through every generation in one pass over the log.
//!
//! Loading a generation reads a snapshot and the commits after it, so loading each in turn would read
//! most commits many times. A replay keeps one tree instead, and applies each commit to it once. The
//! history says where every commit is, so the tape goes straight from one to the next, and never
//! reads file data.
//!
//! A commit that cannot be had leaves a gap: its member is offline or reclaimed, or it is damaged.
//! The tree then lacks that commit's changes, until the replay comes to a snapshot and starts again
//! from that. Every member begins with one. Snapshots are read only for this purpose.
//!
//! A generation that another LTFS wrote has no commit, and is loaded from its index.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tapecore::Block;

use crate::log::Kind;
use crate::tree::page::PackedPage;
use crate::tree::table::TrackChanges;
use crate::volume::scan::{self, LogEntry, ReadOutcome};
use crate::{
    Address, Error, Generation, Landmark, MemberNumber, Reason, Result, Set, Tree, Volume,
};

/// Consecutive generations that a replay could not read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Gap {
    /// The first of them.
    pub first: Generation,
    /// The last of them.
    pub last: Generation,
    /// Why they could not be read.
    pub cause: GapCause,
}

/// Why a replay could not read a generation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum GapCause {
    /// It is on the cartridge with this barcode, which is offline.
    Offline(String),
    /// It was on the cartridge with this barcode, which has been reclaimed.
    Reclaimed(String),
    /// The history already lists it as lost.
    KnownLoss,
    /// It has turned out to be unreadable.
    Damaged,
}

/// A pass over a volume's generations, oldest first. It keeps no drive between its steps, so the
/// volume may be read and appended to meanwhile.
pub struct LogReplay {
    newest: Tree,
    ahead: VecDeque<(Generation, Landmark)>,
    tree: Tree,
    /// Whether `tree` has the changes of every commit up to its own.
    is_whole: bool,
    gaps: Vec<Gap>,
}

impl LogReplay {
    /// A replay up to `newest`, a tree of `set`. It stands before the first generation.
    pub fn new(set: &mut Set, newest: Tree) -> Result<Self> {
        Ok(Self {
            ahead: set.history(&newest)?.into(),
            tree: Tree::new(newest.label.clone()),
            newest,
            is_whole: true,
            gaps: Vec::new(),
        })
    }

    /// Goes on from just after `generation`. Without that generation's `tree`, the trees are not whole until
    /// the next snapshot.
    pub fn skip_to(&mut self, generation: Generation, tree: Option<Tree>) {
        self.ahead.retain(|(ahead, _)| *ahead > generation);
        self.is_whole = tree.is_some();
        if let Some(tree) = tree {
            self.tree = tree;
        }
    }

    /// Whether the last tree that it visited has the changes of every commit before it.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// Whether it has been through every generation.
    pub fn is_done(&self) -> bool {
        self.ahead.is_empty()
    }

    /// The generations that it has had to leave out so far.
    pub fn gaps(&self) -> &[Gap] {
        &self.gaps
    }

    /// Goes through up to `count` more generations, and calls `visit` with the tree of each that can
    /// be read. After a gap of damage the tree may be inconsistent.
    pub fn advance(
        &mut self,
        set: &mut Set,
        count: usize,
        mut visit: impl FnMut(&Tree) -> Result<()>,
    ) -> Result<()> {
        for _ in 0..count {
            let Some((generation, landmark)) = self.ahead.pop_front() else { break };
            let Some(cause) = self.step(set, generation, landmark, &mut visit)? else { continue };
            self.add_gap(generation, cause);
            // The index has the newest generation, wherever its commit is.
            if self.is_done() && !self.newest.has_changed_since_commit() {
                visit(&self.newest)?;
            }
        }
        Ok(())
    }

    fn add_gap(&mut self, generation: Generation, cause: GapCause) {
        match self.gaps.last_mut() {
            Some(gap) if gap.cause == cause && gap.last >= self.tree.generation().next() => {
                gap.last = generation;
            }
            _ => self.gaps.push(Gap { first: generation, last: generation, cause }),
        }
    }

    /// Visits one generation, or returns why that cannot be done.
    fn step(
        &mut self,
        set: &mut Set,
        generation: Generation,
        landmark: Landmark,
        visit: &mut impl FnMut(&Tree) -> Result<()>,
    ) -> Result<Option<GapCause>> {
        if landmark.lost {
            return Ok(Some(GapCause::KnownLoss));
        }
        if landmark.reason == Reason::Ltfs {
            match set.load_generation(&self.newest, generation) {
                Ok(loaded) => self.tree = loaded.tree,
                Err(error) => return gap_cause(error).map(Some),
            }
            self.is_whole = true;
            return visit(&self.tree).map(|()| None);
        }
        let volume = match set.member(MemberNumber::of(landmark.block)) {
            Ok(volume) => volume,
            Err(error) => return gap_cause(error).map(Some),
        };
        let Some((entry, pages)) = volume.read_commit(generation, landmark)? else {
            return Ok(Some(GapCause::Damaged));
        };
        self.is_whole &= entry.header.chain.digest == self.tree.head();
        if !self.is_whole
            && let Some(snapshot) = volume.read_snapshot_before(&entry)?
        {
            let is_unseen = snapshot.generation() > self.tree.generation();
            self.tree = snapshot;
            self.is_whole = true;
            if is_unseen {
                visit(&self.tree)?;
            }
        }
        self.tree.replay(&entry.header, entry.digest, pages, TrackChanges::No)?;
        visit(&self.tree).map(|()| None)
    }
}

/// The gap that an error leaves. An error that is not about one generation is passed on.
fn gap_cause(error: Error) -> Result<GapCause> {
    match error {
        Error::Offline(barcode) => Ok(GapCause::Offline(barcode)),
        Error::Reclaimed(barcode) => Ok(GapCause::Reclaimed(barcode)),
        Error::MemberUnreadable { .. } | Error::Ltfs(_) | Error::NoSuchGeneration(_) => {
            Ok(GapCause::Damaged)
        }
        error => Err(error),
    }
}

impl Volume {
    /// The header of this volume's log entry at `block`, as the drive counts.
    fn read_own_header(&mut self, block: Block) -> Result<Option<LogEntry>> {
        self.leave_end();
        let partition = self.label().data_partition;
        Ok(match scan::header_at(self.tape(), partition, block)? {
            ReadOutcome::Whole(entry) if entry.header.label.id == self.label().id => Some(entry),
            _ => None,
        })
    }

    /// The commit of a generation that is on this member. None if it cannot be read.
    fn read_commit(
        &mut self,
        wanted: Generation,
        landmark: Landmark,
    ) -> Result<Option<(LogEntry, Vec<PackedPage>)>> {
        let is_wanted = |entry: &LogEntry| {
            matches!(entry.header.kind, Kind::Commit { .. }) && entry.header.generation() == wanted
        };
        let entry = self.read_own_header(Address::of(landmark.block).block)?;
        let Some(entry) = entry.filter(is_wanted) else { return Ok(None) };
        Ok(match scan::read_body(self.tape(), &entry.header)? {
            ReadOutcome::Whole(pages) => Some((entry, pages)),
            _ => None,
        })
    }

    /// The generation just before `commit`, if it has a snapshot on this member that can be read.
    fn read_snapshot_before(&mut self, commit: &LogEntry) -> Result<Option<Tree>> {
        let header = &commit.header;
        let base = header.own_base().filter(|_| header.chain.rows_since_base == 0);
        let Some(block) = base else { return Ok(None) };
        let Some(entry) = self.read_own_header(block)? else { return Ok(None) };
        Ok(match self.read_snapshot(&entry)? {
            ReadOutcome::Whole(tree) => Some(tree),
            _ => None,
        })
    }
}
