//! Sizes as people read them.

use std::fmt::Display;

/// In the decimal units that tape is sold in.
pub fn show(bytes: u64) -> impl Display {
    indicatif::DecimalBytes(bytes)
}

/// The room on a tape, which its drive may not know.
pub fn show_room(bytes: u64) -> String {
    if bytes > tapecore::Capacity::UNKNOWN_BYTES / 2 {
        "an unknown amount".into()
    } else {
        show(bytes).to_string()
    }
}
