//! [`Filesystem`] as a whole: opening it, its status, admitting a change, syncing and closing.

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tapecore::Statistics;
use tapecore::scsi::TapeAlert;
use tapefs_index::{Format, Generation, Reason, Tree, Volume};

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
    /// The drive's counters since the cartridge was loaded.
    pub drive: Statistics,
    /// Every alert that the drive has raised since the cartridge was loaded.
    pub alerts: Vec<TapeAlert>,
    /// Whether one of the files that make up this emulated cartridge has been copied into the
    /// volume since it was opened.
    pub holds_own_cartridge: bool,
    /// How many bytes programs stored through `mmap` that were refused when the kernel wrote them
    /// back. A store to memory cannot fail, so such a program may never have been told.
    pub lost_mapped_bytes: u64,
}

/// An open volume. Dropping it without [`Filesystem::close`] commits nothing, like a crash.
pub struct Filesystem {
    pub(crate) shared: Arc<Shared>,
    pub(crate) disk: Arc<DiskMonitor>,
    threads: Mutex<Option<Threads>>,
}

struct Threads {
    committer: JoinHandle<()>,
    streamer: JoinHandle<Volume>,
}

impl Filesystem {
    /// Serves `tree`, which was loaded from `volume`. Unless the filesystem is read-only, `tree`
    /// must be the newest generation, and the volume must have been resumed for writing.
    pub fn new(mut volume: Volume, tree: Tree, options: &Options) -> Result<Self> {
        let read_only =
            options.read_only || volume.medium().write_protected || volume.kind() == Format::Ltfs;
        let options = &Options { read_only, ..options.clone() };
        let disk = Arc::new(DiskMonitor::new(volume.tape().backing_disk(), !read_only));
        let streamer = Arc::new(Streamer::new(&mut volume, options.cache.clone(), disk.clone())?);
        let shared =
            Arc::new(Shared::new(State::new(&mut volume, tree, streamer.clone(), options)?));
        let for_committer = shared.clone();
        let threads = Threads {
            streamer: spawn("streamer", move || streamer.run(volume)),
            committer: spawn("committer", move || committer::run(&for_committer)),
        };
        Ok(Self { shared, disk, threads: Mutex::new(Some(threads)) })
    }

    /// The present status. This never waits for the tape.
    pub fn status(&self) -> Status {
        self.disk.measure_if_stale();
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
        let mut volume = threads.streamer.join().expect("the streamer does not panic");
        if let Some(failure) = streamer.failure() {
            return Err(failure);
        }

        let mut tree = self.shared.lock().tree.clone();
        if phase_before == Phase::Writable {
            volume.close(&mut tree)?;
        }
        Ok(tree.generation())
    }

    /// Makes one change to the tree. No commit can see it half done.
    ///
    /// There is no rollback, so `change` must make every check that could refuse it before it
    /// touches the tree.
    pub(crate) fn change<T>(
        &self,
        need: Need,
        change: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        self.disk.measure_if_stale();
        let mut state = self.shared.lock();
        state.admit(need)?;
        let result = change(&mut state);
        let changed_bytes = state.tree.changed_bytes();
        let started_timer = result.is_ok() && state.commits.note_change(changed_bytes);
        if started_timer || state.is_commit_urgent() {
            self.shared.wake_committer.notify_one();
        }
        state.fail_on_index_error(result)
    }

    /// The figures for `statfs`.
    pub fn space(&self) -> Space {
        self.disk.measure();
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
