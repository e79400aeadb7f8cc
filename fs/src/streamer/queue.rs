//! The work that waits for the tape, and the choice of what the tape does next.
//!
//! The tape is either in a turn of writing or in a turn of reading, and neither may starve the
//! other:
//!
//! - A turn of writing goes on while no read waits. Once one does, the jobs that are queued at that
//!   moment are written, and then the turn ends.
//! - A turn of reading goes on until writing is urgent: a flush is queued, or a writer waits for
//!   the queue to drain. It then ends when no block is wanted, or when it has read
//!   [`MAX_RUN_BLOCKS`] blocks.
//!
//! Within a turn of reading, the next block is the nearest wanted one ahead of the head. A steady
//! reader could keep the head moving forward for ever, so after each [`MAX_RUN_BLOCKS`] blocks the
//! read that has waited longest is served, wherever it is.
//!
//! In a set, blocks on the cartridges that are in drives come before all others. Where serving a
//! write or an overdue read takes a load, the run is [`MAX_RUN_BLOCKS_BEFORE_LOAD`] long instead.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use tapecore::scsi::TapeAlert;
use tapecore::{Block, Capacity, Statistics};
use tapefs_index::{MemberNumber, Object, Set};
use tracing::{debug, info};

use super::PendingRead;
use super::cache::{BlockCache, Record};
use super::offline::OfflineReads;
use super::prefetch::Prefetch;
use super::read_ahead::ReadAhead;
use super::turns::Turns;
use super::unreadable::Unreadable;
use crate::detours::{FileForecast, FilePlan};
use crate::threads::Done;
use crate::walks::Forecast;
use crate::{Error, Result};

/// The most jobs in a batch. The drive is asked for its remaining capacity after each batch.
const JOBS_PER_BATCH: usize = 8;
/// A block this close ahead is reached by reading on, not by a locate. The blocks in between are
/// usually about to be asked for, since the kernel sends reads out of order.
const READ_THROUGH_BLOCKS: u64 = 8;
/// How many blocks may be read before an urgent write, or the oldest waiting read, is served.
const MAX_RUN_BLOCKS: u64 = 512;
/// The same where that takes a load. It is a few minutes of reading, as a load takes.
const MAX_RUN_BLOCKS_BEFORE_LOAD: u64 = 128 << 10;

/// An inspection may move the tape far. So while there is other work, this many batches or blocks of
/// that come between two.
const STEPS_BETWEEN_INSPECTIONS: u64 = 64;

/// Up to this much of what was last written stays in memory until it is flushed. If a write fails,
/// the drive drops its buffer, and this is the only copy of what was in it.
const UNFLUSHED_BYTES: usize = 64 << 20;

/// One item of the write queue.
pub enum Job {
    Append(Block, Object),
    Flush(Done),
}

/// Work for the streamer's thread. It is given the set, or the error that has stopped all writing,
/// and returns what answers its caller.
pub type Call = Box<dyn FnOnce(Result<&mut Set>) -> Done + Send>;

/// Work that reads the set, and answers its own caller.
pub type Inspection = Box<dyn FnOnce(&mut Set) + Send>;

/// What the drives said when they were last asked.
#[derive(Default)]
pub struct DriveReport {
    pub statistics: Statistics,
    pub alerts: Vec<TapeAlert>,
    /// How many cartridges the robot has loaded.
    pub loads: u64,
    /// The members that are in drives.
    pub loaded: Vec<MemberNumber>,
    /// The end of the log and the room on the newest member, if they were asked for.
    pub newest: Option<(Block, Capacity)>,
}

/// What the streamer does next.
pub enum Step {
    Write(Vec<Job>),
    Read(Block),
    Inspect(Inspection),
    /// The reads that wait are held back until then, for a reader that may go on.
    Wait(Instant),
}

