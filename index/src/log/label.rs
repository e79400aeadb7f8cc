//! The label that opens each partition, and is repeated in every header.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tapecore::{Block, Partition, Position};
use uuid::Uuid;

use super::envelope::{self, Magic, Opened, Version};
use super::{Address, MemberNumber, Membership, Object};
use crate::encryption::KeySlots;
use crate::{Error, Result, Timestamp, cbor, ltfs};

const MAGIC: &Magic = b"TAPEFSLB";
const BLOCK_BYTES: RangeInclusive<u32> = 4 << 10..=8 << 20;

/// What is fixed when a cartridge is formatted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// Different for every cartridge ever formatted. See [`Membership::set`] for the id that all
    /// the members of a set share.
    pub id: Uuid,
    /// A name for people to read. May be empty.
    pub name: String,
    /// The barcode on the cartridge's shell. May be empty.
    pub barcode: String,
    /// When it was formatted.
    pub formatted: Timestamp,
    /// The size of a full block of file data.
    pub block_bytes: u32,
    /// Whether the drive is asked to compress.
    pub compression: bool,
    /// Where the log is.
    pub data_partition: Partition,
    /// Where the copy of the newest snapshot is, on a tape that can be partitioned.
    pub index_partition: Option<Partition>,
    /// Whether it is an LTFS volume, either foreign or dual.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ltfs: bool,
}

impl Label {
    /// Where the label's own record is: after the ANSI volume label and a filemark.
    pub(crate) const BLOCK: Block = Block(2);
    /// Where an encrypted volume has that record again, in its data partition.
    pub(crate) const SECOND_BLOCK: Block = Block(3);
    /// Where that record is on a dual volume: after the LTFS label and another filemark.
    pub(crate) const BLOCK_IN_LTFS: Block = Block(4);
    /// LTFS may keep file data in the index partition. Extents number its blocks from here.
    pub(crate) const INDEX_BLOCKS: Block = Block(1 << 39);
    pub(crate) const BARCODE_BYTES: usize = 32;

    pub(crate) fn block(&self) -> Block {
        if self.ltfs { Self::BLOCK_IN_LTFS } else { Self::BLOCK }
    }

    /// The block after the label, where a partition's first log entry starts.
    pub(crate) fn end(&self) -> Block {
        self.block() + 1
    }

    /// Where the block of an extent is, on the member that holds it.
    pub fn position_of(&self, block: Block) -> Position {
        let block = Address::of(block).block;
        match (self.index_partition, block.0.checked_sub(Self::INDEX_BLOCKS.0)) {
            (Some(partition), Some(block)) if self.ltfs => {
                Position { partition, block: Block(block) }
            }
            _ => Position { partition: self.data_partition, block },
        }
    }

    /// The block number that an extent uses for a position. The inverse of [`Label::position_of`].
    pub(crate) fn block_at(&self, Position { partition, block }: Position) -> Block {
        if partition == self.data_partition { block } else { Self::INDEX_BLOCKS + block.0 }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let fault = if self.name.len() > 255 || self.name.contains(char::is_control) {
            "a volume's label may have up to 255 bytes, and no control characters"
        } else if self.barcode.len() > Self::BARCODE_BYTES
            || !self.barcode.bytes().all(|byte| byte.is_ascii_graphic())
        {
            "a barcode may have up to 32 ASCII characters, and no spaces"
        } else if !BLOCK_BYTES.contains(&self.block_bytes) {
            "the volume's block size is not between 4 KiB and 8 MiB"
        } else if self.data_partition.0 > 1
            || self
                .index_partition
                .map_or(self.ltfs, |index| index.0 > 1 || index == self.data_partition)
        {
            "the volume's partitions are impossible"
        } else {
            return Ok(());
        };
        Err(Error::Invalid(fault))
    }
}

/// What the record of a label holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LabelRecord {
    pub label: Label,
    pub membership: Membership,
    /// The wrapped key, if the volume is encrypted.
    pub key_slots: Option<Arc<KeySlots>>,
}

impl LabelRecord {
    /// That of a volume which is not encrypted.
    pub fn plain(label: Label, membership: Membership) -> Self {
        Self { label, membership, key_slots: None }
    }

    pub fn encode(&self) -> Vec<u8> {
        let Self { label, membership, key_slots } = self;
        let (record, _) = match (key_slots, membership.number) {
            (Some(slots), _) => envelope::seal(MAGIC, Version::Three, &(label, membership, slots)),
            (None, MemberNumber::FIRST) => envelope::seal(MAGIC, Version::One, label),
            (None, _) => envelope::seal(MAGIC, Version::Two, &(label, membership)),
        };
        record
    }

    /// The objects that start a partition: an ANSI VOL1 record, which tells other software that the
    /// tape is in use, a filemark, and the label. A dual volume has the LTFS label before its own.
    pub fn objects(&self, partition: Partition) -> Vec<Object> {
        let label = &self.label;
        let own = || Object::record(self.encode());
        if label.ltfs {
            let [volume, standard] =
                [ltfs::volume_record(&label.barcode), ltfs::label_xml(label, partition)]
                    .map(Object::record);
            return vec![volume, Object::Filemark, standard, Object::Filemark, own()];
        }
        let volume =
            format!("VOL1{:6.6}{:14}{:13}{:42}4", label.barcode.to_uppercase(), "", "TAPEFS", "");
        let mut objects = vec![Object::record(volume.into()), Object::Filemark, own()];
        // No header can stand in for a label that holds the key.
        if self.key_slots.is_some() && partition == label.data_partition {
            objects.push(own());
        }
        objects
    }

    pub fn parse(record: &[u8]) -> Result<Option<Self>> {
        let Some(Opened { version, cbor, .. }) = envelope::open(MAGIC, record)? else {
            return Ok(None);
        };
        let parsed = match version {
            Version::One => {
                let label = cbor::decode(cbor)?;
                let membership = Membership::first(&label);
                Self::plain(label, membership)
            }
            Version::Two => {
                let (label, membership) = cbor::decode(cbor)?;
                Self::plain(label, membership)
            }
            Version::Three => {
                let (label, membership, slots) = cbor::decode(cbor)?;
                Self { label, membership, key_slots: Some(slots) }
            }
        };
        parsed.label.validate()?;
        if !parsed.membership.is_valid() {
            return Err(Error::Invalid("the label gives an impossible place in a set"));
        }
        if parsed.key_slots.is_some() && parsed.label.ltfs {
            return Err(Error::Invalid("the label is of an LTFS volume, and has a key"));
        }
        Ok(Some(parsed))
    }
}
