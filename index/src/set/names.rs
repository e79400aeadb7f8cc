//! Names for members whose cartridges have no barcode that a robot reads.
//!
//! Such a name goes in the label and the table of members, where a barcode would, and is what a person
//! is asked for. It has the form of a barcode's serial, so that it also suits an LTFS label.

use tapecore::Holding;

use crate::{Label, Membership};

/// The name by which a member is known wherever its cartridge is. `barcode` is what its library calls it.
pub fn lasting_name(barcode: &str, label: &Label, membership: Membership) -> String {
    if Holding::is_name_of_place(barcode) { name_in(label, membership) } else { barcode.to_owned() }
}

/// The barcode in a member's label, or else a made-up name.
pub fn name_in(label: &Label, membership: Membership) -> String {
    if label.barcode.is_empty() { made_up_name(membership) } else { label.barcode.clone() }
}

/// Three letters from the volume's id, and the member's place in it, counting from 001.
pub fn made_up_name(membership: Membership) -> String {
    // Vowels are left out, and so is N, since CLN means a cleaning cartridge.
    const LETTERS: &[u8] = b"BCDFGHJKLMPQRSTVWXZ";
    let letter = |byte: &u8| char::from(LETTERS[usize::from(*byte) % LETTERS.len()]);
    let letters: String = membership.set.as_bytes()[..3].iter().map(letter).collect();
    format!("{letters}{:03}", membership.number.0 + 1)
}
