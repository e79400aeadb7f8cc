//! When the next commit is due, who waits for it, and how far the present one has got.
//!
//! The first change after a commit starts a timer. A commit begins when the timer runs out, or
//! sooner if a caller asks for one. It takes the changes from the tree, encodes them, queues them
//! for the tape, and ends when the drive has flushed them. A commit that fails never ends, so its
//! changes go on counting as uncommitted.

use std::time::{Duration, Instant};

use tapefs_index::{Generation, Reason};

use crate::threads::Done;

pub struct CommitSchedule {
    interval: Duration,
    /// The newest generation that is safe on tape.
    durable: Generation,
    /// When the oldest change that no commit has taken will have waited for `interval`.
    due: Option<Instant>,
    /// Callers of sync. They are answered by the next commit to begin.
    waiters: Vec<Done>,
    /// The reason that the last of them gave, for the volume's history.
    requested_reason: Reason,
    in_progress: bool,
    /// The size of the changes that have been taken from the tree and are not yet queued.
    encoding_bytes: u64,
}

impl CommitSchedule {
    pub fn new(durable: Generation, interval: Duration) -> Self {
        Self {
            interval,
            durable,
            due: None,
            waiters: Vec::new(),
            requested_reason: Reason::Sync,
            in_progress: false,
            encoding_bytes: 0,
        }
    }

    pub fn durable(&self) -> Generation {
        self.durable
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn encoding_bytes(&self) -> u64 {
        self.encoding_bytes
    }

    /// Whether some change is not yet safe on tape.
    pub fn has_uncommitted(&self) -> bool {
        self.due.is_some() || self.in_progress
    }

    /// Starts the timer if the tree has changes. Returns true if this call started it.
    pub fn note_change(&mut self, changed_bytes: u64) -> bool {
        let is_first = changed_bytes > 0 && self.due.is_none();
        if is_first {
            self.start_timer();
        }
        is_first
    }

    /// Starts the timer, unless it is running.
    pub fn start_timer(&mut self) {
        self.due.get_or_insert_with(|| Instant::now() + self.interval);
    }

    /// Asks for a commit now, whose outcome `done` is to be given.
    pub fn request(&mut self, reason: Reason, done: Done) {
        self.requested_reason = reason;
        self.waiters.push(done);
    }

    /// The reason for the commit that has been asked for, if one has.
    pub fn requested(&self) -> Option<Reason> {
        (!self.waiters.is_empty()).then_some(self.requested_reason)
    }

    /// Takes the callers that the commit about to begin will answer.
    pub fn take_waiters(&mut self) -> Vec<Done> {
        std::mem::take(&mut self.waiters)
    }

    /// Begins a commit and stops the timer. Returns false if there is nothing to commit.
    pub fn begin(&mut self) -> bool {
        self.in_progress = self.has_uncommitted();
        self.due = None;
        self.in_progress
    }

    /// Ends a commit that found no changes in the tree.
    pub fn cancel(&mut self) {
        self.in_progress = false;
    }

    /// Records that the commit is taking `changed_bytes` of changes from the tree.
    pub fn note_encoding(&mut self, changed_bytes: u64) {
        assert!(self.in_progress, "changes are taken only by a commit that has begun");
        // Each commit records only what changed since the last, so none may be skipped.
        assert_eq!(self.encoding_bytes, 0, "the changes taken before these were queued");
        self.encoding_bytes = changed_bytes;
    }

    /// Records that the commit is in the streamer's queue, which now accounts for its size.
    pub fn note_queued(&mut self) {
        self.encoding_bytes = 0;
    }

    /// Ends the commit, which has made `generation` safe on tape.
    pub fn note_durable(&mut self, generation: Generation) {
        self.durable = generation;
        self.in_progress = false;
    }
}
