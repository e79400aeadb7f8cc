//! The changes of cartridge that need a commit.
//!
//! A change of member is a commit between two steps that the streamer takes: labelling a blank cartridge,
//! and starting it with a snapshot. `tapefs_index::Set` describes them.
//!
//! Where a person feeds the drive, lending it to an earlier member takes a commit too, and a change that
//! comes meanwhile has to take it back. See [`crate::hand_feeding`].

use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tapefs_index::{Reason, Set, Successor, Tree};
use tracing::info;

use super::{Occasion, commit, flush};
use crate::hand_feeding::{Absence, PAUSE};
use crate::spanning::Spanning;
use crate::state::{Phase, Shared, State, VolumeFacts};
use crate::{Error, Result};

/// The longest that a full cartridge waits for its writers to pause.
const MAX_WAIT_FOR_PAUSE: Duration = Duration::from_secs(10);

type Locked<'a> = MutexGuard<'a, State>;

/// Makes the next exchange that is due. Returns false if there is none.
pub fn make_any_due(shared: &Shared, state: &mut Locked<'_>) -> bool {
    let is_closing = state.phase == Phase::Closed;
    let lending_due = state.by_hand().and_then(|by_hand| by_hand.lending_due());
    let is_away = state.is_newest_away();
    if lending_due.is_some_and(|due| is_closing || is_away || due <= Instant::now()) {
        lend_drive(state);
    } else if state.is_changing_member() {
        change_member(shared, state);
    } else {
        let is_lent =
            state.by_hand().is_some_and(|by_hand| matches!(by_hand.absence, Some(Absence::Lent)));
        if is_closing && is_lent && state.job.has_news(true) {
            // Without the newest member the news is dropped, and no file is the worse for it.
            drop(take_drive_back(state));
        }
        return false;
    }
    true
}

fn spanning<'a>(state: &'a mut Locked<'_>) -> &'a mut Spanning {
    state.spanning.as_mut().expect("it is in a library")
}

fn set_absence(state: &mut Locked<'_>, absence: Option<Absence>) {
    if let Some(by_hand) = state.by_hand() {
        by_hand.absence = absence;
    }
}

/// Runs `work` on the streamer's thread, without the state's lock.
fn call<T: Send + 'static>(
    state: &mut Locked<'_>,
    work: impl FnOnce(&mut Set) -> tapefs_index::Result<T> + Send + 'static,
) -> Result<T> {
    let streamer = state.streamer.clone();
    MutexGuard::unlocked(state, || streamer.call(work))
}

/// Gives the log a cartridge to go on on, if there is one, and tells those who wait for that.
fn change_member(shared: &Shared, state: &mut Locked<'_>) {
    MutexGuard::unlocked(state, || shared.count_blanks());
    let changed = if state.is_newest_away() {
        // The readers keep the drive until they pause.
        while state.phase != Phase::Closed && state.streamer.has_read_within(PAUSE) {
            shared.wake_committer.wait_for(state, PAUSE / 4);
        }
        take_drive_back(state)
    } else {
        wait_for_writers_to_pause(shared, state);
        label_successor(state).and_then(|successor| end_member(state, successor))
    };
    if let Err(error) = &changed {
        info!(%error, "the volume cannot go on to another cartridge");
    }
    let was_made = changed.is_ok();
    MutexGuard::unlocked(state, || shared.count_blanks());
    let waiters = spanning(state).finish(changed.err());
    MutexGuard::unlocked(state, || {
        for waiter in waiters {
            waiter(was_made);
        }
    });
}

/// Lets the changes that need no data run their course, before a person is asked for a blank. A program
/// that is held up in one keeps the kernel's lock on its folder, which could then not be listed.
fn wait_for_writers_to_pause(shared: &Shared, state: &mut Locked<'_>) {
    let deadline = Instant::now() + MAX_WAIT_FOR_PAUSE;
    while let Some(until) = state.by_hand().map(|by_hand| deadline.min(by_hand.last_change + PAUSE))
        && Instant::now() < until
        && state.phase != Phase::Closed
    {
        shared.wake_committer.wait_until(state, until);
    }
}

/// Has a blank cartridge labelled. If that fails, the full member is as usable as before.
fn label_successor(state: &mut Locked<'_>) -> Result<Successor> {
    let blanks = spanning(state).others.blanks;
    if state.phase == Phase::Closed {
        return Err(Error::Closed);
    }
    if blanks.cartridges + blanks.unexamined == 0 {
        return Err(tapefs_index::Error::NoBlank.into());
    }
    // With one drive the full member has to make way, so all that it is owed is written first.
    let State { writers, tree, .. } = &mut **state;
    let spilled = writers.spill_everything(tree);
    state.fail_on_index_error(spilled)?;
    flush(state)?;
    let tree = state.tree.clone();
    call(state, move |set| set.label_successor(&tree))
}

