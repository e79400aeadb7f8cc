//! Copying from a set, and to one. The copy itself is in `read::copy`.
//!
//! A copy into a library that is interrupted leaves a volume that does not load. On rewritable
//! cartridges the next copy erases that, and starts afresh. WORM cannot be erased, so there the next
//! copy goes on at the end of the same log.

use tapecore::{Block, Library, LibraryError, Partition};
use tracing::info;

use super::contents::BlankCartridge;
use super::drives::InDrive;
use super::succession::KEPT_FLUSHES;
use super::{Contents, Set};
use crate::read::{Destination, Members, Source, copy, finish_copy, if_available};
use crate::{Copied, Error, Loaded, Member, MemberNumber, Result, Tree, Volume};

impl Destination for Set {
    fn newest(&mut self) -> Result<&mut Volume> {
        Set::newest(self)
    }

    fn resume(&mut self, loaded: &mut Loaded) -> Result<()> {
        Set::resume(self, loaded)
    }

    fn can_grow(&self) -> bool {
        self.is_in_library()
    }

    fn has_room_for(&mut self, tree: &Tree, bytes: u64) -> Result<bool> {
        Ok(!self.is_in_library() || Set::has_room_for(self, tree, bytes)?)
    }

    fn change_member(&mut self, tree: &mut Tree) -> Result<()> {
        Set::change_member(self, tree)
    }
}

/// The members of a set that is being copied. One that goes offline stops the copy, which would otherwise
/// leave out its files as damaged.
struct Required<'a>(&'a mut Set);

impl Members for Required<'_> {
    fn member(&mut self, number: MemberNumber) -> Result<&mut Volume> {
        self.0.member(number).map_err(require)
    }

    fn has_twin(&self) -> bool {
        self.0.has_twin()
    }

    fn read_any_block(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        self.0.read_block(block).map_err(require)
    }
}

fn require(error: Error) -> Error {
    if let Error::Offline(barcode) = error { Error::NotSupplied(barcode) } else { error }
}

impl Set {
    /// See [`Volume::copy_to`]. A `target` in a library grows onto as many blanks as it takes, and
    /// may also be what an interrupted copy has left. Until the copy is whole, loading that fails
    /// with [`Error::UnfinishedCopy`].
    ///
    /// Fails with [`Error::Offline`] before it writes anything if a file needs an offline member.
    pub fn copy_to(
        &mut self,
        tree: &Tree,
        target: &mut Set,
        progress: impl FnMut(u64),
    ) -> Result<Copied> {
        self.copy_with(tree, target, false, progress)
    }

    /// As [`Set::copy_to`], but `target` deduplicates from now on, even if neither volume has so far.
    pub fn copy_deduplicating_to(
        &mut self,
        tree: &Tree,
        target: &mut Set,
        progress: impl FnMut(u64),
    ) -> Result<Copied> {
        self.copy_with(tree, target, true, progress)
    }

    fn copy_with(
        &mut self,
        tree: &Tree,
        target: &mut Set,
        deduplicates: bool,
        progress: impl FnMut(u64),
    ) -> Result<Copied> {
        if self.has_grown
            && let Some(barcode) = self.reach(tree, tree.files()?)?.needs.into_iter().next()
        {
            return Err(Error::Offline(barcode));
        }
        let mut loaded = target.load_even_unfinished(Volume::load)?;
        if deduplicates {
            loaded.tree.start_deduplicating();
        }
        let format = self.kind();
        copy(Source { format, members: &mut Required(self), tree }, target, loaded, progress)
    }

    /// See [`Volume::finish_copy_of`].
    pub fn finish_copy_of(&mut self, source: &Tree, loaded: Loaded) -> Result<Option<Copied>> {
        finish_copy(self, source, loaded)
    }

    /// See [`Copied::verify`]. The set has been freshly loaded as `tree`.
    pub fn verify_copy(
        &mut self,
        copied: &Copied,
        tree: &Tree,
        progress: impl FnMut(u64),
    ) -> Result<bool> {
        copied.verify_on(self, tree, progress)
    }

    /// Whether `tree`, which has just been loaded, is all that an interrupted copy has left. Without
    /// the newest member nobody can tell, since the copy may have been finished there.
    pub(super) fn is_unfinished_copy(&self, tree: &Tree) -> Result<bool> {
        Ok(self.is_in_library() && !self.is_incomplete() && tree.is_unfinished_copy()?)
    }

