//! `tapefs mirror`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::archive::members::needs_advice;
use crate::archive::mirror::{MirrorJob, Report};
use crate::cartridge::CartridgeArgs;
use crate::cartridge::media_args::MediaArgs;
use crate::host::mount_table::absolute;
use crate::input::usage;
use crate::output::{Output, Written, note, size};

#[derive(clap::Args)]
#[command(mut_arg("media", |media| media.help("The kind of cartridge, if NEW is made [default: what CART is]")))]
pub struct Mirror {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// The twin: a cartridge, which is made if it is missing, a tape device, or a library
    #[arg(value_name = "NEW")]
    new: PathBuf,
    #[command(flatten)]
    media_args: MediaArgs,
    /// Make a member's twin again if it is not in NEW, instead of taking it to be in a vault
    #[arg(long)]
    replace_missing: bool,
}

impl Mirror {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let twin = CartridgeArgs::at(self.new);
        let shown = twin.path.display();
        let (from, to) = (absolute(&self.cartridge.path), absolute(&twin.path));
        if to.starts_with(&from) || from.starts_with(&to) && twin.is_library() {
            return Err(usage(format_args!(
                "{shown} is where the original is; a twin needs another cartridge, drive or library"
            )));
        }
        let job = MirrorJob { media_args: self.media_args, replaces_missing: self.replace_missing };
        let report = job.run(&self.cartridge, &twin)?;
        if !report.elsewhere.is_empty() {
            note(format_args!(
                "the twins of {} are not in {shown}, and were not looked at; if they are lost, --replace-missing makes them again",
                report.elsewhere.join(" ")
            ));
        }
        if let Some(advice) = needs_advice(&report.needs, &self.cartridge, true) {
            note(advice);
        }
        output.report(&report, |output| {
            output.text(format_args!("{shown}: "))?;
            report.print(output)
        })?;
        Ok(report.problems.status(report.needs.is_empty()))
    }
}

impl Report {
    fn print(&self, output: &mut Output) -> Written {
        let state = match (self.needs.is_empty(), self.problems.is_empty()) {
            (false, _) => "an INCOMPLETE twin of",
            (true, false) => "a twin of a volume that is NOT SOUND, at",
            (true, true) => "a twin of",
        };
        output.text(format_args!("{state} generation {}; ", self.generation))?;
        match self.bytes {
            0 => output.line("nothing was new")?,
            bytes => output.line(format_args!("{} written and read back", size::show(bytes)))?,
        }
        if !self.members.is_empty() {
            let twins: Vec<_> = self.members.iter().map(|pair| pair.twin.as_str()).collect();
            output.line(format_args!("on: {}", twins.join(" ")))?;
        }
        if !self.freed.is_empty() {
            output.line(format_args!("freed: {}", self.freed.join(" ")))?;
        }
        Ok(())
    }
}
