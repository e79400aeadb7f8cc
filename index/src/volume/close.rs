//! Closing a volume, so that the next load is quick.
//!
//! A close flushes the log, writes a snapshot to the index partition, and then writes the closing
//! note to cartridge memory. A dual volume also gets an LTFS index at the end of each partition.
//! The note comes last, so after a crash at any earlier step the next load reads the log instead.

use tapecore::{Block, Partition, Position};
use tracing::{debug, info};

use super::{Volume, write_object};
use crate::log::Kind;
use crate::{Body, Digest, Error, Format, Object, Result, Tree};

impl Volume {
    /// Closes the volume, so that the next load is quick and any LTFS can mount a dual volume.
    /// `tree` must have no uncommitted changes. Writes nothing if the volume is already closed.
    pub fn close(&mut self, tree: &mut Tree) -> Result<()> {
        if self.pending.is_closed() || self.kind() == Format::Ltfs {
            debug!("the close has nothing to write");
            return Ok(());
        }
        self.flush()?;
        let ltfs_bytes = self.ltfs_tape_bytes(tree)?;
        let on_disk = self.disk_room().saturating_sub(ltfs_bytes);
        let room_bytes =
            self.index_room()?.map(|room| room.min(on_disk).saturating_sub(ltfs_bytes));
        let snapshot =
            room_bytes.and_then(|room| Some(tree.snapshot()).filter(|body| body.fits_in(room)));
        if snapshot.is_none() {
            debug!(?room_bytes, "skipped a snapshot: no index partition has room for it");
            // The last commit must not be the only record of its files.
            self.append_snapshot(tree)?;
        }
        // Without a new snapshot the note names none. An older one may have the same generation,
        // and yet record an outdated end of the data partition.
        let noted_digest = if snapshot.is_some() { tree.head() } else { Digest::default() };
        let mut ltfs_header = None;
        if self.label.ltfs && self.has_room_for_ltfs_index(ltfs_bytes)? {
            ltfs_header = self.try_ltfs_index(tree)?;
        }
        self.data_end.leave();
        if let Some(partition) = self.label.index_partition {
            let end = self.write_index_partition(partition, tree, snapshot)?;
            match ltfs_header {
                Some(header) => self.repeat_ltfs_index(tree, header, end)?,
                None => self.tape.flush()?,
            }
        }
        if self.label.ltfs && ltfs_header.is_none() {
            info!(ltfs_bytes, "closed the volume without an LTFS index: there is no room for it");
            return Err(Error::NoRoomForLtfs);
        }
        self.write_closing_note(noted_digest)?;
        self.pending.mark_closed();
        info!(generation = %tree.generation(), end = %self.end(), "closed the volume");
        Ok(())
    }

    /// How many bytes a close may write to the index partition. None if the volume has none.
    pub fn index_room(&mut self) -> Result<Option<u64>> {
        let Some(partition) = self.label.index_partition else { return Ok(None) };
        let capacity = self.tape.capacity(partition)?;
        let overwritable = if self.is_worm() { 0 } else { capacity.total_bytes };
        let room = capacity.remaining_with_zone().max(overwritable);
        Ok(Some(room.saturating_sub(capacity.flush_bytes)))
    }

    /// Writes `snapshot` over the last one, or after it on WORM, and returns the next block. With
    /// no snapshot it only rewrites a damaged label, and loads must use the data partition.
    fn write_index_partition(
        &mut self,
        partition: Partition,
        tree: &mut Tree,
        snapshot: Option<Body>,
    ) -> Result<Block> {
        let end = self.tape.locate_end(partition)?;
        let from_start = self.pending.is_index_damaged()
            || end < self.label.end()
            || self.medium.has_directory_track;
        let relabel = end == Block(0) || from_start && !self.is_worm();
        let start = if self.is_worm() && !relabel { end } else { self.label.end() };
        let mut objects = if relabel { self.label_record().objects(partition) } else { Vec::new() };
        assert!(!relabel || objects.len() as u64 == start.0, "a label starts at block 0");
        let mut block = Block(start.0 - objects.len() as u64);
        let kind = Kind::Snapshot { data_end: Some(self.partition_end()) };
        if let Some(body) = snapshot {
            objects.extend(tree.seal(kind, body, partition, start));
        }
        debug!(%start, relabel, blocks = objects.len(), "writing the index partition");
        self.tape.locate(partition, block)?;
        for object in &objects {
            // Flushing gives the label a data set of its own, which later snapshots never rewrite.
            if relabel && block == start {
                self.tape.flush()?;
            }
            self.write_index_object(Position { partition, block }, object)?;
            block = block + 1;
        }
        self.pending.set_index_damaged(false);
        Ok(block)
    }

    /// Writes one object to the index partition. Fails if the drive is not at `expected`.
    pub(crate) fn write_index_object(&mut self, expected: Position, object: &Object) -> Result<()> {
        assert_ne!(
            expected.partition, self.label.data_partition,
            "a write here would discard the rest of the log"
        );
        let position = self.tape.position()?;
        if position != expected {
            return Err(Error::Moved { expected: expected.block, found: position.block });
        }
        write_object(&mut self.tape, object)
    }
}
