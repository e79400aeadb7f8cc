//! The catalog's SQLite file.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Error, Result, bail};
use rusqlite::types::Value;
use rusqlite::{Connection, Row, TransactionBehavior, params, params_from_iter};
use serde::Serialize;
use tapefs_index::{Digest, InodeNumber, MemberStatus, Tree, equivalent_prefixes};

use super::copies::{self, Copy, Place};
use super::members::{self, CatalogMember};
use crate::host::private;
use crate::input::pattern::Pattern;

/// `TPFS`, which tells a catalog from any other database.
const APPLICATION_ID: i32 = 0x5450_4653;
const VERSION: i32 = 1;
/// How long to wait for another process. Adding a large cartridge locks the file for minutes.
const BUSY_TIMEOUT: Duration = Duration::from_secs(600);

/// Names are blobs, since they need not be UTF-8.
const SCHEMA: &str = "
    CREATE TABLE cartridges (
        id INTEGER PRIMARY KEY,
        volume TEXT NOT NULL UNIQUE,
        path TEXT NOT NULL,
        label TEXT NOT NULL,
        barcode TEXT NOT NULL,
        serial TEXT NOT NULL,
        media TEXT NOT NULL,
        generation INTEGER NOT NULL,
        added TEXT NOT NULL,
        files INTEGER NOT NULL DEFAULT 0,
        bytes INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE TABLE entries (
        cartridge INTEGER NOT NULL,
        path BLOB NOT NULL,
        name BLOB NOT NULL,
        type TEXT NOT NULL,
        size INTEGER NOT NULL,
        modified INTEGER NOT NULL,
        blake3 BLOB,
        PRIMARY KEY (cartridge, path)
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX entries_by_name ON entries (name);
    CREATE INDEX entries_by_time ON entries (modified);
    CREATE INDEX entries_by_digest ON entries (substr(blake3, 1, 4)) WHERE blake3 IS NOT NULL;
";

pub struct Store(Connection);

/// A volume, as the catalog knows it. A set has no `barcode` or `serial` of its own.
#[derive(Clone, Serialize)]
pub struct CatalogCartridge {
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
}

/// Where a volume that is to be added was found.
pub struct Location<'a> {
    pub path: &'a str,
    pub barcode: &'a str,
    pub serial: &'a str,
    pub media: &'a str,
    /// Empty unless it is a set.
    pub members: &'a [MemberStatus],
    /// The cartridges that were found there.
    pub copies: &'a [Copy],
}

/// A row of the `entries` table: one path on one cartridge.
pub struct CatalogFile {
    pub cartridge: i64,
    pub path: Vec<u8>,
    pub kind: String,
    pub size: i64,
    /// In seconds since 1970.
    pub modified: i64,
    pub blake3: Option<[u8; 32]>,
}

/// The conditions of a search, all of which must hold.
pub struct Query {
    pub pattern: Option<Pattern>,
    /// The first and last second.
    pub modified: (Option<i64>, Option<i64>),
    pub digest: Option<Digest>,
}

impl Store {
    /// Opens a catalog, or makes one that only the user can read.
    pub fn open(path: &Path) -> Result<Self> {
        if !path.exists() {
            path.parent().map_or(Ok(()), private::make_folders)?;
            File::options().append(true).create(true).mode(0o600).open(path)?;
        }
        let mut connection = Connection::open(std::path::absolute(path)?)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        // The application id, the version and the number of tables and indexes: zeros in a new file.
        let identity = |connection: &Connection| {
            const SQL: &str = "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
            connection.query_row(SQL, [], |row| <(i32, i32, i32)>::try_from(row))
        };
        if identity(&connection)? == (0, 0, 0) {
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            if identity(&transaction)? == (0, 0, 0) {
                transaction.execute_batch(&format!("{SCHEMA} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION};"))?;
            }
            transaction.commit()?;
        }
        match identity(&connection)? {
            (APPLICATION_ID, VERSION, _) => Ok(Self(connection)),
            (APPLICATION_ID, version, _) => {
                bail!("its format, {version}, is newer than this tapefs; upgrade tapefs")
            }
            _ => bail!("it is another program's database; name another file with --catalog"),
        }
    }

    /// Every cartridge, in the order that they were first added.
    pub fn cartridges(&self) -> Result<Vec<CatalogCartridge>> {
        let read = |row: &Row<'_>| {
            let members = members::of_volume(&self.0, row.get("id")?)?;
            let barcode: String = row.get("barcode")?;
            let barcodes = members.iter().map(|member| &member.barcode).chain([&barcode]);
            let mut known = CatalogCartridge {
                barcodes: barcodes.filter(|barcode| !barcode.is_empty()).cloned().collect(),
                members,
                id: row.get("id")?,
                volume: row.get("volume")?,
                cartridge: row.get("path")?,
                label: row.get("label")?,
                barcode,
                serial: row.get("serial")?,
                media: row.get("media")?,
                generation: row.get("generation")?,
                added: row.get("added")?,
                files: row.get("files")?,
                bytes: row.get("bytes")?,
                copies: 1,
                also_at: Vec::new(),
                all_copies: Vec::new(),
            };
            known.set_copies(copies::of_volume(&self.0, &known.volume)?);
            Ok(known)
        };
        Ok(self
            .0
            .prepare("SELECT * FROM cartridges ORDER BY id")?
            .query_map([], read)?
            .collect::<Result<_, _>>()?)
    }

    /// Replaces whatever was known of a volume, in one transaction, and returns its row id.
    /// `progress` is called for each path.
    pub fn add(
        &mut self,
        tree: &Tree,
        Location { path, barcode, serial, media, members, copies }: Location<'_>,
        progress: impl Fn(),
    ) -> Result<i64> {
        self.0.pragma_update(None, "cache_size", -(256 << 10))?;
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let id: i64 = transaction.query_row(
            "REPLACE INTO cartridges (id, volume, path, label, barcode, serial, media, generation, added)
             VALUES ((SELECT id FROM cartridges WHERE volume = ?1), ?1, ?2, ?3, ?4, ?5, ?6, ?7, strftime('%FT%TZ'))
             RETURNING id",
            params![tree.membership().set.to_string(), path, tree.label().name, barcode, serial, media, tree.generation().0 as i64],
            |row| row.get(0),
        )?;
        transaction.execute("DELETE FROM entries WHERE cartridge = ?", [id])?;
        copies::insert(&transaction, &tree.membership().set.to_string(), copies)?;
        let is_set = !members.is_empty();
        if is_set {
            members::insert(&transaction, id, members)?;
        }
        let mut files = 0i64;
        let mut bytes = 0i64;
        let mut insert = transaction.prepare("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?)")?;
        tree.walk(InodeNumber::ROOT, |path, number, inode| {
            let name = path.rsplit(|&byte| byte == b'/').next();
            let size = inode.size() as i64;
            let digest = inode.file().and_then(|file| file.known_digest());
            insert.execute(params![
                id,
                path,
                name,
                inode.kind().1,
                size,
                inode.modified.seconds(),
                digest.map(|digest| digest.0)
            ])?;
            if inode.file().is_some() {
                files += 1;
                bytes = bytes.saturating_add(size);
                if is_set {
                    members::place(&transaction, id, path, tree, number)?;
                }
            }
            progress();
            Ok::<_, Error>(true)
        })?;
        drop(insert);
        transaction.execute(
            "UPDATE cartridges SET files = ?, bytes = ? WHERE id = ?",
            [files, bytes, id],
        )?;
        transaction.commit()?;
        Ok(id)
    }

    /// Enters more cartridges of a volume, and leaves its files as they are.
    pub fn add_copies(&mut self, volume: &str, copies: &[Copy]) -> Result<()> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        copies::insert(&transaction, volume, copies)?;
        Ok(transaction.commit()?)
    }

    /// Forgets some cartridges of a volume. With `heir`, that place takes over as the source of its files.
    pub fn remove_copies(&mut self, id: i64, copies: &[Copy], heir: Option<&Place>) -> Result<()> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        copies::remove(&transaction, copies)?;
        if let Some(Place { cartridge, barcodes, serial, .. }) = heir {
            let barcode =
                barcodes.first().filter(|_| !serial.is_empty()).map_or("", String::as_str);
            let sql = "UPDATE cartridges SET path = ?, serial = ?, barcode = ? WHERE id = ?";
            transaction.execute(sql, params![cartridge, serial, barcode, id])?;
        }
        Ok(transaction.commit()?)
    }

    pub fn remove(&mut self, id: i64) -> Result<()> {
        let transaction = self.0.transaction()?;
        transaction.execute("DELETE FROM entries WHERE cartridge = ?", [id])?;
        transaction.execute("DELETE FROM cartridges WHERE id = ?", [id])?;
        Ok(transaction.commit()?)
    }

    /// Visits the matches, by cartridge and then by path. SQLite narrows the search by the literal
    /// text in the pattern, and each remaining row is then tested against the pattern itself.
    pub fn find(
        &self,
        query: &Query,
        mut visit: impl FnMut(CatalogFile) -> Result<()>,
    ) -> Result<()> {
        let Some((sql, values)) = self.statement_for(query)? else { return Ok(()) };
        let mut statement = self.0.prepare(&sql)?;
        let mut rows = statement.query(params_from_iter(values))?;
        while let Some(row) = rows.next()? {
            if let Some(pattern) = &query.pattern
                && !self.is_match(pattern, row.get(0)?, row.get_ref(1)?.as_blob()?)?
            {
                continue;
            }
            let (cartridge, path, kind, size, modified, blake3) = row.try_into()?;
            visit(CatalogFile { cartridge, path, kind, size, modified, blake3 })?;
        }
        Ok(())
    }

    /// The barcodes of the cartridges that a path of `volume` lies on. In a set, a path that has no
    /// data lies on none.
    pub fn barcodes_under(&self, volume: &CatalogCartridge, path: &[u8]) -> Result<Vec<String>> {
        if volume.members.is_empty() {
            return Ok(volume.barcodes.clone());
        }
        Ok(members::barcodes_under(&self.0, volume.id, path)?)
    }

    fn is_match(&self, pattern: &Pattern, cartridge: i64, path: &[u8]) -> Result<bool> {
        if !pattern.matches(path) {
            return Ok(false);
        }
        for spelling in pattern.preferred_spellings(path) {
            let sql = "SELECT 1 FROM entries WHERE cartridge = ? AND path = ?";
            if self.0.prepare_cached(sql)?.exists(params![cartridge, spelling])? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The SQL for a query and its parameters, or None if nothing can match.
    fn statement_for(&self, query: &Query) -> Result<Option<(String, Vec<Value>)>> {
        let mut source = "entries".to_owned();
        let mut values: Vec<Value> = Vec::new();
        let mut terms: Vec<(&str, Value)> = Vec::new();
        if let Some(pattern) = &query.pattern {
            // Names are stored as they were spelled, so each spelling is a range of the index.
            let prefixes =
                equivalent_prefixes(pattern.name_prefix(), |prefix| self.has_prefix(prefix))?;
            if prefixes.is_empty() {
                return Ok(None);
            }
            if prefixes != [""] {
                let ranges = vec!["(?, ?)"; prefixes.len()].join(", ");
                source = format!(
                    "(VALUES {ranges}) CROSS JOIN entries ON name >= column1 AND name < column2"
                );
                values.extend(prefixes.iter().flat_map(|prefix| name_range(prefix)));
            }
            let literal = pattern.literal();
            if !literal.is_empty() {
                terms.push(("instr(path, ?)", literal.as_bytes().to_vec().into()));
            }
        }
        if query.modified != (None, None) {
            terms.push(("modified >= ?", query.modified.0.unwrap_or(i64::MIN).into()));
            terms.push(("modified <= ?", query.modified.1.unwrap_or(i64::MAX).into()));
        }
        if let Some(Digest(digest)) = query.digest {
            terms.extend([
                ("substr(blake3, 1, 4) = ?", digest[..4].to_vec().into()),
                ("blake3 = ?", digest.to_vec().into()),
            ]);
        }
        let conditions: String = terms.iter().map(|(term, _)| format!(" AND {term}")).collect();
        values.extend(terms.into_iter().map(|(_, value)| value));
        let sql = format!(
            "SELECT cartridge, path, type, size, modified, blake3 FROM {source}
             WHERE 1{conditions} ORDER BY cartridge, path"
        );
        Ok(Some((sql, values)))
    }

    fn has_prefix(&self, prefix: &str) -> rusqlite::Result<bool> {
        let sql = "SELECT 1 FROM entries WHERE name >= ? AND name < ?";
        self.0.prepare_cached(sql)?.exists(name_range(prefix))
    }
}

/// The first name that starts with `prefix`, and a limit that is past them all.
fn name_range(prefix: &str) -> [Value; 2] {
    let first = prefix.as_bytes().to_vec();
    let mut limit = first.clone();
    // The prefix is UTF-8, so it never ends in the largest byte.
    if let Some(last) = limit.last_mut() {
        *last += 1;
    }
    [first.into(), limit.into()]
}

#[cfg(test)]
mod tests {
    use rusqlite::StatementStatus;

    use super::*;

    #[test]
    fn a_name_is_found_in_every_spelling_without_reading_the_other_rows() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(&folder.path().join("catalog")).unwrap();
        let spellings = ["été", "e\u{301}te\u{301}", "e\u{301}té"];
        let others = (0..10_000).map(|number| format!("e{number}"));
        store.0.execute_batch("BEGIN").unwrap();
        for (cartridge, name) in (0i64..).zip(others.chain(spellings.map(String::from))) {
            let sql = "INSERT INTO entries VALUES (?1, ?2, ?2, 'file', 0, 0, NULL)";
            store.0.execute(sql, params![cartridge, name.as_bytes()]).unwrap();
        }
        for (glob, count) in [("été", 3), ("e\u{301}t*", 3), ("e9999", 1)] {
            let pattern = Some(Pattern::new(glob));
            let query = Query { pattern, modified: (None, None), digest: None };
            let (sql, values) = store.statement_for(&query).unwrap().unwrap();
            let mut statement = store.0.prepare(&sql).unwrap();
            let rows = statement.query_map(params_from_iter(values), |_| Ok(())).unwrap();
            assert_eq!(rows.count(), count, "{glob}");
            assert!(statement.get_status(StatementStatus::VmStep) < 1000, "{glob}");
        }
    }
}
