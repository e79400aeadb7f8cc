//! The flags that say how to mount, and opening a cartridge for the daemon as they ask.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tapefs_fs::{CacheFile, Filesystem, MountOptions, Options, Space};
use tapefs_index::Volume;

use super::volume_args::VolumeArgs;
use super::{CartridgeArgs, CartridgeInfo};
use crate::daemon::control::Report;
use crate::daemon::{self, detach, preflight};
use crate::host::mount_table::source_name;
use crate::host::{private, xdg};
use crate::input;
use crate::input::moment::Moment;
use crate::output::problems::Problems;
use crate::output::{alerts, note};

const DEFAULT_CACHE_BYTES: u64 = 8 << 30;

/// How to mount, for `mount` and `run`.
#[derive(clap::Args)]
pub struct MountArgs {
    /// Make the cartridge and the mount point, if they are missing
    #[arg(long, conflicts_with_all = ["read_only", "at"])]
    create: bool,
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
    /// The folder for what is fetched ahead of a reader [default: ~/.cache/tapefs]
    #[arg(long, value_name = "PATH")]
    cache: Option<PathBuf>,
    /// The most to keep there, or 0 for nothing [default: 8G, or a quarter of the disk's free space]
    #[arg(long, value_name = "SIZE", value_parser = input::size::parse, allow_hyphen_values = true)]
    cache_size: Option<u64>,
}

impl MountArgs {
    /// Serves the mount in the daemon that [`detach::start`] has started.
    pub fn serve_detached(&self, args: &CartridgeArgs, directory: &Path) -> Result<()> {
        self.serve(args, directory, detach::finish)
    }

    /// Mounts the cartridge, calls `ready`, and returns when it is unmounted and closed.
    pub fn serve(
        &self,
        args: &CartridgeArgs,
        mount_point: &Path,
        ready: impl FnOnce(&Report) -> Result<()>,
    ) -> Result<()> {
        detach::abort_on_panic();
        preflight::check_fuse()?;
        let directory = preflight::check_directory(mount_point, &args.path)?;
        let shown = mount_point.display();
        if !self.create && !args.path.exists() && !args.is_device() {
            bail!(
                "{}: no such cartridge; check the path, or add --create to make one",
                args.path.display()
            );
        }
        if !self.create && !directory.exists() {
            bail!("{shown}: no such mount point; make the folder, or add --create");
        }
        let (filesystem, problems) = self.open(args)?;
        fs::create_dir_all(&directory)
            .with_context(|| format!("cannot make the mount point {shown}"))?;
        let mut options = MountOptions::default();
        options.allow_other = self.allow_other;
        options.no_exec = self.no_exec;
        daemon::serve(filesystem, problems, &source_name(&args.path), &directory, options, ready)
    }

    /// Loads the volume. One that cannot be written is opened read-only, and the user is told why.
    fn open(&self, args: &CartridgeArgs) -> Result<(Filesystem, Problems)> {
        let shown = args.path.display();
        let mut options = Options::default();
        options.read_only = self.read_only || self.at.is_some();
        options.cache = self.cache()?;
        let (mut volume, info) = self.volume(args)?;
        let mut loaded = args.load(&mut volume, self.at)?;
        if !options.read_only {
            let refusal = match info.write_refusal {
                Some(cause) => Some(cause),
                None => volume.resume(&mut loaded).err().map(|error| match error {
                    tapefs_index::Error::NeedsRepair => format!("{error}; if it cannot be found, `tapefs check --repair {shown}` accepts the loss"),
                    tapefs_index::Error::ReadOnlyLtfs => format!("{error}; `tapefs copy` makes a writable copy"),
                    error => error.to_string(),
                }),
            };
            if let Some(cause) = refusal {
                note(format_args!("{shown}: mounting read-only: {cause}"));
                options.read_only = true;
            }
        }
        if !args.is_device() {
            alerts::log_all(volume.tape(), &args.path);
        }
        let problems = Problems::of(&loaded);
        let disk = volume.tape().backing_disk();
        let free_on_tape = Space::of(volume.capacity()?, 0).free_bytes;
        let filesystem = Filesystem::new(volume, loaded.tree, &options);
        let filesystem = filesystem.with_context(|| shown.to_string())?;
        if !options.read_only && filesystem.space().free_bytes == 0 {
            let is_disk = disk
                .and_then(|disk| disk.room())
                .is_some_and(|room| room.free_bytes < free_on_tape);
            let what = if is_disk { "the disk under the cartridge" } else { "the tape" };
            note(format_args!("{shown}: {what} is full, so there is no room for new files"));
        }
        Ok((filesystem, problems))
    }

    /// Opens the volume. With `--create`, a missing or blank cartridge is formatted first.
    fn volume(&self, args: &CartridgeArgs) -> Result<(Volume, CartridgeInfo)> {
        let volume_args = VolumeArgs::default();
        let (blank, (tape, info)) = if self.create && !args.is_device() {
            let cartridge = volume_args.media_args.open_or_create(args)?;
            (cartridge.is_blank(), args.insert(cartridge)?)
        } else {
            let (mut tape, info) = args.tape()?;
            (self.create && tape.is_blank()?, (tape, info))
        };
        if !blank {
            return Ok((args.volume_on(tape)?, info));
        }
        if let Some(cause) = info.write_refusal {
            bail!("{} is blank, and cannot be formatted: {cause}", args.path.display());
        }
        // A mistyped path or a disk that is not mounted would otherwise start a new backup unseen.
        note(format_args!("starting a new cartridge at {}", source_name(&args.path)));
        Ok((volume_args.format_tape(args, tape)?, info))
    }

    /// Makes the cache file. A folder given with `--cache` must work. Otherwise the mount goes
    /// without a cache if no default folder does.
    fn cache(&self) -> Result<Option<CacheFile>> {
        match &self.cache {
            _ if self.cache_size == Some(0) => Ok(None),
            Some(folder) => self.cache_in(folder).map(Some).with_context(|| {
                format!("--cache: cannot make a file in the folder {}", folder.display())
            }),
            None => Ok(xdg::cache()
                .into_iter()
                .chain(["/var/tmp".into()])
                .find_map(|folder| self.cache_in(&folder).ok())),
        }
    }

    /// Makes a cache file with no name, so nobody else can open it and it vanishes with the daemon.
    /// Its size leaves free space on the disk, which may also hold the cartridge.
    fn cache_in(&self, folder: &Path) -> io::Result<CacheFile> {
        private::make_folders(folder)?;
        let file = tempfile::tempfile_in(folder)?;
        file.set_permissions(Permissions::from_mode(0o600))?;
        let disk = rustix::fs::fstatvfs(&file)?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let bytes = self
            .cache_size
            .map_or(DEFAULT_CACHE_BYTES.min(free / 4), |bytes| bytes.min(free / 10 * 9));
        tracing::debug!(folder = %folder.display(), bytes, "chose the cache");
        Ok(CacheFile { file: Arc::new(file), bytes })
    }
}
