//! Additional sense codes, and the words for each.
//!
//! The table covers IBM's, HP's and Quantum's LTO drives. Codes from 80h up are a vendor's, as are
//! qualifiers from 80h up; the emulator has a few of its own for the files under a cartridge.

use super::named::named;

/// The additional sense code (ASC) in the high byte, and its qualifier (ASCQ) in the low one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code(pub u16);

named!(Code {
    NONE = 0x0000, "no additional information";
    FILEMARK = 0x0001, "filemark detected";
    END_OF_PARTITION = 0x0002, "end of partition detected";
    BEGINNING_OF_PARTITION = 0x0004, "beginning of partition detected";
    END_OF_DATA = 0x0005, "end of data detected";
    EARLY_WARNING = 0x0007, "programmable early warning detected";
    CLEANING_REQUESTED = 0x0017, "the drive needs cleaning";
    NOT_READY = 0x0400, "the drive is not ready";
    BECOMING_READY = 0x0401, "the drive is becoming ready";
    LOAD_NEEDED = 0x0402, "the cartridge is not loaded";
    MANUAL_INTERVENTION = 0x0403, "the drive needs attention from a person";
    FORMAT_IN_PROGRESS = 0x0404, "a format is in progress";
    OPERATION_IN_PROGRESS = 0x0407, "an operation is in progress";
    MEMORY_NOT_ACCESSIBLE = 0x0410, "cartridge memory cannot be reached";
    TRACK_FOLLOWING = 0x0900, "track following error";
    WRITE_ERROR = 0x0c00, "write error";
    BACKING_DISK_FULL = 0x0c80, "the disk under the cartridge is full";
    BACKING_FILE_GONE = 0x0c81, "a file of the cartridge was removed or replaced";
    OTHER_WRITER = 0x0c82, "another program has written to the cartridge since it was loaded here";
    GUARD_CHECK_FAILED = 0x1001, "the record does not match its CRC";
    PROTECTION_METHOD = 0x1005, "the block protection method is wrong";
    UNRECOVERED_READ_ERROR = 0x1100, "unrecovered read error";
    MEMORY_READ_ERROR = 0x1112, "cartridge memory cannot be read";
    NOT_FOUND = 0x1400, "what was recorded cannot be found";
    END_OF_DATA_NOT_FOUND = 0x1403, "the end of data cannot be found";
    PARAMETER_LIST_LENGTH = 0x1a00, "parameter list length error";
    INVALID_OPCODE = 0x2000, "invalid command operation code";
    ILLEGAL_OUTSIDE_APPEND_ONLY = 0x200c, "the command is only for append-only mode";
    NO_SUCH_ELEMENT = 0x2101, "there is no such element";
    INVALID_FIELD_IN_COMMAND = 0x2400, "invalid field in command block";
    NO_SUCH_UNIT = 0x2500, "there is no such logical unit";
    INVALID_FIELD_IN_PARAMETERS = 0x2600, "invalid field in parameter list";
    INVALID_RELEASE = 0x2604, "the reservation that is held is not the one to be released";
    WRITE_PROTECTED = 0x2700, "write protected";
    BACKING_FILES_UNWRITABLE = 0x2780, "the cartridge's files cannot be written; check their permissions";
    MEDIUM_CHANGED = 0x2800, "the medium may have changed";
    RESET = 0x2900, "power on or reset occurred";
    MODE_CHANGED = 0x2a01, "another host changed the drive's settings";
    RESERVATION_PREEMPTED = 0x2a03, "another host took over the reservation";
    RESERVATION_RELEASED = 0x2a04, "the reservation was released";
    REGISTRATION_PREEMPTED = 0x2a05, "another host removed this host's reservation key";
    ENCRYPTION_CHANGED = 0x2a11, "another host changed the encryption settings";
    COMMAND_SEQUENCE = 0x2c00, "command sequence error";
    NOT_RESERVED = 0x2c0b, "the drive must be reserved first";
    INCOMPATIBLE_MEDIUM = 0x3000, "this drive cannot take this cartridge";
    UNKNOWN_FORMAT = 0x3001, "the tape is recorded in an unknown format";
    INCOMPATIBLE_FORMAT = 0x3002, "the tape is recorded in a format that this drive cannot read";
    CLEANING_CARTRIDGE = 0x3003, "the cartridge is a cleaning cartridge";
    CANNOT_WRITE_FORMAT = 0x3005, "this drive cannot write this format";
    WORM_OVERWRITE = 0x300c, "WORM medium, overwrite attempted";
    WORM_INTEGRITY = 0x300d, "WORM medium, integrity check failed";
    FORMAT_CORRUPTED = 0x3100, "the tape's format is corrupted";
    FORMAT_FAILED = 0x3101, "formatting failed";
    PARAMETERS_ROUNDED = 0x3700, "the drive rounded a setting";
    SAVING_NOT_SUPPORTED = 0x3900, "saving parameters is not supported";
    NO_MEDIUM = 0x3a00, "there is no cartridge in the drive";
    TRAY_OPEN = 0x3a02, "the tray or the mail slot is open";
    POSITIONING_ERROR = 0x3b00, "sequential positioning error";
    NOT_AT_BEGINNING = 0x3b0c, "position past beginning of medium";
    DESTINATION_FULL = 0x3b0d, "the destination already holds a cartridge";
    SOURCE_EMPTY = 0x3b0e, "the source holds no cartridge";
    NOT_CONFIGURED = 0x3e00, "the drive is still starting";
    INTERNAL_FAILURE = 0x4400, "internal target failure";
    BACKING_DISK_UNREADABLE = 0x4480, "the cartridge's files cannot be read; check their permissions";
    APPEND_POSITION = 0x5001, "writing can start only at the beginning or the end of data";
    CARTRIDGE_FAULT = 0x5200, "the cartridge is faulty";
    REMOVAL_PREVENTED = 0x5302, "medium removal prevented";
    REGISTRATIONS_FULL = 0x5504, "the drive has no room for another reservation key";
    MEMORY_FULL = 0x5506, "cartridge memory is out of space";
    APPEND_ONLY = 0x5a02, "the drive is in append-only mode, and refuses to overwrite";
    SECURITY_ERROR = 0x7400, "the drive's encryption reports a security error";
    ENCRYPTED = 0x7401, "the tape is encrypted, and the drive has no key for it";
    NOT_ENCRYPTED = 0x7402, "the drive is set to read only encrypted data, and this is not encrypted";
    WRONG_KEY = 0x7403, "the tape is encrypted with another key than the drive has";
    DECRYPTION_INTEGRITY = 0x7404, "an encrypted block failed its integrity check";
    DECRYPTION_FAILED = 0x7405, "an encrypted block could not be decrypted";
    BARCODE_NOT_SCANNED = 0x8300, "the barcode has not been scanned";
    MAGAZINE_ABSENT = 0x8302, "the slot's magazine is out";
    DRIVE_ABSENT = 0x8304, "the drive is not fitted";
    BARCODE_UNREADABLE = 0x8309, "the barcode cannot be read";
} unnamed {
    0x0003, "setmark detected";
    0x0016, "an operation is still running";
    0x0018, "an erase is still running";
    0x0019, "a locate is still running";
    0x001a, "a rewind is still running";
    0x001b, "a change of capacity is still running";
    0x001c, "a verify is still running";
    0x0302, "too many write errors";
    0x0409, "a self-test is running";
    0x040c, "the drive's port is unavailable";
    0x0412, "the drive is offline";
    0x0413, "a security association is being set up";
    0x0800, "communication within the drive failed";
    0x0801, "communication within the drive timed out";
    0x0a00, "the error log has overflowed";
    0x0b01, "the drive is too hot";
    0x0c0b, "cartridge memory cannot be written";
    0x0e01, "the transport delivered too little of the command";
    0x0e03, "the transport's frame for the command has an invalid field";
    0x1004, "a record recovered from the buffer does not match its CRC";
    0x1101, "reading failed after every retry";
    0x1108, "only part of a block could be read";
    0x1401, "the record cannot be found";
    0x1402, "the filemark cannot be found";
    0x1404, "blocks are out of sequence";
    0x1501, "the mechanism could not position the tape";
    0x1701, "the data was read after retries";
    0x1800, "the data was read after error correction";
    0x1b00, "a synchronous transfer failed";
    0x2601, "a parameter is not supported";
    0x2602, "a parameter has an invalid value";
    0x2603, "thresholds are not supported";
    0x2610, "too many wrong encryption keys were tried; reload the cartridge";
    0x2611, "the data that goes with the encryption key is incomplete";
    0x2612, "the encryption key that was referred to is unknown";
    0x2690, "the firmware image does not suit the drive's boot code";
    0x2691, "the firmware image is for another variant of the drive";
    0x2693, "the firmware image fails its checksum";
    0x2701, "the cartridge's write-protect switch is set";
    0x2702, "software has write protected the drive";
    0x2801, "a mail slot was used";
    0x2901, "the drive was powered on";
    0x2902, "the bus was reset";
    0x2903, "a host reset the drive";
    0x2904, "the drive reset itself";
    0x2905, "the bus changed to single-ended signalling";
    0x2906, "the bus changed to low-voltage differential signalling";
    0x2907, "the link to this host was lost";
    0x2a00, "the drive's parameters changed";
    0x2a02, "another host changed the log parameters";
    0x2a0d, "the drive's encryption capabilities changed";
    0x2a10, "the drive's clock was set";
    0x2a12, "the drive or its library changed the encryption settings";
    0x2a13, "the encryption key was changed";
    0x2a14, "the drive's security association capabilities changed";
    0x2e00, "the operation ran out of time";
    0x2f00, "another host cleared the commands";
    0x3004, "the tape has an unknown format, and cannot be written";
    0x3006, "this drive cannot format this cartridge";
    0x3007, "cleaning failed";
    0x300a, "the cleaning request was refused";
    0x3013, "the cleaning cartridge is used up";
    0x3300, "the tape has the wrong length";
    0x3a03, "there is no cartridge loaded, but one can be";
    0x3a04, "the tape is not threaded, though cartridge memory can be read";
    0x3b01, "positioning failed at the beginning of the tape";
    0x3b08, "the drive could not reposition the tape";
    0x3b11, "the magazine cannot be reached";
    0x3b12, "the magazine was removed";
    0x3b13, "a magazine was inserted";
    0x3b1c, "the partition has too many records and filemarks";
    0x3d00, "the identify message has invalid bits";
    0x3e03, "the drive failed its self-test";
    0x3f01, "the drive's firmware was changed";
    0x3f02, "the drive's operating definition changed";
    0x3f03, "the drive's inquiry data changed";
    0x3f05, "the drive's identifier changed";
    0x3f0e, "the list of logical units changed";
    0x3f0f, "another host overwrote the echo buffer";
    0x4000, "a diagnostic failed";
    0x4100, "the drive's data path failed";
    0x4300, "a message on the bus was in error";
    0x4500, "selection on the bus failed";
    0x4700, "parity error on the bus";
    0x4703, "a frame on the link failed its CRC";
    0x4780, "the drive's internal CRC failed on a read";
    0x4781, "the drive's internal CRC failed on a write";
    0x4800, "the host reported an error on the bus";
    0x4900, "a message on the bus was invalid";
    0x4a00, "the command was not transferred correctly";
    0x4b00, "the data was not transferred correctly";
    0x4b02, "the host sent too much data";
    0x4b03, "a frame was not acknowledged in time";
    0x4b04, "a frame was rejected";
    0x4b05, "data came at the wrong offset";
    0x4b06, "the host did not respond in time";
    0x4c00, "the drive could not configure itself";
    0x4e00, "a command was sent while another was running";
    0x5000, "the drive could not append here";
    0x5100, "erasing failed";
    0x5300, "the cartridge could not be loaded or ejected";
    0x5301, "the tape could not be unloaded";
    0x5303, "the drive prevents removal of the cartridge";
    0x5304, "the tape could not be threaded or unthreaded";
    0x5508, "the drive has no room for another decryption key";
    0x5a01, "someone pressed the eject button";
    0x5b02, "a log counter has reached its maximum";
    0x5b03, "the log has no more codes";
    0x5d00, "the drive predicts a failure; see its alerts";
    0x5dff, "the drive predicts a failure, as a test";
    0x7408, "a digital signature is invalid";
    0x740c, "the parameter list cannot be decrypted";
    0x7410, "a parameter of the security association is invalid";
    0x7411, "a parameter of the security association was rejected";
    0x7412, "the security association cannot be used for this";
    0x7421, "the library's encryption settings forbid this";
    0x7430, "a parameter of the security association is not supported";
    0x8000, "the drive is in a vendor's control unit mode";
    0x8252, "the tape is degraded";
    0x8282, "the drive must be cleaned";
    0x8283, "the drive found its firmware bad";
    0x8383, "the drive was cleaned";
    0x8500, "a failure of the tape or the drive stops writing, or a search's match list is full";
    0x8501, "a failure of the tape stops writing, or a search found a match";
    0x8502, "a failure of the drive stops writing";
    0x8503, "the tape cannot be written at this position";
    0xa301, "a condition that the drive's reseller defines";
    0xee00, "encryption: the key service is not enabled";
    0xee01, "encryption: the key service is not configured";
    0xee02, "encryption: the key service is not available";
    0xee0d, "encryption: a message from the key service is malformed";
    0xee0e, "encryption: the key service did not answer in time";
    0xee0f, "encryption: the key service failed";
    0xee10, "encryption: a key is needed";
    0xee11, "encryption: a key is being generated";
    0xee12, "encryption: the key has changed";
    0xee13, "encryption: a key is being translated";
    0xee18, "encryption: the settings for reading changed";
    0xee19, "encryption: the settings for writing changed";
    0xee20, "encryption: there are too many keys";
    0xee21, "encryption: there are too many key aliases";
    0xee22, "encryption: the key is reserved";
    0xee23, "encryption: keys conflict";
    0xee24, "encryption: the method of keying changed";
    0xee25, "encryption: the key's format is not supported";
    0xee26, "encryption: the request is not authorized (dAK)";
    0xee27, "encryption: the request is not authorized (dSK)";
    0xee28, "encryption: the request is not authorized (eAK)";
    0xee29, "encryption: authentication failed";
    0xee2a, "encryption: the key identifier is invalid";
    0xee2b, "encryption: the key is wrong";
    0xee2c, "encryption: the key could not be wrapped";
    0xee2d, "encryption: steps came out of order";
    0xee2e, "encryption: the type is not supported";
    0xee2f, "encryption: a write with a new key is pending";
    0xee30, "encryption: the request is prohibited";
    0xee31, "encryption: the key is unknown";
    0xee32, "encryption: the request is not authorized (dCERT)";
    0xee40, "encryption: the key manager's identifier changed";
    0xee41, "encryption: the key manager's challenge changed";
    0xee42, "encryption: the key manager's challenge is pending";
    0xee50, "encryption: the host's identifier changed";
    0xee51, "encryption: the host's response changed";
    0xee60, "encryption: a proxy command failed";
    0xeed0, "encryption: data that was read could not be decrypted";
    0xeed1, "encryption: data just written could not be decrypted";
    0xeee0, "encryption: the key could not be translated";
    0xeee1, "encryption: the key's translation is ambiguous";
    0xeee2, "encryption: the key may not be translated";
    0xeef0, "encryption: reading is blocked after an earlier failure";
    0xeef1, "encryption: writing is blocked after an earlier failure";
    0xeeff, "encryption: the function is prohibited for security";
    0xef01, "encryption: no key service is configured";
    0xef10, "encryption: the tape is encrypted, and the library must supply its key";
    0xef11, "encryption: the library must generate a key";
    0xef13, "encryption: the library must translate a key";
    0xef1a, "encryption: the library must say whether to encrypt";
    0xef31, "encryption: the tape is encrypted with a key that the library does not know";
    0xefc0, "encryption: the library has nothing to do";
});

