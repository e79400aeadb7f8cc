//! The flags with which a command keeps the catalog up to date.

use std::ffi::OsString;

use anyhow::{Context, Result, ensure};
use tapefs_index::Generation;

use crate::archive::catalog::{AddJob, Address, History};
use crate::cartridge::CartridgeArgs;
use crate::output::note;

const HEADING: &str = "Catalog";

#[derive(clap::Args)]
pub struct CatalogArgs {
    /// Afterwards, bring the catalog up to date, as `catalog add` does
    #[arg(long, help_heading = HEADING)]
    update_catalog: bool,
    /// The same, for this catalog and not the usual one [env: TAPEFS_CATALOG]
    #[arg(long, value_name = "FILE|URL", help_heading = HEADING)]
    catalog: Option<OsString>,
}

impl CatalogArgs {
    /// None unless an update is asked for.
    pub fn updater(&self) -> Result<Option<Updater>> {
        let is_wanted = self.update_catalog || self.catalog.is_some();
        is_wanted.then(|| Address::choose(self.catalog.as_deref()).map(Updater)).transpose()
    }
}

pub struct Updater(pub Address);

impl Updater {
    /// Enters a volume that is free again, and has `generation`. False if that fails, which the user is told.
    /// A twin that is behind may stay so only if it `was_only_read`.
    pub fn update(
        &self,
        cartridge: &CartridgeArgs,
        generation: Generation,
        was_only_read: bool,
    ) -> bool {
        // Nobody is asked to bring earlier cartridges for this.
        let args = CartridgeArgs { person: None, mirror: None, ..cartridge.clone() };
        let job = AddJob { address: &self.0, history: History::New, location: None };
        let updated = job.run(&[args]).and_then(|(added, is_all)| {
            let known = added.first().filter(|it| is_all && it.problems.is_empty());
            let known =
                known.context("the volume could not be entered whole")?.volume.generation as u64;
            ensure!(known >= generation.0, "it does not have generation {generation}");
            ensure!(
                known == generation.0 || was_only_read,
                "it has a later generation, from a twin"
            );
            Ok(())
        });
        let shown = cartridge.path.display();
        let explain = |error| {
            note(format_args!(
                "the catalog was not updated: {error:#}; the tape is not affected, and `tapefs catalog add {shown}` tries again"
            ));
        };
        updated.map_err(explain).is_ok()
    }
}
