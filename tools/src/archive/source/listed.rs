//! The paths of a source that `--files-from` chooses.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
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
    /// Also returns the items that name nothing that could be stored.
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
        let read = |has_own_path: bool| -> Vec<Option<Vec<Name>>> {
            let find = |item: &Vec<u8>| {
                let candidates = if are_exact { vec![item.clone()] } else { loose_spellings(item) };
                let mut paths = candidates.iter().map(|it| start.join(OsStr::from_bytes(it)));
                paths.find_map(|path| source.find(&path, has_own_path))
            };
            items.iter().map(find).collect()
        };
        // `find FOLDER` starts each path with the folder's own. One reading must serve the whole list, since
        // the folder may hold another of its name.
        let count = |found: &[Option<Vec<Name>>]| found.iter().flatten().count();
        let mut found = read(false);
        if source.name.is_some() {
            let other = read(true);
            ensure!(
                count(&other) != count(&found) || other == found,
                "the list's paths may or may not start with {shown}; list them as absolute paths"
            );
            found = std::cmp::max_by_key(other, found, |found| count(found));
        }
        source.leave_out_behind_links(&mut found);
        source.listed = Listed::Only(Arc::default());
        found.iter().flatten().for_each(|names| source.listed.add(names));
        let mut found = found.iter();
        items.retain(|item| {
            found.next() == Some(&None) && (are_exact || !path_list::is_comment(item))
        });
        Ok((source, items))
    }

    fn status_of(&self, names: &[Name]) -> Option<std::fs::Metadata> {
        self.path.join(OsStr::from_bytes(&path_of(names))).symlink_metadata().ok()
    }

    /// The names that lead from this folder to `path`, if something is there. An absolute path may always
    /// start with the folder's own, and a relative one does if it `has_own_path`.
    fn find(&self, path: &Path, has_own_path: bool) -> Option<Vec<Name>> {
        let below = match path.is_absolute() {
            true => path.strip_prefix(std::path::absolute(&self.path).ok()?).unwrap_or(path),
            false if has_own_path => path.strip_prefix(&self.path).ok()?,
            false => path,
        };
        names_of(below.as_os_str().as_bytes()).filter(|names| self.status_of(names).is_some())
    }

    /// A symbolic link that is listed, or is in a folder that is, is stored as a link. Nothing can be under it.
    fn leave_out_behind_links(&self, found: &mut [Option<Vec<Name>>]) {
        let listed: HashSet<Vec<Name>> = found.iter().flatten().cloned().collect();
        let mut is_link = HashMap::new();
        for slot in found {
            slot.take_if(|names| {
                let first = (0..names.len()).find(|&length| listed.contains(&names[..length]));
                (first.unwrap_or(names.len()).max(1)..names.len()).any(|length| {
                    let look =
                        || self.status_of(&names[..length]).is_some_and(|it| it.is_symlink());
                    *is_link.entry(names[..length].to_vec()).or_insert_with(look)
                })
            });
        }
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
