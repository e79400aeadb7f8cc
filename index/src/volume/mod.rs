//! A volume in a drive: everything in this crate that moves the tape.

mod check;
mod closing;
mod copy;
mod entries;
mod finding;
mod format;
#[cfg(test)]
mod hostile;
mod load;
mod reader;
mod replay;
mod route;
mod search;
mod sweep;
mod verify;

use tapecore::{Block, Capacity, CartridgeType, Found, Medium, Partition, Position, Tape};

pub use copy::Copied;
pub use finding::Finding;
pub use format::FormatOptions;
pub use load::Loaded;
pub use route::{Leg, Order, Route};
pub use search::Matches;
pub use sweep::{Event, Verdict};
pub use verify::Verification;

use crate::{Error, Label, Object, Reason, Result, Tree};

/// A tape whose label has been read.
pub struct Volume {
    tape: Tape,
    medium: Medium,
    label: Label,
    /// Where the data partition ends, once it has been loaded.
    end: Block,
    /// Whether the drive has confirmed that, and nothing but appending has been done since.
    appending: bool,
    /// Whether the log ends in something other than a whole entry.
    unfinished_tail: bool,
    /// Whether the index partition must be written again from its label on.
    index_damaged: bool,
    /// Whether the index partition and cartridge memory are up to date.
    closed: bool,
}

impl Volume {
    /// Finds the label: in either partition, or failing that in the newest header.
    pub fn open(mut tape: Tape) -> Result<Self> {
        let medium = tape.medium()?;
        let partitions = || (0..medium.partitions.min(2)).map(Partition);
        let mut label =
            partitions().find_map(|partition| read_label(&mut tape, partition).transpose());
        let mut blank = true;
        for partition in partitions().rev() {
            if label.is_none() {
                blank &= tape.locate_end(partition)? == Block(0);
                label = entries::newest_header(&mut tape, partition)?
                    .0
                    .map(|found| Ok(found.header.label));
            }
        }
        let label = label.ok_or(if blank { Error::Blank } else { Error::Foreign })??;
        if label
            .index_partition
            .iter()
            .chain([&label.data_partition])
            .any(|named| named.0 >= medium.partitions)
        {
            return Err(Error::Invalid("the volume's label names a partition that the tape lacks"));
        }
        tape.set_compression(label.compression)?;
        Ok(Self::new(tape, medium, label))
    }

    fn new(tape: Tape, medium: Medium, label: Label) -> Self {
        Self {
            tape,
            medium,
            label,
            end: Block(0),
            appending: false,
            unfinished_tail: false,
            index_damaged: false,
            closed: false,
        }
    }

    /// The volume's label.
    pub fn label(&self) -> &Label {
        &self.label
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

    /// About how many bytes a pass over the data partition reads.
    pub fn recorded_bytes(&mut self) -> Result<u64> {
        let capacity = self.capacity()?;
        Ok(capacity
            .compression
            .map_or(capacity.total_bytes.saturating_sub(capacity.remaining_bytes), |(host, _)| {
                host
            }))
    }

    /// Where the next object of the log goes.
    pub fn end(&self) -> Block {
        self.end
    }

    /// Reads a record of the data partition, or None for a filemark.
    pub fn read_block(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        self.appending = false;
        match read_at(
            &mut self.tape,
            self.label.data_partition,
            block,
            self.label.block_bytes as usize,
        )? {
            Found::Record(record) => Ok(Some(record)),
            Found::Filemark => Ok(None),
            Found::Damage | Found::EndOfData => Err(Error::Unreadable(block)),
        }
    }

    /// Adds the object that was placed at `block` to the log. It is safe after [`Volume::flush`].
    pub fn append(&mut self, block: Block, object: &Object) -> Result<()> {
        if block != self.end {
            return Err(Error::Moved { expected: block, found: self.end });
        }
        self.return_to_end()?;
        self.closed = false;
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
        let mut draft = tree.draft()?;
        let due = draft.snapshot.take().is_some();
        self.append_all(&tree.seal_commit(draft.encode(), reason, self.end))?;
        if due { self.append_snapshot(tree) } else { Ok(()) }
    }

    /// A snapshot only saves time, so it is left out if there is no room for it.
    fn append_snapshot(&mut self, tree: &mut Tree) -> Result<()> {
        if tree.chain.rows_since_base == 0 {
            return Ok(());
        }
        let (body, capacity) = (tree.snapshot(), self.capacity()?);
        if !body.fits_in(capacity.remaining_bytes.saturating_sub(capacity.flush_bytes)) {
            return Ok(());
        }
        self.append_all(&tree.seal_snapshot(body, self.end))
    }

    fn append_all(&mut self, objects: &[Object]) -> Result<()> {
        objects.iter().try_for_each(|object| self.append(self.end, object))?;
        self.flush()
    }
}

fn read_label(tape: &mut Tape, partition: Partition) -> Result<Option<Label>> {
    match read_at(tape, partition, Label::BLOCK, entries::MAX_HEADER_BYTES)? {
        Found::Record(record) => Label::parse(&record),
        _ => Ok(None),
    }
}

/// Goes to `block` unless the drive is there. False if the data ends before it.
fn go_to(tape: &mut Tape, partition: Partition, block: Block) -> Result<bool> {
    Ok(tape.position()? == Position { partition, block } || tape.locate(partition, block)?)
}

fn read_at(tape: &mut Tape, partition: Partition, block: Block, limit: usize) -> Result<Found> {
    Ok(if go_to(tape, partition, block)? { tape.read(limit)? } else { Found::EndOfData })
}

fn write_object(tape: &mut Tape, object: &Object) -> Result<()> {
    match object {
        Object::Record(record) => Ok(tape.write(record)?),
        Object::Filemark => Ok(tape.write_filemark()?),
    }
}
