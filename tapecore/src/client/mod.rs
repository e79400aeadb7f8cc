//! The typed client: what a program that uses tape calls, whatever drive is behind the door.

mod error;
mod medium;
mod transport;

pub use error::TapeError;
pub use medium::{Capacity, Medium, Statistics};
pub use transport::{Block, Found, Partition, Position};

use crate::device::{Completion, Device, Transfer};
use crate::scsi::{Sense, SenseKey, opcode};

/// A drive with a cartridge loaded.
pub struct Tape {
    device: Box<dyn Device>,
}

/// A command's sense, if it had any, and how many bytes came in.
type Answer = (Option<Sense>, usize);

impl Tape {
    /// Takes a drive, which must be ready.
    pub fn open(device: impl Device + 'static) -> Result<Self, TapeError> {
        let mut tape = Self { device: Box::new(device) };
        tape.run(
            "getting the drive ready",
            &[opcode::TEST_UNIT_READY, 0, 0, 0, 0, 0],
            Transfer::None,
        )?;
        Ok(tape)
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
