//! A catalog in an SQLite file.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, ErrorCode, ToSql, params_from_iter};
use tempfile::TempDir;

use super::{Database, Purpose, Row, Value, repeated, transaction};
use crate::archive::catalog::schema;
use crate::host::private;
use crate::output::note;

/// `TPFS`, which tells a catalog from any other database.
const APPLICATION_ID: i64 = 0x5450_4653;
/// How long to wait for another process. Adding a large cartridge locks the file for minutes.
const BUSY_TIMEOUT: Duration = Duration::from_secs(3600);
const CACHE_KIB: i64 = 256 << 10;

pub struct Sqlite {
    connection: Connection,
    /// Holds the file, if that is a copy of one that could not be brought up to date where it is.
    copy: Option<TempDir>,
}

/// Opens a catalog, or makes one that only the user can read.
pub fn open(path: &Path, may_create: bool) -> Result<Option<Sqlite>> {
    if !path.exists() {
        if !may_create {
            return Ok(None);
        }
        path.parent().map_or(Ok(()), private::make_folders)?;
        File::options().append(true).create(true).mode(0o600).open(path)?;
    }
    let database = Sqlite::at(path)?;
    let is_read_only = |error: &anyhow::Error| {
        let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
        matches!(code, Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen))
    };
    match database.bring_up_to_date() {
        Err(error) if is_read_only(&error) && !may_create => {
            note(format_args!("{} cannot be written to, so a copy of it is read", path.display()));
            let folder = tempfile::tempdir()?;
            let copy = folder.path().join("catalog");
            std::io::copy(&mut File::open(path)?, &mut private::append(&copy)?)
                .context("cannot copy it; set TMPDIR to a disk with room")?;
            let database = Sqlite::at(&copy)?;
            database.bring_up_to_date()?;
            Ok(Some(Sqlite { copy: Some(folder), ..database }))
        }
        updated => updated.map(|()| Some(database)),
    }
}

impl Sqlite {
    fn at(path: &Path) -> Result<Self> {
        let connection = Connection::open(fs::canonicalize(path)?)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        connection.pragma_update(None, "cache_size", -CACHE_KIB)?;
        Ok(Self { connection, copy: None })
    }

    /// The catalog's format, which is 0 in an empty file.
    fn version(&self) -> Result<i64> {
        const SQL: &str = "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
        match self.connection.query_row(SQL, [], |row| <(i64, i64, i64)>::try_from(row))? {
            (0, 0, 0) => Ok(0),
            (APPLICATION_ID, version @ 1.., _) => schema::require_known(version),
            _ => bail!("it is another program's database; name another file with --catalog"),
        }
    }

    fn bring_up_to_date(&self) -> Result<()> {
        if self.version()? == schema::VERSION {
            return Ok(());
        }
        transaction(self, Purpose::Change(""), || {
            // Another process may have done it while this one waited for the lock.
            let sql = match self.version()? {
                0 => schema::creation(),
                1 => schema::migration_from_format_1(),
                _ => return Ok(()),
            };
            Ok(self.connection.execute_batch(&format!(
                "{sql} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {};",
                schema::VERSION
            ))?)
        })
    }
}

impl Database for Sqlite {
    fn begin(&self, purpose: Purpose<'_>) -> Result<()> {
        match purpose {
            Purpose::Read => self.execute("BEGIN", &[]),
            Purpose::Change(_) if self.copy.is_some() => bail!("the catalog cannot be written to"),
            Purpose::Change(_) => self.execute("BEGIN IMMEDIATE", &[]),
        }
    }

    fn execute(&self, sql: &str, values: &[Value]) -> Result<()> {
        self.connection.prepare_cached(sql)?.execute(params_from_iter(values))?;
        Ok(())
    }

    fn rows(&self, sql: &str, values: &[Value]) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        self.each_row(sql, values, &mut |row| {
            rows.push(row);
            Ok(())
        })?;
        Ok(rows)
    }

    fn each_row(
        &self,
        sql: &str,
        values: &[Value],
        visit: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let columns = statement.column_count();
        let mut rows = statement.query(params_from_iter(values))?;
        while let Some(row) = rows.next()? {
            let value = |column| match row.get_ref_unwrap(column) {
                ValueRef::Integer(number) => Value::Integer(number),
                ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned()),
                ValueRef::Blob(bytes) => bytes.into(),
                ValueRef::Null | ValueRef::Real(_) => Value::Bytes(None),
            };
            visit(Row((0..columns).map(value).collect::<Vec<_>>().into_iter()))?;
        }
        Ok(())
    }

    fn insert_all(&self, table: &str, rows: &[Vec<Value>]) -> Result<()> {
        let Some(first) = rows.first() else { return Ok(()) };
        let sql = format!("INSERT INTO {table} VALUES ({})", repeated("?", first.len()));
        let mut insert = self.connection.prepare_cached(&sql)?;
        rows.iter().try_for_each(|row| Ok(insert.execute(params_from_iter(row)).map(drop)?))
    }

    fn path_contains(&self) -> &'static str {
        "instr(path, ?) > 0"
    }
}

impl ToSql for Value {
    fn to_sql(&self, parameter: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Integer(number) => number.to_sql(parameter),
            Self::Text(text) => text.to_sql(parameter),
            Self::Bytes(bytes) => bytes.to_sql(parameter),
        }
    }
}
