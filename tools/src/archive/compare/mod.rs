//! Holding what is on a volume against folders on the host.
//!
//! There are two phases, so that the tape never waits for the disk:
//!
//! 1. `matching` walks the folders beside the volume's index. It finds what only one side has, and hashes
//!    each file on the host that has a digest on the volume.
//! 2. `reading` reads the tape in one pass. The sweep holds each file against its stored digest, which
//!    has just been shown to be that of the file on the host. A file with no digest is compared with the
//!    host's byte for byte.
//!
//! A quick comparison leaves the files with digests out of the second phase.

mod matching;
mod reading;

use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use serde::Serialize;
use tapefs_index::{Aspect, Generation, InodeNumber, Loaded, Name};

use crate::archive::members::{MemberTable, Unavailable, needs_advice};
use crate::archive::source::node::Trouble;
use crate::archive::source::walk::Filter;
use crate::archive::source::{Source, folder_at, path_of};
use crate::cartridge::CartridgeArgs;
use crate::cartridge::view::View;
use crate::output::problems::{Problems, note_damage_may_be_shared};
use crate::output::{note, printable, text_of};

pub struct CompareJob<'a> {
    pub cartridge: &'a CartridgeArgs,
    pub sources: &'a [Source],
    pub filter: &'a Filter,
    /// The folder on the volume that the sources are under.
    pub top: &'a [Name],
    /// Whether a stored digest stands for the bytes on tape.
    pub quick: bool,
    /// Whether modes, owners, times and extended attributes count.
    pub attributes: bool,
    /// Whether what only the volume has counts.
    pub extras: bool,
}

#[derive(Serialize)]
pub struct Difference {
    pub path: String,
    pub differences: Vec<Aspect>,
}

/// Its paths are from the volume's root, but for those in `failed`.
#[derive(Default, Serialize)]
pub struct Report {
    pub generation: Generation,
    /// The regular files that both sides have, and their size.
    pub files: u64,
    pub bytes: u64,
    /// How many files and folders on the host a pattern has left out.
    pub excluded: u64,
    /// What only the host has.
    pub missing: Vec<String>,
    /// What only the volume has.
    pub extra: Vec<String>,
    pub different: Vec<Difference>,
    pub damaged: Vec<String>,
    /// The paths on the host that could not be read, or changed meanwhile.
    pub failed: Vec<String>,
    #[serde(flatten)]
    pub unavailable: Unavailable,
    pub problems: Problems,
    pub loads: u64,
    pub tape_seconds: f64,
    pub bytes_read: u64,
}

impl Report {
    pub fn is_same(&self) -> bool {
        [&self.missing, &self.extra, &self.damaged, &self.failed].iter().all(|it| it.is_empty())
            && self.different.is_empty()
            && self.unavailable.is_empty()
            && self.problems.is_empty()
    }

    fn add_difference(&mut self, path: &[u8], aspect: Aspect) {
        self.different.push(Difference { path: text_of(path), differences: vec![aspect] });
    }

    fn add_failure(&mut self, host_path: &std::path::Path, trouble: &Trouble) {
        let path = host_path.as_os_str().as_bytes();
        note(format_args!("{}: not compared: {trouble}", printable(path)));
        self.failed.push(text_of(path));
    }

    /// Puts the lists in order of name, with one row for each path.
    fn sort(&mut self) {
        self.damaged.sort();
        self.different.sort_by(|one, other| one.path.cmp(&other.path));
        self.different.dedup_by(|later, first| {
            let is_same_path = later.path == first.path;
            if is_same_path {
                first.differences.append(&mut later.differences);
            }
            is_same_path
        });
    }
}

/// A name of a regular file that the tape is to be read for.
struct Pending {
    number: InodeNumber,
    path: Vec<u8>,
    /// The file on the host, unless its digest has been found to be the stored one.
    host_path: Option<std::path::PathBuf>,
}

impl CompareJob<'_> {
    pub fn run(&self, view: &mut View, loaded: &Loaded) -> Result<Report> {
        let tree = &loaded.tree;
        let problems = Problems::of(loaded);
        let mut report = Report { generation: tree.generation(), problems, ..Report::default() };
        let top = folder_at(Some(tree), self.top)?;
        let pending = matching::match_up(self, tree, top, &path_of(self.top), &mut report)?;

        let table = MemberTable::from(view.members()?);
        let lacking = reading::read_all(view, &table, tree, pending, &mut report)?;
        let lacking = lacking.iter().map(|(path, members)| (&path[..], members));
        report.unavailable = Unavailable::name(&table, loaded, lacking);
        let needs = &report.unavailable.needs;
        if let Some(advice) = needs_advice(needs, self.cartridge, table.is_in_library) {
            note(advice);
        }
        for finding in view.members()?.unreadable {
            report.problems.add(finding.to_string());
        }
        if !report.damaged.is_empty() {
            note_damage_may_be_shared(tree);
        }
        let drive = view.counters()?;
        report.loads = drive.loads;
        report.tape_seconds = drive.tape_seconds;
        report.bytes_read = drive.bytes_read;
        report.sort();
        Ok(report)
    }
}
