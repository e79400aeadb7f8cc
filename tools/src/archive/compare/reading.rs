//! The second phase of a comparison: one pass over the tape.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;
use rustix::fs::{self, CWD, Mode, OFlags};
use tapefs_index::{Aspect, Event, InodeNumber, Route, Tree, Verdict};

use super::{Pending, Report};
use crate::archive::members::{MemberNumbers, MemberTable};
use crate::archive::source::node::{HostFile, OpenFile, Trouble};
use crate::cartridge::view::View;
use crate::output::{self, text_of};

/// Files that share chunks can all be under way at once. Beyond this many, they are opened again.
const MAX_OPEN_FILES: usize = 256;

/// The files on the host that are being compared byte for byte, by their place in the pending list.
#[derive(Default)]
struct HostFiles {
    open: HashMap<usize, OpenFile>,
    /// Those that have turned out to differ, or with the cause, to be unreadable.
    settled: HashMap<usize, Option<Trouble>>,
}

impl HostFiles {
    /// Asks `is_same` about a file, unless it is settled.
    fn test(
        &mut self,
        index: usize,
        path: &Path,
        is_same: impl FnOnce(&OpenFile) -> Result<bool, Trouble>,
    ) {
        if self.settled.contains_key(&index) {
            return;
        }
        if self.open.len() > MAX_OPEN_FILES {
            self.open.clear();
        }
        let file = self.open.remove(&index).map_or_else(|| open(path), Ok);
        match file.and_then(|file| Ok((is_same(&file)?, file))) {
            Ok((true, file)) => _ = self.open.insert(index, file),
            other => _ = self.settled.insert(index, other.err()),
        }
    }
}

/// Reads the `pending` files, and adds to `report` those that are damaged or differ. Returns the others
/// that could not be read, with the members that they lack.
pub fn read_all(
    view: &mut View,
    table: &MemberTable,
    tree: &Tree,
    pending: Vec<Pending>,
    report: &mut Report,
) -> Result<Vec<(Vec<u8>, MemberNumbers)>> {
    let mut lacking = Vec::new();
    let mut names = BTreeMap::<InodeNumber, Vec<usize>>::new();
    for (index, Pending { number, path, .. }) in pending.iter().enumerate() {
        match table.lacking(&tree.members_of(*number)?) {
            members if members.is_empty() => names.entry(*number).or_default().push(index),
            members => lacking.push((path.clone(), members)),
        }
    }
    let route = Route::new(tree, names.keys().copied())?;
    let bar = output::progress("Reading the tape", route.bytes);
    let mut host = HostFiles::default();
    let mut damaged = Vec::new();
    let to_test = |number: InodeNumber| {
        let indexes = names[&number].iter();
        indexes.filter_map(|&index| Some((index, pending[index].host_path.as_ref()?)))
    };
    let hashes = view.sweep(tree, &route, |event| {
        match event {
            Event::Block(..) => {}
            Event::Piece(number, offset, bytes) => {
                bar.inc(bytes.len() as u64);
                for (index, path) in to_test(number) {
                    host.test(index, path, |file| {
                        Ok(file.read_exactly(offset, bytes.len() as u64)? == bytes)
                    });
                }
            }
            Event::End(number, verdict) => {
                for (index, path) in to_test(number) {
                    host.test(index, path, |file| has_same_holes(file, tree, number));
                    host.open.remove(&index);
                    match host.settled.remove(&index).filter(|_| verdict != Verdict::Damaged) {
                        Some(Some(trouble)) => report.add_failure(path, &trouble),
                        Some(None) => report.add_difference(&pending[index].path, Aspect::Contents),
                        None => {}
                    }
                }
                damaged.extend((verdict == Verdict::Damaged).then_some(number));
            }
        }
        Ok(())
    })?;
    report.problems.add_mismatches(&hashes.mismatched);

    // A member that a person did not bring is not damage.
    let table = MemberTable::from(view.members()?);
    for number in damaged {
        let members = table.lacking(&tree.members_of(number)?);
        for path in names[&number].iter().map(|&index| &pending[index].path) {
            match members.is_empty() {
                true => report.damaged.push(text_of(path)),
                false => lacking.push((path.clone(), members.clone())),
            }
        }
    }
    Ok(lacking)
}

/// Whether the file on the host has only zeros where the one on the volume has holes.
fn has_same_holes(file: &OpenFile, tree: &Tree, number: InodeNumber) -> Result<bool, Trouble> {
    let size = tree.inode(number)?.size();
    if file.size() != size {
        return Err(Trouble::Changed);
    }
    let data = tree.extents(number, 0..size)?.map(|row| row.map(|(at, it)| at..at + it.length));
    let mut is_same = true;
    let mut hole_start = 0;
    for range in data.chain([Ok(size..size)]) {
        let range = range?;
        file.read(hole_start..range.start, |_, bytes| {
            is_same &= bytes.iter().all(|&byte| byte == 0);
            is_same
        })?;
        hole_start = range.end;
    }
    file.require_unchanged()?;
    Ok(is_same)
}

/// Opens a regular file, a folder at a time if its path is too long for one call.
fn open(path: &Path) -> Result<OpenFile, Trouble> {
    let mut folder: Option<OwnedFd> = None;
    let mut rest = path;
    if path.as_os_str().len() >= libc::PATH_MAX as usize {
        for name in path.parent().into_iter().flatten() {
            let parent = folder.as_ref().map_or(CWD, AsFd::as_fd);
            folder = Some(fs::openat(parent, name, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?);
        }
        rest = path.file_name().map_or(path, Path::new);
    }
    let at = (folder.as_ref().map_or(CWD, AsFd::as_fd), rest.as_os_str().as_bytes());
    let found = HostFile::at(at)?;
    if found.inode.file().is_some() { found.open(at) } else { Err(Trouble::Changed) }
}
