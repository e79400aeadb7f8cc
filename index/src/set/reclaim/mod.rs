//! Reclaiming: freeing the members that are mostly dead, so that their cartridges are blank again.
//!
//! For each such member:
//!
//! 1. What is live on it is copied to the end of the log, read back, and committed: see `moving`.
//! 2. A commit marks it as reclaimed, unless a generation that is to be kept still needs it. Such a
//!    member stays as it is, with nothing live on it, until a later reclaim.
//! 3. Its cartridge is erased.
//!
//! Nothing is erased before the commit that does without it is on tape, and each step can be told
//! from the tapes afterwards. So a reclaim may be killed at any point, and the next one goes on.

mod moving;
mod plan;

use tracing::info;

pub use plan::{ReclaimPlan, ReclaimStep, Spared};

use super::contents::make_blank;
use super::drives::InDrive;
use super::finding::Inventory;
use super::{Contents, LabelledCartridge, Set};
use crate::read::if_available;
use crate::{Error, Member, MemberNumber, MemberState, Reason, Result, Scratch, Tree};

/// What a reclaim works with.
#[non_exhaustive]
pub struct Reclaim<'a> {
    /// A file that holds data between reading it and writing it, since both may need the same drive.
    pub spool: &'a Scratch,
    /// The most that the spool may hold. Each filling can cost two loads.
    pub spool_bytes: u64,
    /// Called with the size of each piece that has been moved.
    pub progress: &'a mut dyn FnMut(u64),
}

impl<'a> Reclaim<'a> {
    /// Sets up a reclaim.
    pub fn new(spool: &'a Scratch, spool_bytes: u64, progress: &'a mut dyn FnMut(u64)) -> Self {
        Self { spool, spool_bytes, progress }
    }
}

/// What a reclaim has done.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Reclaimed {
    /// The barcodes of the cartridges that are now blank.
    pub freed: Vec<String>,
    /// The members that were mostly dead and have not been erased, each with the reason.
    pub spared: Vec<(String, Spared)>,
    /// How much live data was moved.
    pub moved_bytes: u64,
}

impl Set {
    /// Carries out `plan`, which has just been made for `tree`, and closes the set. It must have been
    /// [resumed](Set::resume).
    pub fn reclaim(
        &mut self,
        tree: &mut Tree,
        plan: &ReclaimPlan,
        mut job: Reclaim<'_>,
    ) -> Result<Reclaimed> {
        self.require_complete()?;
        tree.track_ltfs_bytes()?;
        let mut report = Reclaimed { spared: plan.spared.clone(), ..Reclaimed::default() };
        for step in &plan.steps {
            match self.reclaim_member(tree, step, &mut job, &mut report.moved_bytes)? {
                None => report.freed.push(self.row(step.number)?.barcode.clone()),
                Some(reason) => {
                    if matches!(reason, Spared::Damaged | Spared::Unreadable) {
                        self.forget_chunks_on(tree, step.number)?;
                    }
                    report.spared.push((step.barcode.clone(), reason));
                }
            }
        }
        self.close(tree)?;
        Ok(report)
    }

    /// Returns why the member was not erased, if it was not.
    fn reclaim_member(
        &mut self,
        tree: &mut Tree,
        step: &ReclaimStep,
        job: &mut Reclaim<'_>,
        moved_bytes: &mut u64,
    ) -> Result<Option<Spared>> {
        if self.row(step.number)?.state != MemberState::Reclaimed {
            // A cartridge that cannot be erased is left in use, with all the history that it holds.
            match if_available(self.member(step.number))? {
                None => return Ok(Some(Spared::Unreadable)),
                Some(volume) if volume.medium().write_protected => {
                    return Ok(Some(Spared::Protected));
                }
                Some(volume) => {
                    // What it wrote is in no tree of the set, and would be lost.
                    if volume.label().ltfs && volume.survey_dual(false)? {
                        return Ok(Some(Spared::WrittenByLtfs));
                    }
                }
            }
            let barcode = self.drives.barcode_of(self.row(step.number)?.id);
            let barcode = barcode.expect("it has just been loaded").to_owned();
            if let Some(obstacle) = self.move_live_data(tree, step.number, job, moved_bytes)? {
                return Ok(Some(obstacle));
            }
            // A new file that shared its dead bytes would bring it back into use.
            tree.drop_chunks(step.number.blocks())?;
            if !step.erases {
                return Ok(Some(Spared::Kept));
            }
            if !self.make_room_for_commit(tree)? {
                return Ok(Some(Spared::NoRoom));
            }
            tree.mark_reclaimed(step.number, &barcode)?;
            self.commit(tree, Reason::Automatic)?;
        }
        self.note_gap(step.number)?;
        self.erase(step.number)
    }

