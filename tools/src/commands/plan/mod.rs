//! `tapefs plan`: what a drive will do, worked out without one.
//!
//! As in the papers, a megabyte here is a million bytes.

mod channel;

mod edr;
mod fit;

mod stream;

use anyhow::Result;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Plan {
    /// Whether a host keeps a drive streaming, and which remedy helps if not
    Stream(Box<stream::Stream>),
    /// The effective data rate, counting loads and searches, and what a library needs
    Edr(Box<edr::Edr>),
    /// Whether a tree fits on a cartridge, and how long it takes to write
    Fit(fit::Fit),
    /// Error rates of the read channel against its signal-to-noise ratio
    Channel(channel::Sweep),
}

impl Plan {
    pub fn run(self, output: &mut Output) -> Result<()> {
        match self {
            Self::Stream(command) => command.run(output),
            Self::Edr(command) => command.run(output),
            Self::Fit(command) => command.run(output),
            Self::Channel(command) => command.run(output),
        }
    }
}
