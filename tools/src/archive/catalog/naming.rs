//! Naming a volume or its cartridges, in order to forget them or to say where they are kept.

use std::path::Path;

use anyhow::{Result, bail};

use super::Catalog;
use super::care::{self, KeptCartridge};
use super::database::{Database, Purpose, transaction, values};
use super::entries::Change;
use super::volumes::{self, CatalogVolume};
use crate::host::mount_table::source_name;

/// What [`Catalog::remove`] has forgotten.
pub enum Removed {
    Volume(CatalogVolume),
    /// Some cartridges of this volume, which is still known on others.
    Copy(CatalogVolume),
}

/// What a user calls a volume or a cartridge: a path, a barcode, a serial number, a label or an id.
struct Naming<'a> {
    text: &'a str,
    as_path: String,
}

impl<'a> Naming<'a> {
    fn new(text: &'a str) -> Self {
        Self { text, as_path: source_name(Path::new(text)) }
    }

    fn is(&self, name: &str) -> bool {
        !self.text.is_empty() && name.eq_ignore_ascii_case(self.text)
    }

    fn is_at(&self, path: &str) -> bool {
        !self.text.is_empty() && path == self.as_path
    }

    fn names_whole(&self, known: &CatalogVolume) -> bool {
        self.is(&known.volume) || self.is(&known.label)
    }

    /// Whether it names the place from which `known` has its files.
    fn names_source(&self, known: &CatalogVolume) -> bool {
        self.is_at(&known.cartridge)
            || self.is(&known.serial)
            || known.barcodes.iter().any(|it| self.is(it))
    }

    fn names_cartridge(&self, path: &str, serial: &str, barcode: &str) -> bool {
        self.is_at(path) || self.is(serial) || self.is(barcode)
    }

    fn names_kept(&self, cartridge: &KeptCartridge) -> bool {
        self.names_cartridge(&cartridge.path, &cartridge.serial, &cartridge.barcode)
    }

    /// It is an error if there is no such volume, or several.
    fn one_volume(&self, database: &dyn Database) -> Result<CatalogVolume> {
        let mut matches = volumes::all(database)?;
        matches.retain(|known| {
            self.names_whole(known)
                || self.names_source(known)
                || known.cartridges.iter().any(|it| self.names_kept(it))
        });
        let name = self.text;
        match &matches[..] {
            [] => bail!("{name} is not in the catalog; `tapefs catalog list` shows what is"),
            [only] => Ok(only.clone()),
            several => {
                let volumes: Vec<_> = several.iter().map(|known| &*known.volume).collect();
                bail!("{name} could be any of these volumes; name one: {}", volumes.join(", "))
            }
        }
    }
}

impl Catalog {
    /// Runs `change` on the one volume that `naming` is of, with that volume locked.
    fn change_named<T>(
        &self,
        naming: &Naming<'_>,
        change: impl FnOnce(CatalogVolume) -> Result<T>,
    ) -> Result<T> {
        let database = &*self.database;
        let volume = transaction(database, Purpose::Read, || naming.one_volume(database))?.volume;
        transaction(database, Purpose::Change(&volume), || {
            change(Naming::new(&volume).one_volume(database)?)
        })
    }

    /// Forgets the volume that `name` is of. If that has a twin, and `name` is one cartridge's, only that copy
    /// is forgotten. Where a cartridge is kept and how it verified are remembered, in case it is added again.
    pub fn remove(&self, name: &str) -> Result<Removed> {
        let database = &*self.database;
        let naming = Naming::new(name);
        self.change_named(&naming, |known| {
            let (named, others): (Vec<_>, Vec<_>) = known
                .all_copies
                .iter()
                .partition(|it| naming.names_cartridge(&it.path, &it.serial, &it.barcode));
            let loses_source =
                naming.names_source(&known) && !others.iter().any(|copy| copy.is_source_of(&known));
            // Only a place with the same generation can stand for the files that the catalog has.
            let heir = known.also_at.iter().find(|place| {
                place.generation == known.generation
                    && others.iter().any(|copy| copy.path == place.cartridge)
            });
            if naming.names_whole(&known)
                || known.also_at.is_empty()
                || named.is_empty()
                || loses_source && heir.is_none()
            {
                Change::Clear.apply(database, known.id)?;
                database.execute("DELETE FROM members WHERE cartridge = ?", &values![known.id])?;
                database.execute("DELETE FROM copies WHERE volume = ?", &values![&known.volume])?;
                database.execute("DELETE FROM cartridges WHERE id = ?", &values![known.id])?;
                return Ok(Removed::Volume(known));
            }
            for copy in named {
                database
                    .execute("DELETE FROM copies WHERE identity = ?", &values![&copy.identity()])?;
            }
            if let Some(heir) = heir.filter(|_| loses_source) {
                let barcode = heir
                    .barcodes
                    .first()
                    .filter(|_| !heir.serial.is_empty())
                    .map_or("", String::as_str);
                let sql = "UPDATE cartridges SET path = ?, serial = ?, barcode = ? WHERE id = ?";
                database
                    .execute(sql, &values![&heir.cartridge, &heir.serial, barcode, known.id])?;
            }
            Ok(Removed::Copy(known))
        })
    }

    /// Records where the cartridges that `name` is of are kept, and returns them.
    pub fn place(&self, name: &str, location: &str) -> Result<Vec<KeptCartridge>> {
        let naming = Naming::new(name);
        self.change_named(&naming, |known| {
            let mut cartridges = known.cartridges;
            if cartridges.iter().any(|it| naming.names_kept(it)) {
                cartridges.retain(|it| naming.names_kept(it));
            }
            for cartridge in &mut cartridges {
                care::set_location(&*self.database, &cartridge.identity, location)?;
                cartridge.location = Some(location.to_owned()).filter(|it| !it.is_empty());
            }
            Ok(cartridges)
        })
    }
}
