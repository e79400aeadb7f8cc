//! The life of a volume's log on a real or emulated tape: format, load, append and close.
//!
//! | Stage | Modules |
//! |---|---|
//! | Make a volume | `format` |
//! | Open and load it | `labels`, `load`, `loaded`, `finding` |
//! | Recover after a crash or damage | `recover`, `replay`, `check` |
//! | Find log entries on the tape | `scan`, `marks`, `merged_scan` |
//! | Append | `append`, `data_end` |
//! | Close | `close`, `pending`, `cartridge_memory` |
//! | Serve as a member of a set | `member`, `identity` |
//! | Keep a twin up to date | `mirror` |
//! | Unlock one that is encrypted | `encryption` |
//!
//! The methods of [`Volume`] are in these files:
//!
//! | Methods | Files |
//! |---|---|
//! | Open a volume, and describe it | this one |
//! | Format, load, recover and check | `format`, `load`, `recover`, `replay`, `check` |
//! | Append and close | `append`, `close`, `cartridge_memory` |
//! | Start a member, take one out of its drive, and tell it from a copy | `member`, `identity` |
//! | Write a twin | `mirror` |
//! | Unlock, and check who wrote a record | `encryption` |
//! | Find, read and write LTFS indexes | `ltfs/tape/*` |
//! | Read files without a mount | `read/{route,sweep,verify,search}`, `read/copy/*` |

mod append;
mod cartridge_memory;
mod check;
mod close;
mod data_end;
mod encryption;
mod finding;
mod format;
#[cfg(test)]
mod hostile;
mod identity;
mod labels;
mod load;
mod loaded;
mod marks;
mod member;
mod merged_scan;
mod mirror;
mod pending;
mod recover;
mod replay;
pub(crate) mod scan;

use std::sync::Arc;

use tapecore::scsi::{attribute, trim_padding};
use tapecore::{Block, Capacity, CartridgeType, Found, Medium, Partition, Tape};

pub(crate) use check::{ChainCheck, add_new_findings};
pub(crate) use encryption::forget_label_in_memory;
pub use finding::Finding;
pub use format::FormatOptions;
pub(crate) use identity::Likeness;
pub use loaded::Loaded;
pub(crate) use member::Parked;

use crate::encryption::{Access, KeySlots};
use crate::log::LabelRecord;
use crate::ltfs::LtfsState;
use crate::{Address, Error, Label, Membership, Object, Result, Tree};
use data_end::DataEnd;
use pending::PendingWrites;

/// A tapefs or LTFS volume in a drive. Its label has been read; [`Volume::load`] reads its files.
///
/// It may be one member of a [`Set`](crate::Set). Its public methods number blocks as the tree does,
/// from the start of the log, while those inside this module number them as the drive does.
pub struct Volume {
    tape: Tape,
    medium: Medium,
    /// The serial number in cartridge memory. Empty if there is none.
    serial: String,
    label: Label,
    membership: Membership,
    /// The wrapped key, if the volume is encrypted.
    key_slots: Option<Arc<KeySlots>>,
    /// None until that has been unlocked.
    access: Option<Access>,
    /// What its restart note says, once that has been read.
    restarted_after: u64,
    data_end: DataEnd,
    pending: PendingWrites,
    pub(crate) ltfs: LtfsState,
}

impl Volume {
    /// Reads the volume's label, which may be tapefs's or LTFS's, and sets the drive's compression
    /// as the label says. Nothing is written. An encrypted volume must then be [unlocked](Volume::unlock).
    pub fn open(mut tape: Tape) -> Result<Self> {
        let medium = tape.medium()?;
        let (record, ltfs) = labels::find(&mut tape, medium)?;
        let mut volume = Self::new(tape, medium, record, ltfs)?;
        let (needed, most) = (volume.record_bytes(), volume.tape.max_record_bytes());
        if needed as usize > most {
            return Err(Error::BlocksTooLarge { needed, most });
        }
        let label = &volume.label;
        if label
            .index_partition
            .iter()
            .chain([&label.data_partition])
            .any(|named| named.0 >= medium.partitions)
        {
            return Err(Error::Invalid("the volume's label names a partition that the tape lacks"));
        }
        volume.tape.set_compression(label.compression)?;
        Ok(volume)
    }