    /// Erases the cartridges of a volume that fails to load with [`Error::UnfinishedCopy`], and
    /// refuses any other volume. If it is interrupted, what is left is still such a volume.
    pub fn erase_unfinished_copy(mut self) -> Result<()> {
        let mut loaded = self.load_even_unfinished(Volume::load)?;
        if !self.is_unfinished_copy(&loaded.tree)? {
            return Err(Error::Invalid("the volume is not an interrupted copy"));
        }
        // Erasing a spare that the log names would make the newest member seem to be missing.
        if loaded.tree.successor()?.is_some() {
            self.resume(&mut loaded)?;
        }
        if let Some((barcode, spare)) = self.in_library()?.spare.take() {
            let in_drive = match self.drives.take(spare.id) {
                Some(in_drive) => in_drive,
                None => self.load_cartridge_of(&Member::open(spare.id, &barcode, ""), None)?,
            };
            self.erase_part_of_copy(in_drive)?;
        }
        // The newest goes last, since it alone shows what the others are.
        for number in self.members.keys().copied().collect::<Vec<_>>() {
            if let Some(in_drive) = if_available(self.take_member(number))? {
                self.erase_part_of_copy(in_drive)?;
            }
        }
        Ok(())
    }

    fn erase_part_of_copy(&mut self, in_drive: InDrive) -> Result<()> {
        if in_drive.volume.is_worm() || in_drive.volume.medium().write_protected {
            return Err(Error::Invalid("a cartridge of the interrupted copy is write-protected"));
        }
        info!(barcode = in_drive.barcode, "erasing a cartridge of an interrupted copy");
        // Without a note, the cartridge is looked at again if this is interrupted.
        self.in_library()?.handle.set_note(&in_drive.barcode, &[])?;
        self.make_blank(in_drive)
    }

    /// About how many bytes of file data, as compressed, the blanks of `library` can take in a copy
    /// of `tree`. `ltfs` says whether that is dual, and `worm` is as for [`Set::format`]. It loads
    /// one blank, and writes nothing.
    pub fn room_for_copy(
        library: &dyn Library,
        tree: &Tree,
        ltfs: bool,
        worm: Option<bool>,
    ) -> Result<u64> {
        let mut blanks: Vec<(String, BlankCartridge)> = Vec::new();
        for (barcode, contents) in Contents::of_library(library)? {
            if let Some(Contents::Blank(blank)) = contents
                && (blank.can_be_divided || !ltfs)
            {
                blanks.push((barcode, blank));
            }
        }
        let worm = worm.unwrap_or_else(|| blanks.iter().all(|(_, blank)| blank.is_worm));
        blanks.retain(|(_, blank)| blank.is_worm == worm);
        let Some((barcode, _)) = blanks.first() else { return Ok(0) };
        let flush_bytes = match library.load(barcode) {
            Err(LibraryError::InUse(_) | LibraryError::Unloadable { .. }) => 0,
            tape => tape?.capacity(Partition(0))?.flush_bytes,
        };
        let data_bytes = blanks.iter().map(|(_, blank)| blank.data_bytes);
        Ok(room_on_blanks(data_bytes, tree, ltfs, flush_bytes))
    }

    /// As [`Set::room_for_copy`], for a copy that goes on at the end of this set's log.
    pub fn room_left_for_copy(&mut self, tree: &Tree) -> Result<u64> {
        let capacity = self.capacity()?;
        let blanks = self.blanks().map(|blanks| blanks.candidates()).transpose()?;
        let data_bytes = blanks.into_iter().flatten().filter_map(|(_, data_bytes)| data_bytes);
        let on_blanks = room_on_blanks(data_bytes, tree, self.label().ltfs, capacity.flush_bytes);
        Ok(room_on_blanks([capacity.remaining_bytes], tree, false, capacity.flush_bytes)
            .saturating_add(on_blanks))
    }
}

/// The room for the file data of `tree` on blanks whose data partitions would hold `data_bytes`.
fn room_on_blanks(
    data_bytes: impl IntoIterator<Item = u64>,
    tree: &Tree,
    ltfs: bool,
    flush_bytes: u64,
) -> u64 {
    /// Besides those that are kept back: for the label, the snapshot and the first close.
    const OPENING_FLUSHES: u64 = 3;
    // Each member starts with the index, and is left when the next block and a commit do not fit.
    let overhead = (KEPT_FLUSHES + OPENING_FLUSHES) * flush_bytes
        + 2 * tree.snapshot().bytes()
        + u64::from(tree.block_bytes());
    let room_of = |data_bytes: u64| {
        let share = if ltfs { Volume::ltfs_index_share(data_bytes) } else { 0.0 };
        ((data_bytes as f64 * (1.0 - share)) as u64).saturating_sub(overhead)
    };
    data_bytes.into_iter().map(room_of).fold(0, u64::saturating_add)
}
