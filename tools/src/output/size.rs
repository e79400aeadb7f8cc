//! Sizes as people read them.

use std::fmt::Display;

/// A size in the decimal units that tape is sold in, such as `1.50 TB`.
pub fn show(bytes: u64) -> impl Display {
    indicatif::DecimalBytes(bytes)
}

/// As [`show`], for a tape's capacity or free space, which a drive may not know.
pub fn show_room(bytes: u64) -> String {
    if bytes > tapecore::Capacity::UNKNOWN_BYTES / 2 {
        "an unknown amount".into()
    } else {
        show(bytes).to_string()
    }
}
