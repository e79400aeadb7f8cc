//! Positions on a drive that can neither locate nor say where it is, as some virtual drives cannot.
//!
//! The tape is read through once, to find its filemarks and its end, and counted from then on. Such
//! drives disagree about spacing over a filemark by blocks, or to one backwards, so neither is asked.

use tracing::debug;

use super::commands::command_with_count;
use super::records::stop_reason;
use super::{Addressing, Block, Found, Tape, TapeError, Wait};
use crate::device::Transfer;
use crate::scsi::opcode::{self, space};

const ACTION: &str = "finding a place by counting";

/// What fits in the count of a SPACE command.
const MAX_SPACE_COUNT: u64 = (1 << 23) - 1;

#[derive(Default)]
pub struct PositionCounter {
    /// None at first, and after a command that may have left the tape anywhere.
    pub block: Option<u64>,
    filemarks: Vec<u64>,
    end: u64,
}

impl PositionCounter {
    pub fn note_written(&mut self, block: u64, is_filemark: bool) {
        self.filemarks.truncate(self.filemarks_before(block));
        self.filemarks.extend(is_filemark.then_some(block));
        (self.block, self.end) = (Some(block + 1), block + 1);
    }

    fn filemarks_before(&self, block: u64) -> usize {
        self.filemarks.partition_point(|&filemark| filemark < block)
    }
}

impl Tape {
    /// None on a drive that keeps its own count.
    pub(super) fn counter(&mut self) -> Option<&mut PositionCounter> {
        if let Addressing::Counted(counter) = &mut self.addressing { Some(counter) } else { None }
    }

    /// Runs `step` with the count, and where the tape is. If it fails, that is no longer known.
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

    fn read_through(&mut self) -> Result<PositionCounter, TapeError> {
        const MIN_READ_BYTES: usize = 4;
        debug!("reading the whole tape to count its records and filemarks");
        (self.on_wait)(Wait::Counting);
        self.rewind()?;
        let mut counter = PositionCounter::default();
        loop {
            match self.read_variable(MIN_READ_BYTES)? {
                Found::EndOfData => {
                    return Ok(PositionCounter { block: Some(counter.end), ..counter });
                }
                found => {
                    counter.filemarks.extend((found == Found::Filemark).then_some(counter.end))
                }
            }
            counter.end += 1;
        }
    }

    pub(super) fn locate_by_counting(&mut self, Block(wanted): Block) -> Result<bool, TapeError> {
        self.with_counter(|tape, counter, mut here| {
            let target = wanted.min(counter.end);
            let (mut passed, to_pass) =
                (counter.filemarks_before(here), counter.filemarks_before(target));
            if to_pass < passed || target == 0 {
                tape.rewind()?;
                (here, passed) = (0, 0);
            }
            if to_pass > passed {
                tape.space_exactly(space::FILEMARKS, passed as u64, to_pass as u64)?;
                here = counter.filemarks[to_pass - 1] + 1;
            }
            match target == counter.end && here != target {
                true => {
                    _ = tape.execute_checked(
                        ACTION,
                        &command_with_count(opcode::SPACE, space::END_OF_DATA, 0),
                        Transfer::None,
                    )?
                }
                false => tape.space_exactly(space::BLOCKS, here, target)?,
            }
            counter.block = Some(target);
            Ok(target == wanted)
        })
    }

    pub(super) fn space_by_counting(&mut self, forward: bool) -> Result<Found, TapeError> {
        let filemark = self.with_counter(|_, counter, here| {
            let index = counter.filemarks_before(here).checked_sub((!forward).into());
            Ok(index.and_then(|index| counter.filemarks.get(index).copied()))
        })?;
        let limit = if forward { u64::MAX } else { 0 };
        self.locate_by_counting(Block(filemark.map_or(limit, |block| block + u64::from(forward))))?;
        Ok(filemark.map_or(Found::EndOfData, |_| Found::Filemark))
    }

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
