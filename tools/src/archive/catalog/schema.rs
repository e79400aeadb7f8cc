//! The catalog's tables, in SQLite's words, and the way from format 1 to them.

use anyhow::{Result, ensure};

pub const VERSION: i64 = 2;
/// The indexed start of a path. PostgreSQL cannot index a value of more than 2,700 bytes.
pub const PATH_KEY_BYTES: usize = 512;
/// How much of the end of a name is indexed.
const ENDING_BYTES: usize = 8;

/// A row for each volume. `head` is the digest of its generation's commit, or is empty if the entries
/// cannot be taken for exactly that generation's. `has_history` is 0 while earlier ones are still to be read.
const CARTRIDGES: &str = "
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
        bytes INTEGER NOT NULL DEFAULT 0,
        head TEXT NOT NULL DEFAULT '',
        has_history INTEGER NOT NULL DEFAULT 0
    ) STRICT;";

/// `members` has the cartridges that a set is made of. The other three are about physical cartridges, each
/// known by its `identity`.
const PHYSICAL: &str = "
    CREATE TABLE IF NOT EXISTS members (
        cartridge INTEGER NOT NULL,
        number INTEGER NOT NULL,
        id TEXT NOT NULL,
        barcode TEXT NOT NULL,
        serial TEXT NOT NULL,
        PRIMARY KEY (cartridge, number)
    ) STRICT;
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
    CREATE TABLE locations (
        identity TEXT PRIMARY KEY,
        location TEXT NOT NULL
    ) STRICT;
    CREATE TABLE verifications (
        identity TEXT NOT NULL,
        member TEXT NOT NULL,
        time INTEGER NOT NULL,
        bytes INTEGER NOT NULL,
        corrected INTEGER NOT NULL,
        is_sound INTEGER NOT NULL
    ) STRICT;";

/// The columns of `entries`, which has the paths of each volume's newest generation. `earlier_entries` has
/// the same, and then `last_generation`.
///
/// Names are blobs, since they need not be UTF-8. `members` has the numbers of the members that a file lies
/// on, as `,0,1,`. For `ending`, see [`ending`].
const ENTRY_COLUMNS: &str = "
        cartridge INTEGER NOT NULL,
        path BLOB NOT NULL,
        name BLOB NOT NULL,
        type TEXT NOT NULL,
        size INTEGER NOT NULL,
        modified INTEGER NOT NULL,
        blake3 BLOB,
        ending BLOB NOT NULL,
        inode INTEGER NOT NULL,
        members TEXT NOT NULL,
        first_generation INTEGER NOT NULL";

fn entry_tables() -> String {
    format!(
        "
    CREATE TABLE entries ({ENTRY_COLUMNS}
    ) STRICT;
    CREATE TABLE earlier_entries ({ENTRY_COLUMNS},
        last_generation INTEGER NOT NULL
    ) STRICT;"
    )
}

/// No index starts with `cartridge`, or a planner would take it for any query about one volume.
fn entry_indexes() -> String {
    let indexes = ["entries", "earlier_entries"].map(|table| {
        format!(
            "
    CREATE INDEX {table}_by_path ON {table} (substr(path, 1, {PATH_KEY_BYTES}), cartridge);
    CREATE INDEX {table}_by_name ON {table} (name);
    CREATE INDEX {table}_by_ending ON {table} (ending);
    CREATE INDEX {table}_by_time ON {table} (modified);
    CREATE INDEX {table}_by_digest ON {table} (substr(blake3, 1, 4)) WHERE blake3 IS NOT NULL;"
        )
    });
    indexes.concat() + "\n    CREATE INDEX entries_by_inode ON entries (inode, cartridge);"
}

/// The last bytes of a name, backwards. The names that match `*.iso` are then one range of an index.
pub fn ending(name: &[u8]) -> Vec<u8> {
    name.iter().rev().take(ENDING_BYTES).copied().collect()
}

pub fn path_key(path: &[u8]) -> &[u8] {
    &path[..path.len().min(PATH_KEY_BYTES)]
}

pub fn require_known(version: i64) -> Result<i64> {
    ensure!(version <= VERSION, "its format, {version}, is newer than this tapefs; upgrade tapefs");
    Ok(version)
}

pub fn creation() -> String {
    [CARTRIDGES, PHYSICAL, &entry_tables(), &entry_indexes()].concat()
}

/// Format 1 was only ever on SQLite. It may have `members` and `copies`, and then has `placements` too.
///
/// It did not record inodes, so each volume is left with no `head`, and is read afresh when it is next added.
pub fn migration_from_format_1() -> String {
    let bytes = (1..=ENDING_BYTES)
        .map(|back| format!("iif(length(name) < {back}, '', substr(name, -{back}, 1))"));
    let ending = bytes.collect::<Vec<_>>().join(" || ");
    let tables = entry_tables();
    let indexes = entry_indexes();
    format!(
        "DROP TRIGGER IF EXISTS volume_replaced;
         DROP TRIGGER IF EXISTS volume_removed;
         DROP TRIGGER IF EXISTS copies_removed;
         DROP INDEX IF EXISTS copies_by_volume;
         DROP INDEX entries_by_name;
         DROP INDEX entries_by_time;
         DROP INDEX entries_by_digest;
         ALTER TABLE cartridges ADD COLUMN head TEXT NOT NULL DEFAULT '';
         ALTER TABLE cartridges ADD COLUMN has_history INTEGER NOT NULL DEFAULT 0;
         PRAGMA legacy_alter_table = ON;
         ALTER TABLE entries RENAME TO old;
         CREATE TABLE IF NOT EXISTS placements (cartridge, path, member);
         {PHYSICAL} {tables}
         INSERT INTO entries
         SELECT cartridge, path, name, type, size, modified, blake3, CAST({ending} AS BLOB), 0,
             coalesce(
                 (SELECT ',' || group_concat(member) || ',' FROM placements
                  WHERE placements.cartridge = old.cartridge AND placements.path = old.path),
                 iif(type = 'file' AND size > 0 AND cartridge NOT IN (SELECT cartridge FROM members), ',0,', ',')),
             (SELECT generation FROM cartridges WHERE id = cartridge)
         FROM old WHERE cartridge IN (SELECT id FROM cartridges);
         DROP TABLE old;
         DROP TABLE placements;
         {indexes}
         INSERT OR IGNORE INTO copies
         SELECT iif(serial = '', volume || ' ' || barcode || ' ' || path, serial),
             volume, volume, 0, 0, path, barcode, serial, generation, ''
         FROM cartridges
         WHERE volume NOT IN (SELECT volume FROM copies) AND id NOT IN (SELECT cartridge FROM members);"
    )
}
