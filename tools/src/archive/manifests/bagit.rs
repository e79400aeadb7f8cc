//! BagIt (RFC 8493). A bag is a folder with its files under `data`, the declaration `bagit.txt`, and a
//! `manifest-ALGORITHM.txt` for each algorithm. A `tagmanifest-ALGORITHM.txt` covers the bag's own files.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result};
use encoding_rs::Encoding;
use unicode_normalization::UnicodeNormalization;

use super::files::{Files, split_last};
use super::{Entry, Kind, List, Row, plain};
use crate::archive::checksums::Algorithm;
use crate::archive::source::{joined, names_of};
use crate::input::text_file;
use crate::output::printable;

pub const DECLARATION: &[u8] = b"bagit.txt";
pub const PAYLOAD: &[u8] = b"data";

/// The algorithm's name in the name of a manifest, and whether that is a tag manifest.
fn manifest_kind(name: &[u8]) -> Option<(&str, bool)> {
    let name = str::from_utf8(name).ok()?;
    let payload_name = name.strip_prefix("tag").unwrap_or(name);
    Some((payload_name.strip_prefix("manifest-")?.strip_suffix(".txt")?, payload_name != name))
}

/// The bag that `path` is, or is the declaration or a manifest of.
pub(super) fn folder_of(files: &dyn Files, path: &[u8]) -> Result<Option<Vec<u8>>> {
    let (parent, name) = split_last(path);
    let folder = if name == DECLARATION || manifest_kind(name).is_some() { parent } else { path };
    Ok(files.has(folder, DECLARATION)?.then(|| folder.to_vec()))
}

/// The value on a tag file's line `NAME: VALUE`.
fn field(tag_file: &[u8], wanted: &str) -> Option<String> {
    text_file::lines_of(tag_file)?.iter().find_map(|line| {
        let (name, value) = str::from_utf8(line).ok()?.split_once(':')?;
        name.trim().eq_ignore_ascii_case(wanted).then(|| value.trim().to_owned())
    })
}

/// What `bagit.txt` says.
struct Declaration {
    /// From version 1.0 on, `%` is escaped, and every manifest lists every file.
    is_standard: bool,
    /// None for the encodings of Unicode, which show by themselves.
    encoding: Option<&'static Encoding>,
}

impl Declaration {
    fn parse(bytes: &[u8], problems: &mut Vec<String>) -> Self {
        let value = |name| field(bytes, name);
        let major = value("BagIt-Version").and_then(|it| it.split_once('.')?.0.parse::<u32>().ok());
        let label = value("Tag-File-Character-Encoding");
        if major.is_none() || label.is_none() {
            problems.push("bagit.txt lacks the version or the encoding".into());
        }
        let label = label.filter(|label| !label.to_lowercase().starts_with("utf"));
        let encoding = label.and_then(|label| Encoding::for_label(label.as_bytes()));
        Self { is_standard: major > Some(0), encoding }
    }

    /// The checksum of a manifest's line, and the ways to read its path. Many tools that claim version 1.0
    /// do not escape `%`.
    fn parse_line(&self, line: &[u8], algorithm: Algorithm) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
        let (text, written) = plain::split_line(line.trim_ascii_start())?;
        let mut paths = Vec::new();
        for path in [written[0].trim_ascii_start().to_vec()].into_iter().chain(written) {
            let path =
                self.encoding.map_or(path.clone(), |it| it.decode(&path).0.as_bytes().to_vec());
            for path in [decode_path(&path, self.is_standard), decode_path(&path, false), path] {
                if !paths.contains(&path) {
                    paths.push(path);
                }
            }
        }
        Some((algorithm.parse(text)?, paths))
    }
}

