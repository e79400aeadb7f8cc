//! Everything that the filesystem's one lock protects.
//!
//! The methods of [`State`] sit with the calls that they implement:
//!
//! | File                   | Its methods                                        |
//! |------------------------|----------------------------------------------------|
//! | `state/mod.rs`         | Stop writing after an index error                  |
//! | `state/admission.rs`   | Admit a change; ask for another cartridge          |
//! | `state/room.rs`        | Count free space; refuse what does not fit         |
//! | `data/reading.rs`      | Find a file's bytes                                |
//! | `data/writing.rs`      | Write, resize and share a file's bytes             |
//! | `posix/namespace.rs`   | Add and remove names; hold and remove inodes       |
//! | `posix/placing.rs`     | Build a whole file, and then give it its name      |
//! | `posix/rename.rs`      | Check a move; update the inode that moved          |
//! | `posix/listing.rs`     | Offer directory entries to `readdir`               |
//! | `posix/attributes.rs`  | Report and store an inode's attributes             |
//! | `posix/xattr.rs`       | Change stored extended attributes                  |
//! | `posix/computed.rs`    | Give the values of computed extended attributes    |
//! | `posix/acl.rs`         | Inherit ACLs, and keep them in step with the mode  |
//! | `posix/temporaries.rs` | Find the names behind an rsync temporary file      |

mod admission;
mod facts;
mod holds;
mod room;

use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tapefs_index::{Set, Tree};

use crate::detours::FileReaders;
use crate::disk::DiskMonitor;
use crate::job::Job;
use crate::listings::Listings;
use crate::schedule::CommitSchedule;
use crate::spanning::Spanning;
use crate::streamer::Streamer;
use crate::walks::Walks;
use crate::worm::Worm;
use crate::writers::Writers;
use crate::{Error, Options, Result};
pub use facts::VolumeFacts;
use holds::Holds;

/// Which calls the filesystem accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Writable,
    ReadOnly,
    Closed,
}

/// The mutable state of a mounted volume. The modules of `data` and `posix` add the methods that
/// implement each call.
pub struct State {
    pub phase: Phase,
    pub tree: Tree,
    pub writers: Writers,
    pub holds: Holds,
    pub walks: Walks,
    pub file_readers: FileReaders,
    pub listings: Listings,
    pub worm: Worm,
    pub commits: CommitSchedule,
    pub job: Job,
    pub streamer: Arc<Streamer>,
    pub facts: VolumeFacts,
    /// None unless the volume is in a library.
    pub spanning: Option<Spanning>,
    /// See [`Status::holds_own_cartridge`](crate::Status::holds_own_cartridge).
    pub holds_own_cartridge: bool,
    /// See [`Status::lost_mapped_bytes`](crate::Status::lost_mapped_bytes).
    pub lost_mapped_bytes: u64,
}

impl State {
    pub fn new(
        set: &mut Set,
        mut tree: Tree,
        streamer: Arc<Streamer>,
        options: &Options,
    ) -> Result<Self> {
        if !options.read_only {
            tree.track_ltfs_bytes()?;
        }
        let cache_bytes = options.cache.as_ref().map_or(0, |cache| cache.bytes);
        Ok(Self {
            facts: VolumeFacts::of(set)?,
            spanning: Spanning::of(set, !options.read_only),
            holds_own_cartridge: false,
            lost_mapped_bytes: 0,
            phase: if options.read_only { Phase::ReadOnly } else { Phase::Writable },
            writers: Writers::new(&tree, set.packer()?, streamer.clone()),
            holds: Holds::default(),
            walks: Walks::new(cache_bytes),
            file_readers: FileReaders::new(cache_bytes),
            listings: Listings::default(),
            worm: Worm::new(set.medium().cartridge_type, &tree),
            commits: CommitSchedule::new(tree.generation(), options.commit_interval),
            job: Job::default(),
            tree,
            streamer,
        })
    }

    /// Passes `result` on, and stops all writing if it is an error from the index. A change that
    /// met such an error may be half done, and must never be committed.
    pub fn fail_on_index_error<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error @ Error::Volume(_)) = &result {
            self.streamer.fail(error.clone());
        }
        result
    }
}

/// The state behind its lock, as callers and the committer share it.
pub struct Shared {
    state: Mutex<State>,
    /// Notified when a commit may have become due.
    pub wake_committer: Condvar,
    pub disk: Arc<DiskMonitor>,
}

impl Shared {
    pub fn new(state: State, disk: Arc<DiskMonitor>) -> Self {
        Self { state: Mutex::new(state), wake_committer: Condvar::new(), disk }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Counts the library's blank cartridges again, since anybody may insert or remove one. The
    /// state's lock must not be held. If the library cannot say, the last count stands.
    pub fn count_blanks(&self) {
        let blanks = self.lock().spanning.as_ref().map(|spanning| spanning.blanks.clone());
        if let Some(room) = blanks.and_then(|blanks| blanks.room().ok())
            && let Some(spanning) = &mut self.lock().spanning
        {
            spanning.others.blanks = room;
        }
    }
}
