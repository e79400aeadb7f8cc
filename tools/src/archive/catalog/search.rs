//! Finding entries.
//!
//! The database narrows a search by one index and by the literal text in the pattern. Each row that is left is
//! then tested against the pattern itself. Where several indexes could serve, the first rows of each are counted
//! and the one with fewest is taken, which needs no statistics and is the same on every database.

use anyhow::Result;
use tapefs_index::{Digest, equivalent_prefixes};

use super::database::{Database, Value, values};
use super::entries::{parse_members, still_there};
use super::schema::{PATH_KEY_BYTES, ending, path_key};
use crate::input::pattern::Pattern;

/// How many rows of an index are counted, at most.
const COUNTED_ROWS: usize = 20_000;

/// The conditions of a search, all of which must hold.
pub struct Query {
    pub pattern: Option<Pattern>,
    /// The first and last second.
    pub modified: (Option<i64>, Option<i64>),
    pub digest: Option<Digest>,
    /// Whether it is for what only earlier generations have, and not for what the newest has.
    pub deleted: bool,
}

/// One path on one volume.
pub struct CatalogFile {
    pub cartridge: i64,
    pub path: Vec<u8>,
    pub kind: String,
    pub size: i64,
    /// In seconds since 1970.
    pub modified: i64,
    /// Empty if it has none.
    pub blake3: Vec<u8>,
    pub members: Vec<u32>,
    /// The last generation that has it. None if the newest does.
    pub last_generation: Option<i64>,
}

struct Condition {
    sql: String,
    values: Vec<Value>,
}

impl Condition {
    /// That `column` starts with one of `prefixes`, none of which is empty or ends in the largest byte.
    fn starts_with(column: &str, prefixes: &[&[u8]]) -> Self {
        let range = |prefix: &&[u8]| {
            let mut limit = prefix.to_vec();
            *limit.last_mut().expect("it is not empty") += 1;
            values![*prefix, &limit[..]]
        };
        let each = vec![format!("{column} >= ? AND {column} < ?"); prefixes.len()];
        Self {
            sql: format!("({})", each.join(" OR ")),
            values: prefixes.iter().flat_map(range).collect(),
        }
    }
}

pub struct Search<'a> {
    pub database: &'a dyn Database,
    pub query: &'a Query,
}

