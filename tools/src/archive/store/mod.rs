//! Putting files on a volume without a mount.
//!
//! Reader threads decide what each file needs and read it (`planning`). One thread puts the files on the
//! volume in the order of the walk (`writing`), through the filesystem that a mount would use. A file gets
//! its name only when it is whole. So a run that was killed needs no record of how far it got: the next
//! one finds those files already there.

mod planning;
mod writing;

use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tapefs_fs::{Error, Filesystem, Options};
use tapefs_index::{Generation, InodeNumber, Name, Note, Tree};

use crate::archive::source::node::Trouble;
use crate::archive::source::read_ahead::read_ahead;
use crate::archive::source::walk::{Filter, Place, Walk};
use crate::archive::source::{Source, folder_at, path_of};
use crate::cartridge::CartridgeArgs;
use crate::cartridge::interrupt::Deferral;
use crate::cartridge::writing::{Creation, resume};
use crate::output::problems::Problems;
use crate::output::{alerts, note, printable, text_of};
use planning::Planner;
use writing::Writer;

pub struct StoreJob<'a> {
    pub cartridge: &'a CartridgeArgs,
    pub creation: Creation,
    pub sources: &'a [Source],
    pub filter: &'a Filter,
    /// The folder on the volume that the sources go under.
    pub to: &'a [Name],
    /// Earlier such folders, whose unchanged files are linked to.
    pub link_dests: &'a [Vec<Name>],
    pub ignores_times: bool,
    pub note: Option<Note>,
    pub dry_run: bool,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub dry_run: bool,
    pub generation: Generation,
    /// The regular files whose bytes were written, and their size.
    pub files: u64,
    pub bytes: u64,
    /// The folders that were made.
    pub folders: u64,
    /// The symbolic links and special files that were made.
    pub others: u64,
    /// The names that were given to data which the volume had.
    pub linked: u64,
    pub skipped: u64,
    pub excluded: u64,
    /// In a dry run, the paths on the volume that would be written.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paths: Option<Vec<String>>,
    /// The paths on the host that were not stored, by the cause.
    pub changed: Vec<String>,
    pub vanished: Vec<String>,
    pub failed: Vec<String>,
    /// The lines of the list that name nothing.
    pub missing: Vec<String>,
    /// Why the run ended before the sources did, if it did.
    pub stopped: Option<String>,
    pub problems: Problems,
    pub tape_seconds: f64,
}

impl Report {
    pub fn is_complete(&self) -> bool {
        [&self.changed, &self.vanished, &self.failed, &self.missing].iter().all(|it| it.is_empty())
            && self.stopped.is_none()
    }

    fn name(&mut self, place: &Place, trouble: Trouble) {
        let path = place.host_path();
        let path = path.as_os_str().as_bytes();
        note(format_args!("{}: not stored: {trouble}", printable(path)));
        let list = match trouble {
            Trouble::Changed => &mut self.changed,
            Trouble::Vanished => &mut self.vanished,
            Trouble::Failed(_) => &mut self.failed,
        };
        list.push(text_of(path));
    }

    /// A SOURCE that is itself excluded was asked for and is not stored.
    fn exclude(&mut self, place: &Place) {
        match place {
            Place::Top(_) => self.name(place, std::io::Error::other("--exclude matches it").into()),
            Place::In(..) => self.excluded += 1,
        }
    }

    fn stop(&mut self, cause: String) {
        note(&cause);
        self.stopped = Some(cause);
    }
}

