//! The table that says which physical cartridges hold each volume, so that twins can be counted.
//!
//! A cartridge is known by the serial number in its memory, so one that is moved, or seen both in a library
//! and on its own, counts once. Each row says what the cartridge held when it was last added.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use serde::Serialize;
use tapefs_index::{Availability, Member, MemberNumber, Set, Tree};

use super::database::{Database, values};
use super::volumes::CatalogVolume;
use crate::cartridge::CartridgeInfo;

/// One cartridge that holds a volume, or a member of one.
#[derive(Clone, Default)]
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
    /// The cartridges of a loaded volume that are at `path`, with the newest last. `info` is that one's.
    pub fn at_hand(
        set: &mut Set,
        tree: &Tree,
        info: &CartridgeInfo,
        path: &str,
    ) -> Result<Vec<Self>> {
        let newest = set.membership().number;
        let members = if tree.is_set() { set.locate_members()? } else { BTreeMap::new() };
        let own = Self {
            member: set.label().id.to_string(),
            number: newest.0,
            is_full: members.last_key_value().is_some_and(|(last, _)| *last > newest),
            path: path.to_owned(),
            barcode: set.barcode().to_owned(),
            serial: info.serial.clone(),
            generation: tree.generation().0 as i64,
            head: tree.head().to_string(),
        };
        let earlier = members.range(..newest).filter(|(_, (_, it))| *it == Availability::Online);
        let describe = |(number, (member, _)): (&MemberNumber, &(Member, _))| Self {
            member: member.id.to_string(),
            number: number.0,
            is_full: true,
            barcode: member.barcode.clone(),
            serial: member.serial.clone(),
            ..own.clone()
        };
        Ok(earlier.map(describe).chain([own.clone()]).collect())
    }

    /// A drive without cartridge memory gives no serial number, and then only the place can tell.
    pub fn identity(&self) -> String {
        match self.serial.as_str() {
            "" => format!("{} {} {}", self.member, self.barcode, self.path),
            serial => serial.to_owned(),
        }
    }

    /// Whether it is at the place from which `known` has its files.
    pub fn is_source_of(&self, known: &CatalogVolume) -> bool {
        if known.serial.is_empty() {
            self.path == known.cartridge
        } else {
            self.serial == known.serial
        }
    }
}

/// Enters cartridges of `volume`, in place of whatever each was known to hold.
pub fn insert(database: &dyn Database, volume: &str, copies: &[Copy]) -> Result<()> {
    let sql = "INSERT INTO copies VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
               ON CONFLICT (identity) DO UPDATE SET volume = excluded.volume, member = excluded.member,
                   number = excluded.number, is_full = excluded.is_full, path = excluded.path,
                   barcode = excluded.barcode, generation = excluded.generation, head = excluded.head";
    // In one order, so that two hosts cannot each wait for a row that the other has.
    let by_identity: BTreeMap<_, _> = copies.iter().map(|copy| (copy.identity(), copy)).collect();
    for (identity, copy) in by_identity {
        let Copy { member, path, barcode, serial, generation, head, .. } = copy;
        let (number, is_full) = (i64::from(copy.number), i64::from(copy.is_full));
        let row = values![
            &identity,
            volume,
            member,
            number,
            is_full,
            path,
            barcode,
            serial,
            *generation,
            head
        ];
        database.execute(sql, &row)?;
    }
    Ok(())
}

/// The cartridges of each volume, in the order of its log.
pub fn by_volume(database: &dyn Database) -> Result<HashMap<String, Vec<Copy>>> {
    let sql = "SELECT volume, member, number, is_full, path, barcode, serial, generation, head FROM copies";
    let mut copies = HashMap::<_, Vec<_>>::new();
    for mut row in database.rows(sql, &[])? {
        copies.entry(row.text()?).or_default().push(Copy {
            member: row.text()?,
            number: row.integer()? as u32,
            is_full: row.integer()? != 0,
            path: row.text()?,
            barcode: row.text()?,
            serial: row.text()?,
            generation: row.integer()?,
            head: row.text()?,
        });
    }
    for list in copies.values_mut() {
        list.sort_by_cached_key(|copy| (copy.number, copy.path.clone(), copy.identity()));
    }
    Ok(copies)
}

impl CatalogVolume {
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
