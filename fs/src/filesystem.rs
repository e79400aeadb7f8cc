//! [`Filesystem`] as a whole: opening it, its status, syncing and closing.

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tapecore::Statistics;
use tapecore::scsi::TapeAlert;
use tapefs_index::{Format, Generation, Note, Reason, Set, Tree, Volume};

use crate::disk::DiskMonitor;
use crate::space::Need;
use crate::state::{Phase, Shared, State};
use crate::streamer::Streamer;
use crate::threads::{spawn, wait};
use crate::{Error, Options, Result, Space, committer};

/// The condition of an open filesystem at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The newest generation that is safe on tape.
    pub generation: Generation,
    /// Whether there are changes that are not yet safe on tape.
    pub uncommitted: bool,
    /// Whether changes are refused, because it was opened read-only or because a write failed.
    pub read_only: bool,
    /// The error that stopped all writing, if there has been one.
    pub failure: Option<Error>,
    /// The room, as `df` shows it.
    pub space: Space,
    /// The counters of all its drives since the volume was opened.
    pub drive: Statistics,
    /// Every alert that those drives have raised.
    pub alerts: Vec<TapeAlert>,
    /// Whether one of the files that make up this emulated cartridge has been copied into the
    /// volume since it was opened.
    pub holds_own_cartridge: bool,
    /// How many bytes programs stored through `mmap` that were refused when the kernel wrote them
    /// back. A store to memory cannot fail, so such a program may never have been told.
    pub lost_mapped_bytes: u64,
    /// None unless the volume is in a library.
    pub library: Option<LibraryStatus>,
}

/// The part of a [`Status`] that is about the library.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct LibraryStatus {
    /// The barcode of the member on which the log ends.
    pub barcode: String,
    /// How many blank cartridges the set can grow onto.
    pub blanks: u64,
    /// Whether writes are waiting for a change to a blank cartridge.
    pub changing: bool,
    /// Why the last such change could not be made, if it could not.
    pub obstacle: Option<String>,
    /// How many cartridges the robot has loaded since the volume was opened.
    pub loads: u64,
    /// The barcodes of the offline members that reads are waiting for.
    pub waiting_for: Vec<String>,
}

/// An open volume. Dropping it without [`Filesystem::close`] commits nothing, like a crash.
pub struct Filesystem {
    pub(crate) shared: Arc<Shared>,
    /// Whether any call that needs the tape may have to wait for a person.
    pub(crate) is_fed_by_hand: bool,
    threads: Mutex<Option<Threads>>,
}

struct Threads {
    committer: JoinHandle<()>,
    streamer: JoinHandle<Set>,
}

impl Filesystem {
    /// Serves `tree`, which was loaded from `volume`. Unless the filesystem is read-only, `tree`
    /// must be the newest generation, and the volume must have been resumed for writing.
    pub fn new(volume: Volume, tree: Tree, options: &Options) -> Result<Self> {
        Self::of_set(Set::of_loaded(volume, &tree)?, tree, options)
    }

    /// As [`Filesystem::new`], for a volume on any number of cartridges. In a library it loads the
    /// members that reads need, and goes on to a blank cartridge whenever one is full.
    pub fn of_set(mut set: Set, tree: Tree, options: &Options) -> Result<Self> {
        let read_only = options.read_only
            || set.medium().write_protected
            || set.kind() == Format::Ltfs
            || set.is_incomplete();
        let options = &Options { read_only, ..options.clone() };
        let disk = Arc::new(DiskMonitor::new(set.newest()?.tape().backing_disk(), !read_only));
        let streamer =
            Streamer::new(&mut set, options.cache.clone(), options.wait_for_offline, disk.clone())?;
        let streamer = Arc::new(streamer);
        let state = State::new(&mut set, tree, streamer.clone(), options)?;
        set.keep_newest_in_drive(!read_only);
        let is_fed_by_hand = set.is_fed_by_hand();
        let shared = Arc::new(Shared::new(state, disk));
        let for_committer = shared.clone();
        let for_streamer = shared.clone();
        let borrow_drive = move |done| for_streamer.borrow_drive_then(done);
        let threads = Threads {
            streamer: spawn("streamer", move || streamer.run(set, &borrow_drive)),
            committer: spawn("committer", move || committer::run(&for_committer)),
        };
        Ok(Self { shared, is_fed_by_hand, threads: Mutex::new(Some(threads)) })
    }

    /// A frozen copy of the tree as it is now, with the changes that are not committed yet.
    pub fn tree(&self) -> Tree {
        self.shared.lock().tree.clone()
    }

