//! The volumes that the catalog knows, and the members of those that are sets.

use std::collections::HashMap;

use anyhow::Result;
use serde::Serialize;

use super::care::{CareRecords, KeptCartridge};
use super::copies::{self, Copy, Place};
use super::database::{Database, Row, values};

/// A volume, as the catalog knows it. A set has no `barcode` or `serial` of its own.
#[derive(Clone, Default, Serialize)]
pub struct CatalogVolume {
    #[serde(skip)]
    pub id: i64,
    pub volume: String,
    /// Its path when it was added.
    pub cartridge: String,
    pub label: String,
    pub barcode: String,
    pub serial: String,
    pub media: String,
    pub generation: i64,
    pub added: String,
    pub files: i64,
    pub bytes: i64,
    /// The digest of that generation's commit. Empty if the entries may not be exactly that generation's.
    #[serde(skip)]
    pub head: String,
    /// Whether all its earlier generations have been read, of those that still can be.
    pub has_history: bool,
    /// Those of all its cartridges, in the order of its log.
    pub barcodes: Vec<String>,
    /// Empty unless it is a set.
    #[serde(skip)]
    pub members: Vec<CatalogMember>,
    /// On how many cartridges every part of this generation is, at least.
    pub copies: usize,
    /// The other places that have the volume, such as a twin.
    pub also_at: Vec<Place>,
    #[serde(skip)]
    pub all_copies: Vec<Copy>,
    /// Every physical cartridge that is known to hold it or part of it.
    pub cartridges: Vec<KeptCartridge>,
}

/// A cartridge of a set that has not been reclaimed.
#[derive(Clone)]
pub struct CatalogMember {
    pub number: u32,
    /// The id in its label.
    pub id: String,
    pub barcode: String,
    pub serial: String,
}

impl CatalogVolume {
    fn from_row(mut row: Row) -> Result<Self> {
        Ok(Self {
            id: row.integer()?,
            volume: row.text()?,
            cartridge: row.text()?,
            label: row.text()?,
            barcode: row.text()?,
            serial: row.text()?,
            media: row.text()?,
            generation: row.integer()?,
            added: row.text()?,
            files: row.integer()?,
            bytes: row.integer()?,
            head: row.text()?,
            has_history: row.integer()? != 0,
            ..Self::default()
        })
    }

    /// The barcodes of the cartridges that a file lies on, given the numbers of its members. In a set, a
    /// path that has no data lies on none.
    pub fn barcodes_of(&self, numbers: &[u32]) -> Vec<String> {
        if self.members.is_empty() {
            return self.barcodes.clone();
        }
        let members = self.members.iter().filter(|member| numbers.contains(&member.number));
        members.map(|member| member.barcode.clone()).collect()
    }

    /// Where those cartridges and their twins are kept, as far as the catalog has been told.
    pub fn locations_of(&self, numbers: &[u32]) -> Vec<&str> {
        let mut locations = Vec::new();
        let is_needed =
            |it: &&KeptCartridge| self.members.is_empty() || numbers.contains(&it.number);
        for location in self.cartridges.iter().filter(is_needed).flat_map(|it| &it.location) {
            if !locations.contains(&location.as_str()) {
                locations.push(location);
            }
        }
        locations
    }
}

/// Every volume, in the order that they were first added.
pub fn all(database: &dyn Database) -> Result<Vec<CatalogVolume>> {
    let mut members = HashMap::<i64, Vec<CatalogMember>>::new();
    for mut row in database
        .rows("SELECT cartridge, number, id, barcode, serial FROM members ORDER BY number", &[])?
    {
        members.entry(row.integer()?).or_default().push(CatalogMember {
            number: row.integer()? as u32,
            id: row.text()?,
            barcode: row.text()?,
            serial: row.text()?,
        });
    }
    let mut copies = copies::by_volume(database)?;
    let care = CareRecords::read(database)?;
    let sql = "SELECT id, volume, path, label, barcode, serial, media, generation, added, files, bytes, head,
               has_history FROM cartridges ORDER BY id";
    let complete = |row| {
        let mut known = CatalogVolume::from_row(row)?;
        known.members = members.remove(&known.id).unwrap_or_default();
        let barcodes = known.members.iter().map(|member| &member.barcode).chain([&known.barcode]);
        known.barcodes = barcodes.filter(|barcode| !barcode.is_empty()).cloned().collect();
        known.set_copies(copies.remove(&known.volume).unwrap_or_default());
        known.cartridges = care.cartridges_of(&known);
        Ok(known)
    };
    database.rows(sql, &[])?.into_iter().map(complete).collect()
}

pub fn find(database: &dyn Database, volume: &str) -> Result<Option<CatalogVolume>> {
    Ok(all(database)?.into_iter().find(|known| known.volume == volume))
}

/// Writes a volume's own row and its members, and returns its `id`.
pub fn put(database: &dyn Database, volume: &CatalogVolume) -> Result<i64> {
    let sql = "INSERT INTO cartridges
               (volume, path, label, barcode, serial, media, generation, added, files, bytes, head, has_history)
               VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
               ON CONFLICT (volume) DO UPDATE SET path = excluded.path, label = excluded.label,
                   barcode = excluded.barcode, serial = excluded.serial, media = excluded.media,
                   generation = excluded.generation, added = excluded.added, files = excluded.files,
                   bytes = excluded.bytes, head = excluded.head, has_history = excluded.has_history
               RETURNING id";
    let row = values![
        &volume.volume,
        &volume.cartridge,
        &volume.label,
        &volume.barcode,
        &volume.serial,
        &volume.media,
        volume.generation,
        &volume.added,
        volume.files,
        volume.bytes,
        &volume.head,
        i64::from(volume.has_history),
    ];
    let id = database.rows(sql, &row)?[0].integer()?;
    database.execute("DELETE FROM members WHERE cartridge = ?", &values![id])?;
    let row = |it: &CatalogMember| {
        values![id, i64::from(it.number), &it.id, &it.barcode, &it.serial].into()
    };
    database.insert_all("members", &volume.members.iter().map(row).collect::<Vec<_>>())?;
    Ok(id)
}