/// What the tape has been doing.
enum Turn {
    Writing {
        /// How many more jobs are written before the turn ends. None until a read waits.
        jobs_left: Option<usize>,
    },
    Reading {
        /// The block that the drive would read next.
        head: Block,
        /// How many blocks have been read since the last write or overdue read.
        run: u64,
    },
}

pub struct Queue {
    jobs: VecDeque<Job>,
    queued_flushes: usize,
    pub queued_bytes: u64,
    /// The records among the jobs, by block, so that reads can find them.
    unwritten: HashMap<Block, Record>,
    /// The last records that the drive has been given and has not flushed, oldest first.
    unflushed: VecDeque<(Block, Record)>,
    unflushed_bytes: usize,
    /// Writers that wait, each until the queue is down to its number of bytes.
    pub draining: Vec<(u64, Done)>,
    /// The reads that wait for the tape, oldest first.
    pub reads: VecDeque<PendingRead>,
    pub read_ahead: ReadAhead,
    pub prefetch: Prefetch,
    /// A forecast that has yet to be turned into blocks to prefetch.
    pub forecast: Option<Arc<Forecast>>,
    /// The same for the reader of a scattered file.
    pub file_forecast: Option<Arc<FileForecast>>,
    cache: BlockCache,
    turn: Turn,
    file_turns: Turns,
    /// The block after the last one that the drive has been given.
    end: Block,
    pub capacity: Capacity,
    pub drives: DriveReport,
    pub offline: OfflineReads,
    pub unreadable: Unreadable,
    pub call: Option<Call>,
    pub inspections: VecDeque<Inspection>,
    /// How many steps have been taken since the last inspection.
    steps_since_inspection: u64,
    /// When the tape was last read or inspected. None while it is.
    pub last_read: Option<Instant>,
    pub failure: Option<Error>,
    pub stopping: bool,
}

impl Queue {
    pub fn new(end: Block, capacity: Capacity, prefetch: Prefetch, offline: OfflineReads) -> Self {
        Self {
            jobs: VecDeque::new(),
            queued_flushes: 0,
            queued_bytes: 0,
            unwritten: HashMap::new(),
            unflushed: VecDeque::new(),
            unflushed_bytes: 0,
            draining: Vec::new(),
            reads: VecDeque::new(),
            read_ahead: ReadAhead::default(),
            prefetch,
            forecast: None,
            file_forecast: None,
            cache: BlockCache::new(),
            turn: Turn::Writing { jobs_left: None },
            file_turns: Turns::default(),
            end,
            capacity,
            drives: DriveReport::default(),
            offline,
            unreadable: Unreadable::default(),
            call: None,
            inspections: VecDeque::new(),
            steps_since_inspection: STEPS_BETWEEN_INSPECTIONS,
            last_read: Some(Instant::now()),
            failure: None,
            stopping: false,
        }
    }

    pub fn append(&mut self, block: Block, object: Object) {
        if let Object::Record(record) = &object {
            self.unwritten.insert(block, record.clone());
        }
        self.queued_bytes += object.bytes() as u64;
        self.jobs.push_back(Job::Append(block, object));
    }

    pub fn flush_then(&mut self, done: Done) {
        self.queued_flushes += 1;
        self.jobs.push_back(Job::Flush(done));
    }

    /// Gives a read those of its blocks that need no tape, and tells the read-ahead what was asked.
    pub fn supply(&mut self, read: &mut PendingRead) {
        if let Some(large) = read.large {
            self.file_turns.note_asked(large);
        }
        read.supply(|block| {
            let found = self.unwritten.get(&block).cloned().map(|record| (record, true));
            let (record, was_written) = found.or_else(|| self.cache.get(block)).unzip();
            // A block that was just written, or that is prefetched, is no sign of a reader that
            // moves along the tape.
            if was_written != Some(true)
                && !self.prefetch.has(block)
                && !self.prefetch.will_have(block)
            {
                self.read_ahead.observe(block, self.end);
            }
            record.or_else(|| {
                let record = self.prefetch.disk.as_mut()?.get(block)?;
                self.cache.insert(block, record.clone(), false);
                Some(record)
            })
        });
    }