    /// Keeps new files from sharing anything that is still on a member which has shown damage.
    fn forget_chunks_on(&mut self, tree: &mut Tree, number: MemberNumber) -> Result<()> {
        let blocks = number.blocks();
        if tree.chunks_in(blocks.clone()).next().is_none() {
            return Ok(());
        }
        // Without room for this commit there is none for a new file, until a later reclaim.
        if self.make_room_for_commit(tree)? {
            tree.forget_chunks(blocks)?;
            self.commit(tree, Reason::Repair)?;
        }
        Ok(())
    }

    /// Has the library remember which member now follows the one before the reclaimed `number`.
    fn note_gap(&mut self, number: MemberNumber) -> Result<()> {
        let is_left =
            |(_, member): &(&MemberNumber, &Member)| member.state != MemberState::Reclaimed;
        let before = self.members.range(..number).rfind(is_left);
        let after = self.members.range(number..).find(is_left);
        let Some(((_, before), (_, after))) = before.zip(after) else { return Ok(()) };
        let next_left = Some(after.barcode.clone());
        if let Some((barcode, noted)) = self.noted_member(before.id)? {
            let contents = Contents::Labelled(LabelledCartridge { next_left, ..noted });
            contents.remember(&*self.in_library()?.handle, &barcode);
        }
        Ok(())
    }

    /// Moves on to a blank if the newest member is full. Without one, says whether the commit fits
    /// all the same: it may use the room that is kept back, since it is about to free a cartridge.
    pub(crate) fn make_room_for_commit(&mut self, tree: &mut Tree) -> Result<bool> {
        /// This commit, the one that ends the member, and its close.
        const FLUSHES: u64 = 3;
        if self.has_room_for(tree, 0)? || self.try_change_member(tree)? {
            return Ok(true);
        }
        let capacity = self.capacity()?;
        Ok(capacity.remaining_with_zone() >= FLUSHES * capacity.flush_bytes)
    }

    /// Changes to a blank cartridge. False if there is none that will do.
    fn try_change_member(&mut self, tree: &mut Tree) -> Result<bool> {
        match self.change_member(tree) {
            Err(Error::NoBlank | Error::IndexTooLarge) => Ok(false),
            changed => changed.and_then(|()| tree.track_ltfs_bytes()).map(|()| true),
        }
    }

    /// Erases the cartridge of a member that a commit has marked as reclaimed. Only the barcode in
    /// that commit will do: any other cartridge with the member's label is somebody's copy.
    fn erase(&mut self, number: MemberNumber) -> Result<Option<Spared>> {
        let member = self.row(number)?.clone();
        assert_eq!(member.state, MemberState::Reclaimed, "nothing in use is ever erased");
        let last_commit = self.last_commits.get(&number).copied();
        let loaded = self.drives.take(member.id).filter(|held| held.barcode == member.barcode);
        let in_drive = match loaded {
            Some(in_drive) => in_drive,
            None => match self.load_as(&member, &member.barcode, None, last_commit) {
                // An earlier reclaim erased it, and did not get to tell the library.
                Err(Error::MemberUnreadable { barcode, .. })
                    if self.is_noted_blank(&barcode)? =>
                {
                    return Ok(None);
                }
                Err(error) if error.is_member_unavailable() => return Ok(Some(Spared::Unreadable)),
                in_drive => in_drive?,
            },
        };
        let volume = &in_drive.volume;
        assert_eq!(volume.label().id, member.id, "only the reclaimed member's cartridge is erased");
        if volume.is_worm() || volume.medium().write_protected {
            return Ok(Some(Spared::Protected));
        }
        info!(barcode = in_drive.barcode, member = %number, "erasing a reclaimed member");
        self.make_blank(in_drive).map(|()| None)
    }

    /// Erases a cartridge, tells the library that it is blank, and frees its drive.
    pub(super) fn make_blank(&mut self, in_drive: InDrive) -> Result<()> {
        let library = self.in_library()?.handle.clone();
        make_blank(&*library, &mut self.drives, in_drive)
    }

    fn is_noted_blank(&mut self, barcode: &str) -> Result<bool> {
        let inventory = Inventory::of(self.in_library()?.handle.inventory()?);
        Ok(matches!(inventory.noted(barcode), Some(Contents::Blank(_))))
    }
}
