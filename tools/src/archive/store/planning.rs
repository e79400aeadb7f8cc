//! The readers' half of a store: deciding what each file needs, and reading it if it needs writing.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use tapefs_fs::Node;
use tapefs_index::{Inode, InodeNumber, Tree};

use crate::archive::source::node::{
    HostFile, Identity, PIECE_BYTES, Trouble, differing_attributes, has_same_shape,
};
use crate::archive::source::read_ahead::Outbox;
use crate::archive::source::walk::{Folder, Place, Step};

/// What the writer is given, in the order of the walk.
pub enum Item {
    /// With the folder's attributes, if they could be read.
    Enter(Place, Arc<Folder>, Result<Node, Trouble>),
    Leave,
    File(PlannedFile),
    /// Bytes of the last file, at an offset.
    Piece(u64, Vec<u8>),
    /// Follows the last piece, and says whether the pieces make a whole file.
    End(Result<(), Trouble>),
    Excluded(Place),
    Cartridge(Place),
    Failed(Place, Trouble),
}

pub struct PlannedFile {
    pub place: Place,
    pub node: Node,
    pub identity: Option<Identity>,
    /// What the volume has in its place.
    pub existing: Option<InodeNumber>,
    pub plan: Plan,
}

pub enum Plan {
    /// This inode is the same in every way. It is in the file's place, or under `--link-dest`.
    Use { number: InodeNumber, has_other_names: bool },
    /// This inode has the same contents, and other attributes.
    Share(InodeNumber),
    /// It is new, and these are all its bytes.
    Write(Vec<u8>),
    /// It is new, and its pieces follow.
    Stream,
    /// It is another name of a file that came earlier.
    Link,
}

pub struct Planner<'a> {
    /// The volume as it was at the start. None if there is none yet.
    pub tree: Option<&'a Tree>,
    pub is_worm: bool,
    pub ignores_times: bool,
    pub is_dry_run: bool,
    /// For each file with several names, the earliest place in the walk at which a reader has met it.
    pub first_names: Mutex<HashMap<Identity, u64>>,
}

impl Planner<'_> {
    pub fn read(&self, step: Step, position: u64, outbox: &mut Outbox<Item>) {
        let item = match step {
            Step::Enter(place, folder) => {
                let node = HostFile::of_folder(folder.handle());
                Item::Enter(place, folder, node)
            }
            Step::Leave => Item::Leave,
            Step::Excluded(place) => Item::Excluded(place),
            Step::Cartridge(place) => Item::Cartridge(place),
            Step::Failed(place, error) => Item::Failed(place, error.into()),
            Step::File(place) => match self.read_file(&place, position, outbox) {
                Ok(()) => return,
                Err(trouble) => Item::Failed(place, trouble),
            },
        };
        outbox.send(item, 0);
    }

    /// An error means that nothing was sent.
    fn read_file(
        &self,
        place: &Place,
        position: u64,
        outbox: &mut Outbox<Item>,
    ) -> Result<(), Trouble> {
        let found = HostFile::at(place.at())?;
        let identity = found.identity();
        let counterparts = place.counterparts(self.tree)?;
        let planned = |node, plan| {
            let existing = counterparts[0].as_ref().map(|(number, _)| *number);
            Item::File(PlannedFile { place: place.clone(), node, identity, existing, plan })
        };
        if identity.is_some_and(|identity| !self.may_be_first_name(identity, position)) {
            outbox.send(planned(Node { inode: found.inode, xattrs: Vec::new() }, Plan::Link), 0);
            return Ok(());
        }
        let reused = self.reuse(&found, place, &counterparts)?;
        if let Some((existing, _)) = counterparts[0].as_ref().filter(|_| self.is_worm)
            && !matches!(reused, Some((_, Plan::Use { number, .. })) if number == *existing)
        {
            let cause = "the WORM volume has another version, which cannot be replaced";
            return Err(io::Error::other(cause).into());
        }
        if let Some((node, plan)) = reused {
            outbox.send(planned(node, plan), 0);
            return Ok(());
        }
        if found.inode.file().is_none() {
            outbox.send(planned(found.node(place)?, Plan::Write(Vec::new())), 0);
            return Ok(());
        }

        let file = found.open(place.at())?;
        let node = file.node()?;
        if self.is_dry_run {
            outbox.send(planned(node, Plan::Write(Vec::new())), 0);
        } else if file.size() <= PIECE_BYTES && !file.may_have_holes() {
            let bytes = file.read_exactly(0, file.size())?;
            file.require_unchanged()?;
            outbox.send(planned(node, Plan::Write(bytes)), file.size() as usize);
        } else {
            outbox.send(planned(node, Plan::Stream), 0);
            let read = file.read(0..file.size(), |offset, bytes| {
                let length = bytes.len();
                outbox.send(Item::Piece(offset, bytes), length)
            });
            outbox.send(Item::End(read.and_then(|()| file.require_unchanged())), 0);
        }
        Ok(())
    }

    /// Readers do not meet names in order. So a later name may be taken for the first, and be read for
    /// nothing, but the first is never taken for a later one.
    fn may_be_first_name(&self, identity: Identity, position: u64) -> bool {
        let mut first_names = self.first_names.lock().expect("no reader panics");
        let first = first_names.entry(identity).or_insert(position);
        *first = position.min(*first);
        *first == position
    }

    /// The plan for a file whose contents the volume has already. As for rsync, a file with the same size
    /// and modification time is taken to have the same bytes.
    fn reuse(
        &self,
        found: &HostFile,
        place: &Place,
        counterparts: &[Option<(InodeNumber, Inode)>],
    ) -> Result<Option<(Node, Plan)>, Trouble> {
        let mut candidates = counterparts.iter().flatten().filter(|(_, stored)| {
            has_same_shape(&found.inode, stored)
                && stored.modified == found.inode.modified
                && stored.file().is_none_or(|file| !file.damaged && !self.ignores_times)
        });
        let (Some(tree), Some(first)) = (self.tree, candidates.next()) else { return Ok(None) };
        let node = found.node(place)?;
        for candidate in [first].into_iter().chain(candidates) {
            if differing_attributes(&node, tree, candidate)?.is_empty() {
                let plan =
                    Plan::Use { number: candidate.0, has_other_names: candidate.1.links > 1 };
                return Ok(Some((node, plan)));
            }
        }
        Ok(Some((node, Plan::Share(first.0))))
    }
}
