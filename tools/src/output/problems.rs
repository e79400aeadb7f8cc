//! The one rule for every command that reads a volume: exit 0 means that the result is whole.
//!
//! A load may find that commits are lost, that the cartridge has been tampered with, or that it had
//! to pass over a newer index. The command still does all that it can with the tree that it got. But
//! it lists these under `problems` in its JSON, and exits 1.

use std::process::ExitCode;

use serde::Serialize;
use tapefs_index::{Finding, Loaded};

use crate::output::{note, printable, status};

#[derive(Clone, Debug, Default, Serialize, serde::Deserialize)]
#[serde(transparent)]
pub struct Problems(Vec<String>);

impl Problems {
    /// The load has already told the user of them.
    pub fn of(loaded: &Loaded) -> Self {
        Self(loaded.losses().map(Finding::to_string).collect())
    }

    /// Adds one, and tells the user.
    pub fn add(&mut self, problem: String) {
        note(&problem);
        self.0.push(problem);
    }

    /// Adds the files that do not match their `ltfs.hash.` attributes.
    pub fn add_mismatches(&mut self, paths: &[Vec<u8>]) {
        paths.iter().for_each(|path| self.add(mismatch(path)));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &String> {
        self.0.iter()
    }

    /// The exit status of a command whose own work was `complete`.
    pub fn status(&self, complete: bool) -> ExitCode {
        status(complete && self.is_empty())
    }
}

pub fn mismatch(path: &[u8]) -> String {
    format!(
        "{} does not match its ltfs.hash attribute: it is damaged, or was changed after the hash was made",
        printable(path)
    )
}
