//! Restoring files from a volume into a folder, in one pass along a planned route.
//!
//! From a set it reads each member that is at hand once, with all the drives, and names the others.
//! What is in the folder already is not read again, so each rerun needs only what is still missing.
//!
//! | Module | Job |
//! |---|---|
//! | `job` | One run, from the sweep's events to finished files |
//! | `dry_run` | What a run would do |
//! | `parts` | Files that span members, and take several runs |
//! | `folders` | Making the folders, and setting their attributes last |
//! | `destination`, `node` | Names and attributes on disk |

mod destination;
mod dry_run;
mod folders;
mod job;
mod node;
mod parts;
mod report;

use std::fs::{self, DirEntry};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use anyhow::{Context, Result};
use tapefs_index::{Event, Leg, Loaded, Order, Set};

pub use report::Report;

use crate::archive::members::{MemberNumbers, MemberTable};
use crate::archive::selection::{Request, Selection};
use crate::cartridge::mirror_args::twin_note;
use crate::cartridge::{CartridgeArgs, explain_volume};
use crate::input::moment::Moment;
use crate::output::problems::{Problems, note_damage_may_be_shared};
use crate::output::{self, text_of};
use destination::{Destination, TEMPORARY_PREFIX};
use dry_run::DryRun;
use job::Job;

/// What to restore, and where to.
pub struct RestoreJob<'a> {
    pub cartridge: &'a CartridgeArgs,
    pub at: Option<Moment>,
    pub requests: &'a [Request],
    pub order: Order,
    pub folder: &'a Path,
    /// Whether only to say what would be done.
    pub dry_run: bool,
}

impl RestoreJob<'_> {
    /// A file that is missing, offline, damaged or cannot be written is listed in the report, and the
    /// others are still restored.
    pub fn run(&self) -> Result<Report> {
        let (mut set, loaded) = self.cartridge.read_set(self.at)?;
        let tree = &loaded.tree;
        let selection = Selection::new(tree, self.requests)?;
        selection.note_missing(tree);
        let table = MemberTable::of(&mut set)?;
        let mut problems = Problems::of(&loaded);
        let (report, read) = if self.dry_run {
            let destination = dry_run::open_destination(self.folder, &self.cartridge.path)
                .with_context(|| self.refusal())?;
            DryRun::new(tree, &table, set.known_unreadable()?, destination)
                .run(&loaded, &selection)?
        } else {
            self.restore(&mut set, &loaded, &table, &selection, &mut problems)?
        };
        problems.add_unreadable_members(&set);
        if !report.damaged.is_empty() {
            note_damage_may_be_shared(tree);
        }
        if let Some(text) = twin_note(&set) {
            output::note(text);
        }
        let drives = set.statistics()?;
        Ok(Report {
            generation: tree.generation(),
            missing: selection.missing.iter().map(|path| text_of(path)).collect(),
            uses: if table.is_set() { table.barcodes(&read) } else { Vec::new() },
            problems,
            loads: set.loads(),
            mirror_blocks: set.blocks_from_twin(),
            tape_seconds: drives.tape_seconds,
            locates: drives.locates,
            bytes_read: drives.bytes_read,
            is_in_library: table.is_in_library,
            ..report
        })
    }

    /// Returns the report of the files, and the members that they were read from.
    fn restore(
        &self,
        set: &mut Set,
        loaded: &Loaded,
        table: &MemberTable,
        selection: &Selection,
        problems: &mut Problems,
    ) -> Result<(Report, MemberNumbers)> {
        let path = &self.cartridge.path;
        let tree = &loaded.tree;
        let destination = Destination::open(self.folder, path).with_context(|| self.refusal())?;
        let is_root = selection.everything && !self.has_unrelated_files(selection)?;
        if is_root {
            // If it is somebody else's, each file that cannot be made in it says so.
            drop(node::make_accessible(destination.root()));
        }
        let mut job = Job::start(tree, table, selection, destination)?;
        let read = job.members_to_read();
        let mut hashes = set.ltfs_hashes(tree);
        let swept = job.route(&selection.files).and_then(|mut route| {
            set.order(&mut route, self.order)?;
            // Even the given order holds only within a member, so that each is loaded once.
            route.legs.sort_by_key(Leg::member);
            let bar = output::progress("Restoring", route.bytes);
            set.sweep_with_all_drives(tree, &route, |event| {
                match event {
                    Event::Piece(.., bytes) => bar.inc(bytes.len() as u64),
                    Event::Block(..) => return Ok(()),
                    Event::End(..) => {}
                }
                job.handle(event);
                hashes.see(event)
            })
        });
        let now = MemberTable::of(set);
        let finished = job.finish(loaded, now.as_ref().unwrap_or(table), is_root);
        let hashed = swept.and_then(|()| set.finish_ltfs_hashes(hashes));
        problems.add_mismatches(&hashed.map_err(|error| explain_volume(path, error))?.mismatched);
        let shown = self.folder.display();
        Ok((finished.with_context(|| format!("cannot flush {shown} to its disk"))?, read))
    }

    /// A destination that holds unrelated files keeps its attributes, and does not get the root's.
    fn has_unrelated_files(&self, selection: &Selection) -> Result<bool> {
        let is_unrelated = |entry: io::Result<DirEntry>| {
            entry.map_or(true, |entry| {
                let name = entry.file_name().into_vec();
                !selection.paths.contains_key(&name)
                    && !name.starts_with(TEMPORARY_PREFIX.as_bytes())
            })
        };
        Ok(fs::read_dir(self.folder)?.any(is_unrelated))
    }

    fn refusal(&self) -> String {
        format!("cannot restore into {}", self.folder.display())
    }
}
