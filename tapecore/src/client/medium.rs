//! What a drive knows of its cartridge and of itself: settings, memory and logs.

use std::collections::BTreeMap;

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::runs::RUN_BYTES;
use super::{Block, Partition, Tape, TapeError};
use crate::cartridge::CartridgeType;
use crate::device::Transfer;
use crate::media::Media;
use crate::scsi::attribute::{self, Attribute};
use crate::scsi::log::{self, emulator, errors};
use crate::scsi::{Code, SenseKey, TapeAlert, mode, opcode};

const MODE_HEADER_BYTES: usize = 4;
/// The most tape that a flush wastes on a drive that does not say: more than any LTO data set.
const ASSUMED_FLUSH_BYTES: u64 = 16 << 20;

/// The cartridge in the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Medium {
    /// How many partitions it has.
    pub partitions: u8,
    /// How many it can have.
    pub max_partitions: u8,
    /// Rewritable or WORM.
    pub cartridge_type: CartridgeType,
    /// Whether the drive will refuse every write.
    pub write_protected: bool,
    /// Whether it is laid out as Travan is: data in partition 0, a small directory in partition 1,
    /// and writing only from either end of each.
    pub has_directory_track: bool,
}

/// The room in a partition, up to early warning, for data that does not compress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capacity {
    /// When empty.
    pub total_bytes: u64,
    /// Now.
    pub remaining_bytes: u64,
    /// The most that one flush can waste.
    pub flush_bytes: u64,
    /// The partition's records before and after compression, if the drive says.
    pub compression: Option<(u64, u64)>,
}

/// What a drive has done since it loaded the cartridge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statistics {
    /// The time that the mechanism took, or would have.
    pub tape_seconds: f64,
    /// Moves to somewhere other than the next data set.
    pub locates: u64,
    /// Back-hitches after the tape had to stop.
    pub repositions: u64,
    /// Record bytes from the host.
    pub bytes_written: u64,
    /// Record bytes to the host.
    pub bytes_read: u64,
    /// Damaged rows and replicas that redundancy made good.
    pub corrected: u64,
    /// Data sets that it could not.
    pub uncorrected: u64,
    /// Rows that read-while-write had to record again.
    pub rewrites: u64,
    /// The share of bits that a noisy read channel got wrong, if any came through one.
    pub raw_bit_error_rate: Option<f64>,
}

impl Tape {
    /// Describes the cartridge.
    pub fn medium(&mut self) -> Result<Medium, TapeError> {
        let partitions = self.mode_sense(mode::MEDIUM_PARTITION)?;
        let worm = !self.minimal
            && self.mode_sense(mode::MEDIUM_CONFIGURATION)?[MODE_HEADER_BYTES + 2]
                & mode::WORM_MODE
                != 0;
        let count = |at: usize| {
            if self.minimal { 2 } else { partitions[MODE_HEADER_BYTES + at].saturating_add(1) }
        };
        Ok(Medium {
            partitions: count(3),
            max_partitions: count(2),
            has_directory_track: self.minimal,
            cartridge_type: if worm { CartridgeType::Worm } else { CartridgeType::Rewritable },
            write_protected: partitions[2] & mode::WRITE_PROTECT != 0,
        })
    }

