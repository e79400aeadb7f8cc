//! `tapefs restore`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use super::selection_args::{OrderArg, SelectionArgs};
use crate::archive::restore::{Report, restore};
use crate::cartridge::CartridgeArgs;
use crate::host::mount_table::absolute;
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
    /// The order in which to read the files
    #[arg(long, default_value = "best", ignore_case = true)]
    order: OrderArg,
}

impl Restore {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let path = &self.cartridge.path;
        let shown = self.destination.display();
        if absolute(&self.destination).starts_with(absolute(path)) {
            return Err(usage(format_args!(
                "{shown} is in the cartridge itself; choose another DEST"
            )));
        }
        let requests = self.selection.requests()?;
        let report = restore(
            &self.cartridge,
            self.selection.at,
            &requests,
            self.order.into(),
            &self.destination,
        )?;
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
        let files = counted(self.files, "file");
        let bytes = size::show(self.bytes);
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
