//! The flags that say how to mount, and opening a cartridge for the daemon as they ask.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use tapefs_fs::{Filesystem, MountOptions, Options, Space};
use tapefs_index::{Loaded, Note, Set};

use super::cache_args::CacheArgs;
use super::generations::load_at;
use super::mirror_args::MirrorArgs;
use super::questions::Questions;
use super::span_args::SpanArgs;
use super::writing::{Creation, resume};
use super::{CartridgeArgs, explain_volume};
use crate::daemon::control::Report;
use crate::daemon::members::{MemberSource, VolumeMembers};
use crate::daemon::{self, Answerer, Served, detach, preflight};
use crate::host::mount_table::source_name;
use crate::host::passwords;
use crate::host::person::{Console, Person};
use crate::input::moment::Moment;
use crate::input::usage;
use crate::output::problems::Problems;
use crate::output::{alerts, note, printable};

/// How to mount, for `mount` and `run`.
#[derive(clap::Args)]
pub struct MountArgs {
    /// Make the cartridge, or in a library the volume, and the mount point, if they are missing
    #[arg(long, conflicts_with_all = ["read_only", "at", "mirror"])]
    create: bool,
    /// Encrypt the volume that --create makes, and refuse one that is not encrypted
    #[arg(long, requires = "create")]
    encrypt: bool,
    /// Write nothing to the cartridge
    #[arg(long)]
    read_only: bool,
    /// Show the volume as it was then, read-only
    #[arg(long, value_name = "GENERATION|TIME")]
    at: Option<Moment>,
    /// Let other users in, as the files' permissions allow
    #[arg(long)]
    allow_other: bool,
    /// Let no program in the mount be run
    #[arg(long)]
    no_exec: bool,
    /// Never keep a core busy to answer a run of small requests sooner
    #[arg(long)]
    no_spin: bool,
    /// In a library, have a read wait for a cartridge that is offline, and not fail
    #[arg(long, conflicts_with = "span")]
    wait: bool,
    /// Give up for good what a set's missing newest cartridges hold, and write on without them
    #[arg(long, conflicts_with_all = ["read_only", "at", "mirror"])]
    abandon_newest: bool,
    #[command(flatten)]
    cache: CacheArgs,
    #[command(flatten)]
    mirror: MirrorArgs,
    #[command(flatten)]
    span: SpanArgs,
}

/// What a mount is for, which its commits record.
pub enum Purpose {
    AnyUse,
    /// One command, whose last generation gets this note.
    Command(Option<Note>),
}

impl MountArgs {
    /// Serves the mount in the daemon that [`detach::start`] has started.
    pub fn serve_detached(
        &self,
        args: &CartridgeArgs,
        directory: &Path,
        purpose: Purpose,
    ) -> Result<()> {
        self.serve(args, directory, purpose, detach::finish)
    }

    /// Mounts the cartridge, calls `ready`, and returns when it is unmounted and closed.
    pub fn serve(
        &self,
        args: &CartridgeArgs,
        mount_point: &Path,
        purpose: Purpose,
        ready: impl FnOnce(&Report) -> Result<()>,
    ) -> Result<()> {
        detach::abort_on_panic();
        preflight::check_fuse()?;
        let args = &mut args.clone();
        self.mirror.apply(args)?;
        let is_for_command = matches!(purpose, Purpose::Command(_));
        self.span
            .apply(args, if is_for_command { Console::Kept } else { Console::KeptIfTerminal })?;
        let directory = preflight::check_directory(mount_point, &args.path)?;
        let shown = mount_point.display();
        self.creation().require_cartridge(args)?;
        if !self.create && !directory.exists() {
            bail!("{shown}: no such mount point; make the folder, or add --create");
        }
        let served = self.open(args)?;
        passwords::forget();
        if let Purpose::Command(note) = purpose {
            let started = served.filesystem.start_command(note);
            started.with_context(|| format!("{}: cannot add a note", args.path.display()))?;
        }
        fs::create_dir_all(&directory)
            .with_context(|| format!("cannot make the mount point {shown}"))?;
        let mut options = MountOptions::default();
        options.allow_other = self.allow_other;
        options.no_exec = self.no_exec;
        options.no_spin = self.no_spin;
        let source = source_name(&args.path);
        daemon::serve(served, &source, &directory, options, ready)
    }

