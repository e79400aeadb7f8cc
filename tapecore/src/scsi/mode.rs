//! Mode pages: a drive's settings.

/// Whether the drive compresses.
pub const DATA_COMPRESSION: u8 = 0x0f;
/// How the tape is, or is to be, partitioned.
pub const MEDIUM_PARTITION: u8 = 0x11;
/// Whether the cartridge is WORM.
pub const MEDIUM_CONFIGURATION: u8 = 0x1d;
/// Every page.
pub const ALL_PAGES: u8 = 0x3f;

/// In the header's device-specific byte.
pub(crate) const WRITE_PROTECT: u8 = 0x80;
/// In the header's device-specific byte: writes return once they are in the buffer.
pub(crate) const BUFFERED: u8 = 0x10;
/// In byte 2 of the compression page.
pub(crate) const COMPRESSION_ENABLED: u8 = 0x80;
/// In byte 4 of the partition page: the host gives the sizes.
pub(crate) const INITIATOR_DEFINED: u8 = 0x20;
/// In byte 4 of the partition page: sizes are in the power of ten that byte 6 gives.
pub(crate) const SIZES_IN_UNITS: u8 = 0x18;
/// The size of a partition that takes what the others leave.
pub(crate) const REST_OF_TAPE: u16 = 0xffff;
/// In byte 2 of the medium configuration page.
pub(crate) const WORM_MODE: u8 = 0x01;
