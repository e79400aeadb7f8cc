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
    LOAD_NEEDED = 0x0402, "the cartridge is not loaded";
    WRITE_ERROR = 0x0c00, "write error";
    BACKING_DISK_FULL = 0x0c80, "the disk under the cartridge is full";
    BACKING_FILE_GONE = 0x0c81, "a file of the cartridge was removed or replaced";
    GUARD_CHECK_FAILED = 0x1001, "the record does not match its CRC";
    UNRECOVERED_READ_ERROR = 0x1100, "unrecovered read error";
    MEMORY_READ_ERROR = 0x1112, "cartridge memory cannot be read";
    PARAMETER_LIST_LENGTH = 0x1a00, "parameter list length error";
    INVALID_OPCODE = 0x2000, "invalid command operation code";
    INVALID_FIELD_IN_COMMAND = 0x2400, "invalid field in command block";
    INVALID_FIELD_IN_PARAMETERS = 0x2600, "invalid field in parameter list";
    WRITE_PROTECTED = 0x2700, "write protected";
    MEDIUM_CHANGED = 0x2800, "the medium may have changed";
    RESET = 0x2900, "power on or reset occurred";
    COMMAND_SEQUENCE = 0x2c00, "command sequence error";
    INCOMPATIBLE_MEDIUM = 0x3000, "this drive cannot take this cartridge";
    CANNOT_WRITE_FORMAT = 0x3005, "this drive cannot write this format";
    WORM_OVERWRITE = 0x300c, "WORM medium, overwrite attempted";
    WORM_INTEGRITY = 0x300d, "WORM medium, integrity check failed";
    SAVING_NOT_SUPPORTED = 0x3900, "saving parameters is not supported";
    NOT_AT_BEGINNING = 0x3b0c, "position past beginning of medium";
    INTERNAL_FAILURE = 0x4400, "internal target failure";
    BACKING_DISK_UNREADABLE = 0x4480, "the cartridge's files cannot be read; check their permissions";
    APPEND_POSITION = 0x5001, "writing can start only at the beginning or the end of data";
    REMOVAL_PREVENTED = 0x5302, "medium removal prevented";
    MEMORY_FULL = 0x5506, "cartridge memory is out of space";
});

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

    /// Reads the fixed format.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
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
        write!(
            formatter,
            "{}{}: {} ({:X}/{code:02X}/{qualifier:02X})",
            if self.deferred { "deferred " } else { "" },
            self.key.words().unwrap_or("unknown sense key"),
            self.code.words().unwrap_or("unknown condition"),
            self.key.0,
        )
    }
}
