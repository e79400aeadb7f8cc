//! Restoring files from a volume into a folder, in one pass along a planned route.

mod destination;
mod job;
mod node;

use std::fs::{self, DirEntry};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use tapefs_index::{Event, Generation, LtfsHashes, Order};

use crate::archive::selection::{Request, Selection};
use crate::cartridge::{CartridgeArgs, explain_volume};
use crate::input::moment::Moment;
use crate::output::problems::Problems;
use crate::output::{self, text_of};
use destination::Destination;
use job::Job;

#[derive(Default, Serialize)]
pub struct Report {
    pub generation: Generation,
    /// How many names of regular files were restored.
    pub files: u64,
    /// How many names of symbolic links and special files were restored.
    pub others: u64,
    /// Names that were there already.
    pub skipped: u64,
    /// Nodes that lack their owner, or an attribute that only root may set.
    pub needing_root: u64,
    pub bytes: u64,
    pub missing: Vec<String>,
    pub damaged: Vec<String>,
    /// The paths that could not be written, or not with all their attributes.
    pub failed: Vec<String>,
    pub problems: Problems,
    /// This and the next two are the drive's counters since the cartridge was loaded.
    pub tape_seconds: f64,
    pub locates: u64,
    pub bytes_read: u64,
}

/// Restores what `requests` name into `folder`. A file that is missing, damaged or cannot be
/// written is listed in the report, and the others are still restored.
pub fn restore(
    cartridge: &CartridgeArgs,
    at: Option<Moment>,
    requests: &[Request],
    order: Order,
    folder: &Path,
) -> Result<Report> {
    let path = &cartridge.path;
    let shown = folder.display();
    let (mut volume, loaded) = cartridge.read(at)?;
    let tree = &loaded.tree;
    let selection = Selection::new(tree, requests)?;
    selection.note_missing(tree);
    let destination =
        Destination::open(folder, path).with_context(|| format!("cannot restore into {shown}"))?;

    // A destination that holds unrelated files keeps its attributes, and does not get the root's.
    let is_unrelated = |entry: io::Result<DirEntry>| {
        entry.map_or(true, |entry| {
            let name = entry.file_name().into_vec();
            !selection.paths.contains_key(&name) && !name.starts_with(b".tapefs-")
        })
    };
    let is_root = selection.everything && !fs::read_dir(folder)?.any(is_unrelated);
    let mut job = Job::start(tree, &selection, destination)?;
    let files = selection.files.iter().copied().filter(|&number| job.is_pending(number));
    let mut hashes = LtfsHashes::new(&volume, tree);
    let read_result = volume.route(tree, files, order).and_then(|route| {
        let bar = output::progress("Restoring", route.bytes);
        volume.sweep(tree, &route, |event| {
            match event {
                Event::Piece(.., bytes) => bar.inc(bytes.len() as u64),
                Event::Block(..) => return Ok(()),
                Event::End(..) => {}
            }
            job.handle(event);
            hashes.see(event)
        })
    });
    let finished = job.finish(is_root);
    let hashed = read_result.and_then(|()| hashes.finish(&mut volume));
    let mut problems = Problems::of(&loaded);
    problems.add_mismatches(&hashed.map_err(|error| explain_volume(path, error))?.mismatched);

    let drive = volume.tape().statistics()?;
    Ok(Report {
        generation: tree.generation(),
        missing: selection.missing.iter().map(|path| text_of(path)).collect(),
        problems,
        tape_seconds: drive.tape_seconds,
        locates: drive.locates,
        bytes_read: drive.bytes_read,
        ..finished.with_context(|| format!("cannot flush {shown} to its disk"))?
    })
}
