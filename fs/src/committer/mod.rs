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
//!
//! This thread also makes the changes of cartridge that need a commit, which are in `exchanges`.

mod exchanges;

use std::time::Instant;

use parking_lot::MutexGuard;
use tapefs_index::{Reason, Successor, Tree};
use tracing::{Level, debug, info};

use crate::Result;
use crate::space::Need;
use crate::state::{Phase, Shared, State};
use crate::threads::wait;

/// Why a commit is made.
enum Occasion<'a> {
    /// `is_last` says that the filesystem is closing.
    Ordinary { reason: Reason, is_last: bool },
    /// It names the cartridge on which the log goes on.
    EndOfMember(&'a mut Successor),
}

/// Commits whenever there is a reason to, and returns after the commit that closes the filesystem.
pub fn run(shared: &Shared) {
    let mut state = shared.lock();
    loop {
        let reason = wait_for_reason(shared, &mut state);
        if exchanges::make_any_due(shared, &mut state) {
            continue;
        }
        let is_last = state.phase == Phase::Closed;
        let waiters = state.commits.take_waiters();
        // While the newest member is away, the tree gains only what a load makes up for by itself.
        let committed = match state.is_newest_away() {
            true => state.streamer.failure().map_or(Ok(None), Err),
            false => commit(&mut state, Occasion::Ordinary { reason, is_last }),
        };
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
        if state.is_changing_member() {
            return Reason::Automatic;
        }
        if let Some(reason) = state.commits.requested() {
            return reason;
        }
        let commit_due = state.commits.due().filter(|_| !state.is_newest_away());
        let lending_due = state.by_hand().and_then(|by_hand| by_hand.lending_due());
        let Some(due) = commit_due.into_iter().chain(lending_due).min() else {
            shared.wake_committer.wait(state);
            continue;
        };
        if due <= Instant::now() || commit_due.is_some() && state.is_commit_urgent() {
            return Reason::Automatic;
        }
        shared.wake_committer.wait_until(state, due);
    }
}

/// Makes the changes durable, if there are any. If a snapshot is due, or the commit ends a member,
/// returns a copy of the tree as it was committed.
fn commit(state: &mut MutexGuard<'_, State>, occasion: Occasion<'_>) -> Result<Option<Tree>> {
    let (reason, is_last, mut successor) = match occasion {
        Occasion::Ordinary { reason, is_last } => (reason, is_last, None),
        Occasion::EndOfMember(successor) => (Reason::Automatic, false, Some(successor)),
    };
    let started = tracing::enabled!(Level::INFO).then(Instant::now);
    wait_for_digests(state)?;
    // Nothing was admitted for a commit without changes, so a full tape may have no room for it.
    let has_news = state.job.has_news(is_last) && state.room().available(Need::Metadata) > 0;
    if has_news {
        state.commits.start_timer();
    }
    let has_work = state.commits.begin();
    if let Some(failure) = state.streamer.failure() {
        return Err(failure);
    }
    if !has_work {
        return Ok(None);
    }
    state.finish_writers()?;
    if let Some(successor) = &mut successor {
        let State { writers, tree, .. } = &mut **state;
        successor.expect_more_of(writers.open_files());
        let end = writers.spill_everything(tree)?;
        tree.name_successor(successor, end)?;
    }
    let changed_bytes = state.tree.changed_bytes();
    if changed_bytes == 0 && !has_news {
        // The timer was started for a late digest, but the file turned out to get none.
        state.commits.cancel();
        return Ok(None);
    }
    state.commits.note_encoding(changed_bytes);
    let mut draft = state.tree.draft()?;
    state.job.describe(&mut draft, reason, is_last);
    let mut frozen = draft.snapshot.take();
    // A member's last commit is encoded under the lock, so that the tree can be copied once that
    // commit is sealed. It is small: the room for changes has been shrinking.
    let (generation, body) = match successor {
        Some(_) => draft.encode(),
        None => MutexGuard::unlocked(state, || draft.encode()),
    };
    body.require_readable()?;
    assert!(generation > state.tree.generation(), "generations only go up");

    let State { writers, tree, .. } = &mut **state;
    writers.append_log_entry(|block| tree.seal_commit((generation, body), reason, block));
    if successor.is_some() {
        frozen = Some(tree.clone());
    }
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
