//! The catalog: a database that says which cartridge holds a file, so that a search needs no cartridge to be
//! loaded. It is an SQLite file, or is on a PostgreSQL server that many hosts share.
//!
//! | Module | Job |
//! |---|---|
//! | `adding` | Entering a volume, unless what the catalog has is better |
//! | `catching_up` | Working out from a volume's commits how its entries have changed |
//! | `entries` | Making those changes |
//! | `search` | Finding entries |
//! | `volumes`, `copies` | The volumes, and the physical cartridges that hold each |
//! | `care` | Where each cartridge is kept, and how it has verified |
//! | `naming` | Forgetting or placing what a user names |
//! | `schema` | The tables |
//! | `database` | SQLite and PostgreSQL behind one interface |
//!
//! Every change to a volume is one transaction, under a lock on that volume.

mod adding;
mod care;
mod catching_up;
mod copies;
mod database;
mod entries;
mod naming;
mod schema;
mod search;
mod volumes;

use std::collections::HashMap;

use anyhow::{Context, Result};

pub use adding::AddJob;
pub use care::{KeptCartridge, Verification};
pub use catching_up::History;
pub use copies::Copy;
pub use database::Address;
use database::{Database, Purpose, transaction};
pub use naming::Removed;
pub use search::{CatalogFile, Query};
pub use volumes::CatalogVolume;

pub struct Catalog {
    database: Box<dyn Database>,
}

impl Catalog {
    /// None if nothing has ever been added there.
    pub fn open(address: &Address) -> Result<Option<Self>> {
        Self::open_with(address, false)
    }

    pub fn open_or_create(address: &Address) -> Result<Self> {
        Ok(Self::open_with(address, true)?.expect("it has been made"))
    }

    fn open_with(address: &Address, may_create: bool) -> Result<Option<Self>> {
        // The cause is made into text, so that the catalog is not named a second time.
        let database = address.open(may_create).map_err(|error| anyhow::anyhow!("{error:#}"));
        let database = database.with_context(|| format!("cannot open the catalog {address}"))?;
        Ok(database.map(|database| Self { database }))
    }

    /// Every volume, in the order that they were first added.
    pub fn volumes(&self) -> Result<Vec<CatalogVolume>> {
        transaction(&*self.database, Purpose::Read, || volumes::all(&*self.database))
    }

    /// Visits the matches, by volume and then by path, as they all are at one moment.
    pub fn find(
        &self,
        query: &Query,
        mut visit: impl FnMut(&CatalogVolume, CatalogFile) -> Result<()>,
    ) -> Result<()> {
        let database = &*self.database;
        transaction(database, Purpose::Read, || {
            let volumes: HashMap<_, _> =
                volumes::all(database)?.into_iter().map(|it| (it.id, it)).collect();
            search::Search { database, query }
                .run(|file| volumes.get(&file.cartridge).map_or(Ok(()), |known| visit(known, file)))
        })
    }

    /// Records how cartridges of a volume have verified, and returns them as the catalog then has them. None
    /// if it does not have the volume.
    pub fn record(
        &self,
        volume: &str,
        readings: &[(Copy, Verification)],
    ) -> Result<Option<Vec<KeptCartridge>>> {
        let database = &*self.database;
        if self.volumes()?.iter().all(|known| known.volume != volume) {
            return Ok(None);
        }
        transaction(database, Purpose::Change(volume), || {
            for (copy, verification) in readings {
                care::add_verification(database, copy, verification)?;
            }
            let was_read = |it: &KeptCartridge| {
                readings.iter().any(|(copy, _)| copy.identity() == it.identity)
            };
            Ok(volumes::find(database, volume)?
                .map(|it| it.cartridges.into_iter().filter(was_read).collect()))
        })
    }
}
