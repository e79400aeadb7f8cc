//! `tapefs run`: a mount that lasts as long as one command.

use std::env;
use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Signal, set_parent_process_death_signal};
use tapefs_index::Note;

use super::catalog_args::CatalogArgs;
use crate::cartridge::CartridgeArgs;
use crate::cartridge::mount_args::{MountArgs, Purpose};
use crate::daemon::client::{self, Unresponsive};
use crate::daemon::control::{Report, Request};
use crate::daemon::detach;
use crate::host::child::{self, Signals};
use crate::host::mount_table::{IfBusy, Mount};
use crate::input::{self, placeholder, usage};
use crate::output::{Output, note};

/// Tells the daemon and the command where the mount is.
const MOUNT_VARIABLE: &str = "TAPEFS_MOUNT";
/// A process that the command leaves behind may keep the mount busy, so the unmount is retried.
const UNMOUNT_ATTEMPTS: u32 = 50;
const UNMOUNT_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    #[command(flatten)]
    mount_args: MountArgs,
    /// Leave every {} as it is; the command finds the mount point in $TAPEFS_MOUNT
    #[arg(long)]
    no_substitution: bool,
    /// Text for `history` to show with the last generation; one is committed even if nothing changes
    #[arg(long, value_name = "TEXT", value_parser = input::parse_note, allow_hyphen_values = true, conflicts_with_all = ["read_only", "at"])]
    note: Option<Note>,
    #[command(flatten)]
    catalog: CatalogArgs,
    /// The command and its arguments, in which {} is the mount point
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        if let Some(directory) = env::var_os(MOUNT_VARIABLE).filter(|_| detach::is_daemon()) {
            // Even if `run` is killed outright, the volume is closed properly.
            set_parent_process_death_signal(Some(Signal::TERM))?;
            let purpose = Purpose::Command(self.note);
            let served =
                self.mount_args.serve_detached(&self.cartridge, directory.as_ref(), purpose);
            drop(fs::remove_dir(directory));
            return served.map(|()| ExitCode::SUCCESS);
        }
        if let Some(program) =
            placeholder::competing_program(&self.command).filter(|_| !self.no_substitution)
        {
            return Err(usage(format_args!(
                "the {{}} that is meant for {program} would be replaced by the mount point, so that it \
                 would act on the whole volume; add --no-substitution, and name the mount point as \
                 \"${MOUNT_VARIABLE}\" inside `sh -c '...'`"
            )));
        }
        let mut signals = child::catch_signals()?;
        // A `TempDir` would delete its contents when dropped, which while mounted is the whole volume.
        let made = tempfile::Builder::new().prefix("tapefs-run-").tempdir();
        let directory =
            made.context("cannot make a mount point; set TMPDIR")?.keep().canonicalize()?;
        let result = self.run_in(&directory, &mut signals, output);
        drop(fs::remove_dir(directory));
        result
    }

    fn run_in(
        &self,
        directory: &Path,
        signals: &mut Signals,
        output: &mut Output,
    ) -> Result<ExitCode> {
        let updater = self.catalog.updater()?;
        let Some(mounted) = detach::start(&[(MOUNT_VARIABLE, directory.as_os_str())])? else {
            return Ok(ExitCode::FAILURE);
        };
        // No signal ends a program that waits in the mount for a cartridge, so the wait is ended for it.
        let stop_waiting = || {
            if mounted.span
                && let Ok(Some(mount)) = Mount::at(directory)
            {
                drop(client::call(&mount, Request::GiveUp));
            }
        };
        let ended = child::supervise(
            &self.words(directory),
            (MOUNT_VARIABLE, directory),
            signals,
            stop_waiting,
        );
        let code = ended.inspect_err(|error| note(format_args!("{error:#}"))).unwrap_or(1);
        let report = self.unmount(directory, code)?;
        report.print_warnings();
        let volume = self.cartridge.with_volume(report.volume.clone());
        let is_catalogued =
            updater.is_none_or(|it| it.update(&volume, report.generation, report.read_only));
        let mut json = serde_json::to_value(&report)?;
        json["exit_status"] = code.into();
        output.report(&json, |_| Ok(()))?;
        Ok(if code == 0 { report.problems.status(is_catalogued) } else { code.into() })
    }

    /// The command and its arguments, with the mount point in place of each `{}`.
    fn words(&self, directory: &Path) -> Vec<OsString> {
        if self.no_substitution {
            return self.command.clone();
        }
        self.command.iter().map(|word| placeholder::substitute(word, directory)).collect()
    }

    fn unmount(&self, directory: &Path, exit_status: u8) -> Result<Report> {
        let shown = self.cartridge.path.display();
        let Some(mount) = Mount::at(directory)? else {
            // This waits for the daemon to finish closing.
            drop(self.cartridge.set());
            bail!(
                "{shown} was unmounted before the command ended, so not all of its work may be on tape"
            );
        };
        // If the daemon cannot be told, it records the command as cut off, and the unmount says why.
        let told = client::call(&mount, Request::Exited(exit_status));
        if let Err(error) = told
            && error.is::<Unresponsive>()
        {
            return Err(error);
        }
        for _ in 0..UNMOUNT_ATTEMPTS {
            match client::call(&mount, Request::Finish) {
                Ok(Some(report)) => return Ok(report),
                Ok(None) => {
                    mount.unmount(IfBusy::Detach)?;
                    bail!(
                        "the daemon of {shown} died, so the last changes may not be on tape; the next mount recovers what was committed"
                    );
                }
                Err(error) if error.is::<Unresponsive>() || Mount::at(directory)?.is_none() => {
                    return Err(error);
                }
                Err(_) => sleep(UNMOUNT_INTERVAL),
            }
        }
        client::call(&mount, Request::Detach)?;
        bail!(
            "something that the command started was still using {shown}, and has been cut off; what it had written is on tape"
        )
    }
}
