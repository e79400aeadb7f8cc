//! One restore. It makes the folders first, then the files in the order that the tape delivers
//! them, and sets the folders' attributes last. A "node" is a file, folder, link or device on disk.
//!
//! A file is written under a temporary name, and is renamed only when it is whole and checked.
//!
//! A folder that only leads to what was asked for gets its attributes only if this restore made it.
//! An empty marker file beside the folder records that, so that a rerun after an interruption
//! knows.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use anyhow::{Error, Result, anyhow};
use rustix::fs::OFlags;
use tapefs_index::{Event, InodeNumber, Tree, Verdict};

use super::destination::{Destination, Location, identity};
use super::{Report, node};
use crate::archive::selection::Selection;
use crate::output::{note, printable, text_of};

/// A node that is still to be made.
struct Pending<'a> {
    /// Its names. It is made at the first, and the others are hard links.
    paths: Vec<&'a [u8]>,
    /// Whether its temporary file has been made.
    begun: bool,
}

pub struct Job<'a> {
    tree: &'a Tree,
    destination: Destination,
    pending: HashMap<InodeNumber, Pending<'a>>,
    /// The file that was last written to.
    open: Option<(InodeNumber, File)>,
    folders: Vec<(&'a [u8], InodeNumber)>,
    /// The device and inode numbers of existing hard-linked nodes that already stand for an inode
    /// of the volume. None may stand for a second one.
    adopted: HashSet<(u64, u64)>,
    report: Report,
}

impl<'a> Job<'a> {
    /// Makes the folders, and every other node that needs no data from the tape.
    pub fn start(
        tree: &'a Tree,
        selection: &'a Selection,
        destination: Destination,
    ) -> Result<Self> {
        let mut job = Self {
            tree,
            destination,
            pending: HashMap::new(),
            open: None,
            folders: Vec::new(),
            adopted: HashSet::new(),
            report: Report::default(),
        };
        let mut numbers = Vec::new();
        for (path, &number) in &selection.paths {
            let added = if tree.inode(number)?.is_directory() {
                job.add_folder(path, number, selection.is_whole(number))
            } else {
                job.destination.location(path).map(|_| {
                    let pending = job
                        .pending
                        .entry(number)
                        .or_insert(Pending { paths: Vec::new(), begun: false });
                    if pending.paths.is_empty() {
                        numbers.push(number);
                    }
                    pending.paths.push(path);
                })
            };
            if let Err(error) = added {
                job.fail(&[path], &error.into());
            }
        }
        for number in numbers {
            job.try_step(number, |job| job.prepare(number));
        }
        Ok(job)
    }

