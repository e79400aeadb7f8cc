//! The table that says which physical cartridges hold each volume, so that twins can be counted.
//!
//! Like `members`, it is an addition to format 1. A cartridge is known by the serial number in its memory,
//! so one that is moved, or seen both in a library and on its own, counts once. Each row says what the
//! cartridge held when it was last added.

use std::collections::BTreeMap;

use rusqlite::{Connection, Row, params};
use serde::Serialize;

use super::store::CatalogCartridge;

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS copies (
        identity TEXT PRIMARY KEY,
        volume TEXT NOT NULL,
        member TEXT NOT NULL,
        number INTEGER NOT NULL,
        is_full INTEGER NOT NULL,
        path TEXT NOT NULL,
        barcode TEXT NOT NULL,
        serial TEXT NOT NULL,
        generation INTEGER NOT NULL,
        head TEXT NOT NULL
    ) STRICT;
    CREATE INDEX IF NOT EXISTS copies_by_volume ON copies (volume);
    CREATE TRIGGER IF NOT EXISTS copies_removed AFTER DELETE ON cartridges BEGIN
        DELETE FROM copies WHERE volume = old.volume;
    END;
";

/// One cartridge that holds a volume, or a member of one.
#[derive(Clone)]
pub struct Copy {
    /// The id in its label, and its place in the volume.
    pub member: String,
    pub number: u32,
    /// Whether it has all that the member will ever hold.
    pub is_full: bool,
    pub path: String,
    pub barcode: String,
    pub serial: String,
    /// The newest generation at `path`, and the digest of its commit.
    pub generation: i64,
    pub head: String,
}

/// A place that has some or all of a volume.
#[derive(Clone, Serialize)]
pub struct Place {
    /// Its path when it was added.
    pub cartridge: String,
    pub barcodes: Vec<String>,
    /// Empty for a set.
    pub serial: String,
    pub generation: i64,
}

impl Copy {
    /// The one cartridge of a volume that was added before there was this table.
    pub fn of_old_entry(known: &CatalogCartridge) -> Self {
        Self {
            member: known.volume.clone(),
            number: 0,
            is_full: false,
            path: known.cartridge.clone(),
            barcode: known.barcode.clone(),
            serial: known.serial.clone(),
            generation: known.generation,
            head: String::new(),
        }
    }

    /// A drive without cartridge memory gives no serial number, and then only the place can tell.
    pub fn identity(&self) -> String {
        match self.serial.as_str() {
            "" => format!("{} {} {}", self.member, self.barcode, self.path),
            serial => serial.to_owned(),
        }
    }

    /// Whether it is at the place from which `known` has its files.
    pub fn is_source_of(&self, known: &CatalogCartridge) -> bool {
        if known.serial.is_empty() {
            self.path == known.cartridge
        } else {
            self.serial == known.serial
        }
    }

    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let (member, number, is_full, path, barcode, serial, generation, head) = row.try_into()?;
        Ok(Self { member, number, is_full, path, barcode, serial, generation, head })
    }
}

/// Enters cartridges of `volume`, in place of whatever each was known to hold.
pub fn insert(connection: &Connection, volume: &str, copies: &[Copy]) -> rusqlite::Result<()> {
    connection.execute_batch(SCHEMA)?;
    let mut insert =
        connection.prepare("REPLACE INTO copies VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    for copy in copies {
        let Copy { member, number, is_full, path, barcode, serial, generation, head } = copy;
        insert.execute(params![
            copy.identity(),
            volume,
            member,
            number,
            is_full,
            path,
            barcode,
            serial,
            generation,
            head
        ])?;
    }
    Ok(())
}

pub fn remove(connection: &Connection, copies: &[Copy]) -> rusqlite::Result<()> {
    let mut delete = connection.prepare("DELETE FROM copies WHERE identity = ?")?;
    copies.iter().try_for_each(|copy| delete.execute([copy.identity()]).map(drop))
}

/// The cartridges of a volume, in the order of its log.
pub fn of_volume(connection: &Connection, volume: &str) -> rusqlite::Result<Vec<Copy>> {
    if !connection.prepare_cached("SELECT 1 FROM sqlite_schema WHERE name = 'copies'")?.exists([])?
    {
        return Ok(Vec::new());
    }
    let sql = "SELECT member, number, is_full, path, barcode, serial, generation, head
               FROM copies WHERE volume = ? ORDER BY number, rowid";
    connection.prepare_cached(sql)?.query_map([volume], Copy::from_row)?.collect()
}

impl CatalogCartridge {
    /// The ids in the labels of the members that it still has, oldest first.
    fn member_ids(&self) -> Vec<&str> {
        match &self.members[..] {
            [] => vec![&self.volume],
            members => members.iter().map(|member| member.id.as_str()).collect(),
        }
    }

    /// Fills in what follows from `all`, the volume's rows in the table.
    pub(super) fn set_copies(&mut self, mut all: Vec<Copy>) {
        let ids = self.member_ids();
        all.retain(|copy| ids.contains(&copy.member.as_str()));
        let (newest, earlier) = ids.split_last().expect("a volume has a member");
        // Twins of one generation may have diverged, so only those with the same commit count together.
        let mut by_head = BTreeMap::<&str, usize>::new();
        for copy in
            all.iter().filter(|copy| copy.member == *newest && copy.generation >= self.generation)
        {
            *by_head.entry(&copy.head).or_default() += 1;
        }
        let count_full =
            |id: &&str| all.iter().filter(|copy| copy.member == *id && copy.is_full).count();
        let counts =
            earlier.iter().map(count_full).chain([by_head.into_values().max().unwrap_or(0)]);
        self.copies = counts.min().unwrap_or(0).max(1);

        let mut places = Vec::<Place>::new();
        for copy in all.iter().filter(|copy| !copy.is_source_of(self)) {
            let serial = if self.members.is_empty() { &copy.serial } else { "" };
            let known = places
                .iter()
                .position(|place| place.cartridge == copy.path && place.serial == serial);
            let index = known.unwrap_or_else(|| {
                let (cartridge, serial) = (copy.path.clone(), serial.to_owned());
                places.push(Place { cartridge, barcodes: Vec::new(), serial, generation: 0 });
                places.len() - 1
            });
            let place = &mut places[index];
            place.generation = place.generation.max(copy.generation);
            place.barcodes.extend(Some(copy.barcode.clone()).filter(|barcode| !barcode.is_empty()));
        }
        self.also_at = places;
        self.all_copies = all;
    }
}
