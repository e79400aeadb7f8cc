//! `--span`: the flags that have a person feed one drive, and opening that drive as a library.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use tapecore::{HandFedDrive, HandFedOptions, ScsiLibrary};

use super::{CartridgeArgs, device, library};
use crate::host::mount_table::source_name;
use crate::host::person::{Console, Person};
use crate::host::{private, xdg};
use crate::input::usage;

const HEADING: &str = "One drive and a person";

#[derive(clap::Args)]
pub struct SpanArgs {
    /// Use as many cartridges as it takes in this drive, and ask for each
    #[arg(long, help_heading = HEADING)]
    pub span: bool,
    /// Also run this shell command for each request, with $TAPEFS_BARCODE and $TAPEFS_MESSAGE set
    #[arg(long, help_heading = HEADING, value_name = "COMMAND", requires = "span")]
    on_request: Option<OsString>,
}

impl SpanArgs {
    /// Gives `args` a person, if the flag is set. They must name a drive, or an emulated library that is
    /// to play one.
    pub fn apply(&self, args: &mut CartridgeArgs, console: Console) -> Result<()> {
        if !self.span {
            return Ok(());
        }
        let shown = args.path.display();
        if ScsiLibrary::is_changer(&args.path) {
            return Err(usage(format_args!(
                "{shown} is a changer, which needs no person; leave out --span"
            )));
        }
        if !args.is_device() && !library::is_folder(&args.path) {
            return Err(usage(format_args!(
                "--span is for a tape drive, or an emulated library that plays one, and {shown} is neither"
            )));
        }
        args.person =
            Some(Arc::new(Person::new(source_name(&args.path), self.on_request.clone(), console)));
        Ok(())
    }
}

/// Opens the drive that `person` feeds.
pub fn open(args: &CartridgeArgs, person: Arc<Person>) -> Result<HandFedDrive> {
    let path = &args.path;
    let mut options = HandFedOptions::default();
    options.reminders = reminders_folder();
    if !args.is_device() {
        let library = library::open_folder(path, &args.drive)?;
        let drive = super::holders::wait_for(path, || match library.lone_drive() {
            Err(tapecore::LibraryError::NoFreeDrive) => Ok(None),
            drive => drive.map(Some).map_err(|error| library::explain(path, error)),
        })?;
        return Ok(HandFedDrive::new(drive, person, options));
    }
    args.drive.require_defaults(path)?;
    options.name = path.display().to_string();
    options.open_tape = device::tape_opener();
    Ok(HandFedDrive::new(device::open(path)?, person, options))
}

fn reminders_folder() -> Option<PathBuf> {
    let folder = xdg::data()?.join("awaited-blanks");
    private::make_folders(&folder).is_ok().then_some(folder)
}