impl Code {
    /// Whether the two have the same additional sense code, whatever their qualifiers.
    pub fn is_like(self, other: Self) -> bool {
        self.0 >> 8 == other.0 >> 8
    }

    /// Whether it is one of the emulator's own codes, which are about the cartridge's files on
    /// disk and say nothing of the tape.
    pub(crate) fn concerns_backing_files(self) -> bool {
        [
            Self::BACKING_DISK_FULL,
            Self::BACKING_FILE_GONE,
            Self::OTHER_WRITER,
            Self::BACKING_FILES_UNWRITABLE,
            Self::BACKING_DISK_UNREADABLE,
        ]
        .contains(&self)
    }

    /// Whether a medium error with this code is about something other than the block being read. A
    /// failed write can surface in a later read or locate, and must not pass for an unreadable block.
    pub(super) fn is_unrelated_to_reading(self) -> bool {
        const WRITING: [u8; 5] = [0x03, 0x0c, 0x50, 0x51, 0x85];
        const LOADING: [u8; 3] = [0x04, 0x3a, 0x53];
        const ENCRYPTION: [u8; 3] = [0x74, 0xee, 0xef];
        let [family, _] = self.0.to_be_bytes();
        let of_cartridge = [
            Self::INCOMPATIBLE_MEDIUM,
            Self::CLEANING_CARTRIDGE,
            Self::FORMAT_FAILED,
            Self::MEMORY_READ_ERROR,
        ];
        [&WRITING[..], &LOADING, &ENCRYPTION].iter().any(|families| families.contains(&family))
            || of_cartridge.contains(&self)
            || self.concerns_backing_files()
    }

    /// A description for a code that the table lacks, chosen by its additional sense code alone.
    pub(super) fn family_words(self) -> &'static str {
        match self.0 >> 8 {
            0x40 => "a diagnostic failed",
            0x74 | 0xee | 0xef => "a condition of the drive's encryption",
            0x80.. => "a condition that the drive's maker defines",
            _ => "unknown condition",
        }
    }
}
