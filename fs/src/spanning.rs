//! Whether the log is moving on to a blank cartridge, and who waits for that.
//!
//! A change that finds no room asks for a new member, and the committer makes the change of member.
//! That takes minutes on a real library. Meanwhile no file data is accepted, since it could be given
//! no place in the log: writes wait, and are tried again afterwards. Other changes go on, in the
//! full member's headroom, so that they can still be committed there if no blank turns out usable. It is
//! otherwise where a person brings the blank: see [`crate::hand_feeding`].

use std::time::Instant;

use tapefs_index::{Blanks, Set};

use crate::Error;
use crate::hand_feeding::HandFeeding;
use crate::space::OtherCartridges;

/// Called after a change of member has been tried, with whether it was made.
pub type Waiter = Box<dyn FnOnce(bool) + Send>;

/// Counts the changes of member that have been tried, so that a caller can tell whether one has
/// ended since it was refused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attempts(u64);

/// What only a filesystem in a library has.
pub struct Spanning {
    pub blanks: Blanks,
    /// As they were last counted.
    pub others: OtherCartridges,
    /// None unless a person feeds the drive, and the filesystem is writable.
    pub by_hand: Option<HandFeeding>,
    /// Whether a change of member has been asked for, and has not ended.
    is_changing: bool,
    /// Whether nothing has been accepted since the last change. Another would then gain nothing.
    is_member_unused: bool,
    /// Why the last change could not be made. None if it was, or none has been tried.
    obstacle: Option<Error>,
    attempts: Attempts,
    waiters: Vec<Waiter>,
}

impl Spanning {
    /// None unless `set` is in a library.
    pub fn of(set: &Set, is_writable: bool) -> Option<Self> {
        let blanks = set.blanks()?;
        Some(Self {
            others: OtherCartridges {
                full_bytes: set.full_members_bytes(),
                blanks: blanks.room().unwrap_or_default(),
            },
            blanks,
            by_hand: (set.is_fed_by_hand() && is_writable).then(HandFeeding::default),
            is_changing: false,
            is_member_unused: false,
            obstacle: None,
            attempts: Attempts::default(),
            waiters: Vec::new(),
        })
    }

    pub fn is_changing(&self) -> bool {
        self.is_changing
    }

    pub fn is_member_unused(&self) -> bool {
        self.is_member_unused
    }

    pub fn obstacle(&self) -> Option<&Error> {
        self.obstacle.as_ref()
    }

    /// Whether a change of member can be expected to succeed.
    pub fn can_go_on(&self) -> bool {
        self.others.blanks.cartridges > 0 && self.obstacle.is_none()
    }

    pub fn attempts(&self) -> Attempts {
        self.attempts
    }

    pub fn note_change_accepted(&mut self) {
        self.is_member_unused = false;
        if let Some(by_hand) = &mut self.by_hand {
            by_hand.last_change = Instant::now();
        }
    }

    /// Whether the newest member may be out of a drive that a person feeds.
    pub fn is_newest_away(&self) -> bool {
        self.by_hand.as_ref().is_some_and(|by_hand| by_hand.absence.is_some())
    }

    /// Asks for a change of member, unless one is under way. `waiter` is called when it has ended.
    pub fn request(&mut self, waiter: Option<Waiter>) {
        self.is_changing = true;
        self.waiters.extend(waiter);
    }

    pub fn note_new_member(&mut self) {
        self.is_member_unused = true;
    }

    /// Ends a change of member, and returns those who wait for it.
    pub fn finish(&mut self, obstacle: Option<Error>) -> Vec<Waiter> {
        self.is_changing = false;
        self.is_member_unused &= obstacle.is_none();
        self.obstacle = obstacle;
        self.attempts.0 += 1;
        std::mem::take(&mut self.waiters)
    }
}
