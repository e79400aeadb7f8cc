//! What a commit says about itself for people: what it added, its note, and how far its job had got.
//!
//! A commit's header holds its summary, so the hash chain covers it. The history table repeats it,
//! so listing the history reads no commit. Every place where a summary is stored is an optional last
//! field, which the first release skips.

use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tapecore::Block;

use super::{Landmark, Reason};
use crate::encryption::Stint;
use crate::tree::page::Field;
use crate::{Error, Result, Timestamp};

/// Text that a user has attached to a generation. It may have control characters, so escape it
/// before printing it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Note(Arc<str>);

impl Note {
    /// The longest note. A header has two, and must fit in the smallest block.
    pub const MAX_BYTES: usize = 1024;
}

impl TryFrom<String> for Note {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        if text.is_empty() || text.len() > Self::MAX_BYTES {
            return Err(Error::Invalid("a note must have from 1 to 1,024 bytes"));
        }
        Ok(Self(text.into()))
    }
}

impl Deref for Note {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// How far the work of a mount had got when a commit was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Stage {
    /// More was to come.
    UnderWay,
    /// It had been synced or unmounted, or its command had exited.
    Finished,
    /// The mount ended while its command was still running.
    CutOff,
}

/// What a generation added, and what was said of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// How many regular files got their first name. One that replaces another file counts. A further
    /// hard link does not, and neither does a change in place.
    pub files_added: u64,
    /// How much file data was added to the log, before compression.
    pub bytes_added: u64,
    /// The user's note.
    pub note: Option<Note>,
    /// None for a commit that no mount made, as in a recovery or a reclaim.
    pub stage: Option<Stage>,
    /// The exit status of the command that the mount was for, if that had just exited.
    pub exit_status: Option<u8>,
    /// On an encrypted volume, who wrote the records before the commit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) stint: Option<Stint>,
}

/// A row of the history table: the fields of a [`Landmark`], and then the summary.
#[derive(Clone, Serialize, Deserialize)]
pub struct HistoryRow {
    time: Timestamp,
    reason: Reason,
    block: Block,
    base: Option<Block>,
    pub lost: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Arc<Summary>>,
}

impl HistoryRow {
    pub fn new(landmark: Landmark, summary: Option<Arc<Summary>>) -> Self {
        let Landmark { time, reason, block, base, lost } = landmark;
        Self { time, reason, block, base, lost, summary }
    }

    pub fn landmark(&self) -> Landmark {
        let Self { time, reason, block, base, lost, .. } = *self;
        Landmark { time, reason, block, base, lost }
    }
}

impl From<Landmark> for HistoryRow {
    fn from(landmark: Landmark) -> Self {
        Self::new(landmark, None)
    }
}

impl Field for HistoryRow {
    fn weight(&self) -> usize {
        const LANDMARK_BYTES: usize = 48;
        const SUMMARY_BYTES: usize = 48;
        const STINT_BYTES: usize = 24;
        let summary_bytes = |summary: &Summary| {
            let stint_bytes = summary.stint.map_or(0, |_| STINT_BYTES);
            SUMMARY_BYTES + stint_bytes + summary.note.as_deref().map_or(0, str::len)
        };
        LANDMARK_BYTES + self.summary.as_deref().map_or(0, summary_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cbor;

    #[test]
    fn the_weight_covers_the_largest_encoding() {
        let summary = Summary {
            files_added: u64::MAX,
            bytes_added: u64::MAX,
            note: Some("n".repeat(Note::MAX_BYTES).try_into().unwrap()),
            stage: Some(Stage::CutOff),
            exit_status: Some(u8::MAX),
            stint: Some(Stint { start: Block(u64::MAX), writer: u64::MAX }),
        };
        let landmark = Landmark {
            time: Timestamp::try_from((i64::MIN, 999_999_999)).unwrap(),
            block: Block(u64::MAX),
            base: Some(Block(u64::MAX)),
            ..Landmark::default()
        };
        let row = HistoryRow::new(landmark, Some(summary.into()));
        assert!(cbor::encode(&row).len() <= row.weight());
    }

    #[test]
    fn a_stored_note_that_is_too_long_is_refused() {
        let stored = cbor::encode(&"n".repeat(Note::MAX_BYTES + 1));
        assert!(cbor::decode::<Note>(&stored).is_err());
    }
}
