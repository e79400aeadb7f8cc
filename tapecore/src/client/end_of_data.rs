//! Finding the end of a partition's data.
//!
//! A drive normally writes an end-of-data (EOD) mark, and can go straight to it. After a power cut
//! the mark may be missing, and the drive gives up with an error. The client then reads on from
//! where the drive stopped, and takes the end to be just past the last object that it can read.

use tracing::{debug, info};

use super::commands::command_with_count;
use super::{Addressing, Block, Found, Partition, Position, Tape, TapeError};
use crate::device::Transfer;
use crate::scsi::opcode::{self, space};
use crate::scsi::{Code, SenseKey};

const ACTION: &str = "finding the end of data";

/// This many unreadable blocks in a row are taken to be the end of what was recorded.
const MAX_DAMAGED_BLOCKS: u64 = 8;

impl Tape {
    /// Moves to the end of a partition's data, and says where that is.
    pub fn locate_end(&mut self, partition: Partition) -> Result<Block, TapeError> {
        if let Some(end) = self.unmarked_end.filter(|end| end.partition == partition) {
            return self.locate(partition, end.block).map(|_| end.block);
        }
        let located = match self.addressing {
            Addressing::Counted(_) => self.locate_by_counting(Block(u64::MAX)).map(drop),
            Addressing::Short => self.space_to_end(partition),
            Addressing::Long => match self.locate_as(space::END_OF_DATA, partition, Block(0)) {
                Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => {
                    debug!("the drive cannot LOCATE to the end of data; using SPACE");
                    self.space_to_end(partition)
                }
                result => result,
            },
        };
        let unmarked = match located {
            Ok(()) => false,
            Err(error) if error.is_damage() || error.has_code(Code::END_OF_DATA_NOT_FOUND) => true,
            Err(error) if error.has_key(SenseKey::BLANK_CHECK) => false,
            Err(error) => return Err(error),
        };
        let stop = Some(self.position()?)
            .filter(|stop| stop.partition == partition && stop.block != Block::UNKNOWN);
        match stop {
            _ if unmarked => self.read_to_end(partition, stop.map(|stop| stop.block)),
            Some(stop) => {
                self.is_appending = true;
                Ok(stop.block)
            }
            None => Err(TapeError::Protocol { action: ACTION }),
        }
    }

    /// Whether a partition was found to have no end-of-data mark. Writes are then refused, because
    /// they could destroy data beyond the last block that could be read.
    pub fn has_unmarked_end(&self) -> bool {
        self.unmarked_end.is_some()
    }

    /// Whether the tape is at or beyond an end that was found by reading. The drive reports a medium
    /// error there, which is not damage.
    pub(super) fn is_at_unmarked_end(&mut self) -> Result<bool, TapeError> {
        let Some(end) = self.unmarked_end else { return Ok(false) };
        let here = self.position()?;
        Ok(here.partition == end.partition && (end.block..Block::UNKNOWN).contains(&here.block))
    }

    fn space_to_end(&mut self, partition: Partition) -> Result<(), TapeError> {
        let here = self.position()?;
        if here.partition != partition || here.block == Block::UNKNOWN {
            self.locate(partition, Block(0))?;
        }
        self.execute_checked(
            ACTION,
            &command_with_count(opcode::SPACE, space::END_OF_DATA, 0),
            Transfer::None,
        )
        .map(drop)
    }

    /// Finds an unmarked end by reading forward. It starts at `stop`, where the drive gave up, or
    /// if that is unknown, at the furthest block that the drive can locate.
    fn read_to_end(
        &mut self,
        partition: Partition,
        stop: Option<Block>,
    ) -> Result<Block, TapeError> {
        let mut end = stop.map_or_else(|| self.furthest_reachable(partition), Ok)?;
        let mut next = end;
        while next < end + MAX_DAMAGED_BLOCKS {
            match self.read_at(partition, next, self.max_record_bytes)? {
                Found::EndOfData => break,
                Found::Damage => {}
                _ => end = next + 1,
            }
            next = next + 1;
        }
        // A blank tape has no mark either, but it has no data to lose, so it stays writable.
        if next > Block(0) {
            info!(
                partition = partition.0,
                block = end.0,
                "found the end of data by reading, because the tape has no mark there"
            );
            self.unmarked_end = Some(Position { partition, block: end });
        }
        self.locate(partition, end).map(|_| end)
    }

    /// The furthest block that LOCATE reaches. The trial position doubles until a locate fails, and
    /// a binary search then finds the boundary.
    fn furthest_reachable(&mut self, partition: Partition) -> Result<Block, TapeError> {
        let mut reached = 0;
        let mut beyond = None;
        while beyond != Some(reached + 1) && reached < 1 << 40 {
            let trial = beyond.map_or(2 * reached + 1, |beyond| u64::midpoint(reached, beyond));
            match self.locate(partition, Block(trial)) {
                Ok(true) => reached = trial,
                Err(error) if !error.is_damage() => return Err(error),
                _ => beyond = Some(trial),
            }
        }
        Ok(Block(reached))
    }
}
