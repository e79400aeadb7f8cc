//! `tapefs export` and `tapefs import`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;

use crate::archive::file_backend::{self, Report};
use crate::cartridge::CartridgeArgs;
use crate::cartridge::media_args::MediaArgs;
use crate::host::mount_table::absolute;
use crate::host::passwords;
use crate::input::usage;
use crate::output::problems::Problems;
use crate::output::{Output, Written, counted, size, status};

#[derive(clap::Args)]
pub struct Export {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// The folder to make, for `ltfs -o tape_backend=file -o devname=PATH`
    #[arg(value_name = "PATH")]
    folder: PathBuf,
}

#[derive(clap::Args)]
pub struct Import {
    /// A folder of the reference LTFS's file backend
    #[arg(value_name = "PATH")]
    folder: PathBuf,
    #[command(flatten)]
    cartridge: CartridgeArgs,
    #[command(flatten)]
    media_args: MediaArgs,
    /// Erase a cartridge that has been used
    #[arg(long)]
    force: bool,
}

impl Export {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        if absolute(&self.folder).starts_with(absolute(&self.cartridge.path)) {
            return Err(usage(format_args!(
                "{} is in the cartridge itself; choose another PATH",
                self.folder.display()
            )));
        }
        let report = file_backend::export(&self.cartridge, &self.folder)?;
        print(output, &report, &self.folder)?;
        Ok(status(report.problems.as_ref().is_none_or(Problems::is_empty)))
    }
}

impl Import {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let Self { folder, cartridge, media_args, force } = &self;
        if absolute(&cartridge.path).starts_with(absolute(folder)) {
            return Err(usage(format_args!(
                "{} is the folder to be imported, or is in it; name another",
                cartridge.path.display()
            )));
        }
        if passwords::is_given_by_flag() {
            return Err(usage(
                "an import is record for record, and so is not encrypted; leave out the password, and use `tapefs copy --encrypt` afterwards",
            ));
        }
        let report = file_backend::Import { folder, cartridge, media_args, force: *force }.run()?;
        Ok(print(output, &report, &cartridge.path)?)
    }
}

fn print(output: &mut Output, report: &Report, written: &Path) -> Written {
    let records = counted(report.records, "record");
    let filemarks = counted(report.filemarks, "filemark");
    let bytes = size::show(report.bytes);
    output.report(report, |output| {
        output.line(format_args!("{}: {records}, {filemarks}, {bytes}", written.display()))
    })
}
