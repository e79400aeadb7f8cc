//! What the one lock protects, and the gate that every change goes through.

mod room;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tapecore::Partition;
use tapefs_index::{Format, InodeNumber, Packer, Tree, Volume};

use crate::data::Writers;
use crate::posix::{Listings, Worm};
use crate::schedule::CommitSchedule;
use crate::space::Need;
use crate::streamer::Streamer;
use crate::walks::Walks;
use crate::{Error, Options, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Writable,
    ReadOnly,
    Closed,
}

/// An inode that has been handed out.
pub struct Hold {
    /// How often, less the times that it has been forgotten.
    pub count: u64,
    /// Where it was last found.
    pub directory: InodeNumber,
}

pub struct State {
    pub phase: Phase,
    pub tree: Tree,
    pub packer: Packer,
    pub writers: Writers,
    /// While it is held, an inode outlives its last name.
    pub holds: HashMap<InodeNumber, Hold>,
    pub walks: Walks,
    pub listings: Listings,
    pub worm: Worm,
    pub commits: CommitSchedule,
    pub streamer: Arc<Streamer>,
    /// What an LTFS index may take of the index partition.
    pub index_room_bytes: u64,
    /// What LTFS calls partitions 0 and 1.
    pub ltfs_letters: [char; 2],
    /// Whether a name is found in any of its Unicode spellings, as LTFS finds it. That is only for
    /// another LTFS's volume: on ours, two spellings are two files.
    pub finds_equivalent_names: bool,
    /// See [`Status::holds_own_cartridge`](crate::Status::holds_own_cartridge).
    pub holds_own_cartridge: bool,
    /// See [`Status::lost_mapped_bytes`](crate::Status::lost_mapped_bytes).
    pub lost_mapped_bytes: u64,
}

impl State {
    pub fn new(
        volume: &mut Volume,
        mut tree: Tree,
        streamer: Arc<Streamer>,
        options: &Options,
    ) -> Result<Self> {
        if !options.read_only {
            tree.track_ltfs_bytes()?;
        }
        Ok(Self {
            index_room_bytes: volume.ltfs_index_room()?,
            ltfs_letters: [0, 1].map(|number| volume.ltfs_letter(Partition(number))),
            finds_equivalent_names: volume.kind() == Format::Ltfs,
            holds_own_cartridge: false,
            lost_mapped_bytes: 0,
            phase: if options.read_only { Phase::ReadOnly } else { Phase::Writable },
            packer: volume.packer(),
            writers: Writers::default(),
            holds: HashMap::new(),
            walks: Walks::new(options.cache.as_ref().map_or(0, |cache| cache.bytes)),
            listings: Listings::default(),
            worm: Worm::new(volume.medium().cartridge_type, &tree),
            commits: CommitSchedule::new(tree.generation(), options.commit_interval),
            tree,
            streamer,
        })
    }

    /// Whether a change may be made. Once it may, it is sure of its room on tape and on disk.
    pub fn admit(&self, need: Need) -> Result<()> {
        match (self.phase, self.streamer.failure()) {
            (Phase::Closed, _) => Err(Error::Closed),
            // Whoever is writing data learns the cause.
            (_, Some(failure)) if need == Need::Data => Err(failure),
            (Phase::ReadOnly, _) | (_, Some(_)) => Err(Error::ReadOnly),
            _ => self.require_room(need),
        }
    }

    /// Hands the packer's finished blocks to the streamer. It must follow any use of the packer
    /// before the lock is let go, so that a reader finds every block in one or the other.
    pub fn ship(&mut self) {
        self.streamer.append(self.packer.take_ready());
    }

    /// A change that met a broken index may be half done, and must never be committed.
    pub fn guard<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error @ Error::Volume(_)) = &result {
            self.streamer.fail(error.clone());
        }
        result
    }
}

pub struct Shared {
    state: Mutex<State>,
    /// Wakes the committer.
    pub committer: Condvar,
}

impl Shared {
    pub fn new(state: State) -> Self {
        Self { state: Mutex::new(state), committer: Condvar::new() }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}
