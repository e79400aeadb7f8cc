//! The sense data of the last command, which the drive holds for REQUEST SENSE.

use super::Outcome;
use crate::scsi::Sense;

#[derive(Default)]
pub struct HeldSense {
    sense: Option<Sense>,
    /// Whether [`HeldSense::defer_once`] has already returned this sense.
    was_deferred: bool,
}

impl HeldSense {
    /// None if the last command ended without CHECK CONDITION.
    pub fn get(&self) -> Option<Sense> {
        self.sense
    }

    /// Replaces what is held by the outcome of the command that has just ended.
    pub fn set(&mut self, outcome: Outcome) {
        *self = Self { sense: outcome.err(), was_deferred: false };
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Turns the held sense into a deferred error and returns it, once for each sense. A QIC-157
    /// drive aborts the next command with it if the host did not send REQUEST SENSE.
    pub fn defer_once(&mut self) -> Option<Sense> {
        if self.was_deferred {
            return None;
        }
        self.sense.as_mut()?.deferred = true;
        self.was_deferred = true;
        self.sense
    }
}
