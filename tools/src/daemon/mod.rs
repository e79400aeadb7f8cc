//! The process behind a mount: it serves until something ends the mount, then closes the volume.

pub mod client;
pub mod control;
pub mod detach;
pub mod preflight;
mod self_backup;

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tapecore::scsi::Code;
use tapefs_fs::{Filesystem, MountOptions, Session, Status};
use tapefs_index::Generation;

use crate::host::mount_table::{IfBusy, Mount};
use crate::output::problems::Problems;
use crate::output::{alerts, log, size};
use control::{Caller, Report, Request};
use self_backup::SelfBackupWatch;

/// A copy of the mount elsewhere can keep the session alive after it is unmounted here. The volume
/// is closed without it after this long.
const SESSION_END: Duration = Duration::from_secs(2);
const KERNEL_READ_AHEAD_KIB: u32 = 2048;

enum Event {
    SessionEnded(io::Result<()>),
    /// By a signal, or by somebody who waits for the outcome.
    Detach(Option<Caller>),
    Unmount(Caller),
}

/// What the threads of a daemon share.
struct Daemon {
    filesystem: Arc<Filesystem>,
    mount: Mount,
    problems: Problems,
    self_backup: SelfBackupWatch,
    /// As it was mounted. A filesystem that is closing refuses changes too.
    read_only: bool,
    closing: AtomicBool,
    /// Whether a command has said that a write failed, and that files can still be copied out.
    has_told_of_failure: AtomicBool,
    events: Sender<Event>,
}

/// Mounts, calls `ready`, and returns when the volume is closed.
pub fn serve(
    filesystem: Filesystem,
    problems: Problems,
    source: &str,
    directory: &Path,
    options: MountOptions,
    ready: impl FnOnce(&Report) -> Result<()>,
) -> Result<()> {
    let filesystem = Arc::new(filesystem);
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let listener = control::listen(source).context("cannot open the control socket")?;
    let session = Session::mount(filesystem.clone(), source, directory, options)
        .map_err(|error| preflight::explain(directory, error))?;
    let mount = Mount::at(directory)?.context("the new mount is not in the mount table")?;

    tracing::info!(cartridge = source, directory = %directory.display(), "mounted");

    let (events, inbox) = channel();
    let Status { read_only, generation, .. } = filesystem.status();
    let daemon = Arc::new(Daemon {
        filesystem,
        mount,
        problems,
        self_backup: SelfBackupWatch::start(Path::new(source), generation),
        read_only,
        closing: AtomicBool::new(false),
        has_told_of_failure: AtomicBool::new(false),
        events,
    });
    daemon.spawn(move |daemon| daemon.send(Event::SessionEnded(session.serve())));
    daemon.spawn(move |daemon| signals.forever().for_each(|_| daemon.send(Event::Detach(None))));
    daemon.spawn(move |daemon| {
        control::callers(&listener).for_each(|caller| daemon.spawn(|daemon| daemon.answer(caller)))
    });
    // Only root may, and reads work without it.
    drop(fs::write(
        format!("/sys/class/bdi/{}/read_ahead_kb", daemon.mount.device),
        KERNEL_READ_AHEAD_KIB.to_string(),
    ));

    let announced = ready(&daemon.report()).inspect_err(|_| daemon.send(Event::Detach(None)));
    let (caller, ended) = daemon.wait_for_end(&inbox);
    daemon.closing.store(true, Ordering::SeqCst);
    tracing::info!(directory = %directory.display(), "unmounted; closing the volume");
    let closed = daemon.close();
    if caller.is_none() {
        daemon.report().warnings.iter().for_each(log::report);
    }
    let late = inbox
        .try_iter()
        .filter_map(|event| if let Event::Unmount(caller) = event { Some(caller) } else { None });
    for caller in caller.into_iter().chain(late) {
        caller.reply(closed.as_ref().map(|&generation| Report { generation, ..daemon.report() }));
    }
    closed.and(announced).and(ended.context("the connection to the kernel failed"))
}

/// What to tell the user of a mount on which a write has failed.
pub fn rescue_advice(directory: &Path) -> String {
    let directory = directory.display();
    format!(
        "the uncommitted files can still be copied out of {directory}, which stays mounted \
         read-only until you run `tapefs unmount {directory}`"
    )
}

impl Daemon {
    fn spawn(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let daemon = self.clone();
        thread::spawn(move || work(&daemon));
    }

    fn send(&self, event: Event) {
        // Once the volume is closed, events no longer matter.
        drop(self.events.send(event));
    }

