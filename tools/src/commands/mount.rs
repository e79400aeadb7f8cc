//! `tapefs mount`.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use tapefs_fs::{Audience, Filesystem, Options};

use super::format::Choices;
use crate::cartridge::{self, Cart};
use crate::daemon::control::Report;
use crate::daemon::{self, detach, preflight};
use crate::moment::Moment;
use crate::output::{Output, note};

#[derive(clap::Args)]
pub struct Mount {
    #[command(flatten)]
    cartridge: Cart,
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Make the cartridge and the mount point, if they are missing
    #[arg(long, conflicts_with_all = ["read_only", "at"])]
    create: bool,
    /// Write nothing to the cartridge
    #[arg(long)]
    read_only: bool,
    /// Show the volume as it was then, read-only
    #[arg(long, value_name = "GENERATION|TIME")]
    at: Option<Moment>,
    /// Stay until unmounted, instead of leaving a daemon
    #[arg(long)]
    foreground: bool,
    /// Let other users in, as the files' permissions allow
    #[arg(long)]
    allow_other: bool,
}

impl Mount {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let mut announce = |report: &Report| {
            output.report(report, |_| Ok(()))?;
            Ok(output.flush()?)
        };
        if self.foreground {
            self.serve(announce)?;
        } else if detach::is_daemon() {
            detach::close_inherited();
            self.serve(detach::finish).inspect_err(detach::log_if_detached)?;
        } else {
            let Some(report) = detach::start()? else { return Ok(ExitCode::FAILURE) };
            announce(&report)?;
        }
        Ok(ExitCode::SUCCESS)
    }

    fn serve(&self, ready: impl FnOnce(&Report) -> Result<()>) -> Result<()> {
        detach::abort_on_panic();
        preflight::check_fuse()?;
        let (directory, shown) = (
            preflight::check_directory(&self.directory, &self.cartridge.path)?,
            self.directory.display(),
        );
        if !self.create && !self.cartridge.path.exists() {
            bail!(
                "{}: no such cartridge; check the path, or add --create to make one",
                self.cartridge.path.display()
            );
        }
        if !self.create && !directory.exists() {
            bail!("{shown}: no such mount point; make the folder, or add --create");
        }
        let filesystem = self.open()?;
        fs::create_dir_all(&directory)
            .with_context(|| format!("cannot make the mount point {shown}"))?;
        let audience = if self.allow_other { Audience::Everybody } else { Audience::Owner };
        daemon::serve(
            filesystem,
            &cartridge::source_name(&self.cartridge.path),
            &directory,
            audience,
            ready,
        )
    }

    fn open(&self) -> Result<Filesystem> {
        let shown = self.cartridge.path.display();
        let cartridge = if self.create {
            Choices::default().open_or_create(&self.cartridge)?
        } else {
            self.cartridge.open()?
        };
        let mut volume = match self.create && cartridge.is_blank() {
            true => Choices::default().format(&self.cartridge, cartridge)?,
            false => self.cartridge.volume_in(cartridge)?,
        };
        let mut loaded = self.cartridge.load(&mut volume, self.at)?;

        let mut options = Options::default();
        options.read_only = self.read_only || self.at.is_some();
        if !options.read_only {
            let refusal = match volume.tape().medium()?.write_protected {
                true => Some("it is write-protected".to_owned()),
                false => volume.resume(&mut loaded).err().map(|error| match error {
                    tapefs_index::Error::NeedsRepair => format!("{error}; if it cannot be found, `tapefs check --repair {shown}` accepts the loss"),
                    error => error.to_string(),
                }),
            };
            if let Some(cause) = refusal {
                note(format_args!("{shown}: mounting read-only: {cause}"));
                options.read_only = true;
            }
        }
        Filesystem::new(volume, loaded.tree, &options).with_context(|| shown.to_string())
    }
}