    /// The present status. This never waits for the tape.
    pub fn status(&self) -> Status {
        self.shared.disk.measure_if_stale();
        self.shared.count_blanks();
        let state = self.shared.lock();
        let failure = state.streamer.failure();
        Status {
            generation: state.commits.durable(),
            uncommitted: state.commits.has_uncommitted(),
            read_only: state.phase != Phase::Writable || failure.is_some(),
            failure,
            space: state.space(),
            drive: state.streamer.statistics(),
            alerts: state.streamer.alerts(),
            holds_own_cartridge: state.holds_own_cartridge,
            lost_mapped_bytes: state.lost_mapped_bytes,
            library: state.spanning.as_ref().map(|spanning| LibraryStatus {
                barcode: state.facts.barcode().to_owned(),
                blanks: spanning.others.blanks.cartridges,
                changing: spanning.is_changing(),
                obstacle: spanning.obstacle().map(Error::to_string),
                loads: state.streamer.loads(),
                waiting_for: state.streamer.awaited_barcodes(),
            }),
        }
    }

    /// Calls `done` once every change so far is on tape. Calls that overlap share a commit.
    pub fn sync_then(&self, done: impl FnOnce(Result<()>) + Send + 'static) {
        self.commit_then(Reason::Sync, done);
    }

    fn commit_then(&self, reason: Reason, done: impl FnOnce(Result<()>) + Send + 'static) {
        let mut state = self.shared.lock();
        if state.phase == Phase::Closed {
            drop(state);
            return done(Err(Error::Closed));
        }
        state.commits.request(reason, Box::new(done));
        self.shared.wake_committer.notify_one();
    }

    /// Waits until every change so far is on tape.
    pub fn sync(&self) -> Result<()> {
        wait(|done| self.sync_then(done))
    }

    /// As [`Filesystem::sync`], and the history shows `note` with the generation. One is committed
    /// even if nothing has changed.
    pub fn sync_with_note(&self, note: &Note) -> Result<()> {
        // If another caller's note is waiting, it takes the first commit.
        loop {
            let attached = self.change(Need::Metadata, |state| {
                state.commits.start_timer();
                Ok(state.job.attach(note.clone()))
            })?;
            self.sync()?;
            if attached.is_ok() {
                return Ok(());
            }
        }
    }

    /// Says that the filesystem is open for one command. Until [`Filesystem::end_command`] the history
    /// shows its generations as unfinished. The one that [`Filesystem::close`] commits gets `note`.
    pub fn start_command(&self, note: Option<Note>) -> Result<()> {
        let mut state = self.shared.lock();
        match state.phase {
            Phase::Writable => state.job.start_command(note),
            _ if note.is_some() => return Err(Error::ReadOnly),
            _ => {}
        }
        Ok(())
    }

    /// Has [`Filesystem::close`] record the command's exit status, if it has anything to commit.
    pub fn end_command(&self, exit_status: u8) {
        self.shared.lock().job.end_command(exit_status);
    }

    /// Whether a note is still to be committed. After [`Filesystem::close`] it means that the tape had
    /// no room for one more generation.
    pub fn has_unrecorded_note(&self) -> bool {
        self.shared.lock().job.has_note()
    }

    /// As [`Filesystem::sync`], but the history records the commit as an unmount. Call it before
    /// [`Filesystem::close`]: if it fails, the files that were not committed can still be read,
    /// which they cannot after a failed close.
    pub fn sync_for_unmount(&self) -> Result<()> {
        wait(|done| self.commit_then(Reason::Unmount, done))
    }

    /// Commits, writes the index partition and releases the cartridge. Later calls fail. Success
    /// means that everything this filesystem accepted is on tape.
    pub fn close(&self) -> Result<Generation> {
        let threads = self.threads.lock().take().ok_or(Error::Closed)?;
        let phase_before = std::mem::replace(&mut self.shared.lock().phase, Phase::Closed);
        self.shared.wake_committer.notify_one();
        threads.committer.join().expect("the committer does not panic");
        let streamer = self.shared.lock().streamer.clone();
        streamer.stop();
        let mut set = threads.streamer.join().expect("the streamer does not panic");
        if let Some(failure) = streamer.failure() {
            return Err(failure);
        }

        let mut tree = self.shared.lock().tree.clone();
        // A member that is away was closed before it left.
        if phase_before == Phase::Writable && !self.shared.lock().is_newest_away() {
            set.close(&mut tree)?;
        }
        Ok(tree.generation())
    }

    /// See [`Shared::change`].
    pub(crate) fn change<T>(
        &self,
        need: Need,
        change: impl FnMut(&mut State) -> Result<T>,
    ) -> Result<T> {
        self.shared.change(need, change)
    }

    /// The figures for `statfs`.
    pub fn space(&self) -> Space {
        self.shared.disk.measure();
        self.shared.count_blanks();
        self.shared.lock().space()
    }
}

impl Drop for Filesystem {
    fn drop(&mut self) {
        if self.threads.get_mut().is_some() {
            let streamer = self.shared.lock().streamer.clone();
            streamer.fail(Error::Closed);
            drop(self.close());
        }
    }
}
