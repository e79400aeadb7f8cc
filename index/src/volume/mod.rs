//! The life of a volume's log on a real or emulated tape: format, load, append and close.
//!
//! | Stage | Modules |
//! |---|---|
//! | Make a volume | `format` |
//! | Open and load it | `labels`, `load`, `loaded`, `finding` |
//! | Recover after a crash or damage | `recover`, `replay`, `check` |
//! | Find log entries on the tape | `scan`, `marks` |
//! | Append | `append`, `data_end` |
//! | Close | `close`, `pending`, `cartridge_memory` |
//!
//! The methods of [`Volume`] are in these files:
//!
//! | Methods | Files |
//! |---|---|
//! | Open a volume, and describe it | this one |
//! | Format, load, recover and check | `format`, `load`, `recover`, `replay`, `check` |
//! | Append and close | `append`, `close`, `cartridge_memory` |
//! | Find, read and write LTFS indexes | `ltfs/tape/*` |
//! | Read files without a mount | `read/{route,sweep,verify,search}`, `read/copy/*` |

mod append;
mod cartridge_memory;
mod check;
mod close;
mod data_end;
mod finding;
mod format;
#[cfg(test)]
mod hostile;
mod labels;
mod load;
mod loaded;
mod marks;
mod pending;
mod recover;
mod replay;
pub(crate) mod scan;

use tapecore::{Block, Capacity, CartridgeType, Found, Medium, Partition, Tape};

pub use finding::Finding;
pub use format::FormatOptions;
pub use loaded::Loaded;

use crate::ltfs::LtfsState;
use crate::{Error, Label, Object, Result};
use data_end::DataEnd;
use pending::PendingWrites;

/// A tapefs or LTFS volume in a drive. Its label has been read; [`Volume::load`] reads its files.
pub struct Volume {
    tape: Tape,
    medium: Medium,
    label: Label,
    data_end: DataEnd,
    pending: PendingWrites,
    pub(crate) ltfs: LtfsState,
}

impl Volume {
    /// Reads the volume's label, which may be tapefs's or LTFS's, and sets the drive's compression
    /// as the label says. Nothing is written.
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

    fn new(tape: Tape, medium: Medium, label: Label, ltfs: LtfsState) -> Self {
        Self {
            tape,
            medium,
            data_end: DataEnd::unknown(label.data_partition),
            label,
            pending: PendingWrites::default(),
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

    /// The size of the data partition, and the room left in it.
    pub fn capacity(&mut self) -> Result<Capacity> {
        Ok(self.tape.capacity(self.label.data_partition)?)
    }

    /// How many more bytes the disk under an emulated cartridge can take, counting its reserve and
    /// leaving room for a flush in each partition. A real drive has no such limit.
    pub(crate) fn disk_room(&self) -> u64 {
        self.tape.backing_disk().and_then(|disk| disk.room()).map_or(u64::MAX, |room| {
            (room.free_bytes + room.reserve_bytes).saturating_sub(2 * room.flush_bytes)
        })
    }

    /// About how many bytes a pass over the data partition reads.
    pub fn recorded_bytes(&mut self) -> Result<u64> {
        Ok(self.capacity()?.recorded_bytes())
    }

    /// The end of the data partition, where the next object is appended. It is known after a load.
    pub fn end(&self) -> Block {
        self.data_end.block()
    }

    /// Takes `end` as the end of the data partition. The drive must agree before any append.
    pub(crate) fn assume_end(&mut self, end: Block) {
        self.data_end.assume(end);
    }

    /// Records that the tape is about to move for something other than an append.
    pub(crate) fn leave_end(&mut self) {
        self.data_end.leave();
    }

    /// Where the tapefs log ends. An LTFS index, or another implementation's data, may follow it.
    fn log_end(&self) -> Block {
        self.ltfs.log_end().map_or(self.end(), |end| end.min(self.end()))
    }

    /// Reads the block that an extent names. Returns None for a filemark, and [`Error::Unreadable`]
    /// for a block that is damaged or past the end of data.
    pub fn read_block(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        self.data_end.leave();
        let at = self.label.position_of(block);
        match self.tape.read_at(at.partition, at.block, self.label.block_bytes as usize)? {
            Found::Record(record) => Ok(Some(record)),
            Found::Filemark => Ok(None),
            Found::Damage | Found::EndOfData => Err(Error::Unreadable(block)),
        }
    }

    /// Whether `partition` starts with a readable copy of this volume's label.
    fn has_own_label(&mut self, partition: Partition) -> Result<bool> {
        Ok(labels::read(&mut self.tape, partition, self.label.block())?.as_ref()
            == Some(&self.label))
    }
}

fn write_object(tape: &mut Tape, object: &Object) -> Result<()> {
    match object {
        Object::Record(record) => Ok(tape.write(record)?),
        Object::Filemark => Ok(tape.write_filemark()?),
    }
}