    /// The block that the drive would read next, or None if it is writing.
    fn head(&self) -> Option<Block> {
        if let Turn::Reading { head, .. } = self.turn { Some(head) } else { None }
    }

    /// Whether `block` needs a seek: it is not cached, not to be prefetched, and not just ahead.
    pub fn is_far(&self, block: Block) -> bool {
        !(self.cache.contains(block)
            || self.unwritten.contains_key(&block)
            || self.prefetch.has(block)
            || self.prefetch.wants(block)
            || self.prefetch.is_planned(block)
            || self.offline.is_unavailable(MemberNumber::of(block))
            || self.head().is_some_and(|head| block.0.wrapping_sub(head.0) <= READ_THROUGH_BLOCKS))
    }

    /// Whether the cartridge that has `block` is in no drive.
    pub fn needs_load(&self, block: Block) -> bool {
        !self.drives.loaded.contains(&MemberNumber::of(block))
    }

    /// How many blocks may be read before the tape must turn to `block`.
    fn max_run_before(&self, block: Block) -> u64 {
        if self.needs_load(block) { MAX_RUN_BLOCKS_BEFORE_LOAD } else { MAX_RUN_BLOCKS }
    }

    /// Sets the blocks to prefetch for the forecast, and cancels any reading ahead.
    pub fn plan(&mut self, mut blocks: BTreeSet<Block>) {
        self.forecast = None;
        self.read_ahead = ReadAhead::default();
        blocks.retain(|&block| self.can_fetch(block));
        debug!(blocks = blocks.len(), "planned the blocks to prefetch for a walk");
        self.prefetch.plan(blocks);
    }

    /// Sets the plan for the reader of a scattered file.
    pub fn plan_file(&mut self, mut plan: FilePlan) {
        self.file_forecast = None;
        plan.detours.retain(|&block| self.can_fetch(block));
        debug!(blocks = plan.detours.len(), "planned the detours of a scattered file");
        self.prefetch.plan_file(plan);
    }

    /// Whether `block` is on a tape, and not on one that is known to be offline.
    fn can_fetch(&self, block: Block) -> bool {
        block < self.end && !self.offline.is_unavailable(MemberNumber::of(block))
    }

    /// What the streamer should do next, or None if there is nothing to do.
    pub fn next_step(&mut self) -> Option<Step> {
        let is_idle = self.jobs.is_empty() && self.reads.is_empty();
        if (is_idle || self.steps_since_inspection >= STEPS_BETWEEN_INSPECTIONS)
            && let Some(inspection) = self.inspections.pop_front()
        {
            self.steps_since_inspection = 0;
            return Some(Step::Inspect(inspection));
        }
        self.steps_since_inspection += 1;
        if self.should_write() {
            return Some(Step::Write(self.take_jobs()));
        }
        let mut read = self.next_read();
        if read.is_none() && self.reads.iter().any(|read| self.is_held_back(read)) {
            match self.file_turns.wait_until() {
                Some(until) => return Some(Step::Wait(until)),
                None => read = self.next_read(),
            }
        }
        read.map(Step::Read).or_else(|| self.inspections.pop_front().map(Step::Inspect))
    }

    /// Whether `read` waits for the turn of another large file on the same tape.
    fn is_held_back(&self, read: &PendingRead) -> bool {
        let members = [self.head(), read.first_missing()].map(|block| block.map(MemberNumber::of));
        !self.stopping && members[0] == members[1] && self.file_turns.holds_back(read.large)
    }

    /// The first block that each read still needs, oldest first, leaving out those that are held back.
    fn asked(&self) -> impl Iterator<Item = Block> {
        self.reads
            .iter()
            .filter(|read| !self.is_held_back(read))
            .filter_map(PendingRead::first_missing)
    }

