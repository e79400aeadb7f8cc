//! Attributes in cartridge memory (MAM, medium auxiliary memory), in the form that READ ATTRIBUTE
//! and WRITE ATTRIBUTE use. The constants are their identifiers.

use std::ops::RangeInclusive;

use bytes::BufMut;

/// The partition's remaining capacity, in MiB.
pub const REMAINING_CAPACITY: u16 = 0x0000;
/// The partition's capacity when empty, in MiB.
pub const MAXIMUM_CAPACITY: u16 = 0x0001;
/// The TapeAlert flags, one bit each, with flag 1 in the highest bit.
pub const TAPE_ALERT_FLAGS: u16 = 0x0002;
/// The bytes of cartridge memory that are free for more attributes.
pub const SPACE_REMAINING: u16 = 0x0004;
/// The cartridge's manufacturer.
pub const MANUFACTURER: u16 = 0x0400;
/// The cartridge's serial number.
pub const SERIAL_NUMBER: u16 = 0x0401;
/// The tape's length, in metres.
pub const LENGTH: u16 = 0x0402;
/// The tape's width, in tenths of a millimetre.
pub const WIDTH: u16 = 0x0403;
/// The cartridge's density code, as in REPORT DENSITY SUPPORT.
pub const DENSITY_CODE: u16 = 0x0405;
/// The kind of cartridge: [`WORM_MEDIUM`], or 0 for a rewritable one.
pub const MEDIUM_TYPE: u16 = 0x0408;
/// A number that the drive changes whenever the tape's contents may have changed.
pub const VOLUME_CHANGE_REFERENCE: u16 = 0x0009;
/// The cartridge's barcode label, 32 characters long.
pub const BARCODE: u16 = 0x0806;
/// A program's note about a partition, which is valid while the volume change reference is
/// unchanged. It holds the length of that reference, the reference, and then the note.
pub const VOLUME_COHERENCY: u16 = 0x080c;
/// The Unique Cartridge Identity.
pub const UNIQUE_CARTRIDGE_IDENTITY: u16 = 0x1000;

/// The medium type of a WORM cartridge.
pub const WORM_MEDIUM: u8 = 0x80;

/// How a value is to be read.
pub mod format {
    /// Bytes.
    pub const BINARY: u8 = 0;
    /// Printable ASCII, padded with spaces.
    pub const ASCII: u8 = 1;
    /// Text in the volume's own character set.
    pub const TEXT: u8 = 2;
}

/// The attributes that the standard gives to the host.
pub const STANDARD_HOST_RANGE: RangeInclusive<u16> = 0x0800..=0x0bff;

/// Whether a host may write this attribute: the standard host range, or the vendor one.
pub fn is_host_writable(identifier: u16) -> bool {
    STANDARD_HOST_RANGE.contains(&identifier) || (0x1400..=0x17ff).contains(&identifier)
}

const HEADER_BYTES: usize = 5;

/// One attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    /// Which attribute this is, such as [`BARCODE`].
    pub identifier: u16,
    /// One of [`format`](mod@format).
    pub format: u8,
    /// The value. Writing an empty one removes the attribute.
    pub value: Vec<u8>,
}

impl Attribute {
    /// An attribute in binary format.
    pub fn binary(identifier: u16, value: impl Into<Vec<u8>>) -> Self {
        Self { identifier, format: format::BINARY, value: value.into() }
    }

    /// Encodes the attribute as a command carries it: identifier, format, length and value.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_u16(self.identifier);
        bytes.put_u8(u8::from(!is_host_writable(self.identifier)) << 7 | self.format);
        bytes.put_u16(self.value.len() as u16);
        bytes.put_slice(&self.value);
        bytes
    }

    /// Decodes the attribute at the start of `bytes`. None if it is cut short.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let value = rest.get(..super::number(&header[3..]) as usize)?.to_vec();
        Some(Self {
            identifier: super::number(&header[..2]) as u16,
            format: header[2] & 0x03,
            value,
        })
    }

    /// A [`VOLUME_COHERENCY`] attribute, whose `fields` are valid while the volume change reference
    /// is `reference`.
    pub fn coherency(reference: &[u8], fields: &[u8]) -> Self {
        let reference = super::number(reference).to_be_bytes();
        Self::binary(VOLUME_COHERENCY, [&[reference.len() as u8], &reference[..], fields].concat())
    }

    /// This attribute for a copy of its tape, given the volume change references of the original and
    /// the copy. Only a [`VOLUME_COHERENCY`] attribute changes. It is None if it was stale.
    pub fn for_copy(self, references: Option<(&[u8], &[u8])>) -> Option<Self> {
        if self.identifier != VOLUME_COHERENCY {
            return Some(self);
        }
        let (original, copy) = references?;
        let fields = self.value.strip_prefix(&Self::coherency(original, &[]).value[..])?;
        Some(Self::coherency(copy, fields))
    }

    /// An ASCII attribute, padded to `width`.
    pub fn ascii(identifier: u16, text: &str, width: usize) -> Self {
        Self { identifier, format: format::ASCII, value: format!("{text:width$}").into() }
    }
}

/// A list of attributes, after its length in four bytes.
pub(crate) fn encode(attributes: &[Attribute]) -> Vec<u8> {
    let list: Vec<u8> = attributes.iter().flat_map(Attribute::to_bytes).collect();
    [&(list.len() as u32).to_be_bytes()[..], &list].concat()
}

/// The reply to READ ATTRIBUTE, without any padding that an adapter has added.
pub(crate) fn reply(data: &[u8]) -> &[u8] {
    let length = data.get(..4).map_or(0, super::number) as usize;
    &data[..data.len().min(length.saturating_add(4))]
}

/// Decodes a list of attributes. If the last is cut short, its item is None.
pub(crate) fn parse(data: &[u8]) -> impl Iterator<Item = Option<Attribute>> {
    let mut rest = data.get(4..).unwrap_or_default();
    std::iter::from_fn(move || {
        let list = std::mem::take(&mut rest);
        if list.is_empty() {
            return None;
        }
        let attribute = Attribute::from_bytes(list);
        if let Some(attribute) = &attribute {
            rest = &list[HEADER_BYTES + attribute.value.len()..];
        }
        Some(attribute)
    })
}