    /// The kind of cartridge, if the drive says and it is one that we know.
    pub fn media(&mut self) -> Result<Option<&'static Media>, TapeError> {
        if self.minimal {
            return Ok(None);
        }
        let command = [opcode::REPORT_DENSITY_SUPPORT, 0x01, 0, 0, 0, 0, 0, 0, 5, 0];
        let density = self.fetch("asking what the cartridge is", &command, 5, 5)?[4];
        Ok(Media::all().iter().find(|media| media.density_code == density))
    }

    /// Turns the drive's compression on or off for what is written next, if it has any.
    pub fn set_compression(&mut self, enabled: bool) -> Result<(), TapeError> {
        if self.minimal {
            return Ok(());
        }
        let mut page = self.mode_sense(mode::DATA_COMPRESSION)?.split_off(MODE_HEADER_BYTES);
        page[2] = page[2] & !mode::COMPRESSION_ENABLED
            | if enabled { mode::COMPRESSION_ENABLED } else { 0 };
        self.mode_select(&page)
    }

    /// Erases the tape, and makes it `count` partitions: all but the last as small as can be.
    /// A tape with a directory track keeps the two that it has.
    pub fn erase_and_partition(&mut self, count: u8) -> Result<(), TapeError> {
        const GIGABYTES: u8 = 9;
        self.locate(Partition(0), Block(0))?;
        if self.minimal {
            return self
                .run("erasing the tape", &[opcode::ERASE, 0x01, 0, 0, 0, 0], Transfer::None)
                .map(drop);
        }
        if count > 1 {
            let mut page = self.mode_sense(mode::MEDIUM_PARTITION)?.split_off(MODE_HEADER_BYTES);
            (page[3], page[4], page[6]) =
                (count - 1, mode::INITIATOR_DEFINED | mode::SIZES_IN_UNITS, GIGABYTES);
            let sizes =
                (1..count).map(|_| 1).chain([mode::REST_OF_TAPE]).chain(std::iter::repeat(0));
            for (field, size) in page[8..].chunks_exact_mut(2).zip(sizes) {
                field.copy_from_slice(&size.to_be_bytes());
            }
            self.mode_select(&page)?;
        }
        let command = [opcode::FORMAT_MEDIUM, 0, u8::from(count > 1), 0, 0, 0];
        self.run("formatting the tape", &command, Transfer::None).map(drop)
    }

    /// The room in partition 0 or 1. Asking does not flush the drive.
    pub fn capacity(&mut self, partition: Partition) -> Result<Capacity, TapeError> {
        let number = u16::from(partition.0);
        let (standard, exact) = (self.counters(log::TAPE_CAPACITY)?, self.counters(log::EMULATOR)?);
        let exact_of = |parameter: u16| exact.get(&(parameter + number)).copied();
        let unit: u64 = if self.minimal { 1 << 10 } else { 1 << 20 };
        let standard_of = |parameter: u16| {
            standard.get(&(parameter + number)).map_or(0, |count| count.saturating_mul(unit))
        };
        let flush_bytes = exact.get(&emulator::FLUSH_BYTES).copied().unwrap_or(ASSUMED_FLUSH_BYTES);
        Ok(Capacity {
            total_bytes: exact_of(emulator::MAXIMUM_BYTES).unwrap_or(standard_of(3)),
            remaining_bytes: exact_of(emulator::REMAINING_BYTES).unwrap_or(standard_of(1)),
            // There a filemark flushes too, and short records are padded.
            flush_bytes: if self.minimal {
                2 * flush_bytes + 4 * RUN_BYTES as u64
            } else {
                flush_bytes
            },
            compression: exact_of(emulator::HOST_BYTES).zip(exact_of(emulator::STORED_BYTES)),
        })
    }

    /// The drive's counters. Those that it does not keep are zero.
    pub fn statistics(&mut self) -> Result<Statistics, TapeError> {
        let mut counters = self.counters(log::READ_ERRORS)?;
        counters.extend(self.counters(log::EMULATOR)?);
        let counter = |parameter| counters.get(&parameter).copied().unwrap_or(0);
        Ok(Statistics {
            tape_seconds: counter(emulator::MICROSECONDS) as f64 / 1e6,
            locates: counter(emulator::LOCATES),
            repositions: counter(emulator::REPOSITIONS),
            bytes_written: counter(emulator::BYTES_WRITTEN),
            bytes_read: counter(emulator::BYTES_READ),
            corrected: counter(emulator::CORRECTED).max(counter(errors::CORRECTED)),
            uncorrected: counter(emulator::UNCORRECTED).max(counter(errors::UNCORRECTED)),
            rewrites: counter(emulator::REWRITES),
            raw_bit_error_rate: Some(counter(emulator::CHANNEL_BITS))
                .filter(|&bits| bits > 0)
                .map(|bits| counter(emulator::RAW_BIT_ERRORS) as f64 / bits as f64),
        })
    }

    /// The alerts that are raised. Those for single events are cleared by asking.
    pub fn alerts(&mut self) -> Result<Vec<TapeAlert>, TapeError> {
        let flags = self.counters(log::TAPE_ALERT)?;
        Ok(flags
            .into_iter()
            .filter(|&(_, set)| set != 0)
            .map(|(flag, _)| TapeAlert(flag as u8))
            .collect())
    }

    /// An attribute of partition 0. None if it is not set, or the memory cannot be read.
    pub fn attribute(&mut self, identifier: u16) -> Result<Option<Vec<u8>>, TapeError> {
        const MOST_BYTES: usize = 16 << 10;
        let command = attribute_command(opcode::READ_ATTRIBUTE, identifier, MOST_BYTES);
        match self.fetch("reading cartridge memory", &command, 0, MOST_BYTES) {
            Ok(data) => {
                let first = attribute::parse(&data).next().flatten();
                Ok(first.filter(|first| first.identifier == identifier).map(|first| first.value))
            }
            Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => Ok(None),
            Err(error)
                if error.sense().is_some_and(|sense| sense.code == Code::MEMORY_READ_ERROR) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Stores attributes of partition 0, durably.
    pub fn set_attributes(&mut self, attributes: &[Attribute]) -> Result<(), TapeError> {
        let data = attribute::encode(attributes);
        let command = attribute_command(opcode::WRITE_ATTRIBUTE, 0, data.len());
        self.run("writing cartridge memory", &command, Transfer::Out(&data)).map(drop)
    }

    /// The header and one page, of at least eight bytes.
    fn mode_sense(&mut self, page: u8) -> Result<Vec<u8>, TapeError> {
        const NO_BLOCK_DESCRIPTOR: u8 = 0x08;
        let command = [opcode::MODE_SENSE_6, NO_BLOCK_DESCRIPTOR, page, 0, u8::MAX, 0];
        self.fetch("reading the drive's settings", &command, MODE_HEADER_BYTES + 8, u8::MAX.into())
    }

    fn mode_select(&mut self, page: &[u8]) -> Result<(), TapeError> {
        const PAGE_FORMAT: u8 = 0x10;
        let data = [&[0, 0, mode::BUFFERED, 0], page].concat();
        let command = [opcode::MODE_SELECT_6, PAGE_FORMAT, 0, 0, data.len() as u8, 0];
        self.run("changing the drive's settings", &command, Transfer::Out(&data)).map(drop)
    }

    /// A page's counters, or none if the drive does not have the page.
    fn counters(&mut self, page: u8) -> Result<BTreeMap<u16, u64>, TapeError> {
        const CURRENT_VALUES: u8 = 0x40;
        const MOST_BYTES: u16 = 1024;
        let [high, low] = MOST_BYTES.to_be_bytes();
        let command = [opcode::LOG_SENSE, 0, CURRENT_VALUES | page, 0, 0, 0, 0, high, low, 0];
        match self.fetch("reading the drive's log", &command, 0, MOST_BYTES.into()) {
            Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => Ok(BTreeMap::new()),
            result => result.map(|data| log::parse_counters(&data)),
        }
    }
}

fn attribute_command(operation: u8, first: u16, length: usize) -> Vec<u8> {
    let mut command = vec![operation, 0, 0, 0, 0, 0, 0, 0];
    command.put_u16(first);
    command.put_u32(length as u32);
    command.put_u16(0);
    command
}
