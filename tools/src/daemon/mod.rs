//! The daemon: the process behind a mount.
//!
//! One thread serves the kernel's FUSE session, one waits for signals, and one accepts commands on
//! the control socket. Each sends an [`Event`] to the main thread when the mount should end. The
//! main thread then unmounts, closes the volume, and only then answers the command that asked.

pub mod client;
pub mod control;
pub mod conversation;
pub mod detach;
pub mod members;
pub mod preflight;
mod self_backup;

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tapecore::scsi::Code;
use tapefs_fs::{Filesystem, MountOptions, Session, Status};
use tapefs_index::{Generation, Note};

use crate::host::mount_table::{IfBusy, Mount};
use crate::host::person::{Person, Stop};
use crate::output::problems::Problems;
use crate::output::{alerts, log, size};
use control::{Caller, Report, Request};
use conversation::Conversation;
use members::MemberSource;
use self_backup::SelfBackupWatch;

/// How long to wait for the FUSE session to end after an unmount. A copy of the mount in another
/// namespace can keep it alive, and the volume is then closed regardless.
const SESSION_END_TIMEOUT: Duration = Duration::from_secs(2);
/// How long programs have to exit once their wait for a cartridge has been ended.
const EXIT_TIMEOUT: Duration = Duration::from_secs(10);
const KERNEL_READ_AHEAD_KIB: u32 = 2048;

enum Event {
    SessionEnded(io::Result<()>),
    /// Unmount even if files are open. There is no caller if a signal asked for it.
    Detach(Option<Caller>),
    /// With what keeps a person from being asked for cartridges meanwhile, if anything does.
    Unmount(Caller, Option<Stop>),
}

/// Answers the questions of one conversation, until the command that asks them hangs up.
pub type Answerer = Box<dyn Fn(&Filesystem, Conversation) + Send + Sync>;

/// An open volume, and what a daemon needs to tell commands about it.
pub struct Served {
    pub filesystem: Filesystem,
    pub problems: Problems,
    pub members: MemberSource,
    pub answerer: Answerer,
    /// Whoever feeds the drive, if anybody does.
    pub person: Option<Arc<Person>>,
}

/// What the threads of a daemon share.
struct Daemon {
    filesystem: Arc<Filesystem>,
    mount: Mount,
    /// The volume's id.
    volume: String,
    problems: Problems,
    members: MemberSource,
    answerer: Answerer,
    person: Option<Arc<Person>>,
    self_backup: SelfBackupWatch,
    /// Whether it was mounted read-only. The filesystem cannot say, since it also refuses changes
    /// while it closes.
    read_only: bool,
    closing: AtomicBool,
    /// Whether a command has been told that a write failed. The next unmount then goes ahead
    /// without a commit.
    has_reported_failure: AtomicBool,
    /// That of the command which the mount is for, once it has exited.
    exit_status: OnceLock<u8>,
    events: Sender<Event>,
}

