//! A mode page, and the rule that MODE SELECT may change only what is changeable.

use std::ops::Range;

use super::{INVALID_FIELD, INVALID_PARAMETER, Outcome, SHORT_PARAMETER_LIST};
use crate::scsi::{self, mode};

/// In a page's first byte: it has a subpage code, and a length of two bytes.
const SUBPAGE_FORMAT: u8 = 0x40;
const CODE: u8 = 0x3f;
const ALL_SUBPAGES: u8 = 0xff;

pub struct ModePage {
    /// The page, including its header.
    pub bytes: Vec<u8>,
    /// A one for each bit that may be changed.
    changeable: Vec<u8>,
    /// Bytes that only report a state. MODE SELECT ignores what a host sends in them.
    ignored: Range<usize>,
}

impl ModePage {
    pub fn new(code: u8, body: &[u8]) -> Self {
        Self::fixed([&[code, body.len() as u8], body].concat())
    }

    pub fn subpage(code: u8, subpage: u8, body: &[u8]) -> Self {
        Self::fixed([&[SUBPAGE_FORMAT | code, subpage, 0, body.len() as u8], body].concat())
    }

    fn fixed(bytes: Vec<u8>) -> Self {
        Self { changeable: vec![0; bytes.len()], ignored: 0..0, bytes }
    }

    /// Makes MODE SELECT ignore these bytes of the page.
    pub fn ignoring(self, ignored: Range<usize>) -> Self {
        Self { ignored, ..self }
    }

    /// Lets `bits` be changed in each of these bytes of the page.
    pub fn with_changeable(mut self, bytes: Range<usize>, bits: u8) -> Self {
        self.changeable[bytes].fill(bits);
        self
    }

    /// The page as MODE SENSE reports what is changeable.
    pub fn mask(&self) -> Vec<u8> {
        let header = header_bytes(&self.bytes);
        [&self.bytes[..header], &self.changeable[header..]].concat()
    }
}

fn header_bytes(page: &[u8]) -> usize {
    if page[0] & SUBPAGE_FORMAT == 0 { 2 } else { 4 }
}

/// A page's code and subpage.
pub fn name(page: &[u8]) -> (u8, u8) {
    (page[0] & CODE, if page[0] & SUBPAGE_FORMAT == 0 { 0 } else { page[1] })
}

/// The pages that MODE SENSE asks for by code and subpage. Code 0 is the header alone.
pub fn wanted(mut pages: Vec<ModePage>, code: u8, subpage: u8) -> Outcome<Vec<ModePage>> {
    pages.retain(|page| {
        let name = name(&page.bytes);
        [name.0, mode::ALL_PAGES].contains(&code) && [name.1, ALL_SUBPAGES].contains(&subpage)
    });
    if pages.is_empty() && (code, subpage) != (0, 0) { Err(INVALID_FIELD) } else { Ok(pages) }
}

/// Splits the data of a MODE SELECT into pages. Each must be one of `current`, and differ from it
/// only in changeable bits.
pub fn selected<'a>(mut rest: &'a [u8], current: &[ModePage]) -> Outcome<Vec<&'a [u8]>> {
    let mut pages = Vec::new();
    while !rest.is_empty() {
        let header = header_bytes(rest);
        let length =
            scsi::number(rest.get(header / 2..header).ok_or(SHORT_PARAMETER_LIST)?) as usize;
        let (page, after) = rest.split_at_checked(header + length).ok_or(SHORT_PARAMETER_LIST)?;
        rest = after;
        let known = current
            .iter()
            .find(|known| name(&known.bytes) == name(page))
            .ok_or(INVALID_PARAMETER)?;
        // A host may leave out the sizes of partitions that it does not want.
        let fits = page.len() == known.bytes.len()
            || name(page).0 == mode::MEDIUM_PARTITION
                && (8..known.bytes.len()).contains(&page.len());
        if !fits
            || (header..page.len())
                .filter(|at| !known.ignored.contains(at))
                .any(|at| (page[at] ^ known.bytes[at]) & !known.changeable[at] != 0)
        {
            return Err(INVALID_PARAMETER);
        }
        pages.push(page);
    }
    Ok(pages)
}
