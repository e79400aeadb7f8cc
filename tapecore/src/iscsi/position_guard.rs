//! Whether a host can know where the tape is, when the target has only just started.
//!
//! Initiators reconnect by themselves. A host that was using an earlier run of the target believes
//! the tape to be where it left it, and it is now at the beginning, where a write erases all of it.
//! A unit attention is not enough: Linux 6.1 carries on after one, and writes a filemark on close.

use crate::device::Completion;
use crate::scsi::opcode::{self, space};
use crate::scsi::{Code, Sense};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PositionGuard {
    /// Nothing has moved the tape.
    Unmoved,
    /// The host went on as if it knew.
    Unsafe,
    Known,
}

impl PositionGuard {
    /// Whether the command in `block` may run. A session that `has_inquired` what the drive is comes
    /// from a host that is new to it, and so assumes nothing.
    pub fn admit(&mut self, command: &[u8], has_inquired: bool) -> bool {
        let writes = match command {
            [opcode::WRITE_FILEMARKS, _, 0, 0, 0, ..] => false,
            [operation, ..] => [
                opcode::WRITE,
                opcode::WRITE_FILEMARKS,
                opcode::ERASE,
                opcode::FORMAT_MEDIUM,
                opcode::SET_CAPACITY,
            ]
            .contains(operation),
            [] => false,
        };
        let moves = writes
            || matches!(
                command,
                [opcode::READ | opcode::SPACE | opcode::SPACE_16 | opcode::SEARCH, ..]
            );
        if *self == Self::Unmoved && moves {
            *self = if has_inquired { Self::Known } else { Self::Unsafe };
        }
        !(writes && *self == Self::Unsafe)
    }

    /// Takes note of how a command ended.
    pub fn observe(&mut self, command: &[u8], completion: &Completion) {
        let is_certain = match Sense::parse(&completion.sense) {
            None if completion.status != Completion::GOOD => false,
            None => matches!(
                command,
                [opcode::REWIND | opcode::LOCATE_10 | opcode::LOCATE_16 | opcode::LOAD_UNLOAD, ..]
                    | [opcode::SPACE | opcode::SPACE_16, space::END_OF_DATA, ..]
            ),
            // Linux finds the end by spacing over filemarks until it runs into it.
            Some(sense) => sense.code == Code::END_OF_DATA,
        };
        if is_certain {
            *self = Self::Known;
        }
    }
}
