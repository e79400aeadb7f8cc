//! Reading folders on the host, for `store` and `compare`.
//!
//! | Module | Job |
//! |---|---|
//! | `listed` | The paths of a source that a list chooses |
//! | `walk` | Going through the sources in order of name, beside their folders on the volume |
//! | `node` | One file's attributes and bytes |
//! | `read_ahead` | Doing each step of a walk on threads, with the results in order |

mod listed;
pub mod node;
pub mod read_ahead;
pub mod walk;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tapefs_index::{InodeNumber, Name, Tree};

use crate::host::mount_table::absolute;
use crate::input::usage;
use crate::output::printable;
use listed::Listed;

/// A file or a folder on the host.
#[derive(Clone)]
pub struct Source {
    pub path: PathBuf,
    /// Its name on the volume. None for a folder of which only the contents are meant.
    pub name: Option<Name>,
    listed: Listed,
}

impl Source {
    /// All of `path`. One that ends in `.` or `..`, or is the root, has no name of its own.
    pub fn new(path: &Path) -> Result<Self> {
        path.symlink_metadata().with_context(|| format!("cannot read {}", path.display()))?;
        let mut names = path.as_os_str().as_bytes().split(|&byte| byte == b'/');
        let name = names.rfind(|name| !name.is_empty()).and_then(Name::new);
        Ok(Self { path: path.to_owned(), name, listed: Listed::Whole })
    }

    /// Refuses sources of which one could overwrite another on the volume.
    pub fn require_distinct(sources: &[Self]) -> Result<()> {
        let mut names = std::collections::HashSet::new();
        for Self { path, name, .. } in sources.iter().filter(|_| sources.len() > 1) {
            let shown = path.display();
            let Some(name) = name else {
                return Err(usage(format_args!(
                    "{shown} stands for a folder's contents, so it must be the only SOURCE"
                )));
            };
            if !names.insert(name) {
                return Err(usage(format_args!(
                    "two sources are named {}; store them one at a time, each with its own --to",
                    printable(name)
                )));
            }
        }
        Ok(())
    }

    /// Refuses a source that is the cartridge, or lies in it.
    pub fn require_outside(&self, cartridge: &Path) -> Result<()> {
        if !absolute(&self.path).starts_with(absolute(cartridge)) {
            return Ok(());
        }
        let shown = self.path.display();
        Err(usage(format_args!("{shown} is part of the cartridge itself; choose other files")))
    }
}

/// A path on the volume with one more name. The root's path is empty.
pub fn joined(folder: &[u8], name: &[u8]) -> Vec<u8> {
    if folder.is_empty() || name.is_empty() {
        [folder, name].concat()
    } else {
        [folder, b"/", name].concat()
    }
}

/// The names of a path, with `.` and `..` worked out. None if it leaves its top, or a name is too long.
pub fn names_of(path: &[u8]) -> Option<Vec<Name>> {
    let mut names = Vec::new();
    for name in path.split(|&byte| byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => _ = names.pop()?,
            name => names.push(Name::new(name)?),
        }
    }
    Some(names)
}

/// The inverse of [`names_of`].
pub fn path_of(names: &[Name]) -> Vec<u8> {
    names.iter().map(|name| &name[..]).collect::<Vec<_>>().join(&b'/')
}

/// The folder on the volume with exactly these names. It is an error if something else is in its way.
pub fn folder_at(tree: Option<&Tree>, names: &[Name]) -> Result<Option<InodeNumber>> {
    let Some(tree) = tree else { return Ok(None) };
    let mut folder = InodeNumber::ROOT;
    for (depth, name) in names.iter().enumerate() {
        let Some((number, inode)) = tree.lookup(folder, name)? else { return Ok(None) };
        let shown = printable(&path_of(&names[..=depth]));
        ensure!(inode.is_directory(), "{shown} is on the volume, and is not a folder");
        folder = number;
    }
    Ok(Some(folder))
}
