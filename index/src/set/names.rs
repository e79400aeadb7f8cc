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

/// The name that follows `name`, as in a pack of labels: `ABC009L9` is followed by `ABC010L9`.
pub fn next_name(name: &str, next: Membership) -> String {
    const SERIAL_BYTES: usize = 6;
    let has_media_code = name.len() == SERIAL_BYTES + 2
        && name.is_ascii()
        && name[SERIAL_BYTES..].starts_with(['L', 'M', 'P', 'T'])
        && name[..SERIAL_BYTES].ends_with(|last: char| last.is_ascii_digit());
    let (serial, code) = name.split_at(if has_media_code { SERIAL_BYTES } else { name.len() });
    let stem = serial.trim_end_matches(|last: char| last.is_ascii_digit());
    let width = serial.len() - stem.len();
    let number = serial[stem.len()..].parse::<u32>().ok().and_then(|number| number.checked_add(1));
    let named = number.map(|number| format!("{stem}{number:0width$}{code}"));
    named.filter(|name| name.len() <= Label::BARCODE_BYTES).unwrap_or_else(|| made_up_name(next))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MemberNumber;

    #[test]
    fn names_count_up_as_labels_do() {
        let second = Membership { set: uuid::Uuid::nil(), number: MemberNumber(1), restarted: 0 };
        for (name, next) in [
            ("ABC009L9", "ABC010L9"),
            ("HOME-9", "HOME-10"),
            ("WEEKLY01", "WEEKLY02"),
            ("BBB999", "BBB1000"),
            ("PHOTOS", "BBB002"),
            ("", "BBB002"),
        ] {
            assert_eq!(next_name(name, second), next);
        }
    }
}
