//! Attributes in cartridge memory (MAM), as READ and WRITE ATTRIBUTE carry them.

use bytes::BufMut;

/// Of the partition, in MiB.
pub const REMAINING_CAPACITY: u16 = 0x0000;
/// Of the partition, in MiB.
pub const MAXIMUM_CAPACITY: u16 = 0x0001;
/// One bit each, flag 1 highest.
pub const TAPE_ALERT_FLAGS: u16 = 0x0002;
/// For more attributes, in bytes.
pub const SPACE_REMAINING: u16 = 0x0004;
/// Of the medium.
pub const MANUFACTURER: u16 = 0x0400;
/// Of the medium.
pub const SERIAL_NUMBER: u16 = 0x0401;
/// In metres.
pub const LENGTH: u16 = 0x0402;
/// In tenths of a millimetre.
pub const WIDTH: u16 = 0x0403;
/// As in REPORT DENSITY SUPPORT.
pub const DENSITY_CODE: u16 = 0x0405;
/// 80h for WORM.
pub const MEDIUM_TYPE: u16 = 0x0408;
/// Changes whenever the tape may have.
pub const VOLUME_CHANGE_REFERENCE: u16 = 0x0009;
/// The label on the shell, 32 characters.
pub const BARCODE: u16 = 0x0806;
/// The Unique Cartridge Identity.
pub const UNIQUE_CARTRIDGE_IDENTITY: u16 = 0x1000;

/// How a value is to be read.
pub mod format {
    /// Bytes.
    pub const BINARY: u8 = 0;
    /// Printable ASCII, padded with spaces.
    pub const ASCII: u8 = 1;
    /// Text in the volume's own character set.
    pub const TEXT: u8 = 2;
}

/// Whether a host may write this attribute: the standard host range, or the vendor one.
pub fn is_host_writable(identifier: u16) -> bool {
    matches!(identifier, 0x0800..=0x0bff | 0x1400..=0x17ff)
}

/// One attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    /// Which one.
    pub identifier: u16,
    /// One of [`format`](mod@format).
    pub format: u8,
    /// Empty, when written, removes the attribute.
    pub value: Vec<u8>,
}

impl Attribute {
    /// An attribute in binary format.
    pub fn binary(identifier: u16, value: impl Into<Vec<u8>>) -> Self {
        Self { identifier, format: format::BINARY, value: value.into() }
    }

    /// An ASCII attribute, padded to `width`.
    pub fn ascii(identifier: u16, text: &str, width: usize) -> Self {
        Self { identifier, format: format::ASCII, value: format!("{text:width$}").into() }
    }
}

pub(crate) fn encode(attributes: &[Attribute]) -> Vec<u8> {
    let mut list = Vec::new();
    for attribute in attributes {
        list.put_u16(attribute.identifier);
        list.put_u8(u8::from(!is_host_writable(attribute.identifier)) << 7 | attribute.format);
        list.put_u16(attribute.value.len() as u16);
        list.put_slice(&attribute.value);
    }
    [&(list.len() as u32).to_be_bytes()[..], &list].concat()
}

/// Each attribute in turn, ending with None if the last is cut short.
pub(crate) fn parse(data: &[u8]) -> impl Iterator<Item = Option<Attribute>> {
    let mut rest = data.get(4..).unwrap_or_default();
    std::iter::from_fn(move || {
        let list = Some(std::mem::take(&mut rest)).filter(|list| !list.is_empty())?;
        Some(list.split_first_chunk::<5>().and_then(|(header, after)| {
            let value;
            (value, rest) = after.split_at_checked(super::number(&header[3..]) as usize)?;
            let identifier = super::number(&header[..2]) as u16;
            Some(Attribute { identifier, format: header[2] & 0x03, value: value.to_vec() })
        }))
    })
}