    fn creation(&self) -> Creation {
        Creation { create: self.create, encrypt: self.encrypt }
    }

    /// Loads the volume. One that cannot be written is opened read-only, and the user is told why.
    fn open(&self, args: &CartridgeArgs) -> Result<Served> {
        let shown = args.path.display();
        let mut options = Options::default();
        options.read_only = self.read_only || self.at.is_some();
        options.cache = self.cache.file()?;
        options.wait_for_offline = self.wait;
        if (self.wait || self.abandon_newest) && !args.is_library() {
            return Err(usage(format_args!(
                "--wait and --abandon-newest are for a library, and {shown} is none"
            )));
        }
        let (mut set, info) = self.creation().open(args)?;
        // What the user says is lost is not asked for.
        let stop = args.person.as_deref().filter(|_| self.abandon_newest).map(Person::stop);
        let newest = args.load_set(&mut set, None)?;
        drop(stop);
        let members = if self.at.is_some() && args.is_library() {
            MemberSource::Fixed(VolumeMembers::of(&newest.tree, set.blanks().as_ref())?)
        } else {
            MemberSource::MountedTree(set.blanks())
        };
        let mut questions = Questions {
            path: source_name(&args.path).into(),
            format: set.kind(),
            info: (!args.is_library()).then(|| info.clone()),
            findings: newest.findings.clone(),
            newest: self.at.map(|_| newest.tree.clone()),
        };
        let mut loaded = match self.at {
            Some(moment) => load_at(&args.path, &mut set, &newest, moment)?,
            None => newest,
        };
        if self.abandon_newest {
            abandon_newest(args, &mut set, &mut loaded)?;
        } else if !options.read_only
            && let Some(cause) = info.write_refusal.or_else(|| resume(args, &mut set, &mut loaded))
        {
            note(format_args!("{shown}: mounting read-only: {cause}"));
            options.read_only = true;
        }
        if !args.is_device() {
            alerts::log_all(set.newest()?.tape(), &args.path);
        }
        if self.at.is_none() {
            // Going on without the newest member has settled that finding.
            questions.findings.clone_from(&loaded.findings);
        }
        let problems = Problems::of(&loaded);
        let free_on_tape = Space::of(set.capacity()?, 0).free_bytes;
        let disk = set.backing_disk();
        let filesystem = Filesystem::of_set(set, loaded.tree, &options);
        let filesystem = filesystem.with_context(|| shown.to_string())?;
        if !options.read_only && filesystem.space().free_bytes == 0 {
            let is_disk = disk
                .and_then(|disk| disk.room())
                .is_some_and(|room| room.free_bytes < free_on_tape);
            let what = match args.is_library() {
                _ if is_disk => "the disk under the cartridge is full",
                true => "no blank cartridge is left",
                false => "the tape is full",
            };
            note(format_args!("{shown}: {what}, so there is no room for new files"));
        }
        let answerer: Answerer = Box::new(move |filesystem, conversation| {
            questions.answer_all(filesystem, conversation)
        });
        Ok(Served { filesystem, problems, members, answerer, person: args.person.clone() })
    }
}

fn abandon_newest(args: &CartridgeArgs, set: &mut Set, loaded: &mut Loaded) -> Result<()> {
    let missing = set.missing_newest().map(str::to_owned);
    let generation = loaded.tree.generation();
    let cut_short =
        loaded.tree.paths_of(&loaded.tree.unfinished_files().iter().copied().collect())?;
    set.resume_without_newest(loaded).map_err(|error| explain_volume(&args.path, error))?;
    for path in cut_short {
        note(format_args!("{}: it was being written, and may lack its end", printable(&path)));
    }
    if let Some(barcode) = missing {
        note(format_args!(
            "{}: gave up {barcode} and any later cartridge; the volume goes on from generation {generation}, on {}",
            args.path.display(),
            set.barcode()
        ));
    }
    Ok(())
}
