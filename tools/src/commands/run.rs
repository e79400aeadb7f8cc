//! `tapefs run`: a mount that lasts as long as one command.

use std::env;
use std::ffi::OsString;
use std::fs;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitCode};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use super::mount::MountArgs;
use crate::cartridge::CartridgeArgs;
use crate::daemon::client::{self, Unresponsive};
use crate::daemon::control::{Report, Request};
use crate::daemon::detach;
use crate::host::mount_table::{IfBusy, Mount};
use crate::input::{placeholder, usage};
use crate::output::{Output, note};

/// Tells the daemon and the command where the mount is.
const MOUNT_VARIABLE: &str = "TAPEFS_MOUNT";
/// How long what the command leaves behind has to let go of the mount.
const LINGER: (u32, Duration) = (50, Duration::from_millis(100));

const FORWARDED: [i32; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

type Signals = SignalsInfo<WithRawSiginfo>;

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    #[command(flatten)]
    mount_args: MountArgs,
    /// Leave every {} as it is; the command finds the mount point in $TAPEFS_MOUNT
    #[arg(long)]
    no_substitution: bool,
    /// The command and its arguments, in which {} is the mount point
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        if let Some(directory) = env::var_os(MOUNT_VARIABLE).filter(|_| detach::is_daemon()) {
            // Even if `run` is killed outright, the volume is closed properly.
            set_parent_process_death_signal(Some(Signal::TERM))?;
            let served = self.mount_args.serve_detached(&self.cartridge, directory.as_ref());
            drop(fs::remove_dir(directory));
            return served.map(|()| ExitCode::SUCCESS);
        }
        if let Some(program) =
            placeholder::other_user(&self.command).filter(|_| !self.no_substitution)
        {
            return Err(usage(format_args!(
                "the {{}} that is meant for {program} would be replaced by the mount point, so that it \
                 would act on the whole volume; add --no-substitution, and name the mount point as \
                 \"${MOUNT_VARIABLE}\" inside `sh -c '...'`"
            )));
        }
        let mut signals = Signals::new(
            FORWARDED.into_iter().filter(|&signal| !is_ignored(signal)).chain([SIGCHLD]),
        )?;
        // It is kept, since removing it with all it holds while it is mounted would empty the volume.
        let made = tempfile::Builder::new().prefix("tapefs-run-").tempdir();
        let directory =
            made.context("cannot make a mount point; set TMPDIR")?.keep().canonicalize()?;
        let result = self.run_in(&directory, &mut signals, output);
        drop(fs::remove_dir(directory));
        result
    }

    fn run_in(
        &self,
        directory: &Path,
        signals: &mut Signals,
        output: &mut Output,
    ) -> Result<ExitCode> {
        if detach::start(&[(MOUNT_VARIABLE, directory.as_os_str())])?.is_none() {
            return Ok(ExitCode::FAILURE);
        }
        let ended = self.supervise(directory, signals);
        let code = ended.inspect_err(|error| note(format_args!("{error:#}"))).unwrap_or(1);
        let report = self.unmount(directory)?;
        report.tell_warnings();
        let mut json = serde_json::to_value(&report)?;
        json["exit_status"] = code.into();
        output.report(&json, |_| Ok(()))?;
        Ok(if code == 0 { report.problems.status(true) } else { code.into() })
    }

    /// Runs the command and passes signals on to it. Returns its status as a shell would give it.
    fn supervise(&self, directory: &Path, signals: &mut Signals) -> Result<u8> {
        if let Some(signal) = signals.pending().find(|signal| signal.si_signo != SIGCHLD) {
            return Ok(128 + signal.si_signo as u8);
        }
        let words = match self.no_substitution {
            true => self.command.clone(),
            false => {
                self.command.iter().map(|word| placeholder::substitute(word, directory)).collect()
            }
        };
        let mut command = Command::new(&words[0]);
        // SAFETY: the closure makes one system call, and allocates nothing.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
        let spawned = command.args(&words[1..]).env(MOUNT_VARIABLE, directory).spawn();
        let mut child = spawned.with_context(|| format!("cannot run {}", words[0].display()))?;
        loop {
            if let Some(status) = child.try_wait()? {
                if !status.success() {
                    note(format_args!("{} failed ({status})", words[0].display()));
                }
                return Ok(
                    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8,
                );
            }
            for signal in signals.wait() {
                // What is typed at a terminal has reached the command already.
                let typed = signal.si_code == libc::SI_KERNEL
                    && [SIGINT, SIGQUIT].contains(&signal.si_signo);
                if let Some(signal) = Signal::from_named_raw(signal.si_signo)
                    .filter(|&signal| signal != Signal::CHILD && !typed)
                {
                    _ = kill_process(Pid::from_child(&child), signal);
                }
            }
        }
    }

    fn unmount(&self, directory: &Path) -> Result<Report> {
        let shown = self.cartridge.path.display();
        let Some(mount) = Mount::at(directory)? else {
            // This waits for the daemon to finish closing.
            drop(self.cartridge.device());
            bail!(
                "{shown} was unmounted before the command ended, so not all of its work may be on tape"
            );
        };
        for _ in 0..LINGER.0 {
            match client::call(&mount, Request::Finish) {
                Ok(Some(report)) => return Ok(report),
                Ok(None) => {
                    mount.unmount(IfBusy::Detach)?;
                    bail!(
                        "the daemon of {shown} died, so the last changes may not be on tape; the next mount recovers what was committed"
                    );
                }
                Err(error) if error.is::<Unresponsive>() || Mount::at(directory)?.is_none() => {
                    return Err(error);
                }
                Err(_) => sleep(LINGER.1),
            }
        }
        client::call(&mount, Request::Detach)?;
        bail!(
            "something that the command started was still using {shown}, and has been cut off; what it had written is on tape"
        )
    }
}

/// What `nohup` has turned off must stay off, for the command too.
fn is_ignored(signal: i32) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new one the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
