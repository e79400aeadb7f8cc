//! Generations: how a tree's changes become a log entry, and how a log entry becomes a tree again.
//!
//! A commit takes three steps, so that the slow one needs no access to the tree. [`Tree::draft`]
//! takes the changes out of the tree, [`Draft::encode`] compresses them, and [`Tree::seal_commit`]
//! adds the header once the commit's place in the log is known.
//!
//! Each header holds the digest of the commit before it, so the newest digest covers the whole
//! history. It also names its base: the last snapshot before it, from which a replay can start. A
//! new snapshot is due once the commits since the base hold more rows than the base does. Snapshots
//! therefore take space in proportion to the commits, and a replay stays short.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tapecore::{Block, Partition};

use super::{Address, Body, Header, HistoryRow, Kind, Note, Object, Stage, Summary};
use crate::tree::Totals;
use crate::tree::page::{Field, PackedPage};
use crate::tree::table::{AnyTable, ChangePacker, TrackChanges};
use crate::{Digest, Error, Inode, Result, Timestamp, Tree};

/// Replaying a commit takes a search of the tape, which is counted as this many extra rows.
const ROWS_PER_COMMIT: u64 = 64;
/// Changes of fewer rows than this are never worth a snapshot.
const MIN_SNAPSHOT_ROWS: u64 = 4096;

/// A state of the volume, numbered from 1.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Generation(pub u64);

impl Generation {
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for Generation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl Field for Generation {
    fn weight(&self) -> usize {
        9
    }
}

/// Why a generation was committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    /// The volume was made.
    #[default]
    Format,
    /// A user or a program asked for a sync.
    Sync,
    /// Changes had waited long enough, or there were enough of them.
    Automatic,
    /// The volume was closed.
    Unmount,
    /// The volume was opened after a crash or damage.
    Recovery,
    /// The volume was repaired.
    Repair,
    /// Another LTFS wrote an index.
    Ltfs,
}

/// Where and when a generation was committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Landmark {
    /// When, by the clock of the machine that wrote it.
    pub time: Timestamp,
    /// Why it was committed.
    pub reason: Reason,
    /// Where its commit starts in the log.
    pub block: Block,
    /// The last snapshot before it.
    pub(crate) base: Option<Block>,
    /// Its commit is known to be unreadable.
    pub lost: bool,
}

/// What the next log entry must know about the log before it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Chain {
    /// The newest generation; 0 before the first.
    pub generation: Generation,
    /// The digest of that generation's commit header.
    pub digest: Digest,
    pub landmark: Landmark,
    /// Where in the log the newest snapshot in a data partition starts.
    pub base: Option<Block>,
    /// How many rows that snapshot has.
    pub base_rows: u64,
    /// The cost of replaying the commits after that snapshot, in rows.
    pub rows_since_base: u64,
    /// The newest generation's summary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Arc<Summary>>,
}

impl Chain {
    /// The chain after the log entry with this header and digest.
    fn after(header: &Header, digest: Digest) -> Self {
        let before = header.chain.clone();
        let block = header.address().in_log();
        match header.kind {
            Kind::Commit { generation, time, reason, ref summary } => Self {
                summary: summary.clone(),
                generation,
                digest,
                landmark: Landmark { time, reason, block, base: before.base, lost: false },
                rows_since_base: before.rows_since_base + header.body_rows + ROWS_PER_COMMIT,
                ..before
            },
            Kind::Snapshot { data_end: Some(_) } => before,
            Kind::Snapshot { data_end: None } => Self {
                base: Some(block),
                base_rows: header.body_rows,
                rows_since_base: 0,
                ..before
            },
        }
    }
}

/// The changes of one generation. They are taken out of the tree so that it can go on changing
/// while they are encoded.
pub struct Draft {
    generation: Generation,
    changes: Vec<ChangePacker>,
    totals: Totals,
    block_bytes: u32,
    summary: Summary,
    /// A copy of the tree at this generation, if a snapshot is due.
    pub snapshot: Option<Tree>,
}

