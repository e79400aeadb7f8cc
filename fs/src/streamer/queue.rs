//! What waits for the tape, and the choice of what it does next.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use tapecore::scsi::TapeAlert;
use tapecore::{Block, Capacity, Statistics};
use tapefs_index::Object;
use tracing::{debug, info};

use super::PendingRead;
use super::cache::{BlockCache, Record};
use super::prefetch::Prefetch;
use super::read_ahead::ReadAhead;
use crate::Error;
use crate::threads::Done;
use crate::walks::Forecast;

/// The drive is asked for its room after this many objects, at the latest.
const JOBS_PER_TURN: usize = 8;
/// A block this close ahead is reached by reading on, since its neighbours' reads are usually only
/// late: the kernel sends them out of order.
const READ_THROUGH_BLOCKS: u64 = 8;
/// The longest-waiting read is served once it has watched this many blocks go by.
const PATIENCE_BLOCKS: u64 = 512;

/// So much of what was last written stays in memory until it is flushed. If a write fails, the
/// drive drops its buffer, and this is the only copy of what was in it.
const UNFLUSHED_BYTES: usize = 64 << 20;

pub enum Job {
    Append(Block, Object),
    Flush(Done),
}

pub enum Turn {
    Write(Vec<Job>),
    Read(Block),
}

enum Motion {
    /// With the jobs left before a waiting read gets its turn.
    Writing { owed: Option<usize> },
    /// With the next block under the head, and the blocks read since a write or an overdue read.
    Reading { head: Block, run: u64 },
}

pub struct Queue {
    jobs: VecDeque<Job>,
    flushes: usize,
    pub queued_bytes: u64,
    /// Records that are queued, and so must not leave memory.
    unwritten: HashMap<Block, Record>,
    /// The last records that the drive has been given and has not flushed, oldest first.
    unflushed: VecDeque<(Block, Record)>,
    unflushed_bytes: usize,
    /// Writers held back, each until the queue is down to its number of bytes.
    pub draining: Vec<(u64, Done)>,
    pub reads: VecDeque<PendingRead>,
    pub read_ahead: ReadAhead,
    pub prefetch: Prefetch,
    /// What the next plan is to be made from.
    pub forecast: Option<Arc<Forecast>>,
    cache: BlockCache,
    motion: Motion,
    /// The end of what the drive has been given.
    end: Block,
    pub capacity: Capacity,
    pub statistics: Statistics,
    pub alerts: Vec<TapeAlert>,
    pub failure: Option<Error>,
    pub stopping: bool,
}

