//! Barcodes: a serial of six letters and digits, and then a code of two for the kind of cartridge.

use crate::cartridge::{CartridgeType, Specification};
use crate::media::Media;

pub const SERIAL_BYTES: usize = 6;
const CODE_BYTES: usize = 2;
/// The serials that we make are three random letters and three digits.
const SERIALS_PER_PREFIX: usize = 1000;
/// Libraries take a cartridge whose barcode starts so for a cleaning cartridge.
const CLEANING_PREFIX: &str = "CLN";

/// The name of each medium, and its codes as rewritable and as WORM.
const CODES: [(&str, &str, Option<&str>); 14] = [
    ("lto1", "L1", None),
    ("lto2", "L2", None),
    ("lto3", "L3", Some("LT")),
    ("lto4", "L4", Some("LU")),
    ("lto5", "L5", Some("LV")),
    ("lto6", "L6", Some("LW")),
    ("lto7", "L7", Some("LX")),
    ("m8", "M8", None),
    ("lto8", "L8", Some("LY")),
    ("lto9", "L9", Some("LZ")),
    ("lto10", "LA", Some("LH")),
    ("lto10p", "PA", None),
    ("t10000c", "T2", Some("T2")),
    ("t10000d", "T2", Some("T2")),
];

impl Specification {
    /// The two characters that end such a cartridge's barcode. None for Travan, which no library
    /// takes.
    pub fn media_code(&self) -> Option<&'static str> {
        let &(_, rewritable, worm) = CODES.iter().find(|(name, ..)| *name == self.media.name)?;
        if self.cartridge_type == CartridgeType::Worm { worm } else { Some(rewritable) }
    }
}

/// The medium that a barcode names, if it ends in a code that we know.
pub fn media_of(barcode: &str) -> Option<&'static Media> {
    let code = barcode.get(SERIAL_BYTES..)?;
    let (name, ..) = CODES.iter().find(|row| row.1 == code || row.2 == Some(code))?;
    name.parse().ok()
}

/// Whether it is the barcode of a cleaning cartridge.
pub fn is_cleaning(barcode: &str) -> bool {
    barcode.starts_with(CLEANING_PREFIX)
}

/// The barcode of a library's cleaning cartridge with this number, of up to three digits.
pub fn of_cleaning_cartridge(number: usize) -> String {
    format!("{CLEANING_PREFIX}{number:03}CU")
}

/// Whether `text` is eight capital letters and digits.
pub fn is_standard(text: &str) -> bool {
    text.len() == SERIAL_BYTES + CODE_BYTES
        && text.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
}

/// `wanted` as a standard barcode, with `code` added if it is only a serial. None if it is neither.
pub fn standardize(wanted: &str, code: &str) -> Option<String> {
    let mut barcode = wanted.trim().to_ascii_uppercase();
    if barcode.len() == SERIAL_BYTES {
        barcode += code;
    }
    (is_standard(&barcode) && !is_cleaning(&barcode)).then_some(barcode)
}

/// Barcodes for `count` new cartridges, numbered in runs as a pack of labels is.
pub fn series(count: usize, code: &str) -> Vec<String> {
    let mut barcodes: Vec<String> = Vec::new();
    while barcodes.len() < count {
        let prefix = prefix_unlike(&barcodes);
        let numbers = 0..SERIALS_PER_PREFIX.min(count - barcodes.len());
        barcodes.extend(numbers.map(|number| format!("{prefix}{number:03}{code}")));
    }
    barcodes
}

/// A barcode for one more cartridge. It continues no run in `taken`, because the next number may
/// belong to a cartridge that is out of the library.
pub fn fresh(code: &str, taken: &[String]) -> String {
    format!("{}{:03}{code}", prefix_unlike(taken), fastrand::usize(..SERIALS_PER_PREFIX))
}

fn prefix_unlike(taken: &[String]) -> String {
    loop {
        let prefix: String = (0..3).map(|_| fastrand::uppercase()).collect();
        if prefix != CLEANING_PREFIX && !taken.iter().any(|other| other.starts_with(&prefix)) {
            return prefix;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_medium_but_travan_has_a_code_for_each_type_that_is_made() {
        for media in Media::all() {
            let mut specification = Specification::new(media);
            assert_eq!(specification.media_code().is_none(), media.name.starts_with("tr"));
            specification.cartridge_type = CartridgeType::Worm;
            assert_eq!(specification.media_code().is_some(), media.has_worm, "{media}");
        }
    }

    #[test]
    fn a_long_series_is_standard_and_has_no_duplicates() {
        let barcodes: BTreeSet<_> = series(2500, "L9").into_iter().collect();
        assert_eq!(barcodes.len(), 2500);
        assert!(barcodes.iter().all(|barcode| is_standard(barcode)));
    }

    #[test]
    fn a_wanted_barcode_is_used_only_if_a_library_could_read_it() {
        assert_eq!(standardize("abc123", "L5").as_deref(), Some("ABC123L5"));
        assert_eq!(standardize("ABC123L9", "L5").as_deref(), Some("ABC123L9"));
        for unusable in ["", "ONE", "../../ab", "CLN001L1", "ü12345"] {
            assert_eq!(standardize(unusable, "L5"), None);
        }
    }
}
