//! The socket through which commands reach a daemon: one line of JSON each way.
//!
//! Its name is abstract, so a killed daemon leaves no file behind. Such names have no permissions,
//! so each end checks who the other is, and the name ends in a random part that nobody can take
//! in advance.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Error, Result, bail};
use rustix::net::sockopt::socket_peercred;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tapecore::Statistics;
use tapefs_index::{Digest, Generation};

use crate::mount_table::Mount;
use crate::output::note;
use crate::problems::Problems;

const MAX_LINE_BYTES: u64 = 64 << 10;
/// For what needs no tape: a request to arrive, or a status to come back.
const PROMPTLY: Duration = Duration::from_secs(5);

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
}

impl Report {
    pub fn tell_warnings(&self) {
        self.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    }
}

fn prefix(source: &str) -> String {
    format!("tapefs/{}/", &Digest::of(source.as_bytes()).to_string()[..32])
}

fn user_of(stream: &UnixStream) -> Option<u32> {
    socket_peercred(stream).ok().map(|credentials| credentials.uid.as_raw())
}

fn own_user() -> u32 {
    rustix::process::geteuid().as_raw()
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes())
}

fn receive<T: DeserializeOwned>(stream: &UnixStream) -> io::Result<T> {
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

fn socket_names(source: &str) -> BTreeSet<String> {
    let (table, prefix) = (fs::read("/proc/net/unix").unwrap_or_default(), prefix(source));
    let table = String::from_utf8_lossy(&table);
    let names = table.lines().filter_map(|line| Some(line.split_once(" @")?.1));
    names.filter(|name| name.starts_with(&prefix)).map(str::to_owned).collect()
}

/// The daemons that were mounted from `source`, each with its user and status. There can be
/// several, since a mounted cartridge may be renamed and another take its place.
fn daemons(source: &str) -> Vec<(SocketAddr, u32, Report)> {
    let ask = |name: &str| {
        let address = SocketAddr::from_abstract_name(name).ok()?;
        let stream = UnixStream::connect_addr(&address).ok()?;
        stream.set_read_timeout(Some(PROMPTLY)).ok()?;
        Some((address, user_of(&stream)?, exchange(&stream, Request::Status).ok()?.ok()?))
    };
    socket_names(source).iter().filter_map(|name| ask(name)).collect()
}

fn exchange(stream: &UnixStream, request: Request) -> io::Result<Result<Report, String>> {
    send(stream, &request)?;
    receive(stream)
}

/// Asks the daemon of a mount, and waits for as long as it takes. None if there is no daemon.
pub fn call(mount: &Mount, request: Request) -> Result<Option<Report>> {
    let directory = mount.directory.display();
    if ![0, mount.user].contains(&own_user()) {
        bail!(
            "{directory} was mounted by user {}; only that user and root can control it",
            mount.user
        );
    }
    let serves = |(_, user, report): &(_, u32, Report)| {
        *user == mount.user && report.device == mount.device && !report.closing
    };
    let Some((address, ..)) = daemons(&mount.source).into_iter().find(serves) else {
        // Root may not look into a mount that is another user's, so can go only by the socket.
        if mount.is_dead() || own_user() != mount.user && socket_names(&mount.source).is_empty() {
            return Ok(None);
        }
        bail!(
            "cannot reach the daemon of {directory}, which may be stopped or in another network \
             namespace; a plain `umount` also closes it properly"
        );
    };
    match UnixStream::connect_addr(&address).and_then(|stream| exchange(&stream, request)) {
        Ok(answer) => answer.map(Some).map_err(Error::msg),
        Err(_) => bail!(
            "the daemon of {directory} ended without an answer; the next mount recovers what was committed"
        ),
    }
}

/// Whether the daemon of a cartridge has left its mount and is finishing with the tape.
pub fn is_closing(source: &str) -> bool {
    daemons(source).iter().any(|(_, _, report)| report.closing)
}
