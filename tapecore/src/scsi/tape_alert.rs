//! TapeAlert flags: a drive's warnings for the operator.

use std::fmt;

use super::named::named;

/// One flag, by its number from 1 to 64.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct TapeAlert(pub u8);

named!(TapeAlert {
    READ_WARNING = 0x01, "the drive has trouble reading, though no data is lost";
    WRITE_WARNING = 0x02, "the drive has trouble writing, though no data is lost";
    HARD_ERROR = 0x03, "an error could not be corrected";
    MEDIA = 0x04, "the cartridge is failing, and its data is at risk";
    READ_FAILURE = 0x05, "the tape could not be read";
    WRITE_FAILURE = 0x06, "the tape could not be written";
    MEDIA_LIFE = 0x07, "the cartridge has reached the end of its life";
    WRITE_PROTECT = 0x09, "a write to a protected cartridge was refused";
    NO_REMOVAL = 0x0a, "the cartridge cannot be ejected while the drive is in use";
    UNSUPPORTED_FORMAT = 0x0c, "this drive cannot take this cartridge";
    MEMORY_FAILURE = 0x0f, "cartridge memory is lost or is another cartridge's";
    READ_ONLY_FORMAT = 0x11, "this drive can read this kind of cartridge, but not write it";
    NEARING_MEDIA_LIFE = 0x13, "the cartridge is near the end of its life";
    CLEAN_NOW = 0x14, "the drive needs cleaning now";
    CLEAN_PERIODIC = 0x15, "the drive is due for routine cleaning";
    DIMINISHED_CAPACITY = 0x31, "the tape is set to hold less than its native capacity";
    WORM_INTEGRITY = 0x3b, "the WORM cartridge failed its integrity check and may have been tampered with";
    WORM_OVERWRITE = 0x3c, "an overwrite of WORM data was refused";
} unnamed {
    0x08, "the cartridge is not of data grade";
    0x0b, "the cartridge is a cleaning cartridge";
    0x0d, "the tape snapped or the cartridge broke, and it was ejected";
    0x0e, "the tape snapped or the cartridge broke, and it cannot be ejected";
    0x10, "the cartridge was ejected by force while in use";
    0x12, "the tape's directory was found corrupted at load, so locating will be slow";
    0x16, "the cleaning cartridge is used up";
    0x17, "the cleaning cartridge is of the wrong kind";
    0x18, "the tape needs retensioning";
    0x19, "one of the drive's ports has failed";
    0x1a, "a cooling fan has failed";
    0x1b, "a power supply has failed";
    0x1c, "the drive draws more power than it should";
    0x1d, "the drive is due for maintenance";
    0x1e, "the drive has a hardware fault, and needs a reset";
    0x1f, "the drive has a hardware fault, and needs a power cycle and a self-test";
    0x20, "the link between the drive and the host has a fault";
    0x21, "the cartridge must be ejected and inserted again";
    0x22, "a firmware update failed";
    0x23, "the humidity in the drive is out of range";
    0x24, "the temperature in the drive is out of range";
    0x25, "the drive's supply voltage is out of range";
    0x26, "the drive predicts that its hardware will fail";
    0x27, "the drive may have a fault, and needs its diagnostics run";
    0x28, "an autoloader cannot communicate with the drive";
    0x29, "an autoloader found a stray cartridge";
    0x2a, "an autoloader's mechanism has a fault";
    0x2b, "an autoloader's door is open";
    0x2c, "an autoloader has a hardware fault";
    0x2d, "an autoloader's magazine is missing";
    0x2e, "an autoloader predicts that its mechanism will fail";
    0x2f, "the drive cannot reach the encryption key manager";
    0x30, "the encryption key manager returned an error";
    0x32, "the cartridge's statistics were lost";
    0x33, "the tape's directory was not updated at the last unload";
    0x34, "the tape's system area could not be written at unload";
    0x35, "the tape's system area could not be read at load";
    0x36, "the start of the data cannot be found";
    0x37, "the cartridge could not be loaded or threaded";
    0x38, "the cartridge cannot be unloaded";
    0x39, "the link between the drive and its library has a fault";
    0x3a, "the drive reset itself after a firmware fault";
    0x3d, "the drive's encryption policy was violated";
    0x3e, "a flag that the standard reserves";
    0x3f, "a flag that the standard reserves";
    0x40, "a flag that the standard reserves";
});

impl TapeAlert {
    /// Whether it says that the drive should be given a cleaning cartridge.
    pub fn asks_for_cleaning(self) -> bool {
        [Self::CLEAN_NOW, Self::CLEAN_PERIODIC].contains(&self)
    }
}

impl fmt::Display for TapeAlert {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} (TapeAlert {:02X}h)", self.words().unwrap_or("drive alert"), self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_64_flags_have_words() {
        let without: Vec<u8> = (1..=64).filter(|&flag| TapeAlert(flag).words().is_none()).collect();
        assert_eq!(without, []);
    }
}
