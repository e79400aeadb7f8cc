//! Operation codes, under their names in the standards.
#![allow(missing_docs)]

pub const TEST_UNIT_READY: u8 = 0x00;
pub const REWIND: u8 = 0x01;
pub const REQUEST_SENSE: u8 = 0x03;
pub const FORMAT_MEDIUM: u8 = 0x04;
pub const READ_BLOCK_LIMITS: u8 = 0x05;
pub const INITIALIZE_ELEMENT_STATUS: u8 = 0x07;
pub const READ: u8 = 0x08;
pub const WRITE: u8 = 0x0a;
pub const SET_CAPACITY: u8 = 0x0b;
pub const WRITE_FILEMARKS: u8 = 0x10;
pub const SPACE: u8 = 0x11;
pub const INQUIRY: u8 = 0x12;
pub const MODE_SELECT_6: u8 = 0x15;
pub const RESERVE_6: u8 = 0x16;
pub const RELEASE_6: u8 = 0x17;
pub const ERASE: u8 = 0x19;
pub const MODE_SENSE_6: u8 = 0x1a;
pub const LOAD_UNLOAD: u8 = 0x1b;
pub const SEND_DIAGNOSTIC: u8 = 0x1d;
pub const PREVENT_ALLOW_REMOVAL: u8 = 0x1e;
pub const LOCATE_10: u8 = 0x2b;
pub const READ_POSITION: u8 = 0x34;
pub const WRITE_BUFFER: u8 = 0x3b;
pub const READ_BUFFER: u8 = 0x3c;
pub const REPORT_DENSITY_SUPPORT: u8 = 0x44;
pub const LOG_SELECT: u8 = 0x4c;
pub const LOG_SENSE: u8 = 0x4d;
pub const MODE_SELECT_10: u8 = 0x55;
pub const RESERVE_10: u8 = 0x56;
pub const RELEASE_10: u8 = 0x57;
pub const MODE_SENSE_10: u8 = 0x5a;
pub const PERSISTENT_RESERVE_IN: u8 = 0x5e;
pub const PERSISTENT_RESERVE_OUT: u8 = 0x5f;
pub const ALLOW_OVERWRITE: u8 = 0x82;
pub const READ_ATTRIBUTE: u8 = 0x8c;
pub const WRITE_ATTRIBUTE: u8 = 0x8d;
pub const SPACE_16: u8 = 0x91;
pub const LOCATE_16: u8 = 0x92;
pub const REPORT_LUNS: u8 = 0xa0;
pub const SECURITY_PROTOCOL_IN: u8 = 0xa2;
pub const MAINTENANCE_IN: u8 = 0xa3;
pub const MAINTENANCE_OUT: u8 = 0xa4;
pub const MOVE_MEDIUM: u8 = 0xa5;
pub const SECURITY_PROTOCOL_OUT: u8 = 0xb5;
pub const READ_ELEMENT_STATUS: u8 = 0xb8;
/// StorageTek's Search Accelerator.
pub const SEARCH: u8 = 0xc5;
/// The emulator's own command, which reports a block's physical place on the tape.
pub const REPORT_PLACE: u8 = 0xc6;

/// The flags in byte 5 of SEARCH, and its longest pattern.
pub mod search {
    pub const STOP_ON_FILEMARK: u8 = 0x10;
    pub const AT_OFFSET: u8 = 0x08;
    pub const MAX_PATTERN_BYTES: usize = 1024;
}

/// The service actions of MAINTENANCE IN and MAINTENANCE OUT.
pub mod maintenance {
    pub const REPORT_SUPPORTED_OPERATION_CODES: u8 = 0x0c;
    /// OUT generates a recommended access order, and IN receives it.
    pub const ACCESS_ORDER: u8 = 0x1d;
    /// A vendor's command, which byte 2 identifies.
    pub const VENDOR_SPECIFIC: u8 = 0x1f;
    /// Byte 2 of the [`VENDOR_SPECIFIC`] command that reports each wrap's last block.
    pub const READ_END_OF_WRAP_POSITION: u8 = 0x45;
}

/// What SPACE counts.
pub mod space {
    pub const BLOCKS: u8 = 0;
    pub const FILEMARKS: u8 = 1;
    pub const END_OF_DATA: u8 = 3;
}

/// The forms of READ POSITION.
pub mod position {
    pub const SHORT: u8 = 0;
    pub const SHORT_VENDOR: u8 = 1;
    pub const LONG: u8 = 6;
}
