//! Changing a volume's rows in `entries` and `earlier_entries`, a batch at a time.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::database::{Database, Value, repeated, values};
use super::schema::{PATH_KEY_BYTES, ending, path_key};

/// What the catalog records of an inode.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub kind: String,
    pub size: i64,
    /// In seconds since 1970.
    pub modified: i64,
    pub blake3: Option<ByteBuf>,
    /// The numbers of the members that it lies on.
    pub members: Vec<u32>,
}

impl Version {
    /// The same test is in [`still_there`].
    pub fn has_contents_of(&self, other: &Self) -> bool {
        let has_same_bytes = match (&self.blake3, &other.blake3) {
            (Some(own), Some(others)) => own == others,
            _ => self.modified == other.modified || self.kind == "directory",
        };
        self.kind == other.kind && self.size == other.size && has_same_bytes
    }

    fn digest(&self) -> Value {
        Value::Bytes(self.blake3.as_ref().map(|digest| digest.to_vec()))
    }

    fn members_text(&self) -> String {
        self.members.iter().fold(",".to_owned(), |text, number| format!("{text}{number},"))
    }
}

/// The inverse of how a [`Version`] writes its members.
pub fn parse_members(text: &str) -> Vec<u32> {
    text.split(',').filter_map(|number| number.parse().ok()).collect()
}

/// The condition that the newest generation has what a row of `earlier_entries` does, under the same path.
pub fn still_there() -> String {
    format!(
        "EXISTS (SELECT 1 FROM entries AS live
         WHERE substr(live.path, 1, {PATH_KEY_BYTES}) = substr(earlier_entries.path, 1, {PATH_KEY_BYTES})
           AND live.cartridge = earlier_entries.cartridge AND live.path = earlier_entries.path
           AND live.type = earlier_entries.type AND live.size = earlier_entries.size
           AND coalesce(live.blake3 = earlier_entries.blake3,
                        live.modified + 0 = earlier_entries.modified OR live.type = 'directory'))"
    )
}

/// One step of bringing a volume's rows up to date. Where it has `kept_until`, the rows that it takes out
/// of `entries` go to `earlier_entries`, with that as their last generation.
#[derive(Serialize, Deserialize)]
pub enum Change {
    /// Starts again from nothing.
    Clear,
    RemoveAll {
        kept_until: i64,
    },
    /// Follows the additions after [`Change::RemoveAll`], and drops what that kept for no reason.
    DropUnchanged {
        kept_until: i64,
    },
    Remove {
        paths: Vec<ByteBuf>,
        kept_until: Option<i64>,
    },
    /// New versions of inodes, under all their paths.
    Update {
        inodes: Vec<(i64, Version)>,
        generation: i64,
        kept_until: Option<i64>,
    },
    Add {
        entries: Vec<(ByteBuf, i64, Version)>,
        generation: i64,
    },
    /// Forgets what went with a reclaimed member: the data on it, and these generations.
    Reclaim {
        member: u32,
        first: i64,
        last: i64,
    },
}

impl Change {
    /// How many paths or inodes it is about.
    pub fn count(&self) -> usize {
        match self {
            Self::Remove { paths, .. } => paths.len(),
            Self::Update { inodes, .. } => inodes.len(),
            Self::Add { entries, .. } => entries.len(),
            _ => 0,
        }
    }

