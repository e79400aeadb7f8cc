//! Choosing files on a volume: by path, by glob, or from a list.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Error, Result};
use tapefs_index::{InodeNumber, Tree};

use crate::input::pattern::Pattern;
use crate::input::{path_list, text_file};
use crate::output::{note, printable};

/// One item that the user asks for. Its source decides how loosely it is interpreted.
pub enum Request {
    /// From a NUL-separated list, which a program wrote: only ever a path.
    Exact(Vec<u8>),
    /// A path, or else a glob.
    Argument(Vec<u8>),
    /// From a list that a person saved, which may have stray spaces, quotes and comments too.
    Line(Vec<u8>),
}

#[derive(Default)]
pub struct Selection {
    /// Every selected path, and the folders that lead to them. A folder sorts before its contents.
    pub paths: BTreeMap<Vec<u8>, InodeNumber>,
    /// The regular files, once each, in the order that they were asked for.
    pub files: Vec<InodeNumber>,
    /// What was asked for and is not there.
    pub missing: Vec<Vec<u8>>,
    /// Whether the root itself was asked for.
    pub everything: bool,
    /// The inodes that are selected with everything under them.
    included: HashSet<InodeNumber>,
}

impl Selection {
    /// Resolves the requests. Each is first tried as a literal path, so any name can be asked for.
    pub fn new(tree: &Tree, requests: &[Request]) -> Result<Self> {
        let mut selection = Self::default();
        for request in requests {
            let (Request::Exact(text) | Request::Argument(text) | Request::Line(text)) = request;
            let found = selection.add_path(tree, text)?
                || match request {
                    Request::Exact(_) => false,
                    Request::Argument(_) => selection.add_matches(tree, text)?,
                    Request::Line(_) => selection.add_line(tree, text)?,
                };
            if !found {
                selection.missing.push(text.clone());
            }
        }
        Ok(selection)
    }

    /// Whether an inode was asked for, and does not only lead to something that was.
    pub fn is_whole(&self, number: InodeNumber) -> bool {
        self.included.contains(&number)
    }

    /// A line that is not UTF-8 is first taken as the bytes that it has, and then as Windows-1252.
    fn add_line(&mut self, tree: &Tree, line: &[u8]) -> Result<bool> {
        if self.add_loose_line(tree, line)? {
            return Ok(true);
        }
        let Some(decoded) = text_file::from_windows_1252(line) else { return Ok(false) };
        let decoded = decoded.as_bytes();
        let found = self.add_path(tree, decoded)? || self.add_loose_line(tree, decoded)?;
        if found {
            note(format_args!(
                "{}: not UTF-8, so read as Windows-1252: {}",
                printable(line),
                printable(decoded)
            ));
        }
        Ok(found)
    }

    /// Adds a line from a list after trimming its spaces and quotes. Blank lines and comments count
    /// as found.
    fn add_loose_line(&mut self, tree: &Tree, line: &[u8]) -> Result<bool> {
        let bare = path_list::bare(line);
        if bare.is_empty() || self.add_path(tree, bare)? || path_list::is_comment(line) {
            return Ok(true);
        }
        let found = self.add_matches(tree, bare)?;
        // A list may have `photo[1].jpg` as a name, and Windows saves `?` for a letter that its
        // code page lacks. Only a star is sure to be meant as a glob.
        if found && !bare.contains(&b'*') {
            note(format_args!("{}: no such name, so read as a glob", printable(bare)));
        }
        Ok(found)
    }

    fn add_path(&mut self, tree: &Tree, request: &[u8]) -> Result<bool> {
        let Some((stored, number, inode)) = tree.resolve_stored(request)? else { return Ok(false) };
        let mut names = Vec::new();
        for name in stored.split(|&byte| byte == b'/') {
            match name {
                b"" | b"." => {}
                b".." if names.pop().is_some() => {}
                b".." => return Ok(false),
                name => names.push(name),
            }
        }
        let path = names.join(&b'/');
        for folder in (1..names.len()).rev().map(|depth| names[..depth].join(&b'/')) {
            let Some((number, _)) =
                tree.resolve(&folder)?.filter(|_| !self.paths.contains_key(&folder))
            else {
                break;
            };
            self.paths.insert(folder, number);
        }
        self.everything |= path.is_empty();
        if !path.is_empty() {
            self.paths.insert(path.clone(), number);
        }
        if !self.included.insert(number) || !inode.is_directory() && inode.file().is_none() {
            return Ok(true);
        }
        if inode.file().is_some() {
            self.files.push(number);
        }
        let prefix = if path.is_empty() { path } else { [&path[..], b"/"].concat() };
        tree.walk(number, |below, number, inode| {
            self.paths.insert([&prefix, below].concat(), number);
            let new = self.included.insert(number);
            if new && inode.file().is_some() {
                self.files.push(number);
            }
            Ok::<_, Error>(new)
        })?;
        Ok(true)
    }

    fn add_matches(&mut self, tree: &Tree, glob: &[u8]) -> Result<bool> {
        if !Pattern::has_wildcards(glob) {
            return Ok(false);
        }
        let pattern = Pattern::new(glob);
        let mut matches = Vec::new();
        tree.walk(InodeNumber::ROOT, |path, _, inode| {
            let matched = pattern.matches(path)
                && (inode.is_directory() || !glob.ends_with(b"/"))
                && !has_any_exactly(tree, &pattern.preferred_spellings(path))?;
            if matched {
                matches.push(path.to_vec());
            }
            Ok::<_, Error>(!matched)
        })?;
        matches.iter().try_for_each(|path| self.add_path(tree, path).map(drop))?;
        Ok(!matches.is_empty())
    }

    /// Names what is missing, on standard error.
    pub fn note_missing(&self, tree: &Tree) {
        for request in &self.missing {
            let advice = if str::from_utf8(request).is_err() {
                "the name is not UTF-8; if it is from a list, save that as UTF-8"
            } else if request.contains(&b'\\') && !request.contains(&b'/') {
                "write / between folders, not \\"
            } else {
                "for a deleted file, try an earlier one with --at"
            };
            let generation = tree.generation();
            note(format_args!("{}: not in generation {generation}; {advice}", printable(request)));
        }
    }
}

/// Whether the tree has any of these paths, spelled with exactly these bytes.
fn has_any_exactly(tree: &Tree, paths: &[Vec<u8>]) -> Result<bool> {
    for path in paths {
        if tree.resolve_stored(path)?.is_some_and(|(stored, ..)| stored == *path) {
            return Ok(true);
        }
    }
    Ok(false)
}
