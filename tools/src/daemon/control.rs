//! The socket through which commands reach a daemon: one line of JSON each way.
//!
//! Its name is abstract, so a killed daemon leaves no file behind. Such names have no permissions,
//! so each end checks who the other is, and the name ends in a random part that nobody can take
//! in advance.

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

const MAX_LINE_BYTES: u64 = 64 << 10;
/// For what needs no tape: a request to arrive, or a status to come back.
const PROMPTLY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    Status,
    Sync,
    Unmount,
}

/// The answer to every request, and the JSON of the commands that make them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub cartridge: String,
    pub directory: String,
    pub pid: u32,
    pub generation: Generation,
    pub uncommitted: bool,
    pub read_only: bool,
    pub closing: bool,
    pub failure: Option<String>,
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub drive: Statistics,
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

/// Connections to the sockets that claim to be the daemon of `source`.
fn connections(source: &str) -> Vec<UnixStream> {
    let (table, prefix) = (fs::read("/proc/net/unix").unwrap_or_default(), prefix(source));
    let table = String::from_utf8_lossy(&table);
    let mut names: Vec<_> = table
        .lines()
        .filter_map(|line| Some(line.split_once(" @")?.1))
        .filter(|name| name.starts_with(&prefix))
        .collect();
    names.sort_unstable();
    names.dedup();
    names
        .iter()
        .filter_map(|name| {
            UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok()
        })
        .collect()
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
    let mut streams = connections(&mount.source);
    streams.retain(|stream| user_of(stream) == Some(mount.user));
    match streams.first() {
        _ if mount.is_dead() => Ok(None),
        None if own_user() != mount.user => Ok(None),
        None => bail!(
            "cannot reach the daemon of {directory}, which may be in another network namespace; a plain `umount` also closes it properly"
        ),
        Some(stream) => match exchange(stream, request) {
            Ok(answer) => answer.map(Some).map_err(Error::msg),
            Err(_) => bail!(
                "the daemon of {directory} ended without an answer; the next mount recovers what was committed"
            ),
        },
    }
}

/// Whether the daemon of a cartridge has left its mount and is finishing with the tape.
pub fn is_closing(source: &str) -> bool {
    connections(source).iter().any(|stream| {
        stream.set_read_timeout(Some(PROMPTLY)).is_ok()
            && matches!(exchange(stream, Request::Status), Ok(Ok(report)) if report.closing)
    })
}
