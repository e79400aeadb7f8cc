//! Sense data: what a drive says when a command ends in CHECK CONDITION.

use std::fmt;

/// Declares named constants of a newtype, and the words for each.
macro_rules! named {
    ($type:ident { $($name:ident = $value:expr, $words:literal;)* }) => {
        impl $type {
            $(#[doc = $words] pub const $name: Self = Self($value);)*

            /// What it means, if it is one that we know.
            pub fn words(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($words),)*
                    _ => None,
                }
            }
        }
    };
}
pub(super) use named;

/// The broad class of a condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SenseKey(pub u8);

named!(SenseKey {
    NO_SENSE = 0x0, "no sense";
    RECOVERED_ERROR = 0x1, "recovered error";
    NOT_READY = 0x2, "not ready";
    MEDIUM_ERROR = 0x3, "medium error";
    HARDWARE_ERROR = 0x4, "hardware error";
    ILLEGAL_REQUEST = 0x5, "illegal request";
    UNIT_ATTENTION = 0x6, "unit attention";
    DATA_PROTECT = 0x7, "data protect";
    BLANK_CHECK = 0x8, "blank check";
    ABORTED_COMMAND = 0xb, "aborted command";
    VOLUME_OVERFLOW = 0xd, "volume overflow";
});

/// The additional sense code in the high byte, and its qualifier in the low one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code(pub u16);

named!(Code {
    NONE = 0x0000, "no additional information";
    FILEMARK = 0x0001, "filemark detected";
    END_OF_PARTITION = 0x0002, "end of partition detected";
    BEGINNING_OF_PARTITION = 0x0004, "beginning of partition detected";
    END_OF_DATA = 0x0005, "end of data detected";
    EARLY_WARNING = 0x0007, "programmable early warning detected";
    NOT_READY = 0x0400, "the drive is not ready";
    BECOMING_READY = 0x0401, "the drive is becoming ready";
    LOAD_NEEDED = 0x0402, "the cartridge is not loaded";
    FORMAT_IN_PROGRESS = 0x0404, "a format is in progress";
    OPERATION_IN_PROGRESS = 0x0407, "an operation is in progress";
    MEMORY_NOT_ACCESSIBLE = 0x0410, "cartridge memory cannot be reached";
    TRACK_FOLLOWING = 0x0900, "track following error";
    WRITE_ERROR = 0x0c00, "write error";
    BACKING_DISK_FULL = 0x0c80, "the disk under the cartridge is full";
    BACKING_FILE_GONE = 0x0c81, "a file of the cartridge was removed or replaced";
    OTHER_WRITER = 0x0c82, "another program has written to the cartridge since it was loaded here";
    GUARD_CHECK_FAILED = 0x1001, "the record does not match its CRC";
    UNRECOVERED_READ_ERROR = 0x1100, "unrecovered read error";
    MEMORY_READ_ERROR = 0x1112, "cartridge memory cannot be read";
    NOT_FOUND = 0x1400, "what was recorded cannot be found";
    END_OF_DATA_NOT_FOUND = 0x1403, "the end of data cannot be found";
    PARAMETER_LIST_LENGTH = 0x1a00, "parameter list length error";
    INVALID_OPCODE = 0x2000, "invalid command operation code";
    INVALID_FIELD_IN_COMMAND = 0x2400, "invalid field in command block";
    NO_SUCH_UNIT = 0x2500, "there is no such logical unit";
    INVALID_FIELD_IN_PARAMETERS = 0x2600, "invalid field in parameter list";
    WRITE_PROTECTED = 0x2700, "write protected";
    BACKING_FILES_UNWRITABLE = 0x2780, "the cartridge's files cannot be written; check their permissions";
    MEDIUM_CHANGED = 0x2800, "the medium may have changed";
    RESET = 0x2900, "power on or reset occurred";
    COMMAND_SEQUENCE = 0x2c00, "command sequence error";
    INCOMPATIBLE_MEDIUM = 0x3000, "this drive cannot take this cartridge";
    CANNOT_WRITE_FORMAT = 0x3005, "this drive cannot write this format";
    WORM_OVERWRITE = 0x300c, "WORM medium, overwrite attempted";
    WORM_INTEGRITY = 0x300d, "WORM medium, integrity check failed";
    SAVING_NOT_SUPPORTED = 0x3900, "saving parameters is not supported";
    NO_MEDIUM = 0x3a00, "there is no cartridge in the drive";
    POSITIONING_ERROR = 0x3b00, "sequential positioning error";
    NOT_AT_BEGINNING = 0x3b0c, "position past beginning of medium";
    NOT_CONFIGURED = 0x3e00, "the drive is still starting";
    INTERNAL_FAILURE = 0x4400, "internal target failure";
    BACKING_DISK_UNREADABLE = 0x4480, "the cartridge's files cannot be read; check their permissions";
    APPEND_POSITION = 0x5001, "writing can start only at the beginning or the end of data";
    REMOVAL_PREVENTED = 0x5302, "medium removal prevented";
    MEMORY_FULL = 0x5506, "cartridge memory is out of space";
});

impl Code {
    /// Whether the two differ only in their qualifiers.
    pub fn is_like(self, other: Self) -> bool {
        self.0 >> 8 == other.0 >> 8
    }

