//! The control socket, through which commands reach a daemon: one line of JSON each way.
//!
//! The socket is in the abstract namespace, so a killed daemon leaves no file behind. Abstract
//! sockets have no permissions. So each end checks the user id of the other, and the name ends in a
//! random part that nobody can bind in advance.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Error, Result};
use rustix::net::sockopt::socket_peercred;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tapecore::Statistics;
use tapefs_fs::LibraryStatus;
use tapefs_index::{Digest, Generation, MemberNumber, Note};

use super::conversation::Conversation;
use crate::output::note;
use crate::output::problems::Problems;

pub(super) const MAX_LINE_BYTES: u64 = 64 << 10;
/// The answer to [`Request::Members`] has a row for every member that a set can have.
pub(super) const MAX_MEMBERS_LINE_BYTES: u64 = MAX_LINE_BYTES + 512 * MemberNumber::LIMIT as u64;
/// The timeout for steps that do not wait for the tape: receiving a request, or a status.
pub(super) const QUICK_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    Status,
    Sync,
    /// Commit and unmount. If the commit fails and no command has been told so yet, stay mounted.
    Unmount,
    /// Unmount even if changes cannot be committed.
    Finish,
    /// Unmount even if files are open.
    Detach,
    /// Describe the volume's members. The answer is not a [`Report`].
    Members,
    /// Sync, and give the generation this note.
    Note(Note),
    /// The command that the mount is for has exited with this status.
    Exited(u8),
    /// Keep the connection for a [conversation](super::conversation). The answer is null.
    Converse,
    /// Stop waiting for a person to bring a cartridge, and ask for no more.
    GiveUp,
}

/// The answer to a request, and the JSON of the commands that make them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub cartridge: String,
    /// The volume's id.
    #[serde(default)]
    pub volume: String,
    pub directory: String,
    /// The device number, as in the mount table.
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
    /// The losses that were found when the volume was loaded.
    #[serde(default)]
    pub problems: Problems,
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The drive's alerts since the cartridge was loaded.
    #[serde(default)]
    pub alerts: Vec<String>,
    /// Whether a person feeds the drive.
    #[serde(default)]
    pub span: bool,
    /// What that person is being asked to do.
    #[serde(default)]
    pub request: Option<String>,
    /// Its keys are there only for a volume in a library.
    #[serde(flatten)]
    pub library: Option<LibraryStatus>,
}

impl Report {
    pub fn print_warnings(&self) {
        for warning in &self.warnings {
            note(format_args!("warning: {warning}"));
        }
    }
}

/// The start of the socket name of any daemon for the cartridge `source`.
pub(super) fn socket_prefix(source: &str) -> String {
    format!("tapefs/{}/", &Digest::of(source.as_bytes()).to_string()[..32])
}

pub(super) fn peer_user(stream: &UnixStream) -> Option<u32> {
    socket_peercred(stream).ok().map(|credentials| credentials.uid.as_raw())
}

pub(super) fn own_user() -> u32 {
    rustix::process::geteuid().as_raw()
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes())
}

pub(super) fn receive<T: DeserializeOwned>(stream: &UnixStream, max_bytes: u64) -> io::Result<T> {
    let mut line = String::new();
    BufReader::new(stream.take(max_bytes)).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

pub fn listen(source: &str) -> io::Result<UnixListener> {
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!(
        "{}{}",
        socket_prefix(source),
        uuid::Uuid::new_v4().simple()
    ))?)
}

/// A connection from a user who may control this daemon.
pub struct Caller(UnixStream);

/// Accepts connections from the mount's owner and from root, and closes any other.
pub fn callers(listener: &UnixListener) -> impl Iterator<Item = Caller> {
    let allowed =
        |stream: &UnixStream| peer_user(stream).is_some_and(|user| user == 0 || user == own_user());
    listener.incoming().flatten().filter(allowed).map(Caller)
}

impl Caller {
    pub fn request(&mut self) -> Result<Request> {
        self.0.set_read_timeout(Some(QUICK_TIMEOUT))?;
        receive(&self.0, MAX_LINE_BYTES)
            .context("the daemon does not know that request; it may be an older tapefs")
    }

    /// Accepts a [`Request::Converse`].
    pub fn converse(self) -> io::Result<Conversation> {
        send(&self.0, &Ok::<(), String>(()))?;
        self.0.set_read_timeout(None)?;
        Ok(Conversation::new(self.0))
    }

    pub fn reply(self, result: Result<impl Serialize, &Error>) {
        // The request has been carried out, even if the caller is no longer there to be told.
        drop(send(&self.0, &result.map_err(|error| format!("{error:#}"))));
    }
}
