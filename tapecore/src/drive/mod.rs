//! The emulated drive: its state, and which code answers each command.

mod attributes;
mod command;
mod inquiry;
mod log_pages;
mod mode_pages;
mod player;
mod positioning;
mod reading;
mod recorder;
mod spooler;
mod workers;
mod writing;

use std::collections::BTreeSet;
use std::io;

use crate::cartridge::Cartridge;
use crate::device::{Completion, Device, Transfer};
use crate::mechanics::{Layout, Mechanism};
use crate::scsi::{Code, Sense, SenseKey, TapeAlert, opcode};
use command::Command;
use player::Player;
use recorder::Recorder;

/// GOOD, or CHECK CONDITION with its sense.
type Outcome<T = ()> = Result<T, Sense>;

const INVALID_FIELD: Sense = Sense::illegal(Code::INVALID_FIELD_IN_COMMAND);
const INVALID_PARAMETER: Sense = Sense::illegal(Code::INVALID_FIELD_IN_PARAMETERS);

/// A tape drive with a cartridge in it. Dropping it is a power cut: whatever is still in its
/// buffer is lost.
pub struct Drive {
    /// Present from a write until the tape next moves otherwise. It comes first so that its
    /// thread has ended before the cartridge's lock is let go.
    recorder: Option<Recorder>,
    player: Player,
    cartridge: Cartridge,
    mechanism: Mechanism,
    loaded: bool,
    partition: u8,
    /// The number of the next record or filemark.
    object: u64,
    compression: bool,
    /// What the next FORMAT MEDIUM makes, as chosen by MODE SELECT.
    selected_layout: Option<Layout>,
    /// After a failed write nothing more is written: what the image then holds is unknown.
    write_failure: Option<Sense>,
    /// Alerts for events, cleared when read.
    alerts: BTreeSet<TapeAlert>,
    bytes_written: u64,
    bytes_read: u64,
}

impl Drive {
    /// A drive that has loaded `cartridge` and is at the beginning of partition 0.
    pub fn new(cartridge: Cartridge) -> Self {
        let mut mechanism = Mechanism::default();
        mechanism.load(&cartridge.geometry);
        Self {
            recorder: None,
            player: Player::new(),
            cartridge,
            mechanism,
            loaded: true,
            partition: 0,
            object: 0,
            compression: true,
            selected_layout: None,
            write_failure: None,
            alerts: BTreeSet::new(),
            bytes_written: 0,
            bytes_read: 0,
        }
    }

    fn dispatch(&mut self, command: &mut Command<'_>) -> Outcome {
        let operation = command.operation()?;
        let handler: fn(&mut Self, &mut Command<'_>) -> Outcome = match operation {
            opcode::INQUIRY => return self.inquiry(command),
            opcode::REQUEST_SENSE => return self.request_sense(command),
            opcode::READ_BLOCK_LIMITS => return self.read_block_limits(command),
            opcode::MODE_SENSE_6 => return self.mode_sense(command),
            opcode::MODE_SELECT_6 => return self.mode_select(command),
            opcode::LOG_SENSE => return self.log_sense(command),
            opcode::LOAD_UNLOAD => return self.load_unload(command),
            opcode::TEST_UNIT_READY => |_, _| Ok(()),
            opcode::READ => Self::read,
            opcode::WRITE => Self::write,
            opcode::WRITE_FILEMARKS => Self::write_filemarks,
            opcode::ERASE => Self::erase,
            opcode::FORMAT_MEDIUM => Self::format_medium,
            opcode::REWIND => Self::rewind,
            opcode::SPACE => Self::space,
            opcode::LOCATE_10 => Self::locate_10,
            opcode::LOCATE_16 => Self::locate_16,
            opcode::READ_POSITION => Self::read_position,
            opcode::READ_ATTRIBUTE => Self::read_attribute,
            opcode::WRITE_ATTRIBUTE => Self::write_attribute,
            _ => return Err(Sense::illegal(Code::INVALID_OPCODE)),
        };
        if !self.loaded {
            return Err(Sense::new(SenseKey::NOT_READY, Code::LOAD_NEEDED));
        }
        handler(self, command)
    }
}

impl Device for Drive {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        let mut command = Command::new(command, data);
        let (status, sense) = match self.dispatch(&mut command) {
            Ok(()) => (Completion::GOOD, Vec::new()),
            Err(sense) => (Completion::CHECK_CONDITION, sense.to_bytes()),
        };
        Ok(Completion { status, sense, received: command.sent() })
    }
}
