//! Looking at the volume under a mount, as the commands that list and compare generations do.

use tapefs_index::{Piece, Set, Tree};

use crate::data::source_of;
use crate::state::Phase;
use crate::streamer::PendingRead;
use crate::threads::wait;
use crate::{Filesystem, Result};

impl Filesystem {
    /// As [`Filesystem::tree`], but every byte that has been written has its extent, so that
    /// [`Filesystem::read_piece`] finds it. Nothing is committed.
    pub fn settled_tree(&self) -> Result<Tree> {
        let mut state = self.shared.lock();
        if state.phase == Phase::Writable && state.streamer.failure().is_none() {
            let finished = state.finish_writers();
            state.fail_on_index_error(finished)?;
            let changed_bytes = state.tree.changed_bytes();
            if state.commits.note_change(changed_bytes) {
                self.shared.wake_committer.notify_one();
            }
        }
        Ok(state.tree.clone())
    }

    /// Reads part of a block of the log, whether or not that has reached the tape.
    pub fn read_piece(&self, piece: Piece) -> Result<Vec<u8>> {
        let length = piece.range.len();
        let state = self.shared.lock();
        let source = source_of(piece, state.writers.filling());
        let streamer = state.streamer.clone();
        drop(state);
        wait(|done| {
            let done = Box::new(|read: Result<&[u8]>| done(read.map(<[u8]>::to_vec)));
            streamer.read(PendingRead::new(length, vec![(0, source)], done));
        })
    }

    /// Makes ready for an [inspection](Filesystem::inspect) that may need an earlier member. In a drive
    /// that is fed by hand, that means waiting for the writers to pause, and committing.
    pub fn free_drive(&self) -> Result<()> {
        let is_set = self.shared.lock().tree.is_set();
        if is_set { wait(|done| self.shared.borrow_drive_then(done)) } else { Ok(()) }
    }

    /// Lends the volume to `work`, with a copy of the tree whose generations are all on tape. `work` may
    /// read and load cartridges, and must write nothing. The mount's own reads and writes wait for it.
    pub fn inspect<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Set, &Tree) -> tapefs_index::Result<T> + Send + 'static,
    ) -> Result<T> {
        let state = self.shared.lock();
        let tree = state.tree.clone();
        let is_on_tape = tree.generation() <= state.commits.durable();
        let streamer = state.streamer.clone();
        drop(state);
        if !is_on_tape {
            // After a failure the earlier generations are still there to be looked at.
            drop(wait(|done| streamer.flush_then(done)));
        }
        streamer.inspect(move |set| work(set, &tree))
    }
}
