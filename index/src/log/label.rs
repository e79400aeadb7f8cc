//! The label that opens each partition, and is repeated in every header.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use tapecore::{Block, Partition};
use uuid::Uuid;

use super::Object;
use super::envelope::{self, Magic};
use crate::{Error, Result, Timestamp};

const MAGIC: &Magic = b"TAPEFSLB";
const BLOCK_BYTES: RangeInclusive<u32> = 4 << 10..=8 << 20;

/// What is fixed when a volume is formatted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// Different for every volume ever formatted.
    pub id: Uuid,
    /// For people. May be empty.
    pub name: String,
    /// As on the cartridge's shell. May be empty.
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
}

impl Label {
    /// Where the label's own record is: after the ANSI volume label and a filemark.
    pub(crate) const BLOCK: Block = Block(2);
    /// Where a partition's first entry is.
    pub(crate) const END: Block = Block(3);
    pub(crate) const BARCODE_BYTES: usize = 32;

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
            || self.index_partition.is_some_and(|index| index.0 > 1 || index == self.data_partition)
        {
            "the volume's partitions are impossible"
        } else {
            return Ok(());
        };
        Err(Error::Invalid(fault))
    }

    /// An ANSI VOL1 record, which tells other software that the tape is in use; a filemark; and
    /// the label itself.
    pub(crate) fn objects(&self) -> Vec<Object> {
        let volume =
            format!("VOL1{:6.6}{:14}{:13}{:42}4", self.barcode.to_uppercase(), "", "TAPEFS", "");
        vec![
            Object::record(volume.into()),
            Object::Filemark,
            Object::record(envelope::seal(MAGIC, self).0),
        ]
    }

    pub(crate) fn parse(record: &[u8]) -> Result<Option<Self>> {
        let Some((label, _)) = envelope::open::<Self>(MAGIC, record)? else { return Ok(None) };
        label.validate()?;
        Ok(Some(label))
    }
}
