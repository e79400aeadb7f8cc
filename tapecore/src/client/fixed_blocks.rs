//! Variable-length records on a QIC-157 drive, which has only fixed blocks of 512 bytes.
//!
//! Every object takes one run of 32 of the drive's positions. Object n therefore starts at position
//! 32n, and objects are numbered as on any other drive.
//!
//! - A record's run holds its length in four bytes, its data, and padding.
//! - A filemark's run holds 31 blocks of padding, and then the filemark.

use tracing::info;

use super::commands::command_with_count;
use super::records::stop_reason;
use super::{Block, Found, Tape, TapeError};
use crate::device::Transfer;
use crate::scsi::opcode;

/// The flag of READ and WRITE that makes their count one of blocks instead of bytes.
const FIXED: u8 = 0x01;
const BLOCK_BYTES: usize = 512;
pub const BLOCKS_PER_RUN: u64 = 32;
pub const RUN_BYTES: usize = BLOCKS_PER_RUN as usize * BLOCK_BYTES;
/// What a run holds besides the record's length.
pub const MAX_RECORD_BYTES: usize = RUN_BYTES - size_of::<u32>();

impl Tape {
    pub(super) fn read_run(&mut self, limit: usize) -> Result<Found, TapeError> {
        const ACTION: &str = "reading";
        self.align()?;
        let mut run = vec![0; RUN_BYTES];
        if let (Some(sense), _) = self.execute(
            ACTION,
            &command_with_count(opcode::READ, FIXED, BLOCKS_PER_RUN as i32),
            Transfer::In(&mut run),
        )? {
            return stop_reason(ACTION, sense);
        }
        let (&length, rest) = run.split_first_chunk().expect("a run is longer than its length");
        let record = rest
            .get(..u32::from_be_bytes(length) as usize)
            .filter(|record| (1..=limit).contains(&record.len()));
        Ok(record.map_or(Found::Damage, |record| Found::Record(record.to_vec())))
    }

    pub(super) fn write_run(&mut self, record: &[u8]) -> Result<(), TapeError> {
        assert!(record.len() <= MAX_RECORD_BYTES, "a longer record would be cut short");
        self.finish_torn_run()?;
        let mut run = [&(record.len() as u32).to_be_bytes(), record].concat();
        run.resize(RUN_BYTES, 0);
        self.write_fixed(&run)
    }

    pub(super) fn write_filemark_run(&mut self) -> Result<(), TapeError> {
        self.finish_torn_run()?;
        self.pad_to_filemark(0)
    }

    /// A crash can leave part of a run on tape. This ends such a run with a filemark, so that it
    /// cannot be mistaken for a record.
    fn finish_torn_run(&mut self) -> Result<(), TapeError> {
        match self.physical_position()?.block.0 % BLOCKS_PER_RUN {
            0 => Ok(()),
            written => {
                info!(blocks = written, "ending a partly written record with a filemark");
                self.pad_to_filemark(written)
            }
        }
    }

    /// Completes a run that has `written` blocks so far, with padding and a filemark.
    fn pad_to_filemark(&mut self, written: u64) -> Result<(), TapeError> {
        assert!(written < BLOCKS_PER_RUN, "the run has no room left for a filemark");
        let padding_blocks = (BLOCKS_PER_RUN - 1 - written) as usize;
        self.write_fixed(&[0; RUN_BYTES][..padding_blocks * BLOCK_BYTES])?;
        self.write_and_note_warning(
            "writing a filemark",
            &command_with_count(opcode::WRITE_FILEMARKS, 0, 1),
            Transfer::None,
        )
    }

    fn write_fixed(&mut self, bytes: &[u8]) -> Result<(), TapeError> {
        assert!(bytes.len().is_multiple_of(BLOCK_BYTES), "a partial block would not be written");
        self.write_and_note_warning(
            "writing",
            &command_with_count(opcode::WRITE, FIXED, (bytes.len() / BLOCK_BYTES) as i32),
            Transfer::Out(bytes),
        )
    }

    /// Moves to the start of the next run if the tape is inside one, as it is after damage.
    /// [`Tape::position`] already counts such a run as passed.
    fn align(&mut self) -> Result<(), TapeError> {
        let position = self.physical_position()?;
        if !position.block.0.is_multiple_of(BLOCKS_PER_RUN) {
            self.locate(position.partition, Block(position.block.0.div_ceil(BLOCKS_PER_RUN)))?;
        }
        Ok(())
    }

    /// Moves back to the start of the run that the tape is in, after spacing backwards to a
    /// filemark or to damage.
    pub(super) fn align_back(&mut self) -> Result<(), TapeError> {
        let position = self.physical_position()?;
        self.locate(position.partition, Block(position.block.0 / BLOCKS_PER_RUN)).map(drop)
    }
}
