//! Starting a daemon in the background.
//!
//! `mount` runs its own binary again as a child, and waits for a report on the child's standard
//! output. Until the mount is ready the child shares the caller's standard error, so its failures
//! read like any other command's. It then starts a session of its own, and closes both streams.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeReader, Read, Write, stdout};
use std::os::unix::process::CommandExt;
use std::process::{self, Child, Command, Stdio};
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

use super::control::Report;
use crate::host::{DAEMON_VARIABLE, passwords};
use crate::output::{log, note};

pub fn is_daemon() -> bool {
    env::var_os(DAEMON_VARIABLE).is_some()
}

/// Closes every inherited descriptor above standard error, such as the lock of a cron job. Call it
/// before anything is opened.
pub fn close_inherited() {
    // SAFETY: this runs before the daemon has opened anything, so no descriptor here has an owner.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
}

/// Starts the daemon, and waits for its first report. None if it failed, and has said why.
pub fn start(variables: &[(&str, &OsStr)]) -> Result<Option<Report>> {
    let mut arguments = env::args_os();
    let mut command = Command::new(env::current_exe()?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(DAEMON_VARIABLE, "1");
    let mut child = command
        .envs(variables.iter().copied())
        .stdin(password_pipe()?.map_or_else(Stdio::null, Stdio::from))
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the daemon")?;
    let report = first_report(&mut child)?;
    match serde_json::from_slice(&report) {
        Ok(report) => Ok(Some(report)),
        Err(_) => match child.wait()? {
            status if status.code().is_some() => Ok(None),
            status => bail!("the daemon ended before mounting ({status})"),
        },
    }
}

/// A pipe that holds the password, if the daemon is to be passed one. No password fills a pipe.
fn password_pipe() -> Result<Option<PipeReader>> {
    let Some(text) = passwords::text_for_daemon()? else { return Ok(None) };
    let (reader, mut writer) = io::pipe()?;
    writer.write_all(text.as_bytes())?;
    Ok(Some(reader))
}

/// Reads the daemon's standard output to its end. There is no timeout, since loading a tape may
/// take any time, but the user is told if the daemon has been stopped.
fn first_report(daemon: &mut Child) -> io::Result<Vec<u8>> {
    const POLL: Duration = Duration::from_secs(2);
    let mut pipe = daemon.stdout.take().expect("it is piped");
    let (sender, receiver) = channel();
    thread::spawn(move || {
        let mut report = Vec::new();
        drop(sender.send(pipe.read_to_end(&mut report).map(|_| report)));
    });
    let pid = daemon.id();
    loop {
        if let Ok(report) = receiver.recv_timeout(POLL) {
            return report;
        }
        let changes = WaitIdOptions::STOPPED | WaitIdOptions::NOHANG;
        if let Ok(Some(_)) = waitid(WaitId::Pid(Pid::from_child(daemon)), changes) {
            note(format_args!(
                "waiting for the daemon, which is stopped; `kill -CONT {pid}` lets it go on"
            ));
        }
    }
}

/// Sends the report that lets the waiting command return, and leaves that command's session,
/// working directory and output streams.
pub fn finish(report: &Report) -> Result<()> {
    rustix::process::setsid()?;
    env::set_current_dir("/")?;
    let null = File::options().write(true).open("/dev/null")?;
    serde_json::to_writer(stdout(), report)?;
    stdout().flush()?;
    log::set_detached();
    rustix::stdio::dup2_stderr(&null)?;
    Ok(rustix::stdio::dup2_stdout(&null)?)
}

/// Makes any panic abort the process. After a panic the tree may be half changed, and must not be
/// committed. The next mount recovers as from any crash.
pub fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::report(format_args!("{panic}; the next mount recovers what was committed"));
        process::abort();
    }));
}
