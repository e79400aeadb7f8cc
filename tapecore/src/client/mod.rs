//! The typed client: what a program that uses tape calls, whatever drive is behind the door.

mod error;
mod medium;
mod runs;
mod transport;

pub use error::TapeError;
pub use medium::{Capacity, Medium, Statistics};
pub use transport::{Block, Found, Partition, Position, Search};

use crate::device::{Completion, Device, Transfer};
use crate::scsi::{self, Sense, SenseKey, opcode};

/// A drive with a cartridge loaded.
///
/// On a drive with fixed-length records, each record and filemark here is a run of the drive's.
pub struct Tape {
    device: Box<dyn Device>,
    /// A QIC-157 drive: it has fixed records and few commands, and insists on REQUEST SENSE.
    minimal: bool,
    max_record_bytes: usize,
}

/// A command's sense, if it had any, and how many bytes came in.
type Answer = (Option<Sense>, usize);

impl Tape {
    /// Takes a drive, which must be ready.
    pub fn open(device: impl Device + 'static) -> Result<Self, TapeError> {
        const ACTION: &str = "getting the drive ready";
        const TEST_UNIT_READY: [u8; 6] = [opcode::TEST_UNIT_READY, 0, 0, 0, 0, 0];
        let mut tape =
            Self { device: Box::new(device), minimal: true, max_record_bytes: runs::MAX_BYTES };
        // Only what happens to the tape from here on matters, so old news is heard out.
        for _ in 0..4 {
            if tape.ask(ACTION, &TEST_UNIT_READY, Transfer::None)?.0.is_none() {
                break;
            }
        }
        tape.run(ACTION, &TEST_UNIT_READY, Transfer::None)?;
        match tape.fetch(ACTION, &[opcode::READ_BLOCK_LIMITS, 0, 0, 0, 0, 0], 6, 6) {
            Ok(limits) => {
                (tape.minimal, tape.max_record_bytes) =
                    (false, scsi::number(&limits[1..4]) as usize)
            }
            Err(error) if error.has_key(SenseKey::ILLEGAL_REQUEST) => {}
            Err(error) => return Err(error),
        }
        Ok(tape)
    }

    /// The longest record that can be written.
    pub fn max_record_bytes(&self) -> usize {
        self.max_record_bytes
    }

    /// Runs a command whose sense the caller will interpret.
    fn ask(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<Answer, TapeError> {
        let completion = self
            .device
            .execute(command, data)
            .map_err(|source| TapeError::Transport { action, source })?;
        if self.minimal && completion.status == Completion::CHECK_CONDITION {
            self.device
                .execute(&[opcode::REQUEST_SENSE, 0, 0, 0, 0, 0], Transfer::None)
                .map_err(|source| TapeError::Transport { action, source })?;
        }
        let sense = match (completion.status, Sense::parse(&completion.sense)) {
            (Completion::GOOD, _) => None,
            (Completion::CHECK_CONDITION, Some(sense)) => Some(sense),
            _ => return Err(TapeError::Protocol { action }),
        };
        Ok((sense.filter(|sense| sense.key != SenseKey::RECOVERED_ERROR), completion.received))
    }

    /// Runs a command for which any sense is a failure.
    fn run(
        &mut self,
        action: &'static str,
        command: &[u8],
        data: Transfer<'_>,
    ) -> Result<usize, TapeError> {
        match self.ask(action, command, data)? {
            (None, received) => Ok(received),
            (Some(sense), _) => Err(TapeError::Drive { action, sense }),
        }
    }

    /// Runs a command that returns between `least` and `most` bytes.
    fn fetch(
        &mut self,
        action: &'static str,
        command: &[u8],
        least: usize,
        most: usize,
    ) -> Result<Vec<u8>, TapeError> {
        let mut data = vec![0; most];
        let received = self.run(action, command, Transfer::In(&mut data))?;
        data.truncate(received);
        if received < least { Err(TapeError::Protocol { action }) } else { Ok(data) }
    }
}

/// A six-byte command block whose bytes 2 to 4 are one number.
fn counted(operation: u8, flags: u8, count: i32) -> [u8; 6] {
    let [_, high, middle, low] = count.to_be_bytes();
    [operation, flags, high, middle, low, 0]
}
