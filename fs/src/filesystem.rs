//! The filesystem's life: opening it, asking after it, syncing it and closing it.

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tapecore::Statistics;
use tapecore::scsi::TapeAlert;
use tapefs_index::{Format, Generation, Reason, Tree, Volume};

use crate::disk::DiskGauge;
use crate::space::Need;
use crate::state::{Phase, Shared, State};
use crate::streamer::Streamer;
use crate::threads::{spawn, wait};
use crate::{Error, Options, Result, Space, committer};

/// How an open filesystem is doing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The newest generation that is safe on tape.
    pub generation: Generation,
    /// Whether there are changes that are not yet.
    pub uncommitted: bool,
    /// Whether changes are refused, by choice or after a failure.
    pub read_only: bool,
    /// The write that failed, if one has.
    pub failure: Option<Error>,
    /// As `df` shows it.
    pub space: Space,
    /// Since the cartridge was loaded.
    pub drive: Statistics,
    /// Every alert that the drive has raised since then.
    pub alerts: Vec<TapeAlert>,
    /// Whether a file of the cartridge itself has been copied into the volume since it was opened.
    pub holds_own_cartridge: bool,
    /// What programs stored through `mmap`, and was refused when the kernel came to write it.
    /// A store cannot fail, so such a program may never have heard.
    pub lost_mapped_bytes: u64,
}

/// An open volume. Dropping it without [`Filesystem::close`] is a crash: it commits nothing.
pub struct Filesystem {
    pub(crate) shared: Arc<Shared>,
    pub(crate) disk: Arc<DiskGauge>,
    threads: Mutex<Option<Threads>>,
}

struct Threads {
    committer: JoinHandle<()>,
    streamer: JoinHandle<Volume>,
}

impl Filesystem {
    /// Serves `tree`, which was loaded from `volume`. Unless read-only, it must be the newest
    /// generation, and the volume resumed.
    pub fn new(mut volume: Volume, tree: Tree, options: &Options) -> Result<Self> {
        let read_only =
            options.read_only || volume.medium().write_protected || volume.kind() == Format::Ltfs;
        let options = &Options { read_only, ..options.clone() };
        let disk = Arc::new(DiskGauge::new(volume.tape().backing_disk(), !read_only));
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

    /// Answers at once, whatever the tape is doing.
    pub fn status(&self) -> Status {
        self.disk.measure_if_doubtful();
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
        self.shared.committer.notify_one();
    }

    /// Waits until every change so far is on tape.
    pub fn sync(&self) -> Result<()> {
        wait(|done| self.sync_then(done))
    }

    /// As [`Filesystem::sync`], but the history calls it an unmount. If this fails, the files that
    /// were not committed can still be read, which they cannot after a failed close.
    pub fn sync_for_unmount(&self) -> Result<()> {
        wait(|done| self.commit_then(Reason::Unmount, done))
    }

    /// CommitSchedule, writes the index partition and lets go of the cartridge. Later calls fail.
    /// Success means that everything this filesystem accepted is on tape.
    pub fn close(&self) -> Result<Generation> {
        let threads = self.threads.lock().take().ok_or(Error::Closed)?;
        let was_writable =
            std::mem::replace(&mut self.shared.lock().phase, Phase::Closed) == Phase::Writable;
        self.shared.committer.notify_one();
        threads.committer.join().expect("the committer does not panic");
        let streamer = self.shared.lock().streamer.clone();
        streamer.stop();
        let mut volume = threads.streamer.join().expect("the streamer does not panic");
        streamer.failure().map_or(Ok(()), Err)?;

        let mut tree = self.shared.lock().tree.clone();
        if was_writable {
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
        self.disk.measure_if_doubtful();
        let mut state = self.shared.lock();
        state.admit(need)?;
        let result = change(&mut state);
        let changed_bytes = state.tree.changed_bytes();
        let started_timer = result.is_ok() && state.commits.note_change(changed_bytes);
        if started_timer || state.is_commit_pressing() {
            self.shared.committer.notify_one();
        }
        state.guard(result)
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