    fn should_write(&mut self) -> bool {
        if self.jobs.is_empty() {
            return false;
        }
        let is_urgent =
            self.queued_flushes > 0 || !self.draining.is_empty() || self.failure.is_some();
        let max_run = self.max_run_before(self.end);
        match &mut self.turn {
            Turn::Writing { .. } if self.reads.is_empty() => true,
            Turn::Writing { jobs_left } => *jobs_left.get_or_insert(self.jobs.len()) > 0,
            Turn::Reading { run, .. } => {
                is_urgent && (*run >= max_run || self.next_read().is_none())
            }
        }
    }

    /// Takes the next batch of jobs. A flush is always the last of its batch.
    fn take_jobs(&mut self) -> Vec<Job> {
        let flush =
            self.jobs.iter().take(JOBS_PER_BATCH).position(|job| matches!(job, Job::Flush(_)));
        let count = flush.map_or(self.jobs.len().min(JOBS_PER_BATCH), |index| index + 1);
        self.queued_flushes -= usize::from(flush.is_some());
        let jobs_left = match self.turn {
            Turn::Writing { jobs_left } => jobs_left,
            Turn::Reading { head, .. } => {
                debug!(%head, queued_bytes = self.queued_bytes, "turned from reading to writing");
                None
            }
        };
        self.turn = Turn::Writing { jobs_left: jobs_left.map(|left| left.saturating_sub(count)) };
        self.jobs.drain(..count).collect()
    }

    /// The block to read next: the next target, or one on the way to it.
    fn next_read(&mut self) -> Option<Block> {
        let target = self.next_target()?;
        let head = self.head();
        if self.prefetch.is_planned(target)
            && !self.stopping
            && let Some(detour) = self.prefetch.next_detour(head)
        {
            // With no read waiting, the target is only read-ahead, which would interrupt the detours.
            return (!self.reads.is_empty()).then_some(detour);
        }
        if let Some(head) = head.filter(|&head| !self.needs_load(head))
            && MemberNumber::of(head) != MemberNumber::of(target)
            && self.prefetch.wants(target)
            && let Some(left_here) = self.prefetch.first_on(MemberNumber::of(head))
        {
            return Some(self.prefetch.next_towards(left_here, Some(head)));
        }
        if self.prefetch.wants(target) {
            return Some(self.prefetch.next_towards(target, head));
        }
        match head {
            Some(head) if target.0.wrapping_sub(head.0) <= READ_THROUGH_BLOCKS => Some(head),
            _ => Some(target),
        }
    }

    /// The nearest wanted block ahead of the head, or the lowest if none is ahead. The distances
    /// wrap, which puts every block behind the head after all those ahead of it. After a long run,
    /// it is instead the block that the oldest read waits for.
    fn next_target(&mut self) -> Option<Block> {
        let Turn::Reading { head, run } = self.turn else {
            return self.asked().min_by_key(|&block| (self.needs_load(block), block));
        };
        let oldest = self.asked().next();
        let max_run = oldest.map_or(MAX_RUN_BLOCKS, |block| self.max_run_before(block));
        if run >= max_run && self.jobs.is_empty() {
            self.turn = Turn::Reading { head, run: 0 };
            if oldest.is_some() {
                return oldest;
            }
        }
        self.read_ahead.skip(|block| self.cache.contains(block) || self.prefetch.has(block));
        // The tape does not leave a file whose turn it is just to read ahead in another.
        let holds_some = self.reads.iter().any(|read| self.is_held_back(read));
        let ahead = self.read_ahead.wanted().filter(|&block| {
            let is_near = block.0.wrapping_sub(head.0) <= READ_THROUGH_BLOCKS;
            !self.stopping && !self.needs_load(block) && (is_near || !holds_some)
        });
        self.asked().chain(ahead).min_by_key(|&block| {
            let is_elsewhere = MemberNumber::of(block) != MemberNumber::of(head);
            (self.needs_load(block), is_elsewhere, block.0.wrapping_sub(head.0))
        })
    }

