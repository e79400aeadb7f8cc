//! Positioning on a drive that has neither LOCATE nor READ POSITION, as some virtual drives do not.
//!
//! The client reads the tape through once, to find its filemarks and its end. From then on it
//! counts each object that it reads or writes. To reach a block, it:
//!
//! 1. rewinds, if a filemark lies between the head and an earlier block;
//! 2. spaces forward over filemarks, to the start of the block's file;
//! 3. spaces over records within that file.
//!
//! It never spaces over a filemark by records, or backwards to a filemark, because such drives
//! disagree about where that leaves the tape.

use tracing::debug;

use super::commands::command_with_count;
use super::records::{ReadOutcome, stop_reason};
use super::{Addressing, Block, Found, Partition, Position, Tape, TapeError, Wait};
use crate::device::Transfer;
use crate::scsi::opcode::{self, space};

const ACTION: &str = "finding a place by counting";

/// The largest value of the signed 24-bit count in a SPACE command.
const MAX_SPACE_COUNT: u64 = (1 << 23) - 1;

/// A tape with no end-of-data mark gives read errors for ever, so this many in a row are taken to
/// be its end. The figure is high because one lost data set can hold thousands of short records.
const MAX_DAMAGED_OBJECTS: u64 = 1 << 14;

/// The client's own record of where the tape is and what is on it.
#[derive(Default)]
pub struct PositionCounter {
    /// The current position. None at first, and after a command that may have left the tape
    /// anywhere.
    pub block: Option<u64>,
    /// The position of each filemark, in ascending order.
    filemarks: Vec<u64>,
    /// The end of data.
    end: u64,
}

impl PositionCounter {
    /// Records a write at `block`, which discards everything after it.
    pub fn note_written(&mut self, block: u64, is_filemark: bool) {
        self.filemarks.truncate(self.filemarks_before(block));
        if is_filemark {
            self.filemarks.push(block);
        }
        self.block = Some(block + 1);
        self.end = block + 1;
    }

    fn filemarks_before(&self, block: u64) -> usize {
        self.filemarks.partition_point(|&filemark| filemark < block)
    }
}

impl Tape {
    /// None on a drive that reports its own position.
    pub(super) fn counter(&mut self) -> Option<&mut PositionCounter> {
        if let Addressing::Counted(counter) = &mut self.addressing { Some(counter) } else { None }
    }

    /// Runs `step` with the counter and the current position, after reading the tape through if
    /// that is unknown. If `step` fails, the position becomes unknown.
    pub(super) fn with_counter<T>(
        &mut self,
        step: impl FnOnce(&mut Self, &mut PositionCounter, u64) -> Result<T, TapeError>,
    ) -> Result<T, TapeError> {
        let mut counter = self.counter().map(std::mem::take).unwrap_or_default();
        if counter.block.is_none() {
            counter = self.read_through()?;
        }
        let block = counter.block.unwrap_or_default();
        let result = step(self, &mut counter, block)?;
        self.addressing = Addressing::Counted(counter);
        Ok(result)
    }

    /// Reads the tape from its beginning to the end of data, noting each filemark.
    fn read_through(&mut self) -> Result<PositionCounter, TapeError> {
        const MIN_READ_BYTES: usize = 4;
        debug!("reading the whole tape to count its records and filemarks");
        (self.on_wait)(Wait::Counting);
        self.rewind()?;
        let mut counter = PositionCounter::default();
        let mut damaged_in_a_row = 0;
        while damaged_in_a_row < MAX_DAMAGED_OBJECTS {
            let outcome = self.read_raw(MIN_READ_BYTES)?;
            let is_damage = matches!(outcome, ReadOutcome::Found(Found::Damage));
            damaged_in_a_row = if is_damage { damaged_in_a_row + 1 } else { 0 };
            match outcome {
                ReadOutcome::Found(Found::EndOfData) => {
                    return Ok(PositionCounter { block: Some(counter.end), ..counter });
                }
                ReadOutcome::Found(Found::Filemark) => counter.filemarks.push(counter.end),
                _ => {}
            }
            counter.end += 1;
        }
        counter.end -= damaged_in_a_row;
        self.unmarked_end = Some(Position { partition: Partition(0), block: Block(counter.end) });
        self.rewind()?;
        Ok(PositionCounter { block: Some(0), ..counter })
    }

    /// As [`Tape::locate`].
    pub(super) fn locate_by_counting(&mut self, Block(wanted): Block) -> Result<bool, TapeError> {
        self.with_counter(|tape, counter, mut here| {
            let target = wanted.min(counter.end);
            let mut passed = counter.filemarks_before(here);
            let to_pass = counter.filemarks_before(target);
            if to_pass < passed || target == 0 {
                tape.rewind()?;
                here = 0;
                passed = 0;
            }
            if to_pass > passed {
                tape.space_exactly(space::FILEMARKS, passed as u64, to_pass as u64)?;
                here = counter.filemarks[to_pass - 1] + 1;
            }
            if target == counter.end && here != target && !tape.has_unmarked_end() {
                let command = command_with_count(opcode::SPACE, space::END_OF_DATA, 0);
                tape.execute_checked(ACTION, &command, Transfer::None)?;
            } else {
                tape.space_exactly(space::BLOCKS, here, target)?;
            }
            counter.block = Some(target);
            Ok(target == wanted)
        })
    }

    /// Moves to just past the next filemark, or back to just before the previous one.
    pub(super) fn space_by_counting(&mut self, forward: bool) -> Result<Found, TapeError> {
        let filemark = self.with_counter(|_, counter, here| {
            let index = counter.filemarks_before(here).checked_sub((!forward).into());
            Ok(index.and_then(|index| counter.filemarks.get(index).copied()))
        })?;
        let limit = if forward { u64::MAX } else { 0 };
        self.locate_by_counting(Block(filemark.map_or(limit, |block| block + u64::from(forward))))?;
        Ok(filemark.map_or(Found::EndOfData, |_| Found::Filemark))
    }

    /// Spaces over `to - from` records or filemarks, as `unit` says. Stopping short is an error.
    fn space_exactly(&mut self, unit: u8, mut from: u64, to: u64) -> Result<(), TapeError> {
        while from != to {
            let next = to.clamp(from.saturating_sub(MAX_SPACE_COUNT), from + MAX_SPACE_COUNT);
            let command =
                command_with_count(opcode::SPACE, unit, (next as i64 - from as i64) as i32);
            if let (Some(sense), _) = self.execute(ACTION, &command, Transfer::None)? {
                stop_reason(ACTION, sense)?;
                return Err(TapeError::Protocol { action: ACTION });
            }
            from = next;
        }
        Ok(())
    }

    fn rewind(&mut self) -> Result<(), TapeError> {
        self.execute_checked(ACTION, &[opcode::REWIND, 0, 0, 0, 0, 0], Transfer::None).map(drop)
    }
}
