//! Choosing files on a volume: by path, by glob, or from a list.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Error, Result, ensure};
use tapefs_index::{InodeNumber, Order, Tree};

use crate::moment::Moment;
use crate::output::{note, printable};
use crate::pattern::Pattern;
use crate::text_file;

#[derive(clap::Args)]
pub struct Wanted {
    /// Files, folders or quoted globs, from the volume's root
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// Read more of them from a file, one a line, or from standard input for -
    #[arg(long, value_name = "FILE")]
    files_from: Option<PathBuf>,
    /// The list's entries end in NUL, as from `find -print0`
    #[arg(long, short = '0', requires = "files_from")]
    from0: bool,
    /// Take the volume as it was then
    #[arg(long, value_name = "GENERATION|TIME")]
    pub at: Option<Moment>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum OrderChoice {
    /// The quickest on the serpentine tape
    Best,
    /// As the files were written
    Block,
    /// As they are named
    Given,
}

impl From<OrderChoice> for Order {
    fn from(choice: OrderChoice) -> Self {
        match choice {
            OrderChoice::Best => Self::Best,
            OrderChoice::Block => Self::Block,
            OrderChoice::Given => Self::Given,
        }
    }
}

#[derive(Default)]
pub struct Selection {
    /// By path, with the folders that lead to them. A folder sorts before what is in it.
    pub entries: BTreeMap<Vec<u8>, InodeNumber>,
    /// The regular files, once each, in the order that they were asked for.
    pub files: Vec<InodeNumber>,
    /// What was asked for and is not there.
    pub missing: Vec<Vec<u8>>,
    /// Whether the root itself was asked for.
    pub everything: bool,
    /// The inodes that have been taken with all that is under them.
    taken: HashSet<InodeNumber>,
}

impl Wanted {
    pub fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.files_from.is_none()
    }

    /// Reads the list, if there is one. With nothing named, everything is wanted.
    pub fn requests(&self) -> Result<Vec<Vec<u8>>> {
        if self.is_empty() {
            return Ok(vec![b".".to_vec()]);
        }
        let mut requests: Vec<_> = self.paths.iter().map(|path| path.as_bytes().to_vec()).collect();
        // An unset variable in a script must not stand for the whole tape.
        ensure!(!requests.contains(&Vec::new()), "a PATH is empty; give . for everything");
        if let Some(list) = &self.files_from {
            let lines = match self.from0 {
                true => text_file::read_raw(list)?
                    .split(|&byte| byte == 0)
                    .map(<[u8]>::to_vec)
                    .collect(),
                false => text_file::read_lines(list)?,
            };
            ensure!(
                !lines.iter().any(|line| line.contains(&0)),
                "{} has NUL bytes; add --from0",
                list.display()
            );
            requests.extend(lines.into_iter().filter(|line| !line.is_empty()));
            ensure!(
                !requests.iter().all(|line| line.trim_ascii().is_empty()),
                "{} names no files",
                list.display()
            );
        }
        Ok(requests)
    }
}

impl Selection {
    /// A request is first taken as it stands, so any name can be asked for; then without the
    /// spaces and quotes that lists pick up; and only then as a glob.
    pub fn new(tree: &Tree, requests: &[Vec<u8>]) -> Result<Self> {
        let mut selection = Self::default();
        for request in requests {
            let trimmed = request.trim_ascii();
            let bare = trimmed
                .strip_prefix(b"\"")
                .and_then(|rest| rest.strip_suffix(b"\""))
                .unwrap_or(trimmed);
            let found = selection.add_path(tree, request)?
                || bare.is_empty()
                || selection.add_path(tree, bare)?
                || selection.add_matches(tree, bare)?;
            if !found && !bare.starts_with(b"# ") {
                selection.missing.push(request.clone());
            }
        }
        Ok(selection)
    }

    fn add_path(&mut self, tree: &Tree, request: &[u8]) -> Result<bool> {
        let mut names = Vec::new();
        for name in request.split(|&byte| byte == b'/') {
            match name {
                b"" | b"." => {}
                b".." if names.pop().is_some() => {}
                b".." => return Ok(false),
                name => names.push(name),
            }
        }
        let path = names.join(&b'/');
        let Some((number, inode)) = tree.resolve(&path)? else { return Ok(false) };
        for folder in (1..names.len()).rev().map(|depth| names[..depth].join(&b'/')) {
            let Some((number, _)) =
                tree.resolve(&folder)?.filter(|_| !self.entries.contains_key(&folder))
            else {
                break;
            };
            self.entries.insert(folder, number);
        }
        self.everything |= path.is_empty();
        if !path.is_empty() {
            self.entries.insert(path.clone(), number);
        }
        if !self.taken.insert(number) || !inode.is_directory() && inode.file().is_none() {
            return Ok(true);
        }
        self.files.extend(inode.file().map(|_| number));
        let prefix = if path.is_empty() { path } else { [&path[..], b"/"].concat() };
        tree.walk(number, |below, number, inode| {
            self.entries.insert([&prefix, below].concat(), number);
            let new = self.taken.insert(number);
            self.files.extend(inode.file().filter(|_| new).map(|_| number));
            Ok::<_, Error>(new)
        })?;
        Ok(true)
    }

    fn add_matches(&mut self, tree: &Tree, glob: &[u8]) -> Result<bool> {
        let text = str::from_utf8(glob).ok().filter(|_| Pattern::is_wild(glob));
        let Some(pattern) = text.and_then(|text| Pattern::new(text).ok()) else { return Ok(false) };
        let mut matches = Vec::new();
        tree.walk(InodeNumber::ROOT, |path, _, _| {
            let matched = pattern.matches(path);
            matches.extend(matched.then(|| path.to_vec()));
            Ok::<_, Error>(!matched)
        })?;
        matches.iter().try_for_each(|path| self.add_path(tree, path).map(drop))?;
        Ok(!matches.is_empty())
    }

    /// Names what is missing, on standard error.
    pub fn note_missing(&self, tree: &Tree) {
        for request in &self.missing {
            note(format_args!(
                "{}: not in generation {}; for a deleted file, try an earlier one with --at",
                printable(request),
                tree.generation()
            ));
        }
    }
}
