//! The writer's half of a store: carrying out each file's plan on the volume.

use std::collections::{HashMap, HashSet};
use std::io;

use indicatif::ProgressBar;
use tapefs_fs::{AttributeChanges, Error, Filesystem, Node, Result, XattrMode};
use tapefs_index::{Content, Inode, InodeNumber, Name, Timestamp, Tree};

use super::Report;
use super::planning::{Item, Plan, PlannedFile};
use crate::archive::source::node::{Identity, Trouble, differing_attributes, stored_xattrs};
use crate::archive::source::walk::Place;
use crate::archive::source::{joined, path_of};
use crate::cartridge::interrupt::Deferral;
use crate::output::{self, counted, note, text_of};

/// Stands for each inode that a dry run would have made.
const NOT_MADE: InodeNumber = InodeNumber(0);

pub struct Writer<'a> {
    /// None in a dry run.
    filesystem: Option<&'a Filesystem>,
    tree: Option<&'a Tree>,
    interruption: &'a Deferral,
    /// The path of the folder that the sources go under.
    top: Vec<u8>,
    /// The folders that have been entered, each with the time that it is to get once it is full. None for
    /// one that could not be made.
    folders: Vec<Option<(InodeNumber, Option<Timestamp>)>>,
    /// The inode for each file with several names.
    linked: HashMap<Identity, InodeNumber>,
    /// The inodes with several names that already stand for a file. None may stand for a second.
    adopted: HashSet<InodeNumber>,
    bar: ProgressBar,
    report: &'a mut Report,
}

impl<'a> Writer<'a> {
    pub fn new(
        filesystem: Option<&'a Filesystem>,
        tree: Option<&'a Tree>,
        interruption: &'a Deferral,
        report: &'a mut Report,
    ) -> Self {
        Self {
            filesystem,
            tree,
            interruption,
            top: Vec::new(),
            folders: Vec::new(),
            linked: HashMap::new(),
            adopted: HashSet::new(),
            bar: output::progress_without_total("Storing"),
            report,
        }
    }

    /// Stores the items under the folder `top`, which it makes if need be. An error has ended the run.
    pub fn write_all(mut self, top: &[Name], items: &mut dyn Iterator<Item = Item>) -> Result<()> {
        self.make_top(top)?;
        while !self.interruption.is_asked_to_stop()
            && let Some(item) = items.next()
        {
            match item {
                Item::Enter(place, folder, node) => {
                    let entered = self.enter(&place, folder.counterparts[0], node)?;
                    self.folders.push(entered);
                }
                Item::Leave => self.leave()?,
                Item::File(file) => self.store_file(file, items)?,
                // These are of a file that was refused, or did not need them.
                Item::Piece(..) | Item::End(_) => {}
                Item::Excluded(place) => self.report.exclude(&place),
                Item::Cartridge(place) => note(format_args!(
                    "{}: left out, since it is what is being written to",
                    place.host_path().display()
                )),
                Item::Failed(place, trouble) => self.report.name(&place, trouble),
            }
        }
        Ok(())
    }

    fn make_top(&mut self, names: &[Name]) -> Result<()> {
        self.top = path_of(names);
        let mut parent = InodeNumber::ROOT;
        if let Some(filesystem) = self.filesystem {
            let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
            let inode = Inode::new(Content::Directory(parent), 0o755, owner);
            let node = Node { inode, xattrs: Vec::new() };
            for name in names {
                parent = match filesystem.lookup(parent, name) {
                    Err(Error::NotFound) => filesystem.place(parent, name, &node, &[])?,
                    found => found?.number,
                };
            }
        }
        self.folders.push(Some((parent, None)));
        Ok(())
    }

    fn parent(&self) -> Option<InodeNumber> {
        self.folders.last().expect("the top is never left").map(|(number, _)| number)
    }

