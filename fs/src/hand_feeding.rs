//! Where the newest member is, in a writable mount whose one drive a person feeds.
//!
//! The person may never bring a cartridge back, and the mount may be ended while it waits. So **whenever
//! the newest member may be out of the drive, all that has been accepted is committed on it**, and no
//! change is accepted until the log can be written again. There are two such times:
//!
//! - It is full, and has named the next member, whose blank has not come.
//! - It has lent its drive to an earlier member that is being read.
//!
//! An exchange is slow and takes a person, so whoever has the drive keeps it until they pause.

use std::time::{Duration, Instant};

use tapefs_index::Tree;

use crate::threads::Done;

/// Readers or writers have paused when they have asked for nothing for this long.
pub const PAUSE: Duration = Duration::from_millis(750);

/// Why no change is accepted.
pub enum Absence {
    /// The commit before it leaves, or the exchange itself, is under way.
    Leaving,
    Lent,
    /// The person did not bring a blank. This is the tree as the full member has it.
    AwaitingBlank(Box<Tree>),
}

pub struct HandFeeding {
    pub absence: Option<Absence>,
    pub last_change: Instant,
    /// Those who need an earlier member, and are told once it may be asked for.
    pub borrowers: Vec<Done>,
}

impl Default for HandFeeding {
    fn default() -> Self {
        Self { absence: None, last_change: Instant::now(), borrowers: Vec::new() }
    }
}

impl HandFeeding {
    /// When the drive should be lent, if anybody wants it.
    pub fn lending_due(&self) -> Option<Instant> {
        (!self.borrowers.is_empty()).then(|| self.last_change + PAUSE)
    }
}