    /// A folder that only leads to what was asked for keeps its attributes, if it is there already.
    fn add_folder(
        &mut self,
        path: &'a [u8],
        number: InodeNumber,
        asked_for: bool,
    ) -> std::io::Result<()> {
        let location = self.destination.location(path)?;
        let marker = location.sibling(&self.temporary_name(number));
        if !asked_for && location.open().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            marker.open_to_write(OFlags::CREATE)?;
        }
        let folder = self.destination.folder(path, true)?;
        if asked_for || marker.open().is_ok() {
            node::make_accessible(&folder)?;
            self.folders.push((path, number));
        }
        Ok(())
    }

    fn finish_folder(&mut self, path: &[u8], number: InodeNumber) -> Result<()> {
        let folder = self.destination.folder(path, false)?;
        let applied = self.apply(&folder, number);
        let marker = self.destination.location(path)?.sibling(&self.temporary_name(number));
        // The folder above may be one that this user cannot write to, and then has no marker.
        if marker.open().is_ok() {
            marker.remove()?;
        }
        applied
    }

    pub fn is_pending(&self, number: InodeNumber) -> bool {
        self.pending.contains_key(&number)
    }

    pub fn handle(&mut self, event: Event<'_>) {
        match event {
            Event::Piece(number, offset, bytes) if self.is_pending(number) => {
                self.try_step(number, |job| job.write(number, offset, bytes))
            }
            Event::End(number, verdict) if self.is_pending(number) => {
                self.try_step(number, |job| job.complete(number, verdict))
            }
            _ => {}
        }
    }

    /// Removes the temporary files of unfinished nodes, sets the folders' attributes, and syncs the
    /// disk. With `restores_root`, the destination itself gets the attributes of the volume's root.
    pub fn finish(mut self, restores_root: bool) -> Result<Report> {
        for number in self.pending.keys().copied().collect::<Vec<_>>() {
            self.abandon(number);
        }
        while let Some((path, number)) = self.folders.pop() {
            if let Err(error) = self.finish_folder(path, number) {
                self.fail(&[path], &error);
            }
        }
        let root = self.destination.root().try_clone()?;
        if restores_root && let Err(error) = self.apply(&root, InodeNumber::ROOT) {
            self.fail(&[b"."], &error);
        }
        rustix::fs::syncfs(root)?;
        Ok(self.report)
    }

    /// Runs one step for one node. A failure abandons that node, and the restore goes on.
    fn try_step(&mut self, number: InodeNumber, step: impl FnOnce(&mut Self) -> Result<()>) {
        if let Err(error) = step(self) {
            let paths = self.abandon(number);
            self.fail(&paths, &error);
        }
    }

    fn fail(&mut self, paths: &[&[u8]], error: &Error) {
        for path in paths {
            note(format_args!("{}: {error:#}", printable(path)));
            self.report.failed.push(text_of(path));
        }
    }

    /// Gives up on a node, removes its temporary file, and returns its paths.
    fn abandon(&mut self, number: InodeNumber) -> Vec<&'a [u8]> {
        if self.pending.get(&number).is_some_and(|pending| pending.begun) {
            // The next run removes it if this cannot.
            drop(self.temporary(number).and_then(|location| Ok(location.remove()?)));
        }
        self.pending.remove(&number).map(|pending| pending.paths).unwrap_or_default()
    }

    /// The name is the same in every run, so a rerun replaces what an interrupted run left.
    fn temporary_name(&self, number: InodeNumber) -> String {
        format!(".tapefs-{:08x}-{number}", self.tree.label().id.as_fields().0)
    }

    fn temporary(&mut self, number: InodeNumber) -> Result<Location> {
        Ok(self
            .destination
            .location(self.pending[&number].paths[0])?
            .sibling(&self.temporary_name(number)))
    }

    fn apply(&mut self, node: &OwnedFd, number: InodeNumber) -> Result<()> {
        self.report.needing_root += u64::from(!node::apply(node, self.tree, number)?);
        Ok(())
    }

    /// Finishes a node at once if it already exists under one of its names, or needs no data.
    fn prepare(&mut self, number: InodeNumber) -> Result<()> {
        let inode = self.tree.inode(number)?;
        for path in self.pending[&number].paths.clone() {
            let location = self.destination.location(path)?;
            if location.open().is_ok_and(|found| self.adopt(&found, number).unwrap_or(false)) {
                return self.link_all(number, &location, false);
            }
        }
        if inode.file().is_some() { Ok(()) } else { self.complete(number, Verdict::Matched) }
    }

    /// Accepts an existing node as the restored inode, if its contents match. A node with other
    /// hard links is never changed, since those may be outside the destination.
    fn adopt(&mut self, found: &OwnedFd, number: InodeNumber) -> Result<bool> {
        if !node::has_contents(found, &self.tree.inode(number)?)? {
            return Ok(false);
        }
        let complete = node::has_attributes(found, self.tree, number)?;
        match rustix::fs::fstat(found)?.st_nlink {
            1 if complete => Ok(true),
            1 => self.apply(found, number).map(|()| true),
            _ => Ok(complete && self.adopted.insert(identity(found)?)),
        }
    }

    fn begin(&mut self, number: InodeNumber) -> Result<Location> {
        let location = self.temporary(number)?;
        let pending = self.pending.get_mut(&number).expect("it is pending");
        if !pending.begun {
            pending.begun = true;
            location.make(&self.tree.inode(number)?.content)?;
        }
        Ok(location)
    }

    fn file(&mut self, number: InodeNumber) -> Result<&File> {
        let file = match self.open.take() {
            Some((open, file)) if open == number => file,
            _ => self.begin(number)?.open_to_write(OFlags::empty())?,
        };
        Ok(&self.open.insert((number, file)).1)
    }

    fn write(&mut self, number: InodeNumber, offset: u64, bytes: &[u8]) -> Result<()> {
        self.report.bytes += bytes.len() as u64;
        Ok(self.file(number)?.write_all_at(bytes, offset)?)
    }

    fn complete(&mut self, number: InodeNumber, verdict: Verdict) -> Result<()> {
        let inode = self.tree.inode(number)?;
        if let Some(file) = inode.file().filter(|_| verdict != Verdict::Damaged) {
            self.file(number)?.set_len(file.size)?;
        }
        let temporary = self.begin(number)?;
        let made = temporary.open()?;
        // A file whose pieces arrived out of order can be checked against its digest only now.
        if verdict == Verdict::Damaged
            || verdict == Verdict::Whole && !node::matches_digest(&made, &inode)?
        {
            for path in self.abandon(number) {
                note(format_args!("{}: damaged on tape, and not restored", printable(path)));
                self.report.damaged.push(text_of(path));
            }
            return Ok(());
        }
        // The data is worth having even if an attribute cannot be set.
        let applied = self.apply(&made, number);
        let paths = self.pending[&number].paths.clone();
        let location = self.destination.location(self.pending[&number].paths[0])?;
        temporary.rename_to(&location)?;
        self.link_all(number, &location, true)?;
        if let Err(error) = applied {
            self.fail(&paths, &anyhow!("restored, but {error:#}"));
        }
        Ok(())
    }

    /// Hard-links every name of an inode to the node at `original`. `new` says that this run made
    /// it.
    fn link_all(&mut self, number: InodeNumber, original: &Location, new: bool) -> Result<()> {
        let wanted = identity(&original.open()?)?;
        let name = self.temporary_name(number);
        let is_file = self.tree.inode(number)?.file().is_some();
        for path in self.pending.remove(&number).expect("it is pending").paths {
            let linked = self.destination.location(path).and_then(|location| {
                if location
                    .open()
                    .and_then(|found| identity(&found))
                    .is_ok_and(|found| found == wanted)
                {
                    return Ok(new);
                }
                let temporary = location.sibling(&name);
                temporary.link_to(original)?;
                temporary
                    .rename_to(&location)
                    .inspect_err(|_| drop(temporary.remove()))
                    .map(|()| true)
            });
            match linked {
                Ok(true) if is_file => self.report.files += 1,
                Ok(true) => self.report.others += 1,
                Ok(false) => self.report.skipped += 1,
                Err(error) => self.fail(&[path], &error.into()),
            }
        }
        Ok(())
    }
}