    fn new(
        mut tape: Tape,
        medium: Medium,
        LabelRecord { label, membership, key_slots }: LabelRecord,
        ltfs: LtfsState,
    ) -> Result<Self> {
        if key_slots.is_some() {
            encryption::expect_encryption(&mut tape, &label)?;
        }
        let serial = tape.attribute(Partition(0), attribute::SERIAL_NUMBER)?.unwrap_or_default();
        Ok(Self {
            serial: trim_padding(&serial).escape_ascii().to_string().chars().take(64).collect(),
            tape,
            medium,
            data_end: DataEnd::unknown(label.data_partition),
            label,
            membership,
            key_slots,
            access: None,
            restarted_after: 0,
            pending: PendingWrites::default(),
            ltfs,
        })
    }

    /// The serial number in the cartridge's memory, which tells it from its twin. Empty if it has none.
    pub(crate) fn serial(&self) -> &str {
        &self.serial
    }

    /// The volume's label.
    pub fn label(&self) -> &Label {
        &self.label
    }

    /// The id of the whole volume, and this cartridge's place in it.
    pub fn membership(&self) -> Membership {
        self.membership
    }

    fn label_record(&self) -> LabelRecord {
        let (label, key_slots) = (self.label.clone(), self.key_slots.clone());
        LabelRecord { label, membership: self.membership, key_slots }
    }

    /// The state before this cartridge's first log entry.
    fn empty_tree(&self) -> Tree {
        let mut tree = Tree::new(self.label.clone());
        tree.membership = self.membership;
        tree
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

    /// The end of the log, where the next object is appended. It is known after a load.
    pub fn end(&self) -> Block {
        Address::new(self.membership.number, self.partition_end()).in_log()
    }

    /// The end of the data partition, as the drive counts.
    pub(crate) fn partition_end(&self) -> Block {
        self.data_end.block()
    }

    /// Winds to the end of the data partition, to learn where that is without a load.
    pub(crate) fn find_end(&mut self) -> Result<Block> {
        let end = self.tape.locate_end(self.label.data_partition)?;
        self.assume_end(end);
        Ok(end)
    }

    /// A block of the log as the drive counts it. None if it is on another member.
    fn own_block(&self, block: Block) -> Option<Block> {
        Address::of(block).on(self.membership.number)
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
        self.ltfs.log_end().map_or(self.partition_end(), |end| end.min(self.partition_end()))
    }

    /// Reads the block that an extent names. Returns None for a filemark, and [`Error::Unreadable`]
    /// for a block that is damaged, past the end of data or on another member.
    pub fn read_block(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        self.own_block(block).ok_or(Error::Unreadable(block))?;
        self.data_end.leave();
        let at = self.label.position_of(block);
        match self.tape.read_at(at.partition, at.block, self.label.block_bytes as usize)? {
            Found::Record(record) if self.is_from_its_writer(block, at) => Ok(Some(record)),
            Found::Filemark => Ok(None),
            Found::Record(_) | Found::Damage | Found::EndOfData => Err(Error::Unreadable(block)),
        }
    }

    /// Whether `partition` starts with a readable copy of this volume's label.
    fn has_own_label(&mut self, partition: Partition) -> Result<bool> {
        let found = labels::read(&mut self.tape, partition, self.label.block())?;
        Ok(found.is_some_and(|own| own.label == self.label && own.key_slots == self.key_slots))
    }
}

fn write_object(tape: &mut Tape, object: &Object) -> Result<()> {
    match object {
        Object::Record(record) => Ok(tape.write(record)?),
        Object::Filemark => Ok(tape.write_filemark()?),
    }
}
