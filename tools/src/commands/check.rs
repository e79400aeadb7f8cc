//! `tapefs check`, and the form in which it and `verify` report damage.

use std::process::ExitCode;

use anyhow::Result;

use crate::archive::check::{CheckJob, Report};
use crate::cartridge::CartridgeArgs;
use crate::input::usage;
use crate::output::{Output, Written, counted, size, status};

#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// Rebuild lost cartridge memory and the index partition, and commit a mended tree; in a set,
    /// only the newest cartridge is written to, and only in its library
    #[arg(long)]
    repair: bool,
    /// Read only labels and commits, and do not see whether each file can still be read
    #[arg(long)]
    quick: bool,
}

impl Check {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        if self.repair && self.cartridge.drive.simulates_read_faults() {
            return Err(usage(
                "--repair would give up what only a simulated fault hides; leave out --channel-snr and --dead-channel",
            ));
        }
        let Self { cartridge, repair, quick } = self;
        let report = CheckJob { cartridge, repair, quick }.run()?;
        report.print(output, report.damaged.is_empty() && report.problems.is_empty())
    }
}

impl Report {
    pub(super) fn print(&self, output: &mut Output, sound: bool) -> Result<ExitCode> {
        output.report(self, |output| self.print_words(output, sound))?;
        Ok(status(sound && self.needs.is_empty()))
    }

    fn print_words(&self, output: &mut Output, sound: bool) -> Written {
        let lists = [
            ("repaired", &self.repaired),
            ("problem", &self.problems),
            ("damaged", &self.damaged),
            ("offline", &self.offline),
            ("note", &self.notes),
        ];
        for (heading, lines) in lists {
            output.paths(heading, lines)?;
        }
        let read = if self.bytes == 0 {
            String::new()
        } else {
            format!(", {} read", size::show(self.bytes))
        };
        let offline = match self.offline.len() {
            0 => String::new(),
            count => format!(", {}", counted(count as u64, "offline path")),
        };
        let verdict = match sound {
            false => "NOT SOUND",
            true if self.needs.is_empty() => "sound",
            true => "INCOMPLETE, and sound as far as it was read",
        };
        output.line(format_args!(
            "generation {}: {}{read}, {}{offline}, {}: {verdict}",
            self.generation,
            counted(self.files, "file"),
            counted(self.damaged.len() as u64, "damaged path"),
            counted(self.corrected, "correction"),
        ))
    }
}
