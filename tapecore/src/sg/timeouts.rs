//! Timeouts for commands. When one expires the kernel resets the drive, which loses buffered
//! writes.

use crate::scsi::opcode;

const MINUTE: u32 = 60;
const HOUR: u32 = 60 * MINUTE;

/// The timeout for an operation code. Each is longer than the worst case that IBM's LTFS allows any
/// LTO drive, including error recovery.
pub fn seconds_for(operation: u8) -> u32 {
    match operation {
        opcode::INQUIRY | opcode::REQUEST_SENSE | opcode::TEST_UNIT_READY => 5 * MINUTE,
        // These may pass over the whole tape.
        opcode::ERASE | opcode::SEARCH => 48 * HOUR,
        // These may calibrate an LTO-9 cartridge.
        opcode::LOAD_UNLOAD | opcode::FORMAT_MEDIUM => 3 * HOUR,
        // Any other may have to empty the buffer first, and then cross the tape.
        _ => 2 * HOUR,
    }
}