    /// Names a file that the volume has refused. An error that concerns every file is passed on.
    fn unless_refused<T>(&mut self, place: &Place, result: Result<T>) -> Result<Option<T>> {
        let cause = match result {
            Ok(value) => return Ok(Some(value)),
            Err(error @ (Error::Full | Error::ReadOnly | Error::Closed | Error::Volume(_))) => {
                return Err(error);
            }
            Err(Error::NotEmpty) => "the volume has a folder of that name, with files in it".into(),
            Err(error) => error.to_string(),
        };
        self.report.name(place, io::Error::other(cause).into());
        Ok(None)
    }

    /// Makes a folder, or corrects the attributes of the `existing` one. It gets them before its files,
    /// since WORM would not allow them in a later run.
    fn enter(
        &mut self,
        place: &Place,
        existing: Option<InodeNumber>,
        node: Result<Node, Trouble>,
    ) -> Result<Option<(InodeNumber, Option<Timestamp>)>> {
        let Some(parent) = self.parent() else { return Ok(None) };
        let Ok(node) = node.map_err(|trouble| self.report.name(place, trouble)) else {
            return Ok(None);
        };
        let number = match (existing, place.name(), self.filesystem) {
            (None, Some(name), Some(filesystem)) => {
                let placed = filesystem.place(parent, name, &node, &[]);
                let Some(number) = self.unless_refused(place, placed)? else { return Ok(None) };
                number
            }
            (None, Some(_), None) => NOT_MADE,
            _ => {
                let number = existing.unwrap_or(parent);
                let corrected = self.correct_folder(number, existing.and(self.tree), &node);
                self.unless_refused(place, corrected)?;
                number
            }
        };
        if existing.is_none() && place.name().is_some() {
            self.report.folders += 1;
            self.list(place);
        }
        Ok(Some((number, Some(node.inode.modified))))
    }

    /// `tree` has the folder as it is, unless this run has made it.
    fn correct_folder(&self, number: InodeNumber, tree: Option<&Tree>, node: &Node) -> Result<()> {
        let Some(filesystem) = self.filesystem else { return Ok(()) };
        if let Some(tree) = tree {
            if differing_attributes(node, tree, &(number, tree.inode(number)?))?.is_empty() {
                return Ok(());
            }
            for (name, _) in stored_xattrs(tree, number)? {
                if node.xattrs.iter().all(|(wanted, _)| *wanted != name) {
                    filesystem.remove_xattr(number, &name)?;
                }
            }
        }
        for (name, value) in &node.xattrs {
            filesystem.set_xattr(number, name, value, XattrMode::Any)?;
        }
        let changes = AttributeChanges {
            permissions: Some(node.inode.permissions),
            user: Some(node.inode.user),
            group: Some(node.inode.group),
            ..Default::default()
        };
        filesystem.set_attributes(number, &changes).map(drop)
    }

    fn leave(&mut self) -> Result<()> {
        if let (Some(Some((number, modified))), Some(filesystem)) =
            (self.folders.pop(), self.filesystem)
            && modified != Some(filesystem.attributes(number)?.inode.modified)
        {
            filesystem
                .set_attributes(number, &AttributeChanges { modified, ..Default::default() })?;
        }
        Ok(())
    }

    fn store_file(
        &mut self,
        file: PlannedFile,
        items: &mut dyn Iterator<Item = Item>,
    ) -> Result<()> {
        let Some(parent) = self.parent() else { return Ok(()) };
        let stored = self.carry_out(parent, &file, items);
        match self.unless_refused(&file.place, stored)? {
            Some(Ok(number)) => self.linked.extend(file.identity.map(|it| (it, number))),
            Some(Err(_)) if self.interruption.is_asked_to_stop() => {}
            Some(Err(trouble)) => self.report.name(&file.place, trouble),
            None => {}
        }
        let Report { files, others, linked, skipped, .. } = *self.report;
        let count = files + others + linked + skipped;
        if count % 64 == 0 || matches!(file.plan, Plan::Stream) {
            self.bar.set_message(format!("Storing: {} done,", counted(count, "file")));
            self.bar.set_position(self.report.bytes);
        }
        Ok(())
    }

