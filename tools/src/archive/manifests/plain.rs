//! The lines of md5sum, sha256sum, b3sum and their kin.
//!
//! | Style | Line |
//! |---|---|
//! | GNU | `HEX  NAME`, or `HEX *NAME`. Others put one space or a tab between |
//! | BSD, and GNU's `--tag` | `SHA256 (NAME) = HEX` |
//! | OpenSSL | `SHA2-256(NAME)= HEX` |
//!
//! A line that starts with a backslash has `\\`, `\n` and `\r` in its name for those characters.

use anyhow::{Context, Result};

use super::{Entry, Kind, List, bagit};
use crate::archive::checksums::Algorithm;
use crate::input::text_file;

/// `name` is the list's own, for messages.
pub(super) fn read(bytes: &[u8], folder: &[u8], name: &str) -> Result<List> {
    let mut list = List::new(Kind::Plain, folder);
    // With `--zero`, each line ends in NUL and nothing is escaped.
    let is_zero_ended = text_file::decode(bytes).is_some_and(|text| text.ends_with(&[0]));
    let lines = match is_zero_ended {
        true => bytes.split(|&byte| byte == 0).map(<[u8]>::to_vec).collect(),
        false => text_file::lines_of(bytes).context("it is not valid UTF-16 or UTF-32")?,
    };
    for (number, line) in (1..).zip(&lines) {
        let line = line.trim_ascii_start();
        match parse(line) {
            Some(entry) => list.entries.push(entry),
            None if matches!(line, [] | [b'#' | b';', ..] | [b'/', b'/', ..]) => {}
            None => {
                list.problems.push(format!("line {number} of {name} is not a checksum and a name"))
            }
        }
    }
    Ok(list)
}

fn parse(line: &[u8]) -> Option<Entry> {
    let escaped = line.strip_prefix(b"\\");
    let line = escaped.unwrap_or(line);
    let mut entry = parse_tagged(line).or_else(|| parse_untagged(line))?;
    if escaped.is_some() {
        entry.paths = entry.paths.iter().map(|path| unescape(path)).collect();
    }
    // A bag's manifest that has been parted from its bag looks like any other list.
    let decoded = bagit::decode_path(&entry.paths[0], true);
    entry.paths.extend(Some(decoded).filter(|decoded| *decoded != entry.paths[0]));
    Some(entry)
}

fn parse_tagged(line: &[u8]) -> Option<Entry> {
    let (tag, rest) = line.split_at(line.iter().position(|&byte| byte == b'(')?);
    let algorithm = Algorithm::named(str::from_utf8(tag).ok()?.trim())?;
    let (name, value) = rest.split_at(rest.iter().rposition(|&byte| byte == b'=')?);
    let name = name[1..].trim_ascii_end().strip_suffix(b")")?;
    let checksums = vec![vec![(algorithm, algorithm.parse(value[1..].trim_ascii())?)]];
    Some(Entry { paths: vec![name.to_vec()], checksums, ..Entry::default() })
}

fn parse_untagged(line: &[u8]) -> Option<Entry> {
    let (text, paths) = split_line(line)?;
    let text = text.strip_prefix(b"XXH3_").unwrap_or(text);
    let algorithms = Algorithm::of_length(text.len()).chain([Algorithm::C4]);
    let expected: Vec<_> = algorithms.filter_map(|it| Some((it, it.parse(text)?))).collect();
    (!expected.is_empty()).then(|| Entry { paths, checksums: vec![expected], ..Entry::default() })
}

/// A line's first word, and the ways to read the rest as a name. A name may start with a space or a star.
pub(super) fn split_line(line: &[u8]) -> Option<(&[u8], Vec<Vec<u8>>)> {
    let (word, rest) = line.split_at(line.iter().position(|byte| b" \t".contains(byte))?);
    let after_mark = rest.strip_prefix(b"  ").or(rest.strip_prefix(b" *"));
    let mut paths: Vec<_> =
        after_mark.into_iter().chain([&rest[1..]]).map(<[u8]>::to_vec).collect();
    // shasum marks its other ways of reading a file so.
    paths.extend(rest.strip_prefix(b" U").or(rest.strip_prefix(b" ^")).map(<[u8]>::to_vec));
    paths.retain(|path| !path.is_empty());
    (!paths.is_empty()).then_some((word, paths))
}

fn unescape(name: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    let mut rest = name;
    while let Some(&first) = rest.first() {
        let (byte, length) = match rest {
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            _ => (first, 1),
        };
        plain.push(byte);
        rest = &rest[length..];
    }
    plain
}

/// A name as `sha256sum` writes it, and whether it has escapes. A carriage return is escaped only at the
/// end, since older checkers do not know that escape.
pub fn escape(path: &[u8]) -> (Vec<u8>, bool) {
    let mut name = if path == b"-" { b"./".to_vec() } else { Vec::new() };
    let mut is_escaped = false;
    for (at, byte) in path.iter().enumerate() {
        let escape = match byte {
            b'\\' => Some(b"\\\\"),
            b'\n' => Some(b"\\n"),
            b'\r' if at + 1 == path.len() => Some(b"\\r"),
            _ => None,
        };
        is_escaped |= escape.is_some();
        name.extend(escape.map_or(std::slice::from_ref(byte), |escape| escape));
    }
    (name, is_escaped)
}
