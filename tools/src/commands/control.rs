//! `tapefs unmount`, `sync` and `status`: the commands that talk to a mount's daemon.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use tapefs_fs::LibraryStatus;
use tapefs_index::Note;

use super::catalog_args::CatalogArgs;
use crate::cartridge::{CartridgeArgs, device, library};
use crate::daemon::control::{Report, Request};
use crate::daemon::{self, client};
use crate::host::mount_table::{self, IfBusy, Mount};
use crate::input::parse_note;
use crate::output::{Output, Written, counted, printable, size, status};

#[derive(clap::Args)]
pub struct MountPoint {
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

#[derive(clap::Args)]
pub struct Unmount {
    #[command(flatten)]
    mount: MountPoint,
    /// Then have a real drive give up its cartridge
    #[arg(long)]
    eject: bool,
    #[command(flatten)]
    catalog: CatalogArgs,
}

#[derive(clap::Args)]
pub struct Sync {
    #[command(flatten)]
    mount: MountPoint,
    /// Text for `history` to show with the generation; one is committed even if nothing has changed
    #[arg(long, value_name = "TEXT", value_parser = parse_note, allow_hyphen_values = true)]
    note: Option<Note>,
}

impl Unmount {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let updater = self.catalog.updater()?;
        let directory = &self.mount.directory;
        let mount = Mount::named_by(directory)?;
        let shown = directory.display();
        let named = mount_table::absolute(directory);
        if named != mount.directory && named.as_os_str() != &*mount.source {
            bail!(
                "{shown} is inside the mount on {}; name that to unmount it",
                mount.directory.display()
            );
        }
        let Some(report) = client::call(&mount, Request::Unmount)? else {
            mount.unmount(IfBusy::Detach)?;
            bail!(
                "the daemon of {shown} had died, so its last changes may not be on tape; the mount \
                 point is cleared, and mounting {} again recovers what was committed",
                mount.source
            );
        };
        report.print_warnings();
        let source = Path::new(&mount.source);
        // A daemon of the first release does not say which volume it has.
        let volume = Some(report.volume.clone()).filter(|id| !id.is_empty());
        let cartridge = CartridgeArgs { volume, ..CartridgeArgs::at(source.into()) };
        let is_catalogued =
            updater.is_none_or(|it| it.update(&cartridge, report.generation, report.read_only));
        if self.eject && device::is_device(source) && !library::is_library(source) {
            let ejected = device::tape(source).and_then(|tape| Ok(tape.eject()?));
            // A drive that is fed by hand may be empty already.
            let ejected = ejected.or_else(|error| {
                if report.span && device::is_empty(source) { Ok(()) } else { Err(error) }
            });
            ejected.with_context(|| format!("{shown} is unmounted and all is on tape, but the cartridge is still in the drive"))?;
        }
        output.report(&report, |_| Ok(()))?;
        Ok(status(is_catalogued))
    }
}

impl Sync {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let report = self.mount.call(self.note.map_or(Request::Sync, Request::Note))?;
        Ok(output.report(&report, |output| {
            output.line(format_args!("generation {}", report.generation))
        })?)
    }
}

impl MountPoint {
    pub fn status(self, output: &mut Output) -> Result<()> {
        let report = self.call(Request::Status)?;
        let drive = report.drive;
        Ok(output.report(&report, |output| {
            let heading = match report.library {
                Some(_) if report.span => "Drive",
                Some(_) => "Library",
                None => "Cartridge",
            };
            output.field(heading, &report.cartridge)?;
            let mode = if report.read_only { "read-only" } else { "writable" };
            output.field(
                "Mounted on",
                format_args!("{}, {mode}, by process {}", report.directory, report.pid),
            )?;
            let pending = if report.uncommitted { ", and changes not yet on tape" } else { "" };
            output.field("Generation", format_args!("{}{pending}", report.generation))?;
            output.field(
                "Free",
                format_args!(
                    "{} of {}",
                    size::show_room(report.free_bytes),
                    size::show_room(report.total_bytes)
                ),
            )?;
            if let Some(library) = &report.library {
                print_library(output, library, &report)?;
            }
            output.field("Written", size::show(drive.bytes_written))?;
            output.field("Read", size::show(drive.bytes_read))?;
            output.field("Tape time", format_args!("{:.1} s", drive.tape_seconds))?;
            output.field("Locates", drive.locates)?;
            output.field("Repositions", drive.repositions)?;
            output.field(
                "Errors",
                format_args!("{} corrected, {} not", drive.corrected, drive.uncorrected),
            )?;
            output.field("Rewrites", drive.rewrites)?;
            if let Some(rate) = drive.raw_bit_error_rate {
                output.field("Raw errors", format_args!("{rate:.1e} of the bits read"))?;
            }
            report.alerts.iter().try_for_each(|alert| output.field("Alert", alert))?;
            report.problems.iter().try_for_each(|problem| output.field("Problem", problem))?;
            if let Some(failure) = &report.failure {
                output.field("Failure", failure)?;
                output.field("Advice", daemon::rescue_advice(report.directory.as_ref()))?;
            }
            Ok(())
        })?)
    }

    fn call(&self, request: Request) -> Result<Report> {
        let mount = Mount::named_by(&self.directory)?;
        let directory = mount.directory.display();
        let report = client::call(&mount, request)?.with_context(|| {
            format!("{directory} is a dead mount: its daemon has gone; run `tapefs unmount {directory}`, then mount again")
        })?;
        report.print_warnings();
        Ok(report)
    }
}

fn print_library(output: &mut Output, library: &LibraryStatus, report: &Report) -> Written {
    if report.span {
        output.field("Cartridge", &library.barcode)?;
        if let Some(request) = &report.request {
            output.field("Waiting for", format_args!("you: {}", printable(request.as_bytes())))?;
        }
        return output.field("Loads", library.loads);
    }
    let changing = if library.changing { "; changing to one now" } else { "" };
    let blanks = counted(library.blanks, "blank");
    output.field("Cartridge", format_args!("{}, then {blanks}{changing}", library.barcode))?;
    if let Some(obstacle) = &library.obstacle {
        output.field("Last change", format_args!("not made: {obstacle}"))?;
    }
    if !library.waiting_for.is_empty() {
        output.field("Waiting for", library.waiting_for.join(", "))?;
    }
    output.field("Loads", library.loads)
}