impl Queue {
    pub fn new(end: Block, capacity: Capacity, statistics: Statistics, prefetch: Prefetch) -> Self {
        Self {
            jobs: VecDeque::new(),
            flushes: 0,
            queued_bytes: 0,
            unwritten: HashMap::new(),
            unflushed: VecDeque::new(),
            unflushed_bytes: 0,
            draining: Vec::new(),
            reads: VecDeque::new(),
            read_ahead: ReadAhead::default(),
            prefetch,
            forecast: None,
            cache: BlockCache::new(),
            motion: Motion::Writing { owed: None },
            end,
            capacity,
            statistics,
            alerts: Vec::new(),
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
        self.flushes += 1;
        self.jobs.push_back(Job::Flush(done));
    }

    /// Gives a read the blocks that are at hand, and learns from it what to read ahead.
    pub fn supply(&mut self, read: &mut PendingRead) {
        read.supply(|block| {
            let found = self.unwritten.get(&block).cloned().map(|record| (record, true));
            let (record, fresh) = found.or_else(|| self.cache.get(block)).unzip();
            // What was just written, or fetched for a walk, says nothing of where the tape should go.
            if fresh != Some(true) && !self.prefetch.has(block) && !self.prefetch.wants(block) {
                self.read_ahead.observe(block, self.end);
            }
            record.or_else(|| {
                let record = self.prefetch.disk.as_mut()?.get(block)?;
                self.cache.insert(block, record.clone(), false);
                Some(record)
            })
        });
    }

    fn head(&self) -> Option<Block> {
        if let Motion::Reading { head, .. } = self.motion { Some(head) } else { None }
    }

    /// Whether `block` is neither at hand, nor planned for, nor just ahead of the head.
    pub fn is_far(&self, block: Block) -> bool {
        !(self.cache.contains(block)
            || self.unwritten.contains_key(&block)
            || self.prefetch.has(block)
            || self.prefetch.wants(block)
            || self.head().is_some_and(|head| block.0.wrapping_sub(head.0) <= READ_THROUGH_BLOCKS))
    }

    /// Takes the blocks that the forecast came to, in place of any reading ahead.
    pub fn plan(&mut self, mut blocks: BTreeSet<Block>) {
        (self.forecast, self.read_ahead) = (None, ReadAhead::default());
        blocks.retain(|&block| block < self.end);
        debug!(blocks = blocks.len(), "planned the blocks to prefetch for a walk");
        self.prefetch.plan(blocks);
    }

    pub fn next_turn(&mut self) -> Option<Turn> {
        let pressing = self.flushes > 0 || !self.draining.is_empty() || self.failure.is_some();
        let writes = !self.jobs.is_empty()
            && match &mut self.motion {
                Motion::Writing { .. } if self.reads.is_empty() => true,
                Motion::Writing { owed } => *owed.get_or_insert(self.jobs.len()) > 0,
                Motion::Reading { run, .. } => {
                    pressing && (*run >= PATIENCE_BLOCKS || self.next_read().is_none())
                }
            };
        if writes { Some(Turn::Write(self.take_jobs())) } else { self.next_read().map(Turn::Read) }
    }

    fn take_jobs(&mut self) -> Vec<Job> {
        let flush =
            self.jobs.iter().take(JOBS_PER_TURN).position(|job| matches!(job, Job::Flush(_)));
        let count = flush.map_or(self.jobs.len().min(JOBS_PER_TURN), |index| index + 1);
        self.flushes -= usize::from(flush.is_some());
        let owed = match self.motion {
            Motion::Writing { owed } => owed,
            Motion::Reading { head, .. } => {
                debug!(%head, queued_bytes = self.queued_bytes, "turned from reading to writing");
                None
            }
        };
        self.motion = Motion::Writing { owed: owed.map(|owed| owed.saturating_sub(count)) };
        self.jobs.drain(..count).collect()
    }

    fn next_read(&mut self) -> Option<Block> {
        let (target, head) = (self.next_target()?, self.head());
        let near = |head: &Block| target.0.wrapping_sub(head.0) <= READ_THROUGH_BLOCKS;
        Some(match self.prefetch.wants(target) {
            true => self.prefetch.next_towards(target, head),
            false => head.filter(near).unwrap_or(target),
        })
    }

    /// The nearest wanted block ahead, going round to the start if there is none.
    fn next_target(&mut self) -> Option<Block> {
        let mut asked = self.reads.iter().filter_map(PendingRead::first_missing);
        let Motion::Reading { head, run } = &mut self.motion else { return asked.min() };
        if *run >= PATIENCE_BLOCKS && self.jobs.is_empty() {
            *run = 0;
            if let Some(overdue) = asked.next() {
                return Some(overdue);
            }
        }
        self.read_ahead.skip(|block| self.cache.contains(block) || self.prefetch.has(block));
        let ahead = self.read_ahead.wanted().filter(|_| !self.stopping);
        asked.chain(ahead).min_by_key(|block| block.0.wrapping_sub(head.0))
    }

    pub fn note_written(&mut self, jobs: &[Job], (capacity, statistics): (Capacity, Statistics)) {
        (self.capacity, self.statistics) = (capacity, statistics);
        for job in jobs {
            let Job::Append(block, object) = job else {
                self.unflushed.clear();
                self.unflushed_bytes = 0;
                continue;
            };
            self.queued_bytes -= object.bytes() as u64;
            self.end = *block + 1;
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

    /// Ends all writing. What may not have reached the tape stays readable from memory.
    pub fn note_failure(&mut self, error: Error) {
        if self.failure.is_none() {
            info!(%error, queued_bytes = self.queued_bytes, "all writing has stopped");
            self.failure = Some(error);
        }
        self.unwritten.extend(self.unflushed.drain(..));
        self.unflushed_bytes = 0;
    }

    /// Takes in a block, or None if it cannot be read. Returns the reads that this ends, either way.
    pub fn note_read(&mut self, block: Block, record: Option<&Record>) -> Vec<PendingRead> {
        let run = match self.motion {
            Motion::Reading { run, .. } => run,
            Motion::Writing { .. } => {
                debug!(%block, queued_bytes = self.queued_bytes, "turned from writing to reading");
                0
            }
        };
        self.motion = Motion::Reading { head: block + 1, run: run + 1 };
        self.read_ahead.skip(|wanted| wanted == block);
        if let Some(record) = record {
            self.cache.insert(block, record.clone(), false);
        }
        let mut finished = Vec::new();
        for mut read in std::mem::take(&mut self.reads) {
            read.supply(|wanted| record.filter(|_| wanted == block).cloned());
            match read.is_complete() || read.lacks(block) {
                true => finished.push(read),
                false => self.reads.push_back(read),
            }
        }
        finished
    }

    /// The writers that may go on, or that a failure has left nothing to wait for.
    pub fn take_drained(&mut self) -> Vec<Done> {
        let ready =
            |(bytes, _): &mut (u64, Done)| self.queued_bytes <= *bytes || self.failure.is_some();
        self.draining.extract_if(.., ready).map(|(_, done)| done).collect()
    }
}
