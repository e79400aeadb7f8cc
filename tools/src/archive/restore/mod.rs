//! `tapefs restore`.

mod destination;
mod job;
mod node;

use std::fs::{self, DirEntry};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde::Serialize;
use tapefs_index::{Event, Generation, LtfsHashes};

use crate::archive::selection::{OrderArg, Selection, SelectionArgs};
use crate::cartridge::{CartridgeArgs, explain_volume};
use crate::host::mount_table::absolute;
use crate::input::usage;
use crate::output::problems::Problems;
use crate::output::{self, Output, Written, counted, note, size, text_of};
use destination::Destination;
use job::Job;

#[derive(clap::Args)]
pub struct Restore {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// The folder to restore into; each file keeps its path from the volume's root
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    #[command(flatten)]
    selection: SelectionArgs,
    /// The order in which to read the files
    #[arg(long, default_value = "best", ignore_case = true)]
    order: OrderArg,
}

#[derive(Default, Serialize)]
struct Report {
    generation: Generation,
    /// Names of regular files that were restored, and of links and special files.
    files: u64,
    others: u64,
    /// Names that were there already.
    skipped: u64,
    /// Nodes that lack their owner, or an attribute that only root may set.
    needing_root: u64,
    bytes: u64,
    missing: Vec<String>,
    damaged: Vec<String>,
    /// Could not be written, or not with all their attributes.
    failed: Vec<String>,
    problems: Problems,
    /// Since the cartridge was loaded, as are the next two.
    tape_seconds: f64,
    locates: u64,
    bytes_read: u64,
}

impl Restore {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let (path, shown) = (&self.cartridge.path, self.destination.display());
        if absolute(&self.destination).starts_with(absolute(path)) {
            return Err(usage(format_args!(
                "{shown} is in the cartridge itself; choose another DEST"
            )));
        }
        let requests = self.selection.requests()?;
        let (mut volume, loaded) = self.cartridge.read(self.selection.at)?;
        let tree = &loaded.tree;
        let selection = Selection::new(tree, &requests)?;
        selection.note_missing(tree);
        let destination = Destination::open(&self.destination, path)
            .with_context(|| format!("cannot restore into {shown}"))?;

        // A folder that has things of its own is not the volume's root, and keeps its attributes.
        let foreign = |entry: io::Result<DirEntry>| {
            entry.map_or(true, |entry| {
                let name = entry.file_name().into_vec();
                !selection.entries.contains_key(&name) && !name.starts_with(b".tapefs-")
            })
        };
        let is_root = selection.everything && !fs::read_dir(&self.destination)?.any(foreign);
        let mut job = Job::start(tree, &selection, destination)?;
        let files = selection.files.iter().copied().filter(|&number| job.awaits(number));
        let mut hashes = LtfsHashes::new(&volume, tree);
        let swept = volume.route(tree, files, self.order.into()).and_then(|route| {
            let bar = output::progress("Restoring", route.bytes);
            volume.sweep(tree, &route, |event| {
                match event {
                    Event::Piece(.., bytes) => bar.inc(bytes.len() as u64),
                    Event::Block(..) => return Ok(()),
                    Event::End(..) => {}
                }
                job.see(event);
                hashes.see(event)
            })
        });
        let finished = job.finish(is_root);
        let hashed = swept.and_then(|()| hashes.finish(&mut volume));
        let mut problems = Problems::of(&loaded);
        problems.add_mismatches(&hashed.map_err(|error| explain_volume(path, error))?.mismatched);

        let drive = volume.tape().statistics()?;
        let report = Report {
            generation: tree.generation(),
            missing: selection.missing.iter().map(|path| text_of(path)).collect(),
            problems,
            tape_seconds: drive.tape_seconds,
            locates: drive.locates,
            bytes_read: drive.bytes_read,
            ..finished.with_context(|| format!("cannot flush {shown} to its disk"))?
        };
        if report.needing_root > 0 {
            note(format_args!(
                "only root can give back the owner or some attributes of {}",
                counted(report.needing_root, "file")
            ));
        }
        output.report(&report, |output| report.print(output))?;
        Ok(report.problems.status(
            report.missing.is_empty() && report.damaged.is_empty() && report.failed.is_empty(),
        ))
    }
}

impl Report {
    fn print(&self, output: &mut Output) -> Written {
        let (files, bytes) = (counted(self.files, "file"), size::show(self.bytes));
        output.text(format_args!(
            "generation {}: {files} restored, {bytes}, {:.0} tape seconds",
            self.generation, self.tape_seconds
        ))?;
        let rest = [
            (self.skipped as usize, "already there"),
            (self.missing.len(), "MISSING"),
            (self.damaged.len(), "DAMAGED"),
            (self.failed.len(), "FAILED"),
        ];
        rest.iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, what)| output.text(format_args!("; {count} {what}")))?;
        if !self.problems.is_empty() {
            output.text("; the volume is NOT SOUND")?;
        }
        output.line("")
    }
}
