//! One restore: folders first, then files as the tape brings them, and the folders' attributes last.
//!
//! A file is written under a temporary name and gets its own only when it is whole and checked.
//! A folder that only leads to what was asked for gets its attributes only if this restore made it.
//! Until then an empty file under its temporary name says so, for a rerun if this one is cut short.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use anyhow::{Error, Result, anyhow};
use rustix::fs::OFlags;
use tapefs_index::{Event, InodeNumber, Tree, Verdict};

use super::destination::{Destination, Spot, identity};
use super::{Report, node};
use crate::archive::selection::Selection;
use crate::output::{note, printable, text_of};

/// A node that is still to be made.
struct Pending<'a> {
    /// It is made at the first, and linked to the others.
    paths: Vec<&'a [u8]>,
    begun: bool,
}

pub struct Job<'a> {
    tree: &'a Tree,
    destination: Destination,
    pending: HashMap<InodeNumber, Pending<'a>>,
    /// The file that was last written to.
    open: Option<(InodeNumber, File)>,
    folders: Vec<(&'a [u8], InodeNumber)>,
    /// The nodes with several names that have been taken for an inode, and so are no other.
    claimed: HashSet<(u64, u64)>,
    report: Report,
}

impl<'a> Job<'a> {
    /// Makes everything that needs no tape.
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
            claimed: HashSet::new(),
            report: Report::default(),
        };
        let mut numbers = Vec::new();
        for (path, &number) in &selection.entries {
            let added = match tree.inode(number)?.is_directory() {
                true => job.add_folder(path, number, selection.is_whole(number)),
                false => job.destination.spot(path).map(|_| {
                    let pending = job
                        .pending
                        .entry(number)
                        .or_insert(Pending { paths: Vec::new(), begun: false });
                    numbers.extend(pending.paths.is_empty().then_some(number));
                    pending.paths.push(path);
                }),
            };
            added.unwrap_or_else(|error| job.fail(&[path], &error.into()));
        }
        numbers.into_iter().for_each(|number| job.attempt(number, |job| job.prepare(number)));
        Ok(job)
    }

    /// A folder that only leads to what was asked for keeps its attributes, if it is there already.
    fn add_folder(
        &mut self,
        path: &'a [u8],
        number: InodeNumber,
        asked_for: bool,
    ) -> std::io::Result<()> {
        let spot = self.destination.spot(path)?;
        let marker = spot.beside(&self.temporary_name(number));
        if !asked_for && spot.open().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            marker.open_to_write(OFlags::CREATE)?;
        }
        let folder = self.destination.folder(path, true)?;
        if asked_for || marker.open().is_ok() {
            node::open_up(&folder)?;
            self.folders.push((path, number));
        }
        Ok(())
    }

    fn finish_folder(&mut self, path: &[u8], number: InodeNumber) -> Result<()> {
        let folder = self.destination.folder(path, false)?;
        let applied = self.apply(&folder, number);
        let marker = self.destination.spot(path)?.beside(&self.temporary_name(number));
        // The folder above may be one that this user cannot write to, and then has no marker.
        if marker.open().is_ok() {
            marker.remove()?;
        }
        applied
    }

    pub fn awaits(&self, number: InodeNumber) -> bool {
        self.pending.contains_key(&number)
    }

    pub fn see(&mut self, event: Event<'_>) {
        match event {
            Event::Piece(number, offset, bytes) if self.awaits(number) => {
                self.attempt(number, |job| job.write(number, offset, bytes))
            }
            Event::End(number, verdict) if self.awaits(number) => {
                self.attempt(number, |job| job.complete(number, verdict))
            }
            _ => {}
        }
    }

    /// Clears away what never ended, gives the folders their attributes, and makes it all durable.
    pub fn finish(mut self, with_top: bool) -> Result<Report> {
        for number in self.pending.keys().copied().collect::<Vec<_>>() {
            self.abandon(number);
        }
        while let Some((path, number)) = self.folders.pop() {
            if let Err(error) = self.finish_folder(path, number) {
                self.fail(&[path], &error);
            }
        }
        let top = self.destination.top().try_clone()?;
        if with_top && let Err(error) = self.apply(&top, InodeNumber::ROOT) {
            self.fail(&[b"."], &error);
        }
        rustix::fs::syncfs(top)?;
        Ok(self.report)
    }

    /// A failure ends one file, and the rest go on.
    fn attempt(&mut self, number: InodeNumber, step: impl FnOnce(&mut Self) -> Result<()>) {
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

    fn abandon(&mut self, number: InodeNumber) -> Vec<&'a [u8]> {
        if self.pending.get(&number).is_some_and(|pending| pending.begun) {
            // The next run removes it if this cannot.
            drop(self.temporary(number).and_then(|spot| Ok(spot.remove()?)));
        }
        self.pending.remove(&number).map(|pending| pending.paths).unwrap_or_default()
    }

    /// The same in every run, so that one which is cut short leaves nothing for good.
    fn temporary_name(&self, number: InodeNumber) -> String {
        format!(".tapefs-{:08x}-{number}", self.tree.label().id.as_fields().0)
    }

    fn temporary(&mut self, number: InodeNumber) -> Result<Spot> {
        Ok(self
            .destination
            .spot(self.pending[&number].paths[0])?
            .beside(&self.temporary_name(number)))
    }

    fn apply(&mut self, node: &OwnedFd, number: InodeNumber) -> Result<()> {
        self.report.needing_root += u64::from(!node::apply(node, self.tree, number)?);
        Ok(())
    }

    /// Settles a node now if one of its names has it already, or it has no data.
    fn prepare(&mut self, number: InodeNumber) -> Result<()> {
        let inode = self.tree.inode(number)?;
        for path in self.pending[&number].paths.clone() {
            let spot = self.destination.spot(path)?;
            if spot.open().is_ok_and(|found| self.adopt(&found, number).unwrap_or(false)) {
                return self.link_all(number, &spot, false);
            }
        }
        if inode.file().is_some() { Ok(()) } else { self.complete(number, Verdict::Matched) }
    }

    /// Takes a node that is there already for an inode, if it has its contents. One with other
    /// names is never changed, since they may be outside.
    fn adopt(&mut self, found: &OwnedFd, number: InodeNumber) -> Result<bool> {
        if !node::has_contents(found, &self.tree.inode(number)?)? {
            return Ok(false);
        }
        let complete = node::has_attributes(found, self.tree, number)?;
        match rustix::fs::fstat(found)?.st_nlink {
            1 if complete => Ok(true),
            1 => self.apply(found, number).map(|()| true),
            _ => Ok(complete && self.claimed.insert(identity(found)?)),
        }
    }

    fn begin(&mut self, number: InodeNumber) -> Result<Spot> {
        let spot = self.temporary(number)?;
        if !std::mem::replace(
            &mut self.pending.get_mut(&number).expect("it is pending").begun,
            true,
        ) {
            spot.make(&self.tree.inode(number)?.content)?;
        }
        Ok(spot)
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
        // A file that came out of order can be held to its digest only now.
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
        let (paths, spot) = (
            self.pending[&number].paths.clone(),
            self.destination.spot(self.pending[&number].paths[0])?,
        );
        temporary.rename_to(&spot)?;
        self.link_all(number, &spot, true)?;
        applied.unwrap_or_else(|error| self.fail(&paths, &anyhow!("restored, but {error:#}")));
        Ok(())
    }

    /// Makes every name of an inode the node at `original`, which this run has made if `new`.
    fn link_all(&mut self, number: InodeNumber, original: &Spot, new: bool) -> Result<()> {
        let (wanted, name) = (identity(&original.open()?)?, self.temporary_name(number));
        let is_file = self.tree.inode(number)?.file().is_some();
        for path in self.pending.remove(&number).expect("it is pending").paths {
            let linked = self.destination.spot(path).and_then(|spot| {
                if spot.open().and_then(|found| identity(&found)).is_ok_and(|found| found == wanted)
                {
                    return Ok(new);
                }
                let temporary = spot.beside(&name);
                temporary.link_to(original)?;
                temporary.rename_to(&spot).inspect_err(|_| drop(temporary.remove())).map(|()| true)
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