pub(super) fn read(files: &mut dyn Files, folder: &[u8]) -> Result<List> {
    let mut list = List::new(Kind::Bagit, folder);
    let declared = files.read(&joined(folder, DECLARATION))?.context("bagit.txt is no file")?;
    let declaration = Declaration::parse(&declared, &mut list.problems);
    // By whether they are tag files, and by their paths in one spelling.
    let mut entries = BTreeMap::<(bool, String), Entry>::new();
    let mut payload_manifests = Vec::new();
    for name in files.names_in(folder)?.unwrap_or_default() {
        let Some((algorithm, is_tag)) = manifest_kind(&name) else { continue };
        let shown = printable(&name);
        let Some(algorithm) = Algorithm::named(algorithm) else {
            list.problems.push(format!("{shown} uses an algorithm that tapefs does not have"));
            continue;
        };
        let lines = files.read(&joined(folder, &name))?.and_then(|it| text_file::lines_of(&it));
        let lines = lines.with_context(|| format!("{shown} is not text"))?;
        for (number, line) in (1..).zip(&lines).filter(|(_, line)| !line.trim_ascii().is_empty()) {
            let Some((value, paths)) = declaration.parse_line(line, algorithm) else {
                list.problems
                    .push(format!("line {number} of {shown} is not a checksum and a path"));
                continue;
            };
            let key: String = printable(&paths[0]).replace('\\', "/").nfc().collect();
            let key = key.trim_start_matches("./").to_owned();
            let top = names_of(key.as_bytes()).and_then(|names| names.into_iter().next());
            let is_inside =
                !key.starts_with('/') && top.is_some_and(|top| is_tag || *top == *PAYLOAD);
            if !is_inside && !key.starts_with("data/") || key.split('/').any(|name| name == "..") {
                list.problems
                    .push(format!("line {number} of {shown} names a file that is out of place"));
                continue;
            }
            // Two names that differ only in their Unicode form or their slashes may be two files.
            let is_other = entries.get(&(is_tag, key.clone())).is_some_and(|known| {
                known.paths[0] != paths[0] && known.checksums.iter().any(|it| it[0].0 == algorithm)
            });
            let exact = printable(&paths[0]) + "/";
            let key = if is_other || entries.contains_key(&(is_tag, exact.clone())) {
                exact
            } else {
                key
            };
            let entry = entries.entry((is_tag, key)).or_insert(Entry { paths, ..Entry::default() });
            entry.checksums.push(vec![(algorithm, value)]);
        }
        payload_manifests.extend((!is_tag).then_some((algorithm, shown)));
    }
    for ((is_tag, _), entry) in entries {
        if is_tag { &mut list.tag_entries } else { &mut list.entries }.push(entry);
    }
    let info = files.read(&joined(folder, b"bag-info.txt"))?.unwrap_or_default();
    let count =
        field(&info, "Payload-Oxum").and_then(|it| it.split_once('.')?.1.parse::<usize>().ok());
    if let Some(count) = count.filter(|&count| count > list.entries.len()) {
        list.problems.push(format!(
            "bag-info.txt counts {count} files, which is more than the manifests list"
        ));
    }
    if payload_manifests.is_empty() {
        list.problems.push("the bag has no manifest of its payload".into());
    }
    for (algorithm, name) in payload_manifests.into_iter().filter(|_| declaration.is_standard) {
        let lacks = |entry: &&Entry| entry.checksums.iter().all(|it| it[0].0 != algorithm);
        if let Some(entry) = list.entries.iter().find(lacks) {
            let path = printable(&entry.paths[0]);
            list.problems.push(format!("{name} lacks {path}, which another manifest has"));
        }
    }
    Ok(list)
}

/// Undoes the escapes of line ends, and `with_percent` that of `%`.
pub(super) fn decode_path(path: &[u8], with_percent: bool) -> Vec<u8> {
    let mut plain = Vec::new();
    let mut rest = path;
    while let Some(&first) = rest.first() {
        let (byte, length) = match rest {
            [b'%', b'0', b'A' | b'a', ..] => (b'\n', 3),
            [b'%', b'0', b'D' | b'd', ..] => (b'\r', 3),
            [b'%', b'2', b'5', ..] if with_percent => (b'%', 3),
            _ => (first, 1),
        };
        plain.push(byte);
        rest = &rest[length..];
    }
    plain
}

/// The payload manifest for `rows`, whose paths are UTF-8 and start in the payload.
pub fn manifest(rows: &[Row], algorithm: Algorithm) -> String {
    let mut text = String::new();
    for Row { path, value, .. } in rows {
        let path = String::from_utf8_lossy(path).replace('\r', "%0D").replace('\n', "%0A");
        writeln!(text, "{}  data/{path}", algorithm.text(value)).expect("a string takes anything");
    }
    text
}

/// The name and the text of each file that a bag of `rows` has beside its payload.
pub fn tag_files(rows: &[Row], algorithm: Algorithm) -> Vec<(String, String)> {
    // Version 1.0 wants `%` escaped, which the Library of Congress's own tool then misreads.
    let version = if rows.iter().any(|row| row.path.contains(&b'%')) { "0.97" } else { "1.0" };
    let info = format!(
        "Bag-Software-Agent: tapefs {}\nBagging-Date: {}\nPayload-Oxum: {}.{}\n",
        env!("CARGO_PKG_VERSION"),
        jiff::Zoned::now().date(),
        rows.iter().map(|row| u128::from(row.size)).sum::<u128>(),
        rows.len()
    );
    let declaration = format!("BagIt-Version: {version}\nTag-File-Character-Encoding: UTF-8\n");
    let mut files = vec![
        (format!("manifest-{}.txt", algorithm.name()), manifest(rows, algorithm)),
        ("bag-info.txt".to_owned(), info),
        ("bagit.txt".to_owned(), declaration),
    ];
    let line = |(name, text): &(String, String)| {
        format!("{}  {name}\n", algorithm.text(&algorithm.hash(text.as_bytes())))
    };
    files.push((format!("tagmanifest-{}.txt", algorithm.name()), files.iter().map(line).collect()));
    files
}