impl Search<'_> {
    /// Visits the matches, by volume and then by path.
    pub fn run(&self, mut visit: impl FnMut(CatalogFile) -> Result<()>) -> Result<()> {
        let Some(Condition { sql, values }) = self.statement()? else { return Ok(()) };
        self.database.each_row(&sql, &values, &mut |mut row| {
            let (cartridge, path) = (row.integer()?, row.bytes()?);
            if !self.is_match(cartridge, &path)? {
                return Ok(());
            }
            visit(CatalogFile {
                cartridge,
                path,
                kind: row.text()?,
                size: row.integer()?,
                modified: row.integer()?,
                blake3: row.bytes()?,
                members: parse_members(&row.text()?),
                last_generation: self.query.deleted.then(|| row.integer()).transpose()?,
            })
        })
    }

    fn table(&self) -> &'static str {
        if self.query.deleted { "earlier_entries" } else { "entries" }
    }

    /// None if nothing can match.
    fn statement(&self) -> Result<Option<Condition>> {
        let Some(mut indexed) = self.indexed_conditions()? else { return Ok(None) };
        if indexed.len() > 1 {
            let counts = indexed
                .iter()
                .map(|it| self.count(it, COUNTED_ROWS))
                .collect::<Result<Vec<_>>>()?;
            let fewest =
                (0..counts.len()).min_by_key(|&index| counts[index]).expect("there are some");
            indexed = vec![indexed.swap_remove(fewest)];
        }
        let mut conditions = indexed;
        // The sum keeps the database from using the index of times after all.
        conditions.extend(self.time_condition("modified + 0"));
        let literal = self.query.pattern.as_ref().map_or("", Pattern::literal);
        if !literal.is_empty() {
            let sql = self.database.path_contains().to_owned();
            conditions.push(Condition { sql, values: values![literal.as_bytes()].into() });
        }
        let mut last = "";
        if self.query.deleted {
            conditions
                .push(Condition { sql: format!("NOT {}", still_there()), values: Vec::new() });
            last = ", last_generation";
        }
        let terms: String = conditions.iter().map(|it| format!(" AND {}", it.sql)).collect();
        let sql = format!(
            "SELECT cartridge, path, type, size, modified, blake3, members{last} FROM {}
             WHERE 1 = 1{terms} ORDER BY cartridge, path{last}",
            self.table()
        );
        Ok(Some(Condition {
            sql,
            values: conditions.into_iter().flat_map(|it| it.values).collect(),
        }))
    }

    /// The conditions that every match meets and that an index can serve, the likeliest to be best first.
    fn indexed_conditions(&self) -> Result<Option<Vec<Condition>>> {
        if let Some(Digest(digest)) = &self.query.digest {
            let sql = "substr(blake3, 1, 4) = ? AND blake3 = ?".to_owned();
            return Ok(Some(vec![Condition {
                sql,
                values: values![&digest[..4], &digest[..]].into(),
            }]));
        }
        let mut conditions = Vec::new();
        if let Some(pattern) = &self.query.pattern {
            // Names are stored as they were spelled, so each spelling is a range of the index.
            let prefixes = equivalent_prefixes(pattern.name_prefix(), |prefix| {
                self.count(&Condition::starts_with("name", &[prefix.as_bytes()]), 1)
                    .map(|it| it > 0)
            })?;
            if prefixes.is_empty() {
                return Ok(None);
            }
            let names: Vec<_> = prefixes.iter().map(String::as_bytes).collect();
            let ending = ending(pattern.name_suffix().as_bytes());
            let path_column = format!("substr(path, 1, {PATH_KEY_BYTES})");
            let folder = path_key(pattern.path_prefix().as_bytes());
            for (column, prefixes) in
                [("name", &names[..]), (&path_column, &[folder]), ("ending", &[&ending])]
            {
                if !prefixes[0].is_empty() {
                    conditions.push(Condition::starts_with(column, prefixes));
                }
            }
        }
        conditions.extend(self.time_condition("modified"));
        Ok(Some(conditions))
    }

    fn time_condition(&self, column: &str) -> Option<Condition> {
        let (first, last) = Some(self.query.modified).filter(|range| *range != (None, None))?;
        let values = values![first.unwrap_or(i64::MIN), last.unwrap_or(i64::MAX)].into();
        Some(Condition { sql: format!("{column} BETWEEN ? AND ?"), values })
    }

    fn count(&self, Condition { sql, values }: &Condition, most: usize) -> Result<i64> {
        let sql = format!(
            "SELECT count(*) FROM (SELECT 1 FROM {} WHERE {sql} LIMIT {most}) AS some_rows",
            self.table()
        );
        self.database.rows(&sql, values)?[0].integer()
    }

    fn is_match(&self, cartridge: i64, path: &[u8]) -> Result<bool> {
        let Some(pattern) = &self.query.pattern else { return Ok(true) };
        if !pattern.matches(path) {
            return Ok(false);
        }
        for spelling in pattern.preferred_spellings(path) {
            let sql =
                format!("substr(path, 1, {PATH_KEY_BYTES}) = ? AND cartridge = ? AND path = ?");
            let values = values![path_key(&spelling), cartridge, &spelling[..]].into();
            if self.count(&Condition { sql, values }, 1)? > 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use rusqlite::{Connection, StatementStatus, params_from_iter};

    use super::super::database::{Address, Purpose, transaction};
    use super::super::entries::{Change, Version};
    use super::*;

    #[test]
    fn a_name_an_ending_or_a_folder_is_found_without_reading_the_other_rows() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("catalog");
        let database = &*Address::File(path.clone()).open(true).unwrap().unwrap();
        let special = ["été", "e\u{301}te\u{301}", "e\u{301}té", "e1.iso", "one/e2.jpg"];
        let paths =
            (0..10_000).map(|number| format!("e{number}.jpg")).chain(special.map(String::from));
        let version = Version {
            kind: "file".into(),
            size: 0,
            modified: 0,
            blake3: None,
            members: Vec::new(),
        };
        let entries = paths.map(|path| (path.into_bytes().into(), 2, version.clone())).collect();
        let addition = Change::Add { entries, generation: 2 };
        transaction(database, Purpose::Change(""), || addition.apply(database, 1)).unwrap();

        let connection = Connection::open(path).unwrap();
        let searches = [
            ("été", 3),
            ("e\u{301}t*", 3),
            ("e9999.jpg", 1),
            ("*.iso", 1),
            ("e*.iso", 1),
            ("one/*.jpg", 1),
        ];
        for (glob, count) in searches {
            let pattern = Some(Pattern::new(glob));
            let query = &Query { pattern, modified: (Some(0), None), digest: None, deleted: false };
            let Condition { sql, values } =
                Search { database, query }.statement().unwrap().unwrap();
            let mut statement = connection.prepare(&sql).unwrap();
            let rows = statement.query_map(params_from_iter(values), |_| Ok(())).unwrap();
            assert_eq!(rows.count(), count, "{glob}");
            assert!(statement.get_status(StatementStatus::VmStep) < 1000, "{glob}");
        }
    }
}
