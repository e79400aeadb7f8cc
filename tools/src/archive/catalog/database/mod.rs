//! The little that the catalog needs of a database, so that one set of SQL serves SQLite and PostgreSQL.
//!
//! A parameter is written `?`. Values are 64-bit integers, text and bytes, and only bytes can be null.

mod password_file;
mod postgres;
mod server;
mod sqlite;
mod tls;

use std::ffi::OsStr;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use crate::host::xdg;
use server::Server;

const VARIABLE: &str = "TAPEFS_CATALOG";

/// Where a catalog is. It shows without any password.
#[derive(Clone)]
pub enum Address {
    File(PathBuf),
    Server(Box<Server>),
}

impl Address {
    /// The catalog that a flag names, or else the variable, or else the user's own.
    pub fn choose(flag: Option<&OsStr>) -> Result<Self> {
        let variable = std::env::var_os(VARIABLE).filter(|text| !text.is_empty());
        let Some(given) = flag.or(variable.as_deref()) else {
            let folder = xdg::data().context("there is no home folder; give --catalog")?;
            return Ok(Self::File(folder.join("catalog.sqlite")));
        };
        let source = if flag.is_some() { "--catalog" } else { VARIABLE };
        let text = given.to_string_lossy();
        match text.trim().split_once("://") {
            Some((scheme, rest))
                if ["postgres", "postgresql"].contains(&&*scheme.to_lowercase()) =>
            {
                Ok(Self::Server(Server::parse(rest).context(source)?.into()))
            }
            // Neither is repeated, or made into a file's name, since it may have a password in it.
            Some(_) => bail!("{source} is a URL, but does not start with postgres://"),
            None if text.starts_with("host=")
                || text.contains("password=")
                || text.contains("dbname=") =>
            {
                bail!("{source} takes a server as postgres://USER@HOST/DATABASE")
            }
            None if Self::may_be_url(&text) && !std::path::Path::new(given).exists() => {
                bail!(
                    "{source} takes a server as postgres://USER@HOST/DATABASE; start a file's name with ./"
                )
            }
            None if text.is_empty() => bail!("{source} is empty"),
            None => Ok(Self::File(given.into())),
        }
    }

    /// Whether a word starts as a server's URL does, or as one with a slip in it.
    fn may_be_url(word: &str) -> bool {
        let Some((start, rest)) = word.split_once(':') else { return false };
        start.to_lowercase().starts_with("postgres") || !start.contains('/') && rest.contains('@')
    }

    /// Opens the catalog, in today's format. If there is none, it is made only if `may_create`.
    pub(super) fn open(&self, may_create: bool) -> Result<Option<Box<dyn Database>>> {
        Ok(match self {
            Self::File(path) => sqlite::open(path, may_create)?.map(|it| Box::new(it) as _),
            Self::Server(server) => postgres::open(server, may_create)?.map(|it| Box::new(it) as _),
        })
    }

    /// Names the catalog in an error that its database gave.
    pub fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        if error.is::<rusqlite::Error>() || error.is::<::postgres::Error>() {
            error.context(format!("the catalog {self}"))
        } else {
            error
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(formatter),
            Self::Server(server) => server.fmt(formatter),
        }
    }
}

#[derive(Clone, Debug)]
pub enum Value {
    Integer(i64),
    Text(String),
    Bytes(Option<Vec<u8>>),
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

impl From<&str> for Value {
    /// PostgreSQL's text cannot hold a NUL, and a foreign tape's label may.
    fn from(text: &str) -> Self {
        Self::Text(text.replace('\0', "\u{fffd}"))
    }
}

impl From<&String> for Value {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        Self::Bytes(Some(bytes.to_vec()))
    }
}

/// An array of values, from anything that converts to one.
macro_rules! values {
    ($($value:expr),* $(,)?) => { [$($crate::archive::catalog::database::Value::from($value)),*] };
}
pub(super) use values;

/// A row of a result, whose columns are taken from left to right.
pub struct Row(std::vec::IntoIter<Value>);

impl Row {
    pub fn integer(&mut self) -> Result<i64> {
        match self.0.next() {
            Some(Value::Integer(number)) => Ok(number),
            other => bail!("the catalog has {other:?} where a number belongs"),
        }
    }

    pub fn text(&mut self) -> Result<String> {
        match self.0.next() {
            Some(Value::Text(text)) => Ok(text),
            other => bail!("the catalog has {other:?} where text belongs"),
        }
    }

    /// Null is empty.
    pub fn bytes(&mut self) -> Result<Vec<u8>> {
        match self.0.next() {
            Some(Value::Bytes(bytes)) => Ok(bytes.unwrap_or_default()),
            other => bail!("the catalog has {other:?} where bytes belong"),
        }
    }
}

/// What a transaction is for.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Reading the catalog as it is at one moment.
    Read,
    /// Changing the volume with this id, which nobody else may change meanwhile.
    Change(&'a str),
}

pub trait Database {
    fn begin(&self, purpose: Purpose<'_>) -> Result<()>;

    fn execute(&self, sql: &str, values: &[Value]) -> Result<()>;

    fn rows(&self, sql: &str, values: &[Value]) -> Result<Vec<Row>>;

    /// As [`Database::rows`], for any number of them. It needs a transaction. `visit` may make queries.
    fn each_row(
        &self,
        sql: &str,
        values: &[Value],
        visit: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()>;

    /// Adds many rows, each with all the table's columns.
    fn insert_all(&self, table: &str, rows: &[Vec<Value>]) -> Result<()>;

    /// The condition that the column `path` contains the bytes of one parameter.
    fn path_contains(&self) -> &'static str;
}

/// Runs `work` in a transaction, which is rolled back if it fails.
pub fn transaction<T>(
    database: &dyn Database,
    purpose: Purpose<'_>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let done = database.begin(purpose).and_then(|()| work());
    let done = done.and_then(|result| database.execute("COMMIT", &[]).map(|()| result));
    // The first error is the one to report. After some, the database has rolled back by itself.
    done.inspect_err(|_| drop(database.execute("ROLLBACK", &[])))
}

/// `count` copies of `item`, with commas between.
pub fn repeated(item: &str, count: usize) -> String {
    vec![item; count].join(", ")
}
