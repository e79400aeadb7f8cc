//! Sense data: what a drive says when a command ends in CHECK CONDITION.

use std::fmt;

use super::code::Code;
use super::named::named;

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
    VENDOR_SPECIFIC = 0x9, "vendor-specific condition";
    COPY_ABORTED = 0xa, "copy aborted";
    ABORTED_COMMAND = 0xb, "aborted command";
    VOLUME_OVERFLOW = 0xd, "volume overflow";
    MISCOMPARE = 0xe, "miscompare";
});

/// Sense data, decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    /// The class of the condition.
    pub key: SenseKey,
    /// The condition itself.
    pub code: Code,
    /// Whether it concerns an earlier command, which had already returned GOOD.
    pub deferred: bool,
    /// A filemark was met.
    pub filemark: bool,
    /// The position is past early warning, or at either end of the partition.
    pub end_of_medium: bool,
    /// The record was not of the length asked for.
    pub incorrect_length: bool,
    /// The bytes, blocks or filemarks that were asked for, minus those that were done. It is
    /// negative for a record that is longer than was asked for.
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
    ///
    /// Drives have many codes for that, so any medium error counts unless it is known to be about
    /// something else.
    pub(crate) fn is_damage(self) -> bool {
        let of_one_block =
            [Code::POSITIONING_ERROR, Code::DECRYPTION_INTEGRITY, Code::DECRYPTION_FAILED];
        let of_tape = self.key == SenseKey::MEDIUM_ERROR && !self.code.is_unrelated_to_reading();
        !self.deferred && (of_tape || of_one_block.contains(&self.code))
    }

    pub(crate) const fn illegal(code: Code) -> Self {
        Self::new(SenseKey::ILLEGAL_REQUEST, code)
    }

    pub(crate) fn with_residue(self, residue: i64) -> Self {
        Self { residue: i32::try_from(residue).ok(), ..self }
    }

    /// Encodes the sense in the fixed format.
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

    /// Decodes sense data in the fixed or the descriptor format. None if it is in neither.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        Self::parse_fixed(bytes).or_else(|| Self::parse_descriptors(bytes))
    }

    fn parse_descriptors(bytes: &[u8]) -> Option<Self> {
        const INFORMATION: u8 = 0x00;
        const STREAM_COMMANDS: u8 = 0x04;
        let (header, rest) =
            bytes.split_first_chunk::<8>().filter(|(header, _)| header[0] & 0x7e == 0x72)?;
        let key = SenseKey(header[1] & 0x0f);
        let code = Code(u16::from_be_bytes([header[2], header[3]]));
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
                    sense.filemark = flags & 0x80 != 0;
                    sense.end_of_medium = flags & 0x40 != 0;
                    sense.incorrect_length = flags & 0x20 != 0;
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
        let words = self.code.words().unwrap_or_else(|| self.code.family_words());
        write!(formatter, "{words} ({:X}/{code:02X}/{qualifier:02X})", self.key.0)
    }
}