    /// Returns the inode that the file's name now has. The outer error is the volume's.
    fn carry_out(
        &mut self,
        parent: InodeNumber,
        file: &PlannedFile,
        items: &mut dyn Iterator<Item = Item>,
    ) -> Result<Result<InodeNumber, Trouble>> {
        let PlannedFile { place, node, identity, plan, .. } = file;
        let name = place.name().expect("only a folder can be without a name");
        if let Some(&number) = identity.and_then(|identity| self.linked.get(&identity)) {
            return self.link(parent, file, number).map(Ok);
        }
        let made = match plan {
            Plan::Link => {
                let cause = "it is a hard link to a file that could not be stored";
                return Ok(Err(io::Error::other(cause).into()));
            }
            Plan::Use { number, has_other_names }
                if !has_other_names || self.adopted.insert(*number) =>
            {
                return self.link(parent, file, *number).map(Ok);
            }
            // A new inode leaves alone the other names of the old one, which may be in snapshots.
            Plan::Use { number: original, .. } | Plan::Share(original) => {
                let made = self.make(|filesystem| {
                    if node.inode.file().is_none() {
                        return filesystem.place(parent, name, node, &[]);
                    }
                    require_present(filesystem, *original)?;
                    let unnamed = filesystem.start_file(parent, name)?;
                    unnamed.share_all(*original)?;
                    unnamed.place(node)
                })?;
                self.report.linked += 1;
                self.list(place);
                return Ok(Ok(made));
            }
            Plan::Write(bytes) => {
                self.make(|filesystem| filesystem.place(parent, name, node, bytes))?
            }
            Plan::Stream => match self.stream(parent, name, node, items)? {
                Ok(number) => number,
                trouble => return Ok(trouble),
            },
        };
        match node.inode.file() {
            Some(file) => {
                self.report.files += 1;
                self.report.bytes += file.size;
            }
            None => self.report.others += 1,
        }
        self.list(place);
        Ok(Ok(made))
    }

    fn make(&self, make: impl FnOnce(&Filesystem) -> Result<InodeNumber>) -> Result<InodeNumber> {
        self.filesystem.map_or(Ok(NOT_MADE), make)
    }

    fn link(
        &mut self,
        parent: InodeNumber,
        file: &PlannedFile,
        number: InodeNumber,
    ) -> Result<InodeNumber> {
        if file.existing == Some(number) {
            self.report.skipped += 1;
            return Ok(number);
        }
        if let Some((filesystem, name)) = self.filesystem.zip(file.place.name()) {
            require_present(filesystem, number)?;
            filesystem.place_link(parent, name, number)?;
        }
        self.report.linked += 1;
        self.list(&file.place);
        Ok(number)
    }

    fn stream(
        &mut self,
        parent: InodeNumber,
        name: &Name,
        node: &Node,
        items: &mut dyn Iterator<Item = Item>,
    ) -> Result<Result<InodeNumber, Trouble>> {
        let filesystem = self.filesystem.expect("a dry run reads no file");
        let unnamed = filesystem.start_file(parent, name)?;
        while !self.interruption.is_asked_to_stop() {
            match items.next() {
                Some(Item::Piece(offset, bytes)) => {
                    unnamed.write_all(offset, &bytes)?;
                    self.bar.set_position(self.report.bytes + offset);
                }
                Some(Item::End(Ok(()))) => return unnamed.place(node).map(Ok),
                Some(Item::End(Err(trouble))) => return Ok(Err(trouble)),
                _ => unreachable!("a file's pieces have an end"),
            }
        }
        Ok(Err(io::Error::from(io::ErrorKind::Interrupted).into()))
    }

    fn list(&mut self, place: &Place) {
        if let Some(paths) = &mut self.report.paths {
            paths.push(text_of(&joined(&self.top, &place.path())));
        }
    }
}

/// A `--link-dest` may lie in what is being stored, so this run may have replaced one of its files.
fn require_present(filesystem: &Filesystem, number: InodeNumber) -> Result<()> {
    filesystem.attributes(number).map(drop).map_err(|_| Error::NotFound)
}
