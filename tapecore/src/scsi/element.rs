//! Element status: what a medium changer reports of each place that can hold a cartridge.
//!
//! The answer to READ ELEMENT STATUS is a header, and then a page for each type of element. A page
//! is a header and descriptors of one length. A descriptor is 12 bytes, then the volume tags that
//! its page announces, and then the identifier of a drive if that was asked for.

use bytes::BufMut;

use super::{Code, number, trim_padding};

/// The longest barcode that a volume tag can hold.
pub const BARCODE_BYTES: usize = 32;

/// In byte 0 of INQUIRY data: the device is a medium changer.
pub(crate) const MEDIUM_CHANGER: u8 = 0x08;
/// In byte 1 of READ ELEMENT STATUS (VOLTAG): report barcodes.
pub(crate) const WITH_TAGS: u8 = 0x10;
/// In byte 6 of READ ELEMENT STATUS (DVCID): report the drives' identifiers.
pub(crate) const WITH_IDENTIFIERS: u8 = 0x01;

const HEADER_BYTES: usize = 8;
const FIXED_BYTES: usize = 12;
/// Enough of a descriptor for its address, its flags and its exception.
const MIN_CUT_BYTES: usize = 6;
const TAG_BYTES: usize = 36;
const IDENTIFIER_HEADER_BYTES: usize = 4;
const SERIAL_BYTES: usize = 10;
const VENDOR_AND_PRODUCT_BYTES: usize = 24;

/// In byte 1 of a page's header.
const PRIMARY_TAG: u8 = 0x80;
const ALTERNATE_TAG: u8 = 0x40;
/// In byte 2 of a descriptor.
const FULL: u8 = 0x01;
const EXCEPTION: u8 = 0x04;
const REACHABLE: u8 = 0x08;
const EXPORTS_AND_IMPORTS: u8 = 0x30;
/// In byte 9 of a descriptor.
const SOURCE_VALID: u8 = 0x80;
const MEDIUM_TYPE: u8 = 0x07;
const DATA_MEDIUM: u8 = 0x01;
const CLEANING_MEDIUM: u8 = 0x02;
/// An identifier's code set, and its types.
const ASCII: u8 = 0x02;
const SERIAL_ALONE: u8 = 0;
const VENDOR_PRODUCT_SERIAL: u8 = 1;

/// A kind of place that can hold a cartridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ElementType {
    /// The hand that carries cartridges.
    Robot = 1,
    /// Where a cartridge is kept.
    Slot = 2,
    /// Where a person puts cartridges in and takes them out.
    MailSlot = 3,
    /// A tape drive.
    Drive = 4,
}

impl ElementType {
    /// In the order of their codes, which is also their order in mode page 1Dh.
    pub(crate) const ALL: [Self; 4] = [Self::Robot, Self::Slot, Self::MailSlot, Self::Drive];

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| *kind as u8 == code)
    }
}

/// The number by which a changer knows one of its elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(pub u16);

/// One place in a library, and what is in it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Element {
    /// What kind of place it is.
    pub element_type: ElementType,
    /// Where it is.
    pub address: Address,
    /// Whether it holds a cartridge.
    pub is_full: bool,
    /// That cartridge's barcode, if it has a legible one.
    pub barcode: Option<String>,
    /// The slot that the cartridge came from, if the changer knows.
    pub source: Option<Address>,
    /// A drive's serial number, if the changer knows.
    pub serial: Option<String>,
    /// Whether the changer says that the cartridge is a cleaning cartridge. Not all do.
    pub is_cleaning: bool,
    /// Whether the robot can get at it. Some changers say no for a drive that has not ejected.
    pub is_reachable: bool,
    /// What is unusual about it, such as [`Code::BARCODE_UNREADABLE`].
    pub exception: Option<Code>,
}

impl Element {
    pub(crate) fn empty(element_type: ElementType, address: Address) -> Self {
        Self {
            element_type,
            address,
            is_full: false,
            barcode: None,
            source: None,
            serial: None,
            is_cleaning: false,
            is_reachable: element_type != ElementType::Robot,
            exception: None,
        }
    }

    /// False for a slot whose magazine is out, and for a drive that is not fitted.
    pub fn is_installed(&self) -> bool {
        !matches!(self.exception, Some(Code::MAGAZINE_ABSENT | Code::DRIVE_ABSENT))
    }
}

/// The optional parts of a descriptor that a host has asked for.
#[derive(Clone, Copy)]
pub(crate) struct Detail {
    pub tags: bool,
    pub identifiers: bool,
    /// Whether an identifier has a vendor and a product before the serial number.
    pub long_identifiers: bool,
}

/// The answer to READ ELEMENT STATUS. Elements of one type must be next to each other.
pub(crate) fn encode(elements: &[Element], detail: Detail) -> Vec<u8> {
    let mut pages = Vec::new();
    for page in elements.chunk_by(|one, next| one.element_type == next.element_type) {
        let mut descriptors = Vec::new();
        for element in page {
            put_descriptor(&mut descriptors, element, detail);
        }
        pages.put_u8(page[0].element_type as u8);
        pages.put_u8(if detail.tags { PRIMARY_TAG } else { 0 });
        pages.put_u16((descriptors.len() / page.len()) as u16);
        pages.put_u32(descriptors.len() as u32);
        pages.extend(descriptors);
    }
    let mut data = Vec::new();
    data.put_u16(elements.first().map_or(0, |first| first.address.0));
    data.put_u16(elements.len() as u16);
    data.put_u32(pages.len() as u32);
    data.extend(pages);
    data
}

