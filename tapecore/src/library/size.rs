//! How many slots and drives a library has.

use serde::{Deserialize, Serialize};

use super::LibraryError;

/// The numbers of slots and drives in a library.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LibrarySize {
    /// The most cartridges that it can hold. A cartridge in a drive keeps its slot.
    pub slots: usize,
    /// How many cartridges can be in use at once.
    pub drives: usize,
    /// How many places it has where the robot leaves a cartridge for a person. None by default.
    #[serde(default)]
    pub mail_slots: usize,
}

impl LibrarySize {
    /// The most slots, which leaves each a SCSI element address of 16 bits.
    pub const MAX_SLOTS: usize = 60_000;
    /// The most drives.
    pub const MAX_DRIVES: usize = 256;
    /// The most mail slots.
    pub const MAX_MAIL_SLOTS: usize = 240;

    /// One drive, and slots for these cartridges and as many again, with at least 16 to spare.
    pub fn for_cartridges(cartridges: usize) -> Self {
        const MIN_SPARE_SLOTS: usize = 16;
        let slots = cartridges.saturating_add(cartridges.max(MIN_SPARE_SLOTS));
        Self { slots: slots.min(Self::MAX_SLOTS), drives: 1, mail_slots: 0 }
    }

    /// Fails if no library of this size can hold so many cartridges.
    pub fn validate(self, cartridges: usize) -> Result<Self, LibraryError> {
        let problem = if !(1..=Self::MAX_DRIVES).contains(&self.drives) {
            format!("a library has from 1 to {} drives", Self::MAX_DRIVES)
        } else if !(1..=Self::MAX_SLOTS).contains(&self.slots) || cartridges > Self::MAX_SLOTS {
            format!("a library has from 1 to {} slots", Self::MAX_SLOTS)
        } else if self.mail_slots > Self::MAX_MAIL_SLOTS {
            format!("a library has at most {} mail slots", Self::MAX_MAIL_SLOTS)
        } else if cartridges > self.slots {
            format!("{cartridges} cartridges need as many slots, not {}", self.slots)
        } else {
            return Ok(self);
        };
        Err(LibraryError::Impossible(problem))
    }
}
