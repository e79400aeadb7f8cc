//! How a call on a [`Tape`](super::Tape) fails.

use std::io;

use crate::scsi::{Sense, SenseKey};

/// A failed tape operation, with what was being done.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages say what the fields are")]
pub enum TapeError {
    /// The drive refused or failed.
    #[error("{action}: {sense}")]
    Drive { action: &'static str, sense: Sense },
    /// The drive could not be reached.
    #[error("{action}: {source}")]
    Transport { action: &'static str, source: io::Error },
    /// The exchange broke the rules of SCSI.
    #[error("{action}: the request or its answer is not valid SCSI")]
    Protocol { action: &'static str },
}

impl TapeError {
    /// What the drive said, if it said anything.
    pub fn sense(&self) -> Option<Sense> {
        if let Self::Drive { sense, .. } = self { Some(*sense) } else { None }
    }

    pub(super) fn has_key(&self, key: SenseKey) -> bool {
        self.sense().is_some_and(|sense| sense.key == key)
    }
}
