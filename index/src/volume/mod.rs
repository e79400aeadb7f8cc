//! A volume in a drive: everything in this crate that moves the tape.

mod check;
mod close;
mod finding;
mod format;
#[cfg(test)]
mod hostile;
mod labels;
mod load;
mod marks;
mod replay;
mod scan;

use tapecore::{Block, Capacity, CartridgeType, Found, Medium, Partition, Position, Tape};

pub use finding::Finding;
pub use format::FormatOptions;
pub use load::Loaded;

use crate::ltfs::Interchange;
use crate::{Digest, Error, Format, Label, Object, Packer, Reason, Result, Tree};

/// A tape whose label has been read.
pub struct Volume {
    tape: Tape,
    medium: Medium,
    label: Label,
    /// Where the data partition ends, once it has been loaded.
    pub(crate) end: Block,
    /// Whether the drive has confirmed that, and nothing but appending has been done since.
    pub(crate) appending: bool,
    /// Whether the log ends in something other than a whole entry.
    unfinished_tail: bool,
    /// Whether the index partition must be written again from its label on.
    index_damaged: bool,
    /// Whether the index partition and cartridge memory are up to date.
    closed: bool,
    pub(crate) ltfs: Interchange,
}

impl Volume {
    /// Finds the label, ours or LTFS's.
    pub fn open(mut tape: Tape) -> Result<Self> {
        let medium = tape.medium()?;
        let (label, ltfs) = labels::find(&mut tape, medium)?;
        if label.block_bytes as usize > tape.max_record_bytes() {
            return Err(Error::BlocksTooLarge {
                needed: label.block_bytes,
                most: tape.max_record_bytes(),
            });
        }
        if label
            .index_partition
            .iter()
            .chain([&label.data_partition])
            .any(|named| named.0 >= medium.partitions)
        {
            return Err(Error::Invalid("the volume's label names a partition that the tape lacks"));
        }
        tape.set_compression(label.compression)?;
        Ok(Self::new(tape, medium, label, ltfs))
    }

    fn new(tape: Tape, medium: Medium, label: Label, ltfs: Interchange) -> Self {
        Self {
            tape,
            medium,
            label,
            end: Block(0),
            appending: false,
            unfinished_tail: false,
            index_damaged: false,
            closed: false,
            ltfs,
        }
    }

    /// The volume's label.
    pub fn label(&self) -> &Label {
        &self.label
    }

    /// Sets the volume's name. Foreign LTFS keeps the name in its index, not in its label.
    pub(crate) fn set_name(&mut self, name: &str) {
        name.clone_into(&mut self.label.name);
    }

    /// The cartridge, as it was when the volume was opened.
    pub fn medium(&self) -> Medium {
        self.medium
    }

    /// Whether the cartridge is WORM.
    pub fn is_worm(&self) -> bool {
        self.medium.cartridge_type == CartridgeType::Worm
    }

    /// The drive, for its counters and alerts. Moving it is safe, but costs time.
    pub fn tape(&mut self) -> &mut Tape {
        &mut self.tape
    }

    /// The room in the data partition.
    pub fn capacity(&mut self) -> Result<Capacity> {
        Ok(self.tape.capacity(self.label.data_partition)?)
    }

    /// What the disk under an emulated cartridge still takes, with its reserve and after a flush in
    /// each partition. On a real drive there is no such limit.
    pub(crate) fn disk_room(&self) -> u64 {
        self.tape.backing_disk().and_then(|disk| disk.room()).map_or(u64::MAX, |room| {
            (room.free_bytes + room.reserve_bytes).saturating_sub(2 * room.flush_bytes)
        })
    }

    /// About how many bytes a pass over the data partition reads.
    pub fn recorded_bytes(&mut self) -> Result<u64> {
        Ok(self.capacity()?.recorded_bytes())
    }

    /// Where the next object of the log goes.
    pub fn end(&self) -> Block {
        self.end
    }

    /// A packer for what is to be appended.
    pub fn packer(&self) -> Packer {
        Packer::new(self.end, self.label.block_bytes, self.ltfs.log_end.is_some())
    }

    /// Where our own entries end. An LTFS index, or another implementation's work, may follow.
    fn log_end(&self) -> Block {
        self.ltfs.log_end.map_or(self.end, |end| end.min(self.end))
    }

