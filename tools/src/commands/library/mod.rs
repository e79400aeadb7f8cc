//! `tapefs library`: a library of cartridges, emulated or real.

mod create;
mod insert;
mod load;
mod remove;
mod status;

use std::process::ExitCode;

use anyhow::Result;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Library {
    /// Make a library of blank cartridges
    Create(create::Create),
    /// Move a cartridge's folder, or what is in the mail slots, into a free slot
    Insert(insert::Insert),
    /// Move a cartridge out, to a folder of its own or to a mail slot
    Remove(remove::Remove),
    /// Put a cartridge in the first drive, for another program or for --span
    Load(load::Load),
    /// List the cartridges, what is live on each, and the members that are offline
    Status(status::Status),
}

impl Library {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        match self {
            Self::Create(command) => command.run(output),
            Self::Insert(command) => command.run(output),
            Self::Remove(command) => command.run(output),
            Self::Load(command) => command.run(output),
            Self::Status(command) => return command.run(output),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}
