//! The thread that writes the tree's changes to the log, each batch as a new generation.
//!
//! A commit has four steps:
//!
//! 1. Under the state's lock, spill all staged data and take the changes from the tree.
//! 2. Without the lock, encode them. Callers carry on meanwhile, and their changes belong to the
//!    next commit. Any data that they spill simply comes before this log entry on tape.
//! 3. Under the lock, give the log entry its place in the log, and queue it.
//! 4. Without the lock, wait until the drive has flushed it.
//!
//! Recovery replays every commit since the last snapshot. When those have grown large, the commit
//! is followed by a new snapshot of the whole tree.

use std::time::Instant;

use parking_lot::MutexGuard;
use tapefs_index::{Reason, Tree};
use tracing::{Level, debug, info};

use crate::Result;
use crate::state::{Phase, Shared, State};
use crate::threads::wait;

/// Commits whenever there is a reason to, and returns after the commit that closes the filesystem.
pub fn run(shared: &Shared) {
    let mut state = shared.lock();
    loop {
        let reason = wait_for_reason(shared, &mut state);
        let is_last = state.phase == Phase::Closed;
        let waiters = state.commits.take_waiters();
        let committed = commit(&mut state, reason);
        let committed = state.fail_on_index_error(committed);
        if let Err(error) = &committed {
            info!(?reason, %error, "the commit failed");
        }
        MutexGuard::unlocked(&mut state, || {
            for done in waiters {
                done(committed.as_ref().map(drop).map_err(Clone::clone));
            }
        });
        if let Ok(Some(frozen)) = committed {
            snapshot(&mut state, frozen);
        }
        if is_last {
            return;
        }
    }
}

/// Sleeps until a commit should begin, and returns why it should.
fn wait_for_reason(shared: &Shared, state: &mut MutexGuard<'_, State>) -> Reason {
    loop {
        if state.phase == Phase::Closed {
            return Reason::Unmount;
        }
        if let Some(reason) = state.commits.requested() {
            return reason;
        }
        let Some(due) = state.commits.due() else {
            shared.wake_committer.wait(state);
            continue;
        };
        if due <= Instant::now() || state.is_commit_urgent() {
            return Reason::Automatic;
        }
        shared.wake_committer.wait_until(state, due);
    }
}

/// Makes the changes durable, if there are any. If a snapshot is due, returns a copy of the tree as
/// it was committed.
fn commit(state: &mut MutexGuard<'_, State>, reason: Reason) -> Result<Option<Tree>> {
    let started = tracing::enabled!(Level::INFO).then(Instant::now);
    wait_for_digests(state)?;
    let has_work = state.commits.begin();
    if let Some(failure) = state.streamer.failure() {
        return Err(failure);
    }
    if !has_work {
        return Ok(None);
    }
    state.finish_writers()?;
    let changed_bytes = state.tree.changed_bytes();
    if changed_bytes == 0 {
        // The timer was started for a late digest, but the file turned out to get none.
        state.commits.cancel();
        return Ok(None);
    }
    state.commits.note_encoding(changed_bytes);
    let mut draft = state.tree.draft()?;
    let frozen = draft.snapshot.take();
    let (generation, body) = MutexGuard::unlocked(state, || draft.encode());
    body.require_readable()?;
    assert!(generation > state.tree.generation(), "generations only go up");

    let State { writers, tree, .. } = &mut **state;
    writers.append_log_entry(|block| tree.seal_commit((generation, body), reason, block));
    state.commits.note_queued();
    flush(state)?;
    state.commits.note_durable(generation);
    let elapsed_ms = started.map(|started| started.elapsed().as_millis());
    info!(%generation, ?reason, changed_bytes, elapsed_ms, "committed");
    Ok(frozen)
}

/// Waits for the digests of the files that have been closed, so that they go into this commit.
fn wait_for_digests(state: &mut MutexGuard<'_, State>) -> Result<()> {
    if state.streamer.failure().is_some() {
        return Ok(());
    }
    if state.phase == Phase::Closed && state.commits.has_uncommitted() {
        state.finish_writers()?;
    }
    for late in state.writers.late_digests() {
        MutexGuard::unlocked(state, || late.wait());
    }
    Ok(())
}

/// Writes a snapshot of `frozen`, the tree as last committed, if there is room to spare.
fn snapshot(state: &mut MutexGuard<'_, State>, frozen: Tree) {
    let body = MutexGuard::unlocked(state, move || frozen.snapshot());
    let limit_bytes = state.room().snapshot_limit();
    if !body.fits_in(limit_bytes) {
        debug!(generation = %state.tree.generation(), limit_bytes, "skipped a snapshot for room");
        return;
    }
    let State { writers, tree, .. } = &mut **state;
    writers.append_log_entry(|block| tree.seal_snapshot(body, block));
    // The streamer remembers a failure, and the next caller is told of it.
    if flush(state).is_ok() {
        info!(generation = %state.tree.generation(), "wrote a snapshot");
    }
}

/// Waits, without the lock, until everything that has been queued is safe on tape.
fn flush(state: &mut MutexGuard<'_, State>) -> Result<()> {
    let streamer = state.streamer.clone();
    MutexGuard::unlocked(state, || wait(|done| streamer.flush_then(done)))
}
