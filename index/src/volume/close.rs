//! Closing a volume: the snapshot in the index partition, and the note in cartridge memory that
//! says the tape has not changed since.

use tapecore::scsi::attribute::{self, Attribute};
use tapecore::{Block, Partition, Position};

use super::{Format, Volume, write_object};
use crate::log::Kind;
use crate::{Body, Digest, Error, Label, Object, Result, Tree};

/// A vendor-unique host attribute: the volume's id, the volume change reference, and the digest of
/// the newest commit if the index partition has its snapshot.
const CLOSING_NOTE: u16 = 0x1474;

impl Volume {
    /// Makes the next load quick, and a dual volume one that any LTFS can mount. `tree` must be
    /// committed. Writes nothing if nothing has changed.
    pub fn close(&mut self, tree: &mut Tree) -> Result<()> {
        if self.closed || self.kind() == Format::Ltfs {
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
            // The last commit must not be the only record of its files.
            self.append_snapshot(tree)?;
        }
        // An older snapshot may be of the same generation, and yet not know where the data now ends.
        let vouched = if snapshot.is_some() { tree.head() } else { Digest::default() };
        let mut standard = None;
        if self.label.ltfs && self.has_room_for_ltfs(ltfs_bytes)? {
            standard = self.try_ltfs_index(tree)?;
        }
        self.appending = false;
        if let Some(partition) = self.label.index_partition {
            let end = self.write_index_partition(partition, tree, snapshot)?;
            match standard {
                Some(head) => self.repeat_ltfs_index(tree, head, end)?,
                None => self.tape.flush()?,
            }
        }
        if self.label.ltfs && standard.is_none() {
            return Err(Error::NoRoomForLtfs);
        }
        self.write_closing_note(vouched)?;
        self.closed = true;
        Ok(())
    }

    /// The room that a close has in the index partition, if there is one.
    pub fn index_room(&mut self) -> Result<Option<u64>> {
        let Some(partition) = self.label.index_partition else { return Ok(None) };
        let capacity = self.tape.capacity(partition)?;
        let overwritable = if self.is_worm() { 0 } else { capacity.total_bytes };
        let room = capacity.remaining_with_zone().max(overwritable);
        Ok(Some(room.saturating_sub(capacity.flush_bytes)))
    }

    /// Replaces the last snapshot, or on WORM follows it. With none that fits, loads go to the data
    /// partition, and only damage is seen to. Returns the block after it.
    fn write_index_partition(
        &mut self,
        partition: Partition,
        tree: &mut Tree,
        snapshot: Option<Body>,
    ) -> Result<Block> {
        let end = self.tape.locate_end(partition)?;
        let from_start =
            self.index_damaged || end < self.label.end() || self.medium.has_directory_track;
        let relabel = end == Block(0) || from_start && !self.is_worm();
        let start = if self.is_worm() && !relabel { end } else { self.label.end() };
        let mut objects = if relabel { self.label.objects(partition) } else { Vec::new() };
        let mut block = Block(start.0 - objects.len() as u64);
        let kind = Kind::Snapshot { data_end: Some(self.end) };
        objects
            .extend(snapshot.into_iter().flat_map(|body| tree.seal(kind, body, partition, start)));
        self.tape.locate(partition, block)?;
        for object in &objects {
            // The label has a data set to itself, which no later snapshot touches.
            if relabel && block == start {
                self.tape.flush()?;
            }
            self.put(Position { partition, block }, object)?;
            block = block + 1;
        }
        self.index_damaged = false;
        Ok(block)
    }

    /// Writes to the index partition, if the drive is where it should be.
    pub(crate) fn put(&mut self, expected: Position, object: &Object) -> Result<()> {
        let position = self.tape.position()?;
        if position != expected {
            return Err(Error::Moved { expected: expected.block, found: position.block });
        }
        write_object(&mut self.tape, object)
    }

    fn write_closing_note(&mut self, vouched: Digest) -> Result<()> {
        // A drive refuses a whole list for one attribute, and may have no room for a vendor's.
        if !self.label.barcode.is_empty() {
            let barcode =
                Attribute::ascii(attribute::BARCODE, &self.label.barcode, Label::BARCODE_BYTES);
            self.remember(Partition(0), &[barcode])?;
        }
        let Some(prefix) = self.closing_note_prefix()? else { return Ok(()) };
        let note = Attribute::binary(CLOSING_NOTE, [&prefix[..], &vouched.0].concat());
        self.remember(Partition(0), &[note])
    }

    /// Cartridge memory only saves time, so a failure to write it is passed over.
    pub(crate) fn remember(
        &mut self,
        partition: Partition,
        attributes: &[Attribute],
    ) -> Result<()> {
        self.tape.try_set_attributes(partition, attributes)?;
        Ok(())
    }

    /// The newest commit's digest, if the volume was closed and the tape has not changed since.
    pub(super) fn read_closing_note(&mut self) -> Result<Option<Digest>> {
        let (Some(prefix), Some(note)) =
            (self.closing_note_prefix()?, self.tape.attribute(Partition(0), CLOSING_NOTE)?)
        else {
            return Ok(None);
        };
        Ok(note.strip_prefix(&prefix[..]).and_then(|digest| digest.try_into().ok()).map(Digest))
    }

    /// Whether there is one at all, so that it means something if it is out of date.
    pub(super) fn has_closing_note(&mut self) -> Result<bool> {
        Ok(self.tape.attribute(Partition(0), CLOSING_NOTE)?.is_some())
    }

    fn closing_note_prefix(&mut self) -> Result<Option<Vec<u8>>> {
        Ok(self
            .change_reference()?
            .map(|reference| [self.label.id.as_bytes(), &reference[..]].concat()))
    }

    /// None if the drive has none. It says so with zeros, or with ones once it has run out.
    pub(crate) fn change_reference(&mut self) -> Result<Option<Vec<u8>>> {
        let reference = self.tape.attribute(Partition(0), attribute::VOLUME_CHANGE_REFERENCE)?;
        Ok(reference.filter(|bytes| {
            [0, 0xff].iter().all(|unusable| bytes.iter().any(|byte| byte != unusable))
        }))
    }
}
