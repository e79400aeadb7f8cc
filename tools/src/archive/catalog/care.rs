//! Looking after physical cartridges: where each is kept, and how its verifications went.
//!
//! This is all that the catalog has which is not on the tapes.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use serde::Serialize;

use super::copies::Copy;
use super::database::{Database, values};
use super::volumes::CatalogVolume;

/// A cartridge that holds a volume or part of one.
#[derive(Clone, Serialize)]
pub struct KeptCartridge {
    #[serde(skip)]
    pub identity: String,
    /// Its place in the volume.
    #[serde(skip)]
    pub number: u32,
    pub barcode: String,
    pub serial: String,
    /// Where it was when it was last added. Empty for a member that was offline then.
    pub path: String,
    pub location: Option<String>,
    /// Since it got what it holds now, oldest first.
    pub verifications: Vec<Verification>,
    /// Whether the last of those took more corrections than the one before, also for each byte read.
    pub rising: bool,
}

#[derive(Clone, Serialize)]
pub struct Verification {
    #[serde(serialize_with = "to_the_second")]
    pub time: Timestamp,
    pub bytes: u64,
    pub corrected: u64,
    pub sound: bool,
}

impl Verification {
    /// One that has just failed before it could read anything.
    pub fn failed() -> Self {
        Self { time: Timestamp::now(), bytes: 0, corrected: 0, sound: false }
    }
}

fn to_the_second<S: serde::Serializer>(time: &Timestamp, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{time:.0}"))
}

impl KeptCartridge {
    /// Whether it should be read: it has not been found sound within `age`, or has since been found damaged.
    pub fn is_due(&self, age: Duration) -> bool {
        self.verifications.last().is_none_or(|last| {
            !last.sound
                || Timestamp::now().duration_since(last.time).as_secs_f64() >= age.as_secs_f64()
        })
    }

    /// Its barcode, or else whatever tells it from others.
    pub fn name(&self) -> &str {
        [&self.barcode, &self.path].into_iter().find(|it| !it.is_empty()).unwrap_or(&self.serial)
    }

    /// What to tell the user if it is `rising`.
    pub fn warning(&self) -> Option<String> {
        let counts =
            self.verifications.iter().rev().take(4).rev().map(|it| it.corrected.to_string());
        let counts = counts.collect::<Vec<_>>().join(", then ");
        self.rising
            .then(|| format!("{}: its corrections are rising: {counts}; copy it soon", self.name()))
    }
}

/// The rows of `locations` and `verifications`.
pub struct CareRecords {
    locations: HashMap<String, String>,
    /// By the cartridge's identity and the id in its label.
    verifications: HashMap<(String, String), Vec<Verification>>,
}

impl CareRecords {
    pub fn read(database: &dyn Database) -> Result<Self> {
        let rows = database.rows("SELECT identity, location FROM locations", &[])?.into_iter();
        let locations =
            rows.map(|mut row| Ok((row.text()?, row.text()?))).collect::<Result<_>>()?;
        let mut verifications = HashMap::<_, Vec<_>>::new();
        let sql = "SELECT identity, member, time, bytes, corrected, is_sound FROM verifications ORDER BY time";
        for mut row in database.rows(sql, &[])? {
            verifications.entry((row.text()?, row.text()?)).or_default().push(Verification {
                time: Timestamp::from_microsecond(row.integer()?)?,
                bytes: row.integer()? as u64,
                corrected: row.integer()? as u64,
                sound: row.integer()? != 0,
            });
        }
        Ok(Self { locations, verifications })
    }

    /// The cartridges that have been seen to hold `known`, and those of its members that never were at hand.
    pub fn cartridges_of(&self, known: &CatalogVolume) -> Vec<KeptCartridge> {
        let unseen = known
            .members
            .iter()
            .filter(|it| known.all_copies.iter().all(|copy| copy.member != it.id));
        let unseen = unseen.map(|member| Copy {
            member: member.id.clone(),
            number: member.number,
            barcode: member.barcode.clone(),
            serial: member.serial.clone(),
            ..Copy::default()
        });
        let mut cartridges: Vec<_> =
            known.all_copies.iter().cloned().chain(unseen).map(|it| self.describe(it)).collect();
        cartridges.sort_by_key(|cartridge| cartridge.number);
        cartridges
    }

    fn describe(&self, copy: Copy) -> KeptCartridge {
        let identity = copy.identity();
        let Copy { member, number, path, barcode, serial, .. } = copy;
        let verifications =
            self.verifications.get(&(identity.clone(), member)).cloned().unwrap_or_default();
        let rising = verifications.last_chunk().is_some_and(|[before, last]| {
            let scaled =
                |corrected: u64, bytes: u64| u128::from(corrected) * u128::from(bytes.max(1));
            last.corrected > before.corrected
                && scaled(last.corrected, before.bytes) > scaled(before.corrected, last.bytes)
        });
        let location = self.locations.get(&identity).cloned();
        KeptCartridge { identity, number, barcode, serial, path, location, verifications, rising }
    }
}

/// An empty `location` forgets where the cartridge is.
pub fn set_location(database: &dyn Database, identity: &str, location: &str) -> Result<()> {
    if location.is_empty() {
        return database.execute("DELETE FROM locations WHERE identity = ?", &values![identity]);
    }
    let sql = "INSERT INTO locations VALUES (?, ?)
               ON CONFLICT (identity) DO UPDATE SET location = excluded.location";
    database.execute(sql, &values![identity, location])
}

pub fn add_verification(
    database: &dyn Database,
    copy: &Copy,
    verification: &Verification,
) -> Result<()> {
    let Verification { time, bytes, corrected, sound } = *verification;
    let row = values![
        &copy.identity(),
        &copy.member,
        time.as_microsecond(),
        bytes as i64,
        corrected as i64,
        i64::from(sound)
    ];
    database.execute("INSERT INTO verifications VALUES (?, ?, ?, ?, ?, ?)", &row)
}
