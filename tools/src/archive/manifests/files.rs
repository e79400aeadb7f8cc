//! Reading a list's own files, on the host or on the volume.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tapefs_index::{Event, Route, Tree, Verdict};

use super::locating::resolve;
use crate::archive::members::MemberTable;
use crate::cartridge::view::View;
use crate::input::text_file;
use crate::output::printable;

/// Some 20 million lines. A larger file has been named by mistake.
const MAX_LIST_BYTES: u64 = 4 << 30;

pub trait Files {
    /// None if there is no such file.
    fn read(&mut self, path: &[u8]) -> Result<Option<Vec<u8>>>;

    /// The names in a folder, in order. None if there is no such folder.
    fn names_in(&self, path: &[u8]) -> Result<Option<Vec<Vec<u8>>>>;

    fn has(&self, folder: &[u8], name: &[u8]) -> Result<bool> {
        Ok(self.names_in(folder)?.is_some_and(|names| names.iter().any(|it| it == name)))
    }
}

/// A path's folder and its last name.
pub fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash.max(1)], &path[slash + 1..]),
        None => (b"", path),
    }
}

pub struct OnHost;

impl Files for OnHost {
    fn read(&mut self, path: &[u8]) -> Result<Option<Vec<u8>>> {
        let path = Path::new(OsStr::from_bytes(path));
        match path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound && path != "-" => return Ok(None),
            Ok(found) => ensure!(found.len() <= MAX_LIST_BYTES, "it is too large to be a list"),
            Err(_) => {}
        }
        text_file::read_raw(path).map(Some)
    }

    fn names_in(&self, path: &[u8]) -> Result<Option<Vec<Vec<u8>>>> {
        let Ok(entries) = Path::new(OsStr::from_bytes(path)).read_dir() else { return Ok(None) };
        let names = entries.map(|entry| Ok(entry?.file_name().into_vec()));
        let mut names = names.collect::<Result<Vec<_>>>()?;
        names.sort();
        Ok(Some(names))
    }
}

pub struct OnVolume<'a> {
    pub view: &'a mut View,
    pub tree: &'a Tree,
}

impl Files for OnVolume<'_> {
    fn read(&mut self, path: &[u8]) -> Result<Option<Vec<u8>>> {
        let found = resolve(self.tree, path)?.filter(|found| found.inode.file().is_some());
        let Some(found) = found else { return Ok(None) };
        let shown = printable(path);
        ensure!(found.inode.size() <= MAX_LIST_BYTES, "{shown} is too large to be a list");
        let table = MemberTable::from(self.view.members()?);
        let lacking = table.barcodes(&table.lacking(&self.tree.members_of(found.number)?));
        ensure!(lacking.is_empty(), "{shown} is on {}, which is not at hand", lacking.join(" "));
        let mut contents = vec![0; found.inode.size() as usize];
        let route = Route::new(self.tree, [found.number])?;
        self.view.sweep(self.tree, &route, |event| {
            match event {
                Event::Piece(_, offset, bytes) => {
                    let range = offset as usize..offset as usize + bytes.len();
                    contents.get_mut(range).context("it is malformed")?.copy_from_slice(bytes);
                }
                Event::End(_, verdict) => {
                    ensure!(verdict != Verdict::Damaged, "{shown} is damaged on tape");
                }
                Event::Block(..) => {}
            }
            Ok(())
        })?;
        Ok(Some(contents))
    }

    fn names_in(&self, path: &[u8]) -> Result<Option<Vec<Vec<u8>>>> {
        let found = resolve(self.tree, path)?.filter(|found| found.inode.is_directory());
        let Some(found) = found else { return Ok(None) };
        let names = self.tree.directory_entries(found.number).map(|entry| Ok(entry?.0.to_vec()));
        names.collect::<Result<_>>().map(Some)
    }
}