    /// Whether it is one of the emulator's own codes, which are about the cartridge's files on
    /// disk and say nothing of the tape.
    fn concerns_backing_files(self) -> bool {
        [
            Self::BACKING_DISK_FULL,
            Self::BACKING_FILE_GONE,
            Self::OTHER_WRITER,
            Self::BACKING_FILES_UNWRITABLE,
            Self::BACKING_DISK_UNREADABLE,
        ]
        .contains(&self)
    }
}

/// Sense data, decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    /// The class of the condition.
    pub key: SenseKey,
    /// The condition itself.
    pub code: Code,
    /// It concerns an earlier command, which had already returned GOOD.
    pub deferred: bool,
    /// A filemark was met.
    pub filemark: bool,
    /// The position is past early warning, or at either end of the partition.
    pub end_of_medium: bool,
    /// The record was not of the length asked for.
    pub incorrect_length: bool,
    /// What was asked for, less what was done.
    pub residue: Option<i32>,
}

impl Sense {
    /// A current condition with no flags.
    pub const fn new(key: SenseKey, code: Code) -> Self {
        Self {
            key,
            code,
            deferred: false,
            filemark: matches!(code, Code::FILEMARK),
            end_of_medium: matches!(code, Code::END_OF_PARTITION | Code::BEGINNING_OF_PARTITION),
            incorrect_length: false,
            residue: None,
        }
    }

    /// Whether it says that a part of the tape cannot be read, and not that the drive has failed.
    pub(crate) fn is_damage(self) -> bool {
        let unreadable = [Code::TRACK_FOLLOWING, Code::UNRECOVERED_READ_ERROR, Code::NOT_FOUND]
            .iter()
            .any(|&like| self.code.is_like(like));
        let of_tape = self.key == SenseKey::MEDIUM_ERROR
            && unreadable
            && self.code != Code::MEMORY_READ_ERROR;
        !self.deferred && (of_tape || self.code == Code::POSITIONING_ERROR)
    }

    pub(crate) const fn illegal(code: Code) -> Self {
        Self::new(SenseKey::ILLEGAL_REQUEST, code)
    }

    pub(crate) fn with_residue(self, residue: i64) -> Self {
        Self { residue: i32::try_from(residue).ok(), ..self }
    }

    /// The fixed format.
    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; 18];
        bytes[0] = u8::from(self.residue.is_some()) << 7 | 0x70 | u8::from(self.deferred);
        bytes[2] = u8::from(self.filemark) << 7
            | u8::from(self.end_of_medium) << 6
            | u8::from(self.incorrect_length) << 5
            | self.key.0;
        bytes[3..7].copy_from_slice(&self.residue.unwrap_or(0).to_be_bytes());
        bytes[7] = 10;
        bytes[12..14].copy_from_slice(&self.code.0.to_be_bytes());
        bytes
    }

    /// Reads the fixed or the descriptor format.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Self::parse_fixed(bytes).or_else(|| Self::parse_descriptors(bytes))
    }

    fn parse_descriptors(bytes: &[u8]) -> Option<Self> {
        const INFORMATION: u8 = 0x00;
        const STREAM_COMMANDS: u8 = 0x04;
        let (header, rest) =
            bytes.split_first_chunk::<8>().filter(|(header, _)| header[0] & 0x7e == 0x72)?;
        let (key, code) =
            (SenseKey(header[1] & 0x0f), Code(u16::from_be_bytes([header[2], header[3]])));
        let mut sense = Self { deferred: header[0] & 0x01 != 0, ..Self::new(key, code) };
        let mut rest = &rest[..rest.len().min(header[7].into())];
        while let [kind, length, after @ ..] = rest
            && let Some((body, after)) = after.split_at_checked((*length).into())
        {
            match (*kind, body) {
                (INFORMATION, [0x80..=0xff, _, information @ ..]) => {
                    sense.residue = Some(super::number(information) as i32)
                }
                (STREAM_COMMANDS, [_, flags]) => {
                    [sense.filemark, sense.end_of_medium, sense.incorrect_length] =
                        [0x80, 0x40, 0x20].map(|bit| flags & bit != 0);
                }
                _ => {}
            }
            rest = after;
        }
        Some(sense)
    }

    fn parse_fixed(bytes: &[u8]) -> Option<Self> {
        let bytes: &[u8; 14] = bytes.first_chunk().filter(|bytes| bytes[0] & 0x7e == 0x70)?;
        Some(Self {
            key: SenseKey(bytes[2] & 0x0f),
            code: Code(u16::from_be_bytes([bytes[12], bytes[13]])),
            deferred: bytes[0] & 0x01 != 0,
            filemark: bytes[2] & 0x80 != 0,
            end_of_medium: bytes[2] & 0x40 != 0,
            incorrect_length: bytes[2] & 0x20 != 0,
            residue: (bytes[0] & 0x80 != 0).then(|| super::number(&bytes[3..7]) as i32),
        })
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [code, qualifier] = self.code.0.to_be_bytes();
        if !self.code.concerns_backing_files() {
            let deferred = if self.deferred { "deferred " } else { "" };
            write!(formatter, "{deferred}{}: ", self.key.words().unwrap_or("unknown sense key"))?;
        }
        let words = self.code.words().unwrap_or("unknown condition");
        write!(formatter, "{words} ({:X}/{code:02X}/{qualifier:02X})", self.key.0)
    }
}
