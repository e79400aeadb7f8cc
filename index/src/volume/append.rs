//! Appending to the log: file data, commits and snapshots.
//!
//! An append goes to the drive's buffer, and is durable only after a flush. A commit is appended
//! after the file data that it refers to, so a commit that can be read always has its data.

use tapecore::Block;
use tracing::{debug, info};

use super::Volume;
use crate::{Digest, Error, Format, Object, Packer, Reason, Result, Tree};

impl Volume {
    /// Returns a packer that places objects from the current end of the log.
    pub fn packer(&self) -> Packer {
        Packer::new(self.end(), self.label.block_bytes, self.ltfs.log_end().is_some())
    }

    /// Appends the object that a [`Packer`] placed at `block`. It is durable after
    /// [`Volume::flush`]. Fails without writing if the data partition does not end at `block`.
    pub fn append(&mut self, block: Block, object: &Object) -> Result<()> {
        self.require_own_format()?;
        if block != self.end() {
            return Err(Error::Moved { expected: block, found: self.end() });
        }
        self.data_end.go_to(&mut self.tape)?;
        self.pending.mark_open();
        self.ltfs.mark_outdated();
        self.data_end.write(&mut self.tape, object)
    }

    /// Waits until everything that has been appended is on tape.
    pub fn flush(&mut self) -> Result<()> {
        self.tape.flush()?;
        self.data_end.check_unmoved(&mut self.tape)
    }

    /// Commits `tree`'s changes and waits until they are on tape. A snapshot follows if one is due.
    pub fn commit(&mut self, tree: &mut Tree, reason: Reason) -> Result<()> {
        self.commit_after(tree, reason, |_, _| Ok(()))
    }

    /// As [`Volume::commit`], but calls `prepare` with the commit's digest just before writing it.
    pub(crate) fn commit_after(
        &mut self,
        tree: &mut Tree,
        reason: Reason,
        prepare: impl FnOnce(&mut Self, Digest) -> Result<()>,
    ) -> Result<()> {
        self.require_own_format()?;
        // The tree may have been loaded when the volume was open before.
        if tree.stint
            != tree.stint.and_then(|stint| Some(self.access.as_ref()?.stint_from(stint.start)))
        {
            self.start_stint(tree);
        }
        let mut draft = tree.draft()?;
        let is_snapshot_due = draft.snapshot.take().is_some();
        let (generation, body) = draft.encode();
        body.require_readable()?;
        let block = self.end();
        let objects = tree.seal_commit((generation, body), reason, block);
        prepare(self, tree.head())?;
        self.append_and_flush(&objects)?;
        info!(%generation, ?reason, %block, blocks = objects.len(), "committed");
        if is_snapshot_due { self.append_snapshot(tree) } else { Ok(()) }
    }

    /// Appends a snapshot of `tree`. A snapshot only makes loads faster, so it is skipped if there
    /// is no room for it.
    pub(super) fn append_snapshot(&mut self, tree: &mut Tree) -> Result<()> {
        if tree.chain.rows_since_base == 0 {
            debug!("skipped a snapshot: nothing has been committed since the last");
            return Ok(());
        }
        let body = tree.snapshot();
        let capacity = self.capacity()?;
        let ltfs_bytes = self.ltfs_tape_bytes(tree)?;
        let flushes = if self.label.ltfs { 2 } else { 1 };
        let on_tape = capacity.remaining_with_zone().saturating_sub(flushes * capacity.flush_bytes);
        let on_disk = self.disk_room().saturating_sub(ltfs_bytes);
        let room_bytes = on_tape.min(on_disk).saturating_sub(ltfs_bytes);
        if !body.fits_in(room_bytes) {
            debug!(room_bytes, "skipped a snapshot: the data partition has no room for it");
            return Ok(());
        }
        let block = self.end();
        self.append_and_flush(&tree.seal_snapshot(body, block))?;
        info!(generation = %tree.generation(), %block, rows = tree.rows(), "wrote a snapshot");
        Ok(())
    }

    pub(super) fn append_and_flush(&mut self, objects: &[Object]) -> Result<()> {
        for object in objects {
            self.append(self.end(), object)?;
        }
        self.flush()
    }

    /// Fails for a volume that is read by a foreign LTFS index, since tapefs never writes to those.
    pub(super) fn require_own_format(&self) -> Result<()> {
        if self.kind() == Format::Ltfs { Err(Error::ReadOnlyLtfs) } else { Ok(()) }
    }
}