/// Mounts, calls `ready`, and returns when the volume is closed.
pub fn serve(
    Served { filesystem, problems, members, answerer, person }: Served,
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

    let (events, receiver) = channel();
    let Status { read_only, generation, .. } = filesystem.status();
    let daemon = Arc::new(Daemon {
        volume: filesystem.tree().membership().set.to_string(),
        filesystem,
        mount,
        problems,
        members,
        answerer,
        person,
        self_backup: SelfBackupWatch::start(Path::new(source), generation),
        read_only,
        closing: AtomicBool::new(false),
        has_reported_failure: AtomicBool::new(false),
        exit_status: OnceLock::new(),
        events,
    });
    daemon.spawn(move |daemon| daemon.send(Event::SessionEnded(session.serve())));
    daemon.spawn(move |daemon| {
        for _ in signals.forever() {
            daemon.dismiss_person();
            daemon.send(Event::Detach(None));
        }
    });
    daemon.spawn(move |daemon| {
        for caller in control::callers(&listener) {
            daemon.spawn(|daemon| daemon.answer(caller));
        }
    });
    // Only root may raise the read-ahead, and reads work without it.
    drop(fs::write(
        format!("/sys/class/bdi/{}/read_ahead_kb", daemon.mount.device),
        KERNEL_READ_AHEAD_KIB.to_string(),
    ));

    let announced = ready(&daemon.report()).inspect_err(|_| daemon.send(Event::Detach(None)));
    let (caller, ended) = daemon.wait_for_end(&receiver);
    daemon.closing.store(true, Ordering::SeqCst);
    tracing::info!(directory = %directory.display(), "unmounted; closing the volume");
    let closed = daemon.close();
    if caller.is_none() {
        for warning in daemon.report().warnings {
            log::report(warning);
        }
    }
    let late_callers = receiver.try_iter().filter_map(|event| {
        if let Event::Unmount(caller, _) = event { Some(caller) } else { None }
    });
    for caller in caller.into_iter().chain(late_callers) {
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

    /// Returns once the filesystem is unmounted, with the caller that asked for it, if any, and the
    /// result of the session.
    fn wait_for_end(&self, receiver: &Receiver<Event>) -> (Option<Caller>, io::Result<()>) {
        loop {
            match receiver.recv().expect("the daemon holds a sender") {
                Event::SessionEnded(result) => {
                    self.dismiss_person();
                    return (None, result);
                }
                Event::Detach(caller) => {
                    // Programs that still have files open get errors from here on.
                    if let Err(error) =
                        self.write_back().and_then(|()| self.unmount(IfBusy::Detach))
                    {
                        log::report(format_args!("{error:#}"));
                    }
                    return (caller, Ok(()));
                }
                Event::Unmount(caller, stop) => match self.unmount_when_idle(stop.as_ref()) {
                    Ok(()) => {
                        if stop.is_some() {
                            self.dismiss_person();
                        }
                        self.closing.store(true, Ordering::SeqCst);
                        // After any other end, some of what the command started may be unfinished.
                        if let Some(&status) = self.exit_status.get()
                            && self.require_no_lost_pages().is_ok()
                        {
                            self.filesystem.end_command(status);
                        }
                        if let Ok(other @ Event::Unmount(..)) =
                            receiver.recv_timeout(SESSION_END_TIMEOUT)
                        {
                            self.send(other);
                        }
                        return (Some(caller), Ok(()));
                    }
                    Err(error) => caller.reply(Err::<Report, _>(&error)),
                },
            }
        }
    }

    /// Every place where it is mounted now. A parent folder may have been renamed, and there may be
    /// bind mounts.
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

    /// Unmounts unless files are open. If `stop` has ended a wait for a cartridge, the programs that
    /// were waiting have just failed, and are given time to exit.
    fn unmount_when_idle(&self, stop: Option<&Stop>) -> Result<()> {
        let deadline = Instant::now() + EXIT_TIMEOUT;
        loop {
            match self.unmount(IfBusy::Fail) {
                Err(_) if stop.is_some_and(Stop::has_ended_a_wait) && Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(50));
                }
                unmounted => return unmounted,
            }
        }
    }

    /// Makes the kernel write back the pages that were changed through `mmap`.
    fn write_back(&self) -> Result<()> {
        if let Some(root) =
            self.current_mounts()?.into_iter().find_map(|mount| File::open(mount.directory).ok())
        {
            // The filesystem counts any page that it cannot take, and that is reported later.
            _ = rustix::fs::syncfs(root);
        }
        Ok(())
    }

    fn close(&self) -> Result<Generation> {
        let generation = self.filesystem.close().map_err(|error| self.write_failure(error))?;
        self.require_no_lost_pages()?;
        ensure!(
            !self.filesystem.has_unrecorded_note(),
            "{}: everything is on tape, but the note is not: no room is left",
            self.mount.source
        );
        Ok(generation)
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
        let source = &self.mount.source;
        let generation = self.filesystem.status().generation;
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

    /// Commits while still mounted, so that after a failure the files can still be copied out.
    fn commit(&self, sync: impl FnOnce(&Filesystem) -> tapefs_fs::Result<()>) -> Result<()> {
        self.write_back()?;
        sync(&self.filesystem).map_err(|error| {
            self.has_reported_failure.store(true, Ordering::SeqCst);
            anyhow!("{}; {}", self.write_failure(error), rescue_advice(&self.mount.directory))
        })
    }

    fn sync(&self) -> Result<()> {
        // The second sync waits for any snapshot that follows the first, so the drive ends idle.
        self.commit(|filesystem| filesystem.sync().and(filesystem.sync()))?;
        self.require_no_lost_pages()
    }

    fn sync_with_note(&self, note: &Note) -> Result<()> {
        self.write_back()?;
        let noted = self.filesystem.sync_with_note(note);
        // This commits the changes if only the note found no room, and reports any other failure.
        self.sync()?;
        noted.context("everything is on tape, but the note is not")
    }

    fn dismiss_person(&self) {
        if let Some(person) = &self.person {
            person.dismiss();
        }
    }

    fn answer(&self, mut caller: Caller) {
        let mut stop = None;
        let result = caller.request().and_then(|request| {
            tracing::debug!(?request, "received a request");
            match (&request, &self.person) {
                (Request::Unmount, Some(person)) => stop = Some(person.stop()),
                // Recording how the command ended may still take the newest cartridge.
                (Request::Finish, Some(person)) => person.decline(),
                (Request::GiveUp | Request::Detach, _) => self.dismiss_person(),
                _ => {}
            }
            match &request {
                Request::Note(_) if self.read_only => {
                    bail!("{} is mounted read-only, so it takes no note", self.mount.source);
                }
                Request::Note(note) => self.sync_with_note(note)?,
                Request::Exited(status) => _ = self.exit_status.set(*status),
                Request::Sync => self.sync()?,
                Request::Unmount if !self.has_reported_failure.load(Ordering::SeqCst) => {
                    self.commit(Filesystem::sync_for_unmount)?
                }
                _ => {}
            }
            Ok(request)
        });
        match result {
            Ok(Request::Unmount | Request::Finish) => self.send(Event::Unmount(caller, stop)),
            Ok(Request::Detach) => self.send(Event::Detach(Some(caller))),
            Ok(Request::Members) => caller.reply(self.members.describe(&self.filesystem).as_ref()),
            Ok(Request::Converse) => {
                if let Ok(conversation) = caller.converse() {
                    (self.answerer)(&self.filesystem, conversation);
                }
            }
            result => caller.reply(result.as_ref().map(|_| self.report())),
        }
    }

    fn report(&self) -> Report {
        let mut status = self.filesystem.status();
        let (barcode, request) = self.person.as_ref().and_then(|person| person.awaited()).unzip();
        if let Some(library) = &mut status.library {
            library.waiting_for.extend(barcode.flatten());
        }
        Report {
            span: self.person.is_some(),
            request,
            warnings: self.self_backup.warning(&status).into_iter().collect(),
            cartridge: self.mount.source.clone(),
            volume: self.volume.clone(),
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
            library: status.library,
        }
    }
}