fn put_descriptor(data: &mut Vec<u8>, element: &Element, detail: Detail) {
    let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
    let medium_type = if element.is_cleaning { CLEANING_MEDIUM } else { DATA_MEDIUM };
    data.put_u16(element.address.0);
    data.put_u8(
        flag(element.is_full, FULL)
            | flag(element.exception.is_some(), EXCEPTION)
            | flag(element.is_reachable, REACHABLE)
            | flag(element.element_type == ElementType::MailSlot, EXPORTS_AND_IMPORTS),
    );
    data.put_u8(0);
    data.put_u16(element.exception.map_or(0, |code| code.0));
    data.put_bytes(0, 3);
    data.put_u8(flag(element.source.is_some(), SOURCE_VALID) | flag(element.is_full, medium_type));
    data.put_u16(element.source.map_or(0, |source| source.0));
    if detail.tags {
        let end = data.len() + TAG_BYTES;
        if let Some(barcode) = &element.barcode {
            data.put_slice(format!("{barcode:BARCODE_BYTES$}").as_bytes());
        }
        data.resize(end, 0);
    }
    match &element.serial {
        Some(serial) if detail.identifiers => {
            let (kind, prefix) = match detail.long_identifiers {
                true => (VENDOR_PRODUCT_SERIAL, "TAPEFS  DRIVE           "),
                false => (SERIAL_ALONE, ""),
            };
            data.put_slice(&[ASCII, kind, 0, (prefix.len() + SERIAL_BYTES) as u8]);
            data.put_slice(prefix.as_bytes());
            data.put_slice(format!("{serial:SERIAL_BYTES$.SERIAL_BYTES$}").as_bytes());
        }
        _ => data.put_bytes(0, IDENTIFIER_HEADER_BYTES),
    }
}

/// The whole descriptors in an answer to READ ELEMENT STATUS. Its counts of bytes may be more than
/// there is, and padding may follow it.
///
/// Some changers, such as tgt's, always cut the last descriptor short. So if there is no whole one, what
/// there is of the first is taken.
pub(crate) fn parse(data: &[u8]) -> Vec<Element> {
    let mut elements = Vec::new();
    let mut rest = data.get(HEADER_BYTES..).unwrap_or_default();
    while let Some((header, after)) = rest.split_first_chunk::<HEADER_BYTES>()
        && let Some(element_type) = ElementType::from_code(header[0])
        && let descriptor_bytes @ FIXED_BYTES.. = number(&header[2..4]) as usize
    {
        let (page, after) = after.split_at(after.len().min(number(&header[5..8]) as usize));
        for descriptor in page.chunks_exact(descriptor_bytes) {
            elements.push(parse_descriptor(element_type, header[1], descriptor));
        }
        if elements.is_empty() && page.len() >= MIN_CUT_BYTES {
            elements.push(parse_descriptor(element_type, header[1], page));
        }
        rest = after;
    }
    elements
}

fn parse_descriptor(element_type: ElementType, page_flags: u8, descriptor: &[u8]) -> Element {
    let mut fixed = [0; FIXED_BYTES];
    let known_bytes = descriptor.len().min(FIXED_BYTES);
    fixed[..known_bytes].copy_from_slice(&descriptor[..known_bytes]);
    let address_at = |at: usize| Address(number(&fixed[at..at + 2]) as u16);
    let is_full = fixed[2] & FULL != 0;
    let exception = (fixed[2] & EXCEPTION != 0).then(|| Code(number(&fixed[4..6]) as u16));
    let is_misread =
        matches!(exception, Some(Code::BARCODE_NOT_SCANNED | Code::BARCODE_UNREADABLE));
    let has_barcode = is_full && page_flags & PRIMARY_TAG != 0 && !is_misread;
    let tag = descriptor.get(FIXED_BYTES..FIXED_BYTES + BARCODE_BYTES).filter(|_| has_barcode);
    let tags = (page_flags & (PRIMARY_TAG | ALTERNATE_TAG)).count_ones() as usize;
    Element {
        element_type,
        address: address_at(0),
        is_full,
        barcode: tag.and_then(text),
        source: (fixed[9] & SOURCE_VALID != 0).then(|| address_at(10)),
        serial: descriptor.get(FIXED_BYTES + tags * TAG_BYTES..).and_then(parse_serial),
        is_cleaning: is_full && fixed[9] & MEDIUM_TYPE == CLEANING_MEDIUM,
        is_reachable: fixed[2] & REACHABLE != 0,
        exception,
    }
}

fn parse_serial(identifier: &[u8]) -> Option<String> {
    let (header, rest) = identifier.split_first_chunk::<IDENTIFIER_HEADER_BYTES>()?;
    let value = rest.get(..header[3].into())?;
    match (header[0] & 0x0f, header[1] & 0x0f) {
        (ASCII, SERIAL_ALONE) => text(value),
        (ASCII, VENDOR_PRODUCT_SERIAL) => text(value.get(VENDOR_AND_PRODUCT_BYTES..)?),
        _ => None,
    }
}

/// A text field. None if it is only padding.
fn text(field: &[u8]) -> Option<String> {
    let field = trim_padding(field);
    (!field.is_empty()).then(|| String::from_utf8_lossy(field).into_owned())
}
