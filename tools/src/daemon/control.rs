//! The socket through which commands reach a daemon: one line of JSON each way.
//!
//! Its name is abstract, so a killed daemon leaves no file behind. Such names have no permissions,
//! so each end checks who the other is, and the name ends in a random part that nobody can take
//! in advance.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Error, Result};
use rustix::net::sockopt::socket_peercred;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tapecore::Statistics;
use tapefs_index::{Digest, Generation};

use crate::output::note;
use crate::output::problems::Problems;

const MAX_LINE_BYTES: u64 = 64 << 10;
/// For what needs no tape: a request to arrive, or a status to come back.
pub(super) const PROMPTLY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    Status,
    Sync,
    /// Commit, and unmount unless that is the first news of a failure.
    Unmount,
    /// Unmount even if changes cannot be committed.
    Finish,
    /// Unmount even if files are open.
    Detach,
}

/// The answer to every request, and the JSON of the commands that make them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub cartridge: String,
    pub directory: String,
    /// As in the mount table.
    pub device: String,
    pub pid: u32,
    pub generation: Generation,
    pub uncommitted: bool,
    pub read_only: bool,
    pub closing: bool,
    pub failure: Option<String>,
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub drive: Statistics,
    /// What the load found.
    #[serde(default)]
    pub problems: Problems,
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The drive's, since the cartridge was loaded.
    #[serde(default)]
    pub alerts: Vec<String>,
}

impl Report {
    pub fn tell_warnings(&self) {
        self.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    }
}

pub(super) fn prefix(source: &str) -> String {
    format!("tapefs/{}/", &Digest::of(source.as_bytes()).to_string()[..32])
}

pub(super) fn user_of(stream: &UnixStream) -> Option<u32> {
    socket_peercred(stream).ok().map(|credentials| credentials.uid.as_raw())
}

pub(super) fn own_user() -> u32 {
    rustix::process::geteuid().as_raw()
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes())
}

pub(super) fn receive<T: DeserializeOwned>(stream: &UnixStream) -> io::Result<T> {
    let mut line = String::new();
    BufReader::new(stream.take(MAX_LINE_BYTES)).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

pub fn listen(source: &str) -> io::Result<UnixListener> {
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!(
        "{}{}",
        prefix(source),
        uuid::Uuid::new_v4().simple()
    ))?)
}

/// Somebody who may control this daemon.
pub struct Caller(UnixStream);

/// The mount's owner and root, as they connect. Anybody else is hung up on.
pub fn callers(listener: &UnixListener) -> impl Iterator<Item = Caller> {
    let allowed =
        |stream: &UnixStream| user_of(stream).is_some_and(|user| user == 0 || user == own_user());
    listener.incoming().flatten().filter(allowed).map(Caller)
}

impl Caller {
    pub fn request(&mut self) -> Result<Request> {
        self.0.set_read_timeout(Some(PROMPTLY))?;
        receive(&self.0).context("the daemon does not know that request; it may be an older tapefs")
    }

    pub fn reply(self, result: Result<Report, &Error>) {
        // A caller that has gone changes nothing.
        drop(send(&self.0, &result.map_err(|error| format!("{error:#}"))));
    }
}
