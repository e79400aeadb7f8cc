//! Moving the tape, and asking where it is.

use std::fmt;
use std::ops::Add;

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::commands::command_with_count;
use super::fixed_blocks::BLOCKS_PER_RUN;
use super::records::stop_reason;
use super::{Addressing, Found, Tape, TapeError, Vendor};
use crate::device::Transfer;
use crate::mechanics::{LPOS_METRES, Place};
use crate::scsi::opcode::{self, position, space};
use crate::scsi::{self, Code, SenseKey};

/// A partition's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partition(pub u8);

/// A place in a partition: the count of records and filemarks before it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Block(pub u64);

impl Block {
    /// The position of a drive that does not know where it is. It equals no real block.
    pub const UNKNOWN: Self = Self(u64::MAX);
}

impl Add<u64> for Block {
    type Output = Self;

    fn add(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }
}

impl fmt::Display for Block {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// Where the tape is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// The current partition.
    pub partition: Partition,
    /// What would be read or written next.
    pub block: Block,
}

impl Tape {
    /// Moves to just before `block`. False if the data ends first; the tape is then at its end.
    pub fn locate(&mut self, partition: Partition, block: Block) -> Result<bool, TapeError> {
        if self.counter().is_some() {
            return self.locate_by_counting(block);
        }
        if let Some(end) =
            self.unmarked_end.filter(|end| end.partition == partition && end.block < block)
        {
            return self.locate(partition, end.block).map(|_| false);
        }
        match self.locate_as(space::BLOCKS, partition, block) {
            Err(error) if error.has_key(SenseKey::BLANK_CHECK) => {
                Ok(self.position()?.block == block)
            }
            // A drive may reach an unmarked end and still complain. Stopping short is damage.
            Err(error)
                if error.has_code(Code::END_OF_DATA_NOT_FOUND)
                    && self.position()?.block == block =>
            {
                Ok(true)
            }
            result => result.map(|()| true),
        }
    }

    /// As [`Tape::locate`], but sends no LOCATE if the tape is already there.
    pub fn go_to(&mut self, partition: Partition, block: Block) -> Result<bool, TapeError> {
        Ok(self.position()? == Position { partition, block } || self.locate(partition, block)?)
    }

    /// Sends LOCATE. `destination` is [`space::BLOCKS`], or with LOCATE (16) may be
    /// [`space::END_OF_DATA`].
    pub(super) fn locate_as(
        &mut self,
        destination: u8,
        partition: Partition,
        block: Block,
    ) -> Result<(), TapeError> {
        const CHANGE_PARTITION: u8 = 0x02;
        // The flag is set only when it is needed, because a drive without partitions may refuse it.
        let changes = self.is_qic157
            || match self.physical_position()? {
                Position { block: Block::UNKNOWN, .. } => self.medium()?.partitions > 1,
                here => here.partition != partition,
            };
        let flags = if changes { CHANGE_PARTITION } else { 0 };
        let mut command = Vec::new();
        if let Addressing::Long = self.addressing {
            command.put_slice(&[opcode::LOCATE_16, destination << 3 | flags, 0, partition.0]);
            command.put_u64(block.0);
            command.put_u32(0);
        } else {
            command.put_slice(&[opcode::LOCATE_10, flags, 0]);
            command
                .put_u32(block.0.saturating_mul(self.run_length()).try_into().unwrap_or(u32::MAX));
            command.put_slice(&[0, partition.0, 0]);
        }
        self.execute_checked("locating", &command, Transfer::None).map(drop)
    }

    /// How many of the drive's positions an object takes.
    fn run_length(&self) -> u64 {
        if self.is_qic157 { BLOCKS_PER_RUN } else { 1 }
    }

    /// Moves past the next filemark. After [`Found::Damage`], call it again to go on.
    pub fn next_filemark(&mut self) -> Result<Found, TapeError> {
        match self.space_filemarks(1)? {
            Found::Damage if self.is_at_unmarked_end()? => Ok(Found::EndOfData),
            found => Ok(found),
        }
    }

    /// Moves back to just before the previous filemark. After [`Found::Damage`], call it again to
    /// go on.
    pub fn previous_filemark(&mut self) -> Result<Found, TapeError> {
        let found = self.space_filemarks(-1)?;
        if self.is_qic157 {
            self.align_back()?;
        }
        Ok(found)
    }

    fn space_filemarks(&mut self, count: i32) -> Result<Found, TapeError> {
        const ACTION: &str = "spacing to a filemark";
        if self.counter().is_some() {
            return self.space_by_counting(count > 0);
        }
        let (sense, _) = self.execute(
            ACTION,
            &command_with_count(opcode::SPACE, space::FILEMARKS, count),
            Transfer::None,
        )?;
        sense.map_or(Ok(Found::Filemark), |sense| stop_reason(ACTION, sense))
    }

    /// The physical places where the data set that holds the start of `block` begins and ends. The
    /// tape does not move. None unless the drive is the emulator.
    pub fn place_of(
        &mut self,
        partition: Partition,
        block: Block,
    ) -> Result<Option<[Place; 2]>, TapeError> {
        self.report_place(0, partition, block)
    }

    /// The physical place of the head. None unless the drive is the emulator.
    pub fn head_place(&mut self) -> Result<Option<Place>, TapeError> {
        Ok(self.report_place(1, Partition(0), Block(0))?.map(|[place, _]| place))
    }

    fn report_place(
        &mut self,
        of_head: u8,
        partition: Partition,
        block: Block,
    ) -> Result<Option<[Place; 2]>, TapeError> {
        if self.vendor != Vendor::Emulator {
            return Ok(None);
        }
        let command =
            [&[opcode::REPORT_PLACE, of_head, partition.0], &block.0.to_be_bytes()[..], &[0]]
                .concat();
        let place = |bytes: &[u8]| Place {
            wrap: scsi::number(&bytes[..2]) as u16,
            metres: scsi::number(&bytes[4..8]) as f64 * LPOS_METRES,
        };
        let data = self.fetch_if_supported("asking where a block is", &command, 16, 16)?;
        Ok(data.map(|data| [place(&data), place(&data[8..])]))
    }

    /// Asks the drive where it is. Buffered objects count, and the tape does not move.
    pub fn position(&mut self) -> Result<Position, TapeError> {
        let position = self.physical_position()?;
        let block = Block(position.block.0.div_ceil(self.run_length()));
        Ok(*self.known_position.insert(Position { block, ..position }))
    }

    /// The position as the drive counts it, which on a QIC-157 drive is in fixed-length blocks.
    pub(super) fn physical_position(&mut self) -> Result<Position, TapeError> {
        const ACTION: &str = "reading the position";
        const BLOCK_UNKNOWN: u8 = 0x04;
        let (form, length, partition, block) = match self.addressing {
            Addressing::Long => (position::LONG, 32, 7, 8..16),
            Addressing::Short => (position::SHORT, 20, 1, 4..8),
            Addressing::Counted(_) => {
                return self.with_counter(|_, _, block| {
                    Ok(Position { partition: Partition(0), block: Block(block) })
                });
            }
        };
        let command = [opcode::READ_POSITION, form, 0, 0, 0, 0, 0, 0, 0, 0];
        let data = self.fetch(ACTION, &command, length, length)?;

        if data[0] & BLOCK_UNKNOWN != 0 {
            return Ok(Position { partition: Partition(data[partition]), block: Block::UNKNOWN });
        }
        Ok(Position {
            partition: Partition(data[partition]),
            block: Block(scsi::number(&data[block])),
        })
    }
}