impl StoreJob<'_> {
    /// Adds to `report`. Unless this fails, all that the report counts as stored is on tape.
    pub fn run(self, report: &mut Report) -> Result<()> {
        if self.dry_run {
            return self.rehearse(report);
        }
        let args = self.cartridge;
        let shown = args.path.display();
        let (mut set, info) = self.creation.open(args)?;
        let mut loaded = args.load_set(&mut set, None)?;
        let tops = self.tops(Some(&loaded.tree))?;
        if let Some(cause) = info.write_refusal.or_else(|| resume(args, &mut set, &mut loaded)) {
            bail!("{shown} cannot be written to: {cause}");
        }
        if !args.is_device() {
            alerts::log_all(set.newest()?.tape(), &args.path);
        }
        report.problems = Problems::of(&loaded);
        let interruption = Deferral::start(args.person.clone());
        let filesystem = Filesystem::of_set(set, loaded.tree, &Options::default());
        let filesystem = filesystem.with_context(|| shown.to_string())?;
        filesystem.start_command(self.note.clone()).with_context(|| shown.to_string())?;

        let tree = filesystem.tree();
        let planner = self.planner(Some(&tree), info.is_worm);
        match self.store(Some(&filesystem), &planner, tops, &interruption, report) {
            _ if interruption.is_asked_to_stop() => {
                report.stop("stopped by a signal; run it again to store the rest".into());
            }
            Ok(()) => {}
            Err(Error::Full) => report.stop(format!("{shown}: {}", self.full_advice(&filesystem))),
            Err(error) => report.stop(format!("{shown}: {error}")),
        }
        if !interruption.is_asked_to_stop() {
            filesystem.end_command(u8::from(!report.is_complete()));
        }
        let closed = filesystem.close();
        let status = filesystem.status();
        report.tape_seconds = status.drive.tape_seconds;
        report.generation = closed.map_err(|error| {
            let safe = status.generation;
            anyhow::anyhow!(
                "{shown}: {error}; generation {safe} is safe on tape, and any later file is not"
            )
        })?;
        if filesystem.has_unrecorded_note() {
            report.problems.add(format!("{shown}: the note is not on tape: no room is left"));
        }
        Ok(())
    }

    fn rehearse(&self, report: &mut Report) -> Result<()> {
        report.dry_run = true;
        report.paths = Some(Vec::new());
        let mut tree = None;
        let mut is_worm = false;
        if let Some((mut set, info)) = self.creation.open_existing(self.cartridge)? {
            let loaded = self.cartridge.load_set(&mut set, None)?;
            report.generation = loaded.tree.generation();
            report.problems = Problems::of(&loaded);
            tree = Some(loaded.tree);
            is_worm = info.is_worm;
        }
        let tops = self.tops(tree.as_ref())?;
        let interruption = Deferral::start(None);
        self.store(None, &self.planner(tree.as_ref(), is_worm), tops, &interruption, report)?;
        ensure!(!interruption.is_asked_to_stop(), "stopped by a signal");
        Ok(())
    }

    fn planner<'a>(&self, tree: Option<&'a Tree>, is_worm: bool) -> Planner<'a> {
        Planner {
            tree,
            is_worm,
            ignores_times: self.ignores_times,
            is_dry_run: self.dry_run,
            first_names: Default::default(),
        }
    }

    fn store(
        &self,
        filesystem: Option<&Filesystem>,
        planner: &Planner<'_>,
        tops: Vec<Option<InodeNumber>>,
        interruption: &Deferral,
        report: &mut Report,
    ) -> tapefs_fs::Result<()> {
        let writer = Writer::new(filesystem, planner.tree, interruption, report);
        read_ahead(
            Walk::new(self.sources, self.filter, planner.tree, tops),
            |step, position, outbox| planner.read(step, position, outbox),
            |items| writer.write_all(self.to, items),
        )
    }

    /// The folder that the sources go under, if it exists, and then those of `--link-dest`.
    fn tops(&self, tree: Option<&Tree>) -> Result<Vec<Option<InodeNumber>>> {
        let mut tops = vec![folder_at(tree, self.to)?];
        for names in self.link_dests {
            let folder = folder_at(tree, names)?;
            if folder.is_none() {
                let shown = printable(&path_of(names));
                note(format_args!(
                    "the volume has no {shown} to link to, so files are stored in full"
                ));
            }
            tops.push(folder);
        }
        Ok(tops)
    }

    fn full_advice(&self, filesystem: &Filesystem) -> String {
        let advice = match filesystem.status().library {
            Some(library) => match library.obstacle {
                Some(obstacle) => format!("{obstacle}; run this again once there is a blank"),
                None => {
                    "run this again once there is a blank cartridge, and room on its disk".into()
                }
            },
            None if self.cartridge.is_device() => {
                "with --span, it goes on to another cartridge".into()
            }
            None => "the tape is full, or the disk under it is".to_owned(),
        };
        format!("no room is left, so not everything was stored; {advice}")
    }
}
