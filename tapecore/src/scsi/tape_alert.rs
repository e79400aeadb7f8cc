//! TapeAlert flags: a drive's warnings for the operator.

use std::fmt;

use super::sense::named;

/// One flag, by its number from 1 to 64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TapeAlert(pub u8);

named!(TapeAlert {
    HARD_ERROR = 0x03, "an error could not be corrected";
    MEDIA = 0x04, "part of the recorded tape is missing or is another cartridge's";
    READ_FAILURE = 0x05, "the tape could not be read";
    WRITE_FAILURE = 0x06, "the tape could not be written";
    WRITE_PROTECT = 0x09, "a write to a protected cartridge was refused";
    UNSUPPORTED_FORMAT = 0x0c, "this drive cannot take this cartridge";
    MEMORY_FAILURE = 0x0f, "cartridge memory is lost or is another cartridge's";
    WORM_INTEGRITY = 0x3b, "the WORM cartridge failed its integrity check and may have been tampered with";
    WORM_OVERWRITE = 0x3c, "an overwrite of WORM data was refused";
});

impl fmt::Display for TapeAlert {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} (TapeAlert {:02X}h)", self.words().unwrap_or("drive alert"), self.0)
    }
}
