//! The list of paths that `--files-from` names.

use std::path::Path;

use anyhow::{Result, ensure};

use super::text_file;

/// The list's items, without the empty ones. They end in NUL if `from0`, and are otherwise lines.
pub fn read(list: &Path, from0: bool) -> Result<Vec<Vec<u8>>> {
    let mut items: Vec<Vec<u8>> = if from0 {
        text_file::read_raw(list)?.split(|&byte| byte == 0).map(<[u8]>::to_vec).collect()
    } else {
        text_file::read_lines(list)?
    };
    let shown = list.display();
    ensure!(!items.iter().any(|item| item.contains(&0)), "{shown} has NUL bytes; add --from0");
    ensure!(!items.iter().all(|item| item.trim_ascii().is_empty()), "{shown} names no files");
    items.retain(|item| !item.is_empty());
    Ok(items)
}

/// A line without the spaces and quotes around it.
pub fn bare(line: &[u8]) -> &[u8] {
    let line = line.trim_ascii();
    line.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(line)
}

/// Whether a line that names no file is a comment, or blank.
pub fn is_comment(line: &[u8]) -> bool {
    bare(line).is_empty() || line.trim_ascii_start().starts_with(b"# ")
}