    /// `cartridge` is the volume's `id`.
    pub fn apply(&self, database: &dyn Database, cartridge: i64) -> Result<()> {
        let rows = VolumeRows { database, cartridge };
        match self {
            Self::Clear => {
                rows.run("DELETE FROM entries", "", &[])?;
                rows.run("DELETE FROM earlier_entries", "", &[])
            }
            Self::RemoveAll { kept_until } => rows.remove("", &[], Some(*kept_until)),
            Self::DropUnchanged { kept_until } => {
                let condition = format!("AND last_generation = {kept_until} AND {}", still_there());
                rows.run("DELETE FROM earlier_entries", &condition, &[])
            }
            Self::Remove { paths, kept_until } => {
                let list = repeated("?", paths.len());
                let condition = format!(
                    "AND substr(path, 1, {PATH_KEY_BYTES}) IN ({list}) AND path IN ({list})"
                );
                let keys = paths.iter().map(|path| path_key(path).into());
                let values: Vec<_> = keys.chain(paths.iter().map(|path| path[..].into())).collect();
                rows.remove(&condition, &values, *kept_until)
            }
            Self::Update { inodes, generation, kept_until } => {
                rows.update(inodes, *generation, *kept_until)
            }
            Self::Add { entries, generation } => {
                let row = |(path, inode, version): &(ByteBuf, i64, Version)| {
                    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
                    let Version { kind, size, modified, .. } = version;
                    Vec::from(values![
                        cartridge,
                        &path[..],
                        name,
                        kind,
                        *size,
                        *modified,
                        version.digest(),
                        &ending(name)[..],
                        *inode,
                        &version.members_text(),
                        *generation,
                    ])
                };
                database.insert_all("entries", &entries.iter().map(row).collect::<Vec<_>>())
            }
            Self::Reclaim { member, first, last } => {
                let ends_there = format!("last_generation BETWEEN {first} AND {last}");
                let is_gone = format!(
                    "AND (members LIKE '%,{member},%' OR {ends_there} AND first_generation >= {first})"
                );
                rows.run("DELETE FROM earlier_entries", &is_gone, &[])?;
                let shorten = format!("UPDATE earlier_entries SET last_generation = {first} - 1");
                rows.run(&shorten, &format!("AND {ends_there}"), &[])
            }
        }
    }
}

struct VolumeRows<'a> {
    database: &'a dyn Database,
    cartridge: i64,
}

impl VolumeRows<'_> {
    /// Runs `statement` on the volume's rows that meet `condition`, which is empty or starts with `AND`.
    fn run(&self, statement: &str, condition: &str, values: &[Value]) -> Result<()> {
        let sql = format!("{statement} WHERE cartridge = {} {condition}", self.cartridge);
        self.database.execute(&sql, values)
    }

    fn keep(&self, condition: &str, values: &[Value], until: Option<i64>) -> Result<()> {
        let Some(until) = until else { return Ok(()) };
        self.run(
            &format!("INSERT INTO earlier_entries SELECT *, {until} FROM entries"),
            condition,
            values,
        )
    }

    fn remove(&self, condition: &str, values: &[Value], kept_until: Option<i64>) -> Result<()> {
        self.keep(condition, values, kept_until)?;
        self.run("DELETE FROM entries", condition, values)
    }

    fn update(
        &self,
        inodes: &[(i64, Version)],
        generation: i64,
        kept_until: Option<i64>,
    ) -> Result<()> {
        let numbers: Vec<_> = inodes.iter().map(|(number, _)| Value::from(*number)).collect();
        self.keep(
            &format!("AND inode IN ({})", repeated("?", numbers.len())),
            &numbers,
            kept_until,
        )?;
        let row = |(number, version): &(i64, Version)| {
            values![
                *number,
                version.size,
                version.modified,
                version.digest(),
                &version.members_text()
            ]
        };
        let is_new = kept_until.map(|_| format!(", first_generation = {generation}"));
        let statement = format!(
            "WITH changed (number, size, modified, blake3, members) AS (VALUES {})
             UPDATE entries SET size = changed.size, modified = changed.modified, blake3 = changed.blake3,
                 members = changed.members{} FROM changed",
            repeated("(?, ?, ?, ?, ?)", inodes.len()),
            is_new.unwrap_or_default()
        );
        self.run(
            &statement,
            "AND inode = changed.number",
            &inodes.iter().flat_map(row).collect::<Vec<_>>(),
        )
    }
}
