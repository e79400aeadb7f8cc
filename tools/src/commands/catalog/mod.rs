//! `tapefs catalog`: which cartridge holds a file, without loading any.

mod find;
mod list;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::archive::catalog::{self, AddJob, Address, History, Removed};
use crate::cartridge::CartridgeArgs;
use crate::output::{Output, status};

#[derive(clap::Args)]
pub struct Catalog {
    #[command(subcommand)]
    action: Action,
    /// An SQLite file, or postgres://USER@HOST/DATABASE [env: TAPEFS_CATALOG] [default:
    /// ~/.local/share/tapefs/catalog.sqlite]
    #[arg(long, global = true, value_name = "FILE|URL")]
    catalog: Option<OsString>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Enter cartridges' files, or bring them up to date
    Add(Add),
    /// Say which cartridges hold a file
    Find(find::Find),
    /// List the cartridges, or those that are due to be verified
    List(list::List),
    /// Record where a cartridge is kept
    Place {
        /// Its barcode, path or serial number; a label or a volume id means all its cartridges
        #[arg(value_name = "CART")]
        name: String,
        /// Any text, such as "Vault 2, shelf 4"; an empty one forgets the location
        location: String,
    },
    /// Forget a cartridge, a twin, or a whole set
    Remove {
        /// Its path, barcode, label, serial number or volume id
        #[arg(value_name = "CART")]
        name: String,
    },
}

#[derive(clap::Args)]
struct Add {
    /// Cartridges, tape devices or libraries
    #[arg(value_name = "CART", required = true)]
    cartridges: Vec<PathBuf>,
    /// Add only this volume of a library: its label or its id [default: all]
    #[arg(long, value_name = "LABEL")]
    volume: Option<String>,
    /// Record that they are kept here, as `place` does
    #[arg(long, value_name = "TEXT")]
    location: Option<String>,
    /// Do not wind to each earlier commit; `find --deleted` then lacks what only those have
    #[arg(long)]
    no_history: bool,
}

impl Catalog {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let address = Address::choose(self.catalog.as_deref())?;
        self.action.run(&address, output).map(status).map_err(|error| address.explain(error))
    }
}

impl Action {
    /// True if the result is whole, and a search has found something.
    fn run(self, address: &Address, output: &mut Output) -> Result<bool> {
        let open = || {
            catalog::Catalog::open(address)?.with_context(|| {
                format!("there is no catalog at {address}; `tapefs catalog add CART` starts one")
            })
        };
        match self {
            Self::Add(add) => return add.run(address, output),
            Self::Find(find) => return find.run(&open()?, output),
            Self::List(list) => {
                let volumes =
                    catalog::Catalog::open(address)?.map(|it| it.volumes()).transpose()?;
                list.run(volumes.unwrap_or_default(), output)?;
            }
            Self::Place { name, location } => {
                let placed = open()?.place(&name, location.trim())?;
                output.report(&placed, |output| {
                    placed.iter().try_for_each(|it| output.line(it.describe()))
                })?;
            }
            Self::Remove { name } => {
                let (known, line) = match open()?.remove(&name)? {
                    Removed::Volume(known) => (known.clone(), format!("removed {}", known.title())),
                    Removed::Copy(known) => {
                        let line = format!(
                            "removed {name}; the volume {} stays, on its other cartridges",
                            known.volume
                        );
                        (known, line)
                    }
                };
                output.report(&[&known], |output| output.line(&line))?;
            }
        }
        Ok(true)
    }
}

impl Add {
    /// True if every volume was added whole.
    fn run(self, address: &Address, output: &mut Output) -> Result<bool> {
        let place = |path| CartridgeArgs { volume: self.volume.clone(), ..CartridgeArgs::at(path) };
        let places: Vec<_> = self.cartridges.iter().cloned().map(place).collect();
        let history = if self.no_history { History::None } else { History::All };
        let location = self.location.as_deref().map(str::trim);
        let (added, is_all) = AddJob { address, history, location }.run(&places)?;
        output.report(&added, |output| {
            added.iter().try_for_each(|added| added.volume.print(output))
        })?;
        Ok(is_all && added.iter().all(|added| added.problems.is_empty()))
    }
}