impl Draft {
    /// Has the commit record these in its [`Summary`].
    pub fn describe(&mut self, stage: Stage, exit_status: Option<u8>, note: Option<Note>) {
        self.summary.stage = Some(stage);
        self.summary.exit_status = exit_status;
        self.summary.note = note;
    }

    /// The generation and its encoded changes, for [`Tree::seal_commit`].
    pub fn encode(self) -> (Generation, Body) {
        let pages = self.changes.into_iter().flat_map(|pack| pack()).collect();
        let body = Body::new(pages, self.totals, self.block_bytes);
        (self.generation, Body { summary: Some(self.summary), ..body })
    }
}

impl Tree {
    /// The newest generation that this tree includes.
    pub fn generation(&self) -> Generation {
        self.chain.generation
    }

    /// The digest of the newest commit, which covers every commit before it.
    pub fn head(&self) -> Digest {
        self.chain.digest
    }

    /// Every generation up to this one, oldest first.
    pub fn history(&self) -> Result<Vec<(Generation, Landmark)>> {
        let earlier =
            self.history.scan(Generation(0), |&generation| generation < self.chain.generation);
        let earlier = earlier.map(|row| row.map(|(generation, row)| (generation, row.landmark())));
        earlier.chain([Ok((self.chain.generation, self.chain.landmark))]).collect()
    }

    /// An upper bound on the bytes that the uncommitted changes take on tape. Zero if there are
    /// none.
    pub fn changed_bytes(&self) -> u64 {
        self.tables().iter().map(|table| table.changes().1 as u64).sum()
    }

    /// Whether it is more than its newest generation. Changes that a draft has taken count until
    /// they are sealed.
    pub fn has_changed_since_commit(&self) -> bool {
        self.changed_bytes() > 0 || self.next_generation > self.chain.generation.next()
    }

    /// Takes the uncommitted changes. They must be sealed before the next draft is taken.
    pub fn draft(&mut self) -> Result<Draft> {
        let summary = self.additions_since(self.committed_totals)?;
        self.committed_totals = self.totals;
        self.add_newest_to_history()?;
        let changed_rows: u64 = self.tables().iter().map(|table| table.changes().0).sum();
        let rows_since_base = self.chain.rows_since_base + changed_rows + ROWS_PER_COMMIT;
        let changes = self.tables_mut().map(AnyTable::take_changes).into();
        let generation = self.next_generation;
        self.next_generation = generation.next();
        let snapshot =
            (rows_since_base > self.chain.base_rows.max(MIN_SNAPSHOT_ROWS)).then(|| self.clone());
        Ok(Draft {
            generation,
            changes,
            totals: self.totals,
            block_bytes: self.block_bytes(),
            summary,
            snapshot,
        })
    }

    /// What the uncommitted changes add to a generation whose totals were `before`.
    fn additions_since(&self, before: Totals) -> Result<Summary> {
        let is_named_file = |inode: &Inode| inode.file().is_some() && inode.links > 0;
        let mut files_added = 0;
        for (number, inode) in self.inodes.changed() {
            if *number >= before.next_inode && is_named_file(inode) && !self.is_orphan(*number)? {
                files_added += 1;
            }
        }
        // These were committed without a name, as with `O_TMPFILE`, and may have one now.
        for number in self.former_orphans() {
            files_added += u64::from(self.inodes.get(number)?.as_ref().is_some_and(is_named_file));
        }
        let bytes_added = self.totals.data_bytes.saturating_sub(before.data_bytes);
        Ok(Summary { files_added, bytes_added, ..Summary::default() })
    }

    /// The whole tree, encoded. It must have no uncommitted changes.
    pub fn snapshot(&self) -> Body {
        let pages = self.tables().iter().flat_map(|table| table.pack()).collect();
        Body::new(pages, self.totals, self.block_bytes())
    }

