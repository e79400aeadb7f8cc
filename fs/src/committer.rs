//! The thread that turns changes into generations.
//!
//! It holds the tree only to take the changes and, once they are encoded, to give them their place
//! in the log. Writers carry on in between, and their data simply precedes the entry.

use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tapefs_index::{Generation, Reason, Tree};

use crate::Result;
use crate::space::Need;
use crate::state::{Phase, Shared, State};
use crate::threads::Done;
use crate::threads::wait;

pub struct Commits {
    pub durable: Generation,
    /// Callers of sync, who are answered by the next commit to start.
    pub waiting: Vec<Done>,
    /// What the history is to call that commit.
    pub requested_reason: Reason,
    /// The weight of the changes that have been taken from the tree, until they are queued.
    pub encoding_bytes: u64,
    /// When the oldest uncommitted change has waited long enough.
    due: Option<Instant>,
    in_progress: bool,
    interval: Duration,
}

impl Commits {
    pub fn new(durable: Generation, interval: Duration) -> Self {
        Self {
            durable,
            waiting: Vec::new(),
            requested_reason: Reason::Sync,
            encoding_bytes: 0,
            due: None,
            in_progress: false,
            interval,
        }
    }

    /// Starts the clock, if anything has changed. True if it was not already running.
    pub fn note_change(&mut self, changed_bytes: u64) -> bool {
        let first = changed_bytes > 0 && self.due.is_none();
        if first {
            self.schedule();
        }
        first
    }

    /// Starts the clock, unless it is running.
    pub fn schedule(&mut self) {
        self.due.get_or_insert_with(|| Instant::now() + self.interval);
    }

    /// Whether some change is not yet safe on tape.
    pub fn is_behind(&self) -> bool {
        self.due.is_some() || self.in_progress
    }
}

pub fn run(shared: &Shared) {
    let mut state = shared.lock();
    loop {
        let reason = wait_for_reason(shared, &mut state);
        let is_last = state.phase == Phase::Closed;
        let waiting = std::mem::take(&mut state.commits.waiting);
        let committed = commit(&mut state, reason);
        let committed = state.guard(committed);
        MutexGuard::unlocked(&mut state, || {
            waiting
                .into_iter()
                .for_each(|done| done(committed.as_ref().map(drop).map_err(Clone::clone)));
        });
        if let Ok(Some(frozen)) = committed {
            snapshot(&mut state, frozen);
        }
        if is_last {
            return;
        }
    }
}

fn wait_for_reason(shared: &Shared, state: &mut MutexGuard<'_, State>) -> Reason {
    loop {
        match state.commits.due {
            _ if state.phase == Phase::Closed => return Reason::Unmount,
            _ if !state.commits.waiting.is_empty() => return state.commits.requested_reason,
            Some(due) if due <= Instant::now() || state.is_commit_pressing() => {
                return Reason::Automatic;
            }
            Some(due) => drop(shared.committer.wait_until(state, due)),
            None => shared.committer.wait(state),
        }
    }
}

/// Makes the changes durable, if there are any. Returns the tree as committed if a snapshot is due.
fn commit(state: &mut MutexGuard<'_, State>, reason: Reason) -> Result<Option<Tree>> {
    wait_for_digests(state)?;
    state.commits.in_progress |= state.commits.due.take().is_some();
    state.streamer.failure().map_or(Ok(()), Err)?;
    if !state.commits.in_progress {
        return Ok(None);
    }
    state.finish_writers()?;
    state.commits.encoding_bytes = state.tree.changed_bytes();
    if state.commits.encoding_bytes == 0 {
        // It was scheduled for a digest that turned out not to be had.
        state.commits.in_progress = false;
        return Ok(None);
    }
    let mut draft = state.tree.draft()?;
    let frozen = draft.snapshot.take();
    let encoded = MutexGuard::unlocked(state, || draft.encode());
    encoded.1.require_readable()?;

    let State { packer, tree, commits, .. } = &mut **state;
    packer.push_entry(|block| tree.seal_commit(encoded, reason, block));
    commits.encoding_bytes = 0;
    flush(state)?;
    (state.commits.durable, state.commits.in_progress) = (state.tree.generation(), false);
    Ok(frozen)
}

/// Lets the files that have been closed go into the commit with their digests.
fn wait_for_digests(state: &mut MutexGuard<'_, State>) -> Result<()> {
    if state.streamer.failure().is_some() {
        return Ok(());
    }
    if state.phase == Phase::Closed && state.commits.is_behind() {
        state.finish_writers()?;
    }
    for late in state.writers.late_digests() {
        MutexGuard::unlocked(state, || late.wait());
    }
    Ok(())
}

/// A snapshot only saves time at the next recovery, so it never takes room that data could use.
fn snapshot(state: &mut MutexGuard<'_, State>, frozen: Tree) {
    let body = MutexGuard::unlocked(state, move || frozen.snapshot());
    if body.fits_in(
        (state.room_for(Need::Data) / 8).saturating_sub(state.streamer.gauges().tape.flush_bytes),
    ) {
        let State { packer, tree, .. } = &mut **state;
        packer.push_entry(|block| tree.seal_snapshot(body, block));
        // The streamer keeps a failure, for the next caller to hear of.
        drop(flush(state));
    }
}

fn flush(state: &mut MutexGuard<'_, State>) -> Result<()> {
    state.ship();
    let streamer = state.streamer.clone();
    MutexGuard::unlocked(state, || wait(|done| streamer.flush_then(done)))
}
