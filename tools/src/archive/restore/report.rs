//! What a restore has done, or what a dry run expects of it.

use anyhow::Error;
use serde::Serialize;
use tapefs_index::Generation;

use crate::archive::members::Unavailable;
use crate::output::problems::Problems;
use crate::output::{note, printable, text_of};

#[derive(Default, Serialize)]
pub struct Report {
    pub generation: Generation,
    pub dry_run: bool,
    /// How many names of regular files were restored.
    pub files: u64,
    /// How many names of symbolic links and special files were restored.
    pub others: u64,
    /// Names that were there already.
    pub skipped: u64,
    /// How many of the offline files have some of their parts in a temporary file.
    pub partial: u64,
    /// Nodes that lack their owner, or an attribute that only root may set.
    pub needing_root: u64,
    pub bytes: u64,
    pub missing: Vec<String>,
    pub damaged: Vec<String>,
    /// The paths that could not be written, or not with all their attributes.
    pub failed: Vec<String>,
    #[serde(flatten)]
    pub unavailable: Unavailable,
    /// The barcodes of the members of a set from which files are read, in the order of the log.
    pub uses: Vec<String>,
    pub problems: Problems,
    /// How many cartridges the robot has loaded.
    pub loads: u64,
    /// This and the next two are the drives' counters since the volume was opened.
    pub tape_seconds: f64,
    pub locates: u64,
    pub bytes_read: u64,
    /// How many blocks had to be read from the twin that `--mirror` names.
    pub mirror_blocks: u64,
    #[serde(skip)]
    pub is_in_library: bool,
}

impl Report {
    /// Whether everything that was asked for is in the destination.
    pub fn is_complete(&self) -> bool {
        self.missing.is_empty()
            && self.damaged.is_empty()
            && self.failed.is_empty()
            && self.unavailable.is_empty()
    }

    pub(super) fn add_failed(&mut self, paths: &[&[u8]], error: &Error) {
        for path in paths {
            note(format_args!("{}: {error:#}", printable(path)));
            self.failed.push(text_of(path));
        }
    }

    pub(super) fn add_damaged(&mut self, paths: &[&[u8]]) {
        for path in paths {
            note(format_args!("{}: damaged on tape, and not restored", printable(path)));
            self.damaged.push(text_of(path));
        }
    }
}