    /// Makes the log entry for an encoded draft. It must be written at `block` of the log.
    ///
    /// # Panics
    ///
    /// If the draft is not of a later generation than the tree's newest.
    pub fn seal_commit(
        &mut self,
        (generation, mut body): (Generation, Body),
        reason: Reason,
        block: Block,
    ) -> Vec<Object> {
        assert!(
            generation > self.chain.generation,
            "a load refuses a commit that does not advance"
        );
        let summary =
            body.summary.take().map(|summary| Arc::new(Summary { stint: self.stint, ..summary }));
        let kind = Kind::Commit { generation, time: SystemTime::now().into(), reason, summary };
        self.seal_in_log(kind, body, block)
    }

    /// Makes the log entry for a snapshot of the newest generation. It must be written at `block`
    /// of the log.
    pub fn seal_snapshot(&mut self, body: Body, block: Block) -> Vec<Object> {
        self.seal_in_log(Kind::Snapshot { data_end: None }, body, block)
    }

    fn seal_in_log(&mut self, kind: Kind, body: Body, block: Block) -> Vec<Object> {
        let block = Address::of(block).on(self.membership.number);
        let block = block.expect("a header bears the label of the cartridge that it is written on");
        self.seal(kind, body, self.label.data_partition, block)
    }

    /// Makes a log entry for `block` of `partition`, as the drive counts.
    pub(crate) fn seal(
        &mut self,
        kind: Kind,
        body: Body,
        partition: Partition,
        block: Block,
    ) -> Vec<Object> {
        assert_eq!(
            matches!(kind, Kind::Snapshot { data_end: Some(_) }),
            partition != self.label.data_partition,
            "a snapshot records where the data ends if and only if it is in the index partition"
        );
        let header = Header {
            label: self.label.clone(),
            partition,
            block,
            kind,
            chain: self.chain.clone(),
            totals: body.totals,
            body_records: body.records.len() as u32,
            body_rows: body.rows,
            body_digest: body.digest,
            membership: self.is_set().then_some(self.membership),
        };
        let (objects, digest) = header.seal(body);
        self.chain = Chain::after(&header, digest);
        objects
    }

    /// Applies a log entry that has been read whole. A snapshot replaces the tree, and a commit
    /// changes it. Tracked changes count as uncommitted until [`Tree::forget_changes`].
    pub(crate) fn replay(
        &mut self,
        header: &Header,
        digest: Digest,
        pages: Vec<PackedPage>,
        track: TrackChanges,
    ) -> Result<()> {
        let is_snapshot = matches!(header.kind, Kind::Snapshot { .. });
        if is_snapshot {
            *self = Self::new(self.label.clone());
        } else {
            self.add_newest_to_history()?;
        }
        self.membership = header.membership();
        let mut tables = self.tables_mut();
        for page in pages {
            let table = tables
                .get_mut(usize::from(page.table))
                .ok_or_else(|| Error::malformed("unknown table"))?;
            if is_snapshot { table.adopt(page)? } else { table.apply(&page, track)? }
        }
        self.totals = header.totals;
        self.committed_totals = header.totals;
        self.chain = Chain::after(header, digest);
        self.next_generation = self.chain.generation.next();
        Ok(())
    }

    pub(crate) fn forget_changes(&mut self) {
        for table in self.tables_mut() {
            drop(table.take_changes());
        }
    }

    /// Records that a generation's commit cannot be read, so that it is reported only once.
    pub(crate) fn mark_lost(&mut self, generation: Generation) -> Result<()> {
        self.next_generation = self.next_generation.max(generation.next());
        if generation == self.chain.generation {
            self.chain.landmark.lost = true;
            return self.add_newest_to_history();
        }
        let mut known = self.history.get(&generation)?.unwrap_or(self.chain.landmark.into());
        known.lost = true;
        self.history.put(generation, known)
    }

    /// Adds the newest generation to the history table. A commit's place in the log is not known
    /// until its body is encoded, so each commit records the place of the one before it.
    fn add_newest_to_history(&mut self) -> Result<()> {
        match self.chain.generation {
            Generation(0) => Ok(()),
            generation => {
                let row = HistoryRow::new(self.chain.landmark, self.chain.summary.clone());
                self.history.put(generation, row)
            }
        }
    }
}
