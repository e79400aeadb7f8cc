//! Writing the first generation of an ASC MHL history.
//!
//! Each folder has two hashes. That of its content is the hash of its children's hashes, sorted and joined.
//! That of its structure is made likewise, from the hash of each child's name and hash together.

use std::collections::BTreeMap;
use std::fmt::Write;

use quick_xml::escape::escape;
use tapefs_index::Timestamp;

use super::Row;
use super::asc_mhl::{ALWAYS_IGNORED, CHAIN, FOLDER};
use super::files::split_last;
use crate::archive::checksums::Algorithm;
use crate::output::time;

/// Those that the format allows.
pub const ALGORITHMS: [Algorithm; 6] = {
    use Algorithm::*;
    [Xxh64, Xxh3, Xxh128, Md5, Sha1, C4]
};

/// Whether a list leaves out this path, as every one does.
pub fn is_ignored(path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/')
        .any(|name| ALWAYS_IGNORED.iter().any(|it| it.as_bytes() == name))
}

/// Whether XML can hold this path.
pub fn can_hold(path: &str) -> bool {
    path.chars().all(|it| (it >= ' ' || "\t\n\r".contains(it)) && !"\u{fffe}\u{ffff}".contains(it))
}

/// What a folder's children add to its two hashes.
#[derive(Default)]
struct Children {
    content: Vec<Vec<u8>>,
    structure: Vec<Vec<u8>>,
}

struct ListWriter {
    algorithm: Algorithm,
    now: String,
    children: BTreeMap<Vec<u8>, Children>,
}

impl ListWriter {
    fn add_to_parent(&mut self, path: &[u8], content: &[u8], structure: &[u8]) {
        let (parent, name) = split_last(path);
        let children = self.children.entry(parent.to_vec()).or_default();
        children.content.push(content.to_vec());
        children.structure.push(self.algorithm.hash(&[name, structure].concat()));
    }

    fn hash_element(&self, value: &[u8], attributes: &str) -> String {
        let name = self.algorithm.name();
        format!(
            r#"<{name} {attributes}hashdate="{}">{}</{name}>"#,
            self.now,
            self.algorithm.text(value)
        )
    }

    /// The two elements for a folder whose children have all been added.
    fn finish_folder(&mut self, path: &[u8]) -> String {
        let Children { content, structure } = self.children.remove(path).unwrap_or_default();
        let [content, structure] = [content, structure].map(|mut hashes| {
            hashes.sort();
            self.algorithm.hash(&hashes.concat())
        });
        if !path.is_empty() {
            self.add_to_parent(path, &content, &structure);
        }
        format!(
            "      <content>{}</content>\n      <structure>{}</structure>",
            self.hash_element(&content, ""),
            self.hash_element(&structure, "")
        )
    }
}

fn path_element(path: &[u8], size: Option<u64>, modified: Timestamp) -> String {
    let size = size.map(|size| format!(r#" size="{size}""#)).unwrap_or_default();
    let modified = time::to_calendar_time(modified).filter(|_| modified.seconds() >= 0);
    let modified = modified.map(|it| format!(r#" lastmodificationdate="{}""#, date(it)));
    let path = escape(String::from_utf8_lossy(path)).replace('\r', "&#13;");
    format!("<path{size}{}>{path}</path>", modified.unwrap_or_default())
}

fn date(time: jiff::Timestamp) -> String {
    time.strftime("%FT%T+00:00").to_string()
}

/// The hash list for `rows` and for `folders`, which are in order of path and have every folder on the way.
pub fn hash_list(rows: &[Row], folders: &[(Vec<u8>, Timestamp)], algorithm: Algorithm) -> String {
    let now = date(jiff::Timestamp::now());
    let mut writer = ListWriter { algorithm, now: now.clone(), children: BTreeMap::new() };
    let mut hashes = String::new();
    let mut add = |kind: &str, path: String, rest: String| {
        writeln!(hashes, "    <{kind}>\n      {path}\n{rest}\n    </{kind}>")
            .expect("a string takes it");
    };
    for Row { path, size, modified, value } in rows {
        writer.add_to_parent(path, value, value);
        let hash = writer.hash_element(value, r#"action="original" "#);
        add("hash", path_element(path, Some(*size), *modified), format!("      {hash}"));
    }
    for (path, modified) in folders.iter().rev() {
        add("directoryhash", path_element(path, None, *modified), writer.finish_folder(path));
    }
    let hashes =
        if hashes.is_empty() { hashes } else { format!("  <hashes>\n{hashes}  </hashes>\n") };
    let root = writer.finish_folder(b"");
    let host = escape(rustix::system::uname().nodename().to_string_lossy()).into_owned();
    let version = env!("CARGO_PKG_VERSION");
    let ignored =
        ALWAYS_IGNORED.map(|pattern| format!("      <pattern>{pattern}</pattern>")).join("\n");
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<hashlist version="2.0" xmlns="urn:ASC:MHL:v2.0">
  <creatorinfo>
    <creationdate>{now}</creationdate>
    <hostname>{host}</hostname>
    <tool version="{version}">tapefs</tool>
  </creatorinfo>
  <processinfo>
    <process>in-place</process>
    <roothash>
{root}
    </roothash>
    <ignore>
{ignored}
    </ignore>
  </processinfo>
{hashes}</hashlist>
"#
    )
}

/// The path and the text of each file of a history that has only `list`, for a folder called `name`.
pub fn history_files(list: String, name: &str) -> Vec<(String, String)> {
    let file = format!("0001_{name}_{}.mhl", jiff::Timestamp::now().strftime("%F_%H%M%SZ"));
    let id = Algorithm::C4.text(&Algorithm::C4.hash(list.as_bytes()));
    let chain = format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<ascmhldirectory xmlns="urn:ASC:MHL:DIRECTORY:v2.0">
  <hashlist sequencenr="1">
    <path>{}</path>
    <c4>{id}</c4>
  </hashlist>
</ascmhldirectory>
"#,
        escape(&file)
    );
    vec![(format!("{FOLDER}/{file}"), list), (format!("{FOLDER}/{CHAIN}"), chain)]
}
