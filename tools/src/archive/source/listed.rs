//! The paths of a source that `--files-from` chooses.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use tapefs_index::Name;
use unicode_normalization::UnicodeNormalization;

use super::{Source, names_of, path_of};
use crate::input::{path_list, spellings};

/// How much of a file or a folder is wanted.
#[derive(Clone)]
pub enum Listed {
    Whole,
    /// A folder on the way to these. It may be a symbolic link to one.
    Only(Arc<BTreeMap<Name, Listed>>),
}

impl Listed {
    fn add(&mut self, names: &[Name]) {
        match (names.split_first(), &mut *self) {
            (None, _) => *self = Self::Whole,
            (_, Self::Whole) => {}
            (Some((first, rest)), Self::Only(children)) => {
                let child = Arc::make_mut(children).entry(first.clone());
                child.or_insert_with(|| Self::Only(Arc::default())).add(rest);
            }
        }
    }
}

impl Source {
    /// The `items` of a list, as paths in `folder`. With no folder they are taken from the current one, or
    /// all from the root if any is absolute. Items that `are_exact` were written by a program.
    ///
    /// Also returns the items that name nothing in the folder.
    pub fn listed(
        folder: Option<&Path>,
        mut items: Vec<Vec<u8>>,
        are_exact: bool,
    ) -> Result<(Self, Vec<Vec<u8>>)> {
        let is_absolute = |item: &Vec<u8>| path_list::bare(item).starts_with(b"/");
        let from_root = folder.is_none() && items.iter().any(is_absolute);
        let mut source = Self::new(folder.unwrap_or(Path::new(if from_root { "/" } else { "." })))?;
        let shown = source.path.display();
        ensure!(source.path.is_dir(), "{shown} is not a folder, so it has no listed paths");
        let start = if from_root { std::env::current_dir()? } else { PathBuf::new() };
        source.listed = Listed::Only(Arc::default());
        items.retain(|item| {
            let candidates = if are_exact { vec![item.clone()] } else { loose_spellings(item) };
            let found = candidates.into_iter().find_map(|spelling| {
                source.find(&start.join(OsStr::from_bytes(&spelling)).into_os_string().into_vec())
            });
            if let Some(names) = &found {
                source.listed.add(names);
            }
            found.is_none() && (are_exact || !path_list::is_comment(item))
        });
        Ok((source, items))
    }

    /// The names that lead from this folder to `path`. That may begin with the folder's own path, as
    /// `find` prints it.
    fn find(&self, path: &[u8]) -> Option<Vec<Name>> {
        let given = Path::new(OsStr::from_bytes(path));
        let tops = [Ok(self.path.clone()), std::path::absolute(&self.path)];
        let below = tops.iter().flatten().filter_map(|top| given.strip_prefix(top).ok());
        let mut candidates: Vec<&Path> = below.collect();
        candidates.insert(if given.is_absolute() { candidates.len() } else { 0 }, given);
        candidates.into_iter().filter_map(|path| names_of(path.as_os_str().as_bytes())).find(
            |names| self.path.join(OsStr::from_bytes(&path_of(names))).symlink_metadata().is_ok(),
        )
    }
}

/// The host's filesystem tells composed and decomposed accents apart, so both are tried.
fn loose_spellings(line: &[u8]) -> Vec<Vec<u8>> {
    let mut candidates = spellings::of(line);
    let texts = candidates.iter().filter_map(|spelling| str::from_utf8(spelling).ok());
    let normalized: Vec<String> = texts
        .filter(|text| !text.is_ascii())
        .flat_map(|text| [text.nfc().collect(), text.nfd().collect()])
        .collect();
    candidates.extend(normalized.into_iter().map(String::into_bytes));
    candidates
}