    pub fn note_drives(&mut self, mut report: DriveReport) {
        if let Some((end, capacity)) = report.newest.take() {
            self.end = end;
            self.capacity = capacity;
        }
        self.drives = report;
    }

    /// Records that the drive has taken `jobs`, and what it reported afterwards.
    pub fn note_written(&mut self, jobs: &[Job], report: DriveReport) {
        self.note_drives(report);
        for job in jobs {
            let Job::Append(block, object) = job else {
                self.unflushed.clear();
                self.unflushed_bytes = 0;
                continue;
            };
            self.queued_bytes -= object.bytes() as u64;
            if let Some(record) = self.unwritten.remove(block) {
                self.unflushed_bytes += record.len();
                self.unflushed.push_back((*block, record.clone()));
                self.cache.insert(*block, record, true);
            }
        }
        while self.unflushed_bytes > UNFLUSHED_BYTES
            && let Some((_, oldest)) = self.unflushed.pop_front()
        {
            self.unflushed_bytes -= oldest.len();
        }
    }

    /// Stops all writing. What may not have reached the tape stays readable from memory.
    pub fn note_failure(&mut self, error: Error) {
        if self.failure.is_none() {
            info!(%error, queued_bytes = self.queued_bytes, "all writing has stopped");
            self.failure = Some(error);
        }
        self.unwritten.extend(self.unflushed.drain(..));
        self.unflushed_bytes = 0;
    }

    /// Records that `block` was read as `record`, which is None if it could not be read. Returns
    /// the reads that are now over: those that are complete, and those that this block failed.
    pub fn note_read(&mut self, block: Block, record: Option<&Record>) -> Vec<PendingRead> {
        let run = match self.turn {
            Turn::Reading { run, .. } => run,
            Turn::Writing { .. } => {
                debug!(%block, queued_bytes = self.queued_bytes, "turned from writing to reading");
                0
            }
        };
        self.turn = Turn::Reading { head: block + 1, run: run + 1 };
        self.read_ahead.skip(|wanted| wanted == block);
        self.offline.set_unavailable(MemberNumber::of(block), false);
        match record {
            Some(record) => self.cache.insert(block, record.clone(), false),
            None => _ = self.unreadable.blocks.insert(block),
        }
        let mut finished = Vec::new();
        for mut read in std::mem::take(&mut self.reads) {
            read.supply(|wanted| record.filter(|_| wanted == block).cloned());
            if read.is_complete() || read.lacks(block) {
                if let Some(large) = read.large {
                    self.file_turns.note_served(large);
                }
                finished.push(read);
            } else {
                self.reads.push_back(read);
            }
        }
        finished
    }

    /// Records that `member` cannot be had, because of `error`. Returns the reads that this fails.
    pub fn note_unavailable(
        &mut self,
        member: MemberNumber,
        error: &tapefs_index::Error,
    ) -> Vec<PendingRead> {
        debug!(%member, %error, "a read needs a member that cannot be had");
        self.offline.set_unavailable(member, true);
        self.prefetch.forget(member);
        if let tapefs_index::Error::MemberUnreadable { .. } = error {
            self.unreadable.members.insert(member);
        }
        let (lacking, others): (VecDeque<_>, _) =
            std::mem::take(&mut self.reads).into_iter().partition(|read| read.lacks_member(member));
        self.reads = others;
        match error {
            tapefs_index::Error::Offline(barcode) if self.offline.waits() && !self.stopping => {
                self.offline.add(member, barcode, lacking.into());
                Vec::new()
            }
            _ => lacking.into(),
        }
    }

    /// Takes the writers that need wait no longer, because the queue has drained or has failed.
    pub fn take_drained(&mut self) -> Vec<Done> {
        let ready =
            |(bytes, _): &mut (u64, Done)| self.queued_bytes <= *bytes || self.failure.is_some();
        self.draining.extract_if(.., ready).map(|(_, done)| done).collect()
    }
}
