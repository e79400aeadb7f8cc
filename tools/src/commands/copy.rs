//! `tapefs copy`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::archive::copy::CopyJob;
use crate::cartridge::CartridgeArgs;
use crate::cartridge::volume_args::VolumeArgs;
use crate::host::mount_table::absolute;
use crate::input::moment::Moment;
use crate::input::usage;
use crate::output::{Output, counted, size, status};

#[derive(clap::Args)]
#[command(mut_arg("media", |media| media.help("The kind of cartridge [default: what NEW is, or else what CART is]")))]
pub struct Copy {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// The cartridge to write, which is made if it is missing, or a tape device
    #[arg(value_name = "NEW")]
    new: PathBuf,
    #[command(flatten)]
    volume_args: VolumeArgs,
    /// Copy the volume as it was then
    #[arg(long, value_name = "GENERATION|TIME")]
    at: Option<Moment>,
    /// Erase NEW even if it has files
    #[arg(long)]
    force: bool,
}

impl Copy {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let new = CartridgeArgs::at(self.new);
        let shown = new.path.display();
        if absolute(&new.path).starts_with(absolute(&self.cartridge.path)) {
            return Err(usage(format_args!(
                "{shown} is the cartridge to be copied, or is in it; name another"
            )));
        }
        let job = CopyJob { volume_args: self.volume_args, at: self.at, force: self.force };
        let report = job.run(&self.cartridge, &new)?;
        output.report(&report, |output| {
            output.line(format_args!(
                "{shown}: {}, {}, copied from generation {}{}",
                counted(report.files, "file"),
                size::show(report.bytes),
                report.generation,
                if report.verified { " and verified" } else { " of a volume that is NOT SOUND" }
            ))
        })?;
        Ok(status(report.verified))
    }
}