/// Ends the full member with a commit that names `successor`, and goes on on that.
fn end_member(state: &mut Locked<'_>, mut successor: Successor) -> Result<()> {
    set_absence(state, Some(Absence::Leaving));
    state.commits.start_timer();
    let committed = commit(state, Occasion::EndOfMember(&mut successor));
    let committed = state.fail_on_index_error(committed)?;
    let committed = committed.expect("the tree is kept when it names a successor");
    start_member(state, committed, |set, tree| set.start_successor(tree, successor))
}

/// Has `start` begin the next member with `committed`, and moves the filesystem on to it.
fn start_member(
    state: &mut Locked<'_>,
    mut committed: Tree,
    start: impl FnOnce(&mut Set, &mut Tree) -> tapefs_index::Result<()> + Send + 'static,
) -> Result<()> {
    let started = call(state, move |set| match start(set, &mut committed) {
        Err(tapefs_index::Error::NoBlank) if set.is_fed_by_hand() => Ok((committed, None)),
        started => {
            started?;
            set.free_older_drives();
            set.keep_newest_in_drive(true);
            Ok((committed, Some((set.packer()?, VolumeFacts::of(set)?, set.full_members_bytes()))))
        }
    });
    let (committed, member) = state.fail_on_index_error(started)?;
    let Some((packer, facts, full_bytes)) = member else {
        set_absence(state, Some(Absence::AwaitingBlank(committed.into())));
        return Err(tapefs_index::Error::NoBlank.into());
    };
    info!(barcode = facts.barcode(), "went on to another cartridge");
    follow(state, &committed, packer)?;
    state.facts = facts;
    spanning(state).others.full_bytes = full_bytes;
    spanning(state).note_new_member();
    set_absence(state, None);
    Ok(())
}

/// Goes on from where the streamer has left `copy`, a copy of the tree as last committed.
fn follow(state: &mut Locked<'_>, copy: &Tree, packer: tapefs_index::Packer) -> Result<()> {
    state.tree.follow(copy);
    state.writers.move_to(packer);
    let tracked = state.tree.track_ltfs_bytes().map_err(Error::from);
    state.fail_on_index_error(tracked)
}

/// Lets the newest member leave the drive, and tells those who need that for an earlier one.
fn lend_drive(state: &mut Locked<'_>) {
    let mut outcome = if state.phase == Phase::Closed { Err(Error::Closed) } else { Ok(()) };
    if outcome.is_ok() {
        if !state.is_newest_away() {
            set_absence(state, Some(Absence::Leaving));
            // After a failure nothing more is written, and the earlier members can still be read.
            let closed = close_newest(state);
            drop(state.fail_on_index_error(closed));
            set_absence(state, Some(Absence::Lent));
        }
        let streamer = state.streamer.clone();
        outcome = MutexGuard::unlocked(state, || {
            streamer.inspect(|set| {
                set.keep_newest_in_drive(false);
                Ok(())
            })
        });
    }
    let borrowers = state.by_hand().map(|by_hand| std::mem::take(&mut by_hand.borrowers));
    MutexGuard::unlocked(state, || {
        for done in borrowers.into_iter().flatten() {
            done(outcome.clone());
        }
    });
}

/// Commits everything and closes the newest member, as an unmount would.
fn close_newest(state: &mut Locked<'_>) -> Result<()> {
    // Closing a file changes the tree even now, so one commit may not be the last.
    loop {
        commit(state, Occasion::Ordinary { reason: Reason::Sync, is_last: false })?;
        if state.tree.changed_bytes() == 0 {
            break;
        }
        state.commits.start_timer();
    }
    let mut tree = state.tree.clone();
    let (closed, packer) = call(state, move |set| {
        set.close(&mut tree)?;
        Ok((tree, set.packer()?))
    })?;
    follow(state, &closed, packer)
}

/// Has the newest member put back in the drive, or the blank that it waits for.
fn take_drive_back(state: &mut Locked<'_>) -> Result<()> {
    match state.by_hand().and_then(|by_hand| by_hand.absence.replace(Absence::Leaving)) {
        Some(Absence::AwaitingBlank(committed)) => {
            start_member(state, *committed, Set::finish_interrupted_change)
        }
        _ => {
            let returned = call(state, |set| {
                set.newest()?;
                set.keep_newest_in_drive(true);
                Ok(())
            });
            set_absence(state, returned.is_err().then_some(Absence::Lent));
            if let Some(by_hand) = state.by_hand() {
                // The change that asked for it gets its turn.
                by_hand.last_change = Instant::now();
            }
            returned
        }
    }
}
