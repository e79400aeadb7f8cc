//! `tapefs restore`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use super::selection_args::{OrderArg, SelectionArgs};
use crate::archive::members::needs_advice;
use crate::archive::restore::{Report, RestoreJob};
use crate::cartridge::CartridgeArgs;
use crate::cartridge::mirror_args::MirrorArgs;
use crate::cartridge::span_args::SpanArgs;
use crate::host::mount_table::absolute;
use crate::host::person::Console;
use crate::input::usage;
use crate::output::{Output, Written, counted, note, size};

#[derive(clap::Args)]
pub struct Restore {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// The folder to restore into; each file keeps its path from the volume's root
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    #[command(flatten)]
    selection: SelectionArgs,
    /// The order in which to read the files of each cartridge
    #[arg(long, default_value = "best", ignore_case = true)]
    order: OrderArg,
    /// Write nothing; say what is left to restore, and which cartridges that uses and needs
    #[arg(long, short = 'n')]
    dry_run: bool,
    #[command(flatten)]
    mirror: MirrorArgs,
    #[command(flatten)]
    span: SpanArgs,
}

impl Restore {
    pub fn run(mut self, output: &mut Output) -> Result<ExitCode> {
        self.mirror.apply(&mut self.cartridge)?;
        self.span.apply(&mut self.cartridge, Console::Own)?;
        let path = &self.cartridge.path;
        let shown = self.destination.display();
        if absolute(&self.destination).starts_with(absolute(path)) {
            return Err(usage(format_args!(
                "{shown} is in the cartridge itself; choose another DEST"
            )));
        }
        let requests = self.selection.requests()?;
        let job = RestoreJob {
            cartridge: &self.cartridge,
            at: self.selection.at,
            requests: &requests,
            order: self.order.into(),
            folder: &self.destination,
            dry_run: self.dry_run,
        };
        let report = job.run()?;
        if report.needing_root > 0 {
            note(format_args!(
                "only root can give back the owner or some attributes of {}",
                counted(report.needing_root, "file")
            ));
        }
        if report.partial > 0 && !report.dry_run {
            note(format_args!(
                "what was at hand of {} is kept in {shown} under a temporary name, for the next run",
                counted(report.partial, "file")
            ));
        }
        if let Some(advice) =
            needs_advice(&report.unavailable.needs, &self.cartridge, report.is_in_library)
        {
            note(advice);
        }
        output.report(&report, |output| report.print(output))?;
        Ok(report.problems.status(report.is_complete()))
    }
}

impl Report {
    fn print(&self, output: &mut Output) -> Written {
        let generation = self.generation;
        let files = counted(self.files, "file");
        let bytes = size::show(self.bytes);
        if self.dry_run {
            output.text(format_args!("generation {generation}: {files} to restore, {bytes}"))?;
        } else {
            output.text(format_args!(
                "generation {generation}: {files} restored, {bytes}, {:.0} tape seconds",
                self.tape_seconds
            ))?;
            if self.is_in_library {
                output.text(format_args!(", {}", counted(self.loads, "load")))?;
            }
        }
        output.counts(&[
            (self.skipped as usize, "already there"),
            (self.unavailable.offline.len(), "OFFLINE"),
            (self.unavailable.reclaimed.len(), "RECLAIMED"),
            (self.missing.len(), "MISSING"),
            (self.damaged.len(), "DAMAGED"),
            (self.failed.len(), "FAILED"),
        ])?;
        if !self.problems.is_empty() {
            output.text("; the volume is NOT SOUND")?;
        }
        output.line("")?;
        if self.dry_run && !self.uses.is_empty() {
            output.line(format_args!("uses: {}", self.uses.join(" ")))?;
        }
        if !self.unavailable.needs.is_empty() {
            output.line(format_args!("needs: {}", self.unavailable.needs.join(" ")))?;
        }
        Ok(())
    }
}
