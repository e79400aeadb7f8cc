//! Going into the background, and where messages go afterwards.
//!
//! `mount` runs itself again, in a session of its own. Until the mount is ready the copy speaks on
//! the caller's standard error, so its failures read like any other command's.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write, stdout};
use std::os::unix::process::CommandExt;
use std::process::{self, Child, Command, Stdio};
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

use super::control::Report;
use crate::output::{log, note};

/// Set for the copy that is to be the daemon.
const MARKER: &str = "TAPEFS_DAEMON";

pub fn is_daemon() -> bool {
    env::var_os(MARKER).is_some()
}

/// Lets go of whatever else the caller had open, such as the lock of a cron job.
pub fn close_inherited() {
    // SAFETY: this runs before the daemon has opened anything, so no descriptor here has an owner.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
}

/// Starts the daemon, and waits for its first report. None if it failed, and has said why.
pub fn start(variables: &[(&str, &OsStr)]) -> Result<Option<Report>> {
    let mut arguments = env::args_os();
    let mut command = Command::new(env::current_exe()?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(MARKER, "1");
    let mut child = command
        .envs(variables.iter().copied())
        .stdin(Stdio::null())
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

/// All that the daemon prints. Loading a tape may take any time, so only a daemon that has been
/// stopped is remarked on.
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

/// Lets the waiting `mount` return, and gives up everything that belongs to its caller.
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

/// After a panic the tree may be half changed, and must not be committed. Ending at once is a
/// crash, from which the next mount recovers.
pub fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::report(format_args!("{panic}; the next mount recovers what was committed"));
        process::abort();
    }));
}