    /// Returns once the mount is gone, with whoever asked for that.
    fn wait_for_end(&self, inbox: &Receiver<Event>) -> (Option<Caller>, io::Result<()>) {
        loop {
            match inbox.recv().expect("the daemon holds a sender") {
                Event::SessionEnded(result) => return (None, result),
                Event::Detach(caller) => {
                    // Nobody can be asked to close their files, so they get errors from here on.
                    if let Err(error) =
                        self.write_back().and_then(|()| self.unmount(IfBusy::Detach))
                    {
                        log::report(format_args!("{error:#}"));
                    }
                    return (caller, Ok(()));
                }
                Event::Unmount(caller) => match self.unmount(IfBusy::Fail) {
                    Ok(()) => {
                        self.closing.store(true, Ordering::SeqCst);
                        if let Ok(other @ Event::Unmount(_)) = inbox.recv_timeout(SESSION_END) {
                            self.send(other);
                        }
                        return (Some(caller), Ok(()));
                    }
                    Err(error) => caller.reply(Err(&error)),
                },
            }
        }
    }

    /// Where it is mounted now: a folder above may have been renamed, and it may be bound elsewhere.
    fn current_mounts(&self) -> Result<Vec<Mount>> {
        let mut mounts = Mount::all()?;
        mounts
            .retain(|mount| mount.device == self.mount.device && mount.source == self.mount.source);
        Ok(mounts)
    }

    fn unmount(&self, if_busy: IfBusy) -> Result<()> {
        let mounts = self.current_mounts()?;
        if let ([first, second, ..], IfBusy::Fail) = (&mounts[..], if_busy) {
            bail!(
                "{} is also mounted on {}; `umount` that first",
                first.directory.display(),
                second.directory.display()
            );
        }
        mounts.iter().rev().try_for_each(|mount| mount.unmount(if_busy))
    }

    /// Has the kernel hand over pages that were changed through `mmap`.
    fn write_back(&self) -> Result<()> {
        if let Some(root) =
            self.current_mounts()?.into_iter().find_map(|mount| File::open(mount.directory).ok())
        {
            // The filesystem has kept count of any page that could not be written.
            _ = rustix::fs::syncfs(root);
        }
        Ok(())
    }

    fn close(&self) -> Result<Generation> {
        let generation = self.filesystem.close().map_err(|error| self.write_failure(error))?;
        self.require_no_lost_pages().map(|()| generation)
    }

    fn require_no_lost_pages(&self) -> Result<()> {
        let lost_bytes = self.filesystem.status().lost_mapped_bytes;
        ensure!(
            lost_bytes == 0,
            "{}: {} that a program stored through mmap found no room, and its file is not whole; all else is on tape",
            self.mount.source,
            size::show(lost_bytes)
        );
        Ok(())
    }

    fn write_failure(&self, error: tapefs_fs::Error) -> anyhow::Error {
        let (source, generation) = (&self.mount.source, self.filesystem.status().generation);
        if let tapefs_fs::Error::Volume(cause) = &error
            && let tapefs_index::Error::Tape(cause) = &**cause
            && cause.sense().is_some_and(|sense| sense.code == Code::OTHER_WRITER)
        {
            return anyhow!(
                "{source}: {error}; nothing after generation {generation} was committed, and `tapefs history` shows what the other has left"
            );
        }
        anyhow!(
            "{source}: {error}; generation {generation} is safe on tape, and any later change is not"
        )
    }

    /// Commits while the mount is still there, so that a failure leaves a way to the files.
    fn commit(&self, sync: impl FnOnce(&Filesystem) -> tapefs_fs::Result<()>) -> Result<()> {
        self.write_back()?;
        sync(&self.filesystem).map_err(|error| {
            self.has_told_of_failure.store(true, Ordering::SeqCst);
            anyhow!("{}; {}", self.write_failure(error), rescue_advice(&self.mount.directory))
        })
    }

    fn answer(&self, mut caller: Caller) {
        let result = caller.request().and_then(|request| {
            tracing::debug!(?request, "received a request");
            match request {
                // The second waits out any snapshot after the first, so the drive is left idle.
                Request::Sync => {
                    self.commit(|filesystem| filesystem.sync().and(filesystem.sync()))?;
                    self.require_no_lost_pages()?;
                }
                Request::Unmount if !self.has_told_of_failure.load(Ordering::SeqCst) => {
                    self.commit(Filesystem::sync_for_unmount)?
                }
                _ => {}
            }
            Ok(request)
        });
        match result {
            Ok(Request::Unmount | Request::Finish) => self.send(Event::Unmount(caller)),
            Ok(Request::Detach) => self.send(Event::Detach(Some(caller))),
            result => caller.reply(result.as_ref().map(|_| self.report())),
        }
    }

    fn report(&self) -> Report {
        let status = self.filesystem.status();
        Report {
            warnings: self.self_backup.warning(&status).into_iter().collect(),
            cartridge: self.mount.source.clone(),
            directory: self.mount.directory.to_string_lossy().into_owned(),
            device: self.mount.device.clone(),
            pid: std::process::id(),
            generation: status.generation,
            uncommitted: status.uncommitted,
            read_only: self.read_only || status.failure.is_some(),
            closing: self.closing.load(Ordering::SeqCst),
            failure: status.failure.map(|failure| failure.to_string()),
            total_bytes: status.space.total_bytes,
            free_bytes: status.space.free_bytes,
            drive: status.drive,
            problems: self.problems.clone(),
            alerts: status.alerts.into_iter().map(alerts::describe).collect(),
        }
    }
}
