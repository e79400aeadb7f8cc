//! Admitting a change to the tree.
//!
//! A change that is admitted is sure of its room on tape, and on the disk under an emulated
//! cartridge. In a library, one that finds no room is tried again on the next cartridge: see
//! [`crate::spanning`]. A write waits for that by callback. Any other change has to block its
//! caller, but only once the full member's headroom is used up too.

use super::{Phase, Shared, State};
use crate::hand_feeding::HandFeeding;
use crate::space::Need;
use crate::spanning::{Attempts, Spanning, Waiter};
use crate::threads::{Done, wait};
use crate::{Error, Result};

impl State {
    fn admit(&mut self, need: Need) -> Result<()> {
        match (self.phase, self.streamer.failure()) {
            (Phase::Closed, _) => Err(Error::Closed),
            // A writer of data is told the cause. Other callers just find the volume read-only.
            (_, Some(failure)) if need == Need::Data => Err(failure),
            (Phase::ReadOnly, _) | (_, Some(_)) => Err(Error::ReadOnly),
            _ if self.is_newest_away() => Err(Error::Full),
            _ if self.is_changing_member() => match need {
                Need::Data => Err(Error::Full),
                _ => self.require_room(Need::Metadata),
            },
            _ => match self.require_room(need) {
                Err(_)
                    if need == Need::Growth
                        && self.can_go_on()
                        && self.request_member(None).is_ok() =>
                {
                    self.require_room(Need::Metadata)
                }
                admitted => admitted,
            },
        }
    }

    /// Whether so many bytes of data would be admitted whole, with no change of cartridge.
    pub fn accepts_at_once(&mut self, bytes: u64) -> bool {
        self.admit(Need::Data).is_ok() && self.room().available(Need::Data) >= bytes
    }

    pub fn is_changing_member(&self) -> bool {
        self.spanning.as_ref().is_some_and(Spanning::is_changing)
    }

    pub fn is_newest_away(&self) -> bool {
        self.spanning.as_ref().is_some_and(Spanning::is_newest_away)
    }

    pub fn by_hand(&mut self) -> Option<&mut HandFeeding> {
        self.spanning.as_mut()?.by_hand.as_mut()
    }

    fn can_go_on(&self) -> bool {
        self.spanning.as_ref().is_some_and(Spanning::can_go_on)
    }

    /// Asks for a change of member. Gives `waiter` back if one would not help.
    fn request_member(&mut self, waiter: Option<Waiter>) -> Result<(), Option<Waiter>> {
        let is_needed = self.phase == Phase::Writable && self.room().needs_another_cartridge();
        let is_away = self.phase == Phase::Writable && self.is_newest_away();
        match &mut self.spanning {
            Some(spanning)
                if spanning.is_changing()
                    || is_away
                    || is_needed && !spanning.is_member_unused() =>
            {
                spanning.request(waiter);
                Ok(())
            }
            _ => Err(waiter),
        }
    }
}

impl Shared {
    /// Makes one change to the tree. No commit can see it half done.
    ///
    /// There is no rollback, so `change` must make every check that could refuse it before it
    /// touches the tree. If it fails with [`Error::Full`], it may be called again on a new member.
    pub fn change<T>(
        &self,
        need: Need,
        mut change: impl FnMut(&mut State) -> Result<T>,
    ) -> Result<T> {
        let mut may_wait = true;
        loop {
            match self.change_now(need, &mut change) {
                (Err(Error::Full), Some(refused_at)) if may_wait => {
                    may_wait =
                        wait(|done| self.after_new_member(refused_at, |made| done(Ok(made))))?;
                }
                (result, _) => return result,
            }
        }
    }

    /// As [`Shared::change`], but never waits. In a library it also returns what
    /// [`Shared::after_new_member`] needs.
    pub fn change_now<T>(
        &self,
        need: Need,
        change: impl FnOnce(&mut State) -> Result<T>,
    ) -> (Result<T>, Option<Attempts>) {
        self.disk.measure_if_stale();
        let mut state = self.lock();
        let attempts = state.spanning.as_ref().map(Spanning::attempts);
        let admitted = state.admit(need);
        if state.is_changing_member() {
            self.wake_committer.notify_one();
        }
        if let Err(error) = admitted {
            return (Err(error), attempts);
        }
        let result = change(&mut state);
        let changed_bytes = state.tree.changed_bytes();
        let started_timer = result.is_ok() && state.commits.note_change(changed_bytes);
        if started_timer || state.is_commit_urgent() {
            self.wake_committer.notify_one();
        }
        if let Some(spanning) = state.spanning.as_mut().filter(|_| result.is_ok()) {
            spanning.note_change_accepted();
        }
        (state.fail_on_index_error(result), attempts)
    }

    /// Calls `done` once an earlier member may be asked for. Only a writable mount in a drive that is fed
    /// by hand has anything to do first.
    pub fn borrow_drive_then(&self, done: Done) {
        let mut state = self.lock();
        let is_open = state.phase != Phase::Closed;
        if let Some(by_hand) = state.by_hand().filter(|_| is_open) {
            by_hand.borrowers.push(done);
            self.wake_committer.notify_one();
            return;
        }
        drop(state);
        done(if is_open { Ok(()) } else { Err(Error::Closed) });
    }

    /// Calls `then` when a change that found no room should be tried again. It is given false if
    /// there is no new member to be had, so that the next try is the last.
    pub fn after_new_member(&self, refused_at: Attempts, then: impl FnOnce(bool) + Send + 'static) {
        let mut state = self.lock();
        if state.spanning.as_ref().map(Spanning::attempts) != Some(refused_at) {
            drop(state);
            return then(true);
        }
        let requested = state.request_member(Some(Box::new(then)));
        drop(state);
        match requested {
            Err(Some(then)) => then(false),
            _ => _ = self.wake_committer.notify_one(),
        }
    }
}
