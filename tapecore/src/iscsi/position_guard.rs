//! Refusing writes from a host that may be wrong about where the tape is.
//!
//! Initiators reconnect by themselves. A host that was using an earlier run of the target believes
//! that the tape is where it left it. But the tape is now at its beginning, where a write erases
//! all of it. A UNIT ATTENTION is not enough to stop the host: Linux 6.1 carries on after one, and
//! writes a filemark when the device is closed.
//!
//! So the guard watches the first command that moves the tape. If that command is relative to the
//! current position, and the host is not new to the drive, writes are refused until the host goes
//! to an absolute position.

use crate::device::Completion;
use crate::scsi::opcode::{self, space};
use crate::scsi::{Code, Sense};

/// What the target knows of the host's idea of the position.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PositionGuard {
    /// Nothing has moved the tape.
    Unmoved,
    /// The host used the tape without first finding its position, so writes are refused.
    Unsafe,
    /// The host knows the position, so writes are allowed.
    Known,
}

impl PositionGuard {
    /// Whether `command` may run. A session that `has_inquired` has sent INQUIRY, as a host does
    /// when it is new to the drive, and such a host assumes nothing about the position.
    pub fn admit(&mut self, command: &[u8], has_inquired: bool) -> bool {
        let writes = match command {
            // Writing no filemarks only flushes.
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

    /// Allows writes again if `command` has taken the tape to an absolute position.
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
