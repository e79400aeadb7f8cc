//! Recognizes the names that rsync gives to its temporary files.

use tapefs_index::Inode;

/// The length of the ending that `mkstemp` fills in.
const RANDOM_BYTES: usize = 6;

/// The stem and the ending of `.STEM.ENDING`.
fn split(name: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = name.strip_prefix(b".")?;
    let dot = rest.iter().rposition(|&byte| byte == b'.')?;
    Some((&rest[..dot], &rest[dot + 1..]))
}

fn is_random(ending: &[u8]) -> bool {
    ending.len() == RANDOM_BYTES && ending.iter().all(u8::is_ascii_alphanumeric)
}

/// Whether rsync could have made `name` as a temporary one. It uses `.NAME.XXXXXX` for a file,
/// `.NAME.` and a number for a link or a node, and the directory `.~tmp~` for `--delay-updates`.
pub fn is_temporary(name: &[u8], inode: &Inode) -> bool {
    if inode.is_directory() {
        return name == b".~tmp~";
    }
    split(name).is_some_and(|(_, ending)| {
        is_random(ending) || (!ending.is_empty() && ending.iter().all(u8::is_ascii_digit))
    })
}

/// The stem of `name`, if it has the form `.STEM.XXXXXX` that rsync uses for a regular file.
pub fn temporary_file_stem(name: &[u8]) -> Option<&[u8]> {
    let (stem, ending) = split(name)?;
    is_random(ending).then_some(stem)
}
