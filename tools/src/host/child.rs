//! Running a command as a child process that receives our signals and does not outlive us.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use crate::output::note;

const FORWARDED: [i32; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

pub type Signals = SignalsInfo<WithRawSiginfo>;

/// Starts to collect the signals that [`supervise`] passes on, so that none of them ends this process.
pub fn catch_signals() -> io::Result<Signals> {
    Signals::new(FORWARDED.into_iter().filter(|&signal| !is_ignored(signal)).chain([SIGCHLD]))
}

/// Runs the command in `words` with one more environment variable, and forwards signals to it.
/// Returns its exit status as a shell would give it. `on_stop` is called for a signal that asks it to end.
pub fn supervise(
    words: &[OsString],
    (variable, value): (&str, &Path),
    signals: &mut Signals,
    on_stop: impl Fn(),
) -> Result<u8> {
    if let Some(signal) = signals.pending().find(|signal| signal.si_signo != SIGCHLD) {
        return Ok(128 + signal.si_signo as u8);
    }

    let mut command = Command::new(&words[0]);
    // SAFETY: the closure makes one system call, and allocates nothing.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
    let spawned = command.args(&words[1..]).env(variable, value).spawn();
    let mut child = spawned.with_context(|| format!("cannot run {}", words[0].display()))?;
    loop {
        if let Some(status) = child.try_wait()? {
            if !status.success() {
                note(format_args!("{} failed ({status})", words[0].display()));
            }
            return Ok(
                status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
            );
        }
        for signal in signals.wait() {
            // The terminal sends Ctrl-C and Ctrl-\ to the child as well.
            let is_from_terminal =
                signal.si_code == libc::SI_KERNEL && [SIGINT, SIGQUIT].contains(&signal.si_signo);
            if let Some(signal) = Signal::from_named_raw(signal.si_signo)
                .filter(|&signal| signal != Signal::CHILD && !is_from_terminal)
            {
                _ = kill_process(Pid::from_child(&child), signal);
            }
            if [SIGHUP, SIGINT, SIGQUIT, SIGTERM].contains(&signal.si_signo) {
                on_stop();
            }
        }
    }
}

/// Whether a signal is ignored, as under `nohup`. Catching it would turn it back on for the child.
fn is_ignored(signal: i32) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new one the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