    /// Reads a block as extents number them, or None for a filemark.
    pub fn read_block(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        self.appending = false;
        let at = self.label.position_of(block);
        match self.tape.read_at(at.partition, at.block, self.label.block_bytes as usize)? {
            Found::Record(record) => Ok(Some(record)),
            Found::Filemark => Ok(None),
            Found::Damage | Found::EndOfData => Err(Error::Unreadable(block)),
        }
    }

    /// Adds the object that was placed at `block` to the log. It is safe after [`Volume::flush`].
    pub fn append(&mut self, block: Block, object: &Object) -> Result<()> {
        if self.kind() == Format::Ltfs {
            return Err(Error::ReadOnlyLtfs);
        }
        if block != self.end {
            return Err(Error::Moved { expected: block, found: self.end });
        }
        self.return_to_end()?;
        (self.closed, self.ltfs.log_end, self.ltfs.is_consistent) = (false, None, false);
        write_object(&mut self.tape, object)?;
        self.end = self.end + 1;
        Ok(())
    }

    /// Makes the log durable.
    pub fn flush(&mut self) -> Result<()> {
        self.tape.flush()?;
        // Whoever moved the tape under the last write may have cut it off, too.
        if self.appending { self.return_to_end() } else { Ok(()) }
    }

    /// A write discards all that follows it, so the drive is asked where it is before every one,
    /// and the way to the end is never a block number that only this program vouches for.
    fn return_to_end(&mut self) -> Result<()> {
        let (partition, expected) = (self.label.data_partition, self.end);
        if !(self.appending && self.tape.position()? == Position { partition, block: expected }) {
            let found = self.tape.locate_end(partition)?;
            if found != expected {
                return Err(Error::Moved { expected, found });
            }
        }
        self.appending = true;
        Ok(())
    }

    /// Commits `tree`'s changes and waits for them. A snapshot follows if one is due.
    pub fn commit(&mut self, tree: &mut Tree, reason: Reason) -> Result<()> {
        self.commit_after(tree, reason, |_, _| Ok(()))
    }

    /// As [`Volume::commit`]. `prepare` is given the commit's digest just before it is written.
    pub(crate) fn commit_after(
        &mut self,
        tree: &mut Tree,
        reason: Reason,
        prepare: impl FnOnce(&mut Self, Digest) -> Result<()>,
    ) -> Result<()> {
        let mut draft = tree.draft()?;
        let due = draft.snapshot.take().is_some();
        let (generation, body) = draft.encode();
        body.require_readable()?;
        let objects = tree.seal_commit((generation, body), reason, self.end);
        prepare(self, tree.head())?;
        self.append_all(&objects)?;
        if due { self.append_snapshot(tree) } else { Ok(()) }
    }

    /// A snapshot only saves time, so it is left out if there is no room for it.
    fn append_snapshot(&mut self, tree: &mut Tree) -> Result<()> {
        if tree.chain.rows_since_base == 0 {
            return Ok(());
        }
        let (body, capacity) = (tree.snapshot(), self.capacity()?);
        let ltfs_bytes = self.ltfs_tape_bytes(tree)?;
        let flushes = if self.label.ltfs { 2 } else { 1 };
        let on_tape = capacity.remaining_with_zone().saturating_sub(flushes * capacity.flush_bytes);
        let on_disk = self.disk_room().saturating_sub(ltfs_bytes);
        if !body.fits_in(on_tape.min(on_disk).saturating_sub(ltfs_bytes)) {
            return Ok(());
        }
        self.append_all(&tree.seal_snapshot(body, self.end))
    }

    fn has_own_label(&mut self, partition: Partition) -> Result<bool> {
        Ok(labels::read(&mut self.tape, partition, self.label.block())?.as_ref()
            == Some(&self.label))
    }

    fn append_all(&mut self, objects: &[Object]) -> Result<()> {
        objects.iter().try_for_each(|object| self.append(self.end, object))?;
        self.flush()
    }
}

fn write_object(tape: &mut Tape, object: &Object) -> Result<()> {
    match object {
        Object::Record(record) => Ok(tape.write(record)?),
        Object::Filemark => Ok(tape.write_filemark()?),
    }
}
