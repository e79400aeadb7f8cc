//! The trade's checksum lists: reading them, holding a volume against them, and writing them.
//!
//! | Module | Job |
//! |---|---|
//! | `plain` | The lines of md5sum, sha256sum, b3sum and their kin |
//! | `bagit` | A BagIt bag's manifests (RFC 8493) |
//! | `classic_mhl` | The Media Hash List of version 1 |
//! | `asc_mhl`, `asc_mhl_writing` | The ASC's Media Hash List, with its history of generations |
//! | `xml` | Going through an XML file in any encoding |
//! | `files` | Reading a list's own files, on the host or on the volume |
//! | `locating` | Finding where on the volume the listed files are |
//! | `verifying` | Reading those, and comparing |

mod asc_mhl;
pub mod asc_mhl_writing;
pub mod bagit;
mod classic_mhl;
mod files;
mod locating;
pub mod plain;
pub mod verifying;
mod xml;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tapefs_index::Timestamp;

use crate::archive::checksums::Algorithm;
use crate::output::printable;
use files::{Files, split_last};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Plain,
    Bagit,
    Mhl,
    AscMhl,
}

/// A file with its checksum, for a list that is being written.
pub struct Row {
    pub path: Vec<u8>,
    pub size: u64,
    pub modified: Timestamp,
    pub value: Vec<u8>,
}

/// One checksum that a file must have. Where a list leaves the algorithm open, any one of these will do:
/// a file cannot match by accident under the wrong one.
type Expected = Vec<(Algorithm, Vec<u8>)>;

/// What a list says of one path.
#[derive(Default)]
struct Entry {
    /// The ways to read its path, the likeliest first. There is at least one.
    paths: Vec<Vec<u8>>,
    is_folder: bool,
    size: Option<u64>,
    checksums: Vec<Expected>,
}

/// A list that has been read.
struct List {
    kind: Kind,
    /// The folder that its paths start from, among the files that it was read from.
    folder: Vec<u8>,
    entries: Vec<Entry>,
    /// A bag's own files, which lie outside its payload.
    tag_entries: Vec<Entry>,
    /// The files that it leaves out on purpose.
    ignored: asc_mhl::Ignored,
    /// What is wrong with the list itself.
    problems: Vec<String>,
}

impl List {
    fn new(kind: Kind, folder: &[u8]) -> Self {
        Self {
            kind,
            folder: folder.to_vec(),
            entries: Vec::new(),
            tag_entries: Vec::new(),
            ignored: asc_mhl::Ignored::default(),
            problems: Vec::new(),
        }
    }

    /// Reads the list at `path`. A bag or an ASC MHL history is named by its folder, or by any of its
    /// own files.
    fn read(files: &mut dyn Files, path: &[u8]) -> Result<Self> {
        let list = match (bagit::folder_of(files, path)?, asc_mhl::folder_of(files, path)?) {
            (Some(folder), _) => bagit::read(files, &folder)?,
            (_, Some(folder)) => asc_mhl::read_history(files, &folder)?,
            _ if files.names_in(path)?.is_some() => {
                bail!("it is a folder with no bagit.txt and no ascmhl; name a list in it")
            }
            _ => Self::of_file(&files.read(path)?.context("there is no such file")?, path)?,
        };
        let cause = list.problems.first().map(|it| format!(": {it}")).unwrap_or_default();
        ensure!(list.entries.len() + list.tag_entries.len() > 0, "it lists no files{cause}");
        Ok(list)
    }

    fn of_file(bytes: &[u8], path: &[u8]) -> Result<Self> {
        let (folder, name) = split_last(path);
        match xml::text_of(bytes)? {
            None => plain::read(bytes, folder, &printable(name)),
            Some(text) if asc_mhl::is_hash_list(&text)? => asc_mhl::read_alone(&text, folder),
            Some(text) => classic_mhl::read(&text, folder),
        }
    }
}
