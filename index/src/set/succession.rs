//! The change from a full member to a blank cartridge.
//!
//! 1. A blank is loaded and labelled as the next member. If that fails, nothing has changed.
//! 2. A commit on the full member names the next by the id in its label. From then on the full
//!    member is never appended to again, and an older tapefs refuses it.
//! 3. The full member is closed.
//! 4. The next member gets a snapshot of that commit, and is closed too.
//!
//! After a crash before step 2, the labelled cartridge is a spare, which the next change uses. After
//! a later one, the next [`Set::resume`] does steps 3 and 4. Either way there is one log.
//!
//! With one drive, labelling first costs two more loads for each cartridge. It is what lets the
//! tapes alone tell an interrupted change from a newest member that has been erased or taken away. A
//! person is spared those loads: see `by_hand`.

use std::time::UNIX_EPOCH;

use tapecore::{Block, Holding, LibraryError, Lock};
use tracing::{debug, info};
use uuid::Uuid;

use super::contents::{Examined, examine};
use super::drives::InDrive;
use super::names::{lasting_name, made_up_name};
use super::{Blanks, Contents, LabelledCartridge, Set};
use crate::{
    Error, Finding, InodeNumber, Loaded, Member, Membership, Reason, Result, Tree, Volume,
};

/// A member's opening snapshot may take this share of it, at most.
const SNAPSHOT_DIVISOR: u64 = 4;

/// What [`Set::has_room_for`] keeps back: flushes for the commits that end a member or record a
/// reclaim, even after a crash, and for closing it each time.
pub(super) const KEPT_FLUSHES: u64 = 9;

/// A cartridge that has been labelled as the next member.
pub struct Successor {
    /// The rows of the full member and of this one.
    rows: (Member, Member),
    /// Keeps it in the library until it is started.
    hold: Option<Lock>,
}

impl Successor {
    /// Says which files are open for writing, and so may go on on this cartridge. The commit that
    /// names it records them, so that what the full member has of them never passes for whole.
    pub fn expect_more_of(&mut self, files: impl IntoIterator<Item = InodeNumber>) {
        let continued = &mut self.rows.1.continued_files;
        continued.extend(files);
        continued.truncate(Member::MAX_CONTINUED_FILES);
    }
}

impl Tree {
    /// Records that the next commit is the last on this member. All file data must have its extents
    /// and end before `end`, and no more may be placed until [`Set::start_successor`] has returned.
    pub fn name_successor(&mut self, successor: &Successor, end: Block) -> Result<()> {
        let (own, next) = successor.rows.clone();
        self.end_member(own, next, end)
    }
}

impl Set {
    /// The blank cartridges that it can grow onto. None without a library.
    pub fn blanks(&self) -> Option<Blanks> {
        self.library.as_ref().map(|library| library.blanks.clone())
    }

    /// Whether the newest member is sure to have room for `bytes` more of file data, and then for a
    /// commit of `tree` and a change of member.
    pub fn has_room_for(&mut self, tree: &Tree, bytes: u64) -> Result<bool> {
        self.has_room_to_grow(tree, bytes, 0)
    }

    /// As [`Set::has_room_for`], if the LTFS index is also to grow by `ltfs_growth` bytes.
    pub(super) fn has_room_to_grow(
        &mut self,
        tree: &Tree,
        bytes: u64,
        ltfs_growth: u64,
    ) -> Result<bool> {
        let volume = self.newest()?;
        let capacity = volume.capacity()?;
        let ltfs_bytes = volume.ltfs_tape_bytes(tree)? + ltfs_growth + ltfs_growth / 8;
        let written = bytes + tree.changed_bytes();
        let needed = written + written / 8 + 2 * ltfs_bytes + KEPT_FLUSHES * capacity.flush_bytes;
        Ok(!capacity.past_early_warning
            && needed <= capacity.remaining_with_zone()
            && (!volume.label().ltfs || ltfs_bytes + ltfs_bytes / 8 <= volume.ltfs_index_room()?))
    }

    /// Commits `tree`'s changes, and moves the log on to a blank cartridge. Everything that a
    /// [`Packer`](crate::Packer) has placed must have been appended, and a new one is needed after.
    pub fn change_member(&mut self, tree: &mut Tree) -> Result<()> {
        self.require_complete()?;
        let successor = self.label_successor(tree)?;
        self.hand_over(tree, successor, Reason::Automatic)
    }

    /// As [`Set::resume`], but if the newest member is missing, gives up for good whatever it and
    /// any later member hold. The log goes on from the loaded tree, on a blank cartridge.
    pub fn resume_without_newest(&mut self, loaded: &mut Loaded) -> Result<()> {
        let Some(missing) = self.missing_newest().map(str::to_owned) else {
            return self.resume(loaded);
        };
        if self.newest.medium.write_protected {
            return Err(Error::Invalid("the last member at hand is write-protected"));
        }
        let unfinished_files = loaded.tree.unfinished_files().clone();
        loaded.tree.set_unfinished_files([]);
        self.newest()?.resume_member(loaded)?;
        let restarted = self.restart_time()?;
        let mut successor = self.label_next(&loaded.tree, restarted)?;
        successor.expect_more_of(unfinished_files);
        let volume = self.newest()?;
        volume.write_restart_note(restarted)?;
        let contents = Contents::Labelled(LabelledCartridge::of(volume));
        let barcode = self.newest.barcode.clone();
        contents.remember(&*self.in_library()?.handle, &barcode);
        info!(missing, "going on without the newest member");
        self.hand_over(&mut loaded.tree, successor, Reason::Repair)?;
        self.in_library()?.missing = None;
        loaded.findings.retain(|finding| !matches!(finding, Finding::NewestMissing(_)));
        Ok(())
    }

    /// The time that marks the members of a new branch. A count would not do: the branch that is
    /// given up may have had restarts of its own, of which the members at hand know nothing.
    fn restart_time(&mut self) -> Result<u64> {
        let known = self.newest.membership.restarted.max(self.newest()?.restarted_after());
        let own = self.newest.membership;
        // An earlier try may have labelled a cartridge, and been interrupted.
        let spare = self.in_library()?.spare.as_ref().map(|(_, spare)| spare.membership);
        if let Some(spare) = spare
            && spare.number == own.number.next()
            && spare.restarted > own.restarted
            && spare.restarted >= known
        {
            return Ok(spare.restarted);
        }
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        Ok(now.max(known.saturating_add(1)))
    }

    fn hand_over(&mut self, tree: &mut Tree, successor: Successor, reason: Reason) -> Result<()> {
        let volume = self.newest()?;
        tree.name_successor(&successor, volume.end())?;
        volume.commit(tree, reason)?;
        self.start_successor(tree, successor)
    }

    /// The first step of a change of member. Fails with [`Error::NoBlank`] or
    /// [`Error::IndexTooLarge`] if no cartridge will do, and the newest member then stays in use.
    pub fn label_successor(&mut self, tree: &Tree) -> Result<Successor> {
        self.label_next(tree, self.newest.membership.restarted)
    }

    fn label_next(&mut self, tree: &Tree, restarted: u64) -> Result<Successor> {
        let number = self.newest.membership.number;
        let membership = Membership { number: number.next(), restarted, ..self.newest.membership };
        if !membership.is_valid() {
            return Err(Error::Invalid("the set has had as many members as its format allows"));
        }
        let blanks = self.blanks().ok_or(Error::NoBlank)?;
        let candidates = blanks.candidates()?;
        if candidates.is_empty() && !self.is_fed_by_hand() {
            return Err(Error::NoBlank);
        }
        // The tree's own row has what was dropped since the last commit.
        let own = tree.member(number)?.map_or_else(|| self.row(number).cloned(), Ok)?;
        let own = Member { used_bytes: self.capacity()?.used_bytes(), ..own };
        let needed_bytes = needed_bytes(tree, membership)?;
        if self.is_fed_by_hand() {
            if self.capacity()?.total_bytes < needed_bytes {
                return Err(Error::IndexTooLarge);
            }
            // Its serial number was not known when it was named.
            let own = Member { serial: self.newest()?.serial().to_owned(), ..own };
            // A member that is given up keeps its name, and the one in its place gets the next.
            let previous =
                tree.successor()?.map_or_else(|| own.barcode.clone(), |lost| lost.barcode);
            let next = self.plan_member(membership, &previous)?;
            return Ok(Successor { rows: (own, next), hold: None });
        }
        let mut failure = Error::NoBlank;
        for (barcode, noted_bytes) in candidates {
            let labelled = match noted_bytes {
                Some(bytes) if bytes < needed_bytes => Err(Error::IndexTooLarge),
                _ => self.label_cartridge(&barcode, membership, needed_bytes),
            };
            match labelled {
                Ok(Some(next)) => {
                    let hold = self.in_library()?.handle.try_lock(&barcode)?;
                    return Ok(Successor { rows: (own, next), hold });
                }
                Ok(None)
                | Err(Error::Library(LibraryError::InUse(_) | LibraryError::Absent(_))) => {}
                Err(Error::IndexTooLarge) => {
                    blanks.refuse(&barcode);
                    failure = Error::IndexTooLarge;
                }
                Err(error) => return Err(error),
            }
        }
        Err(failure)
    }

    /// Makes a cartridge the member `membership`, and returns its row. None if it turns out not to
    /// be a blank that suits, nor already that member.
    fn label_cartridge(
        &mut self,
        barcode: &str,
        membership: Membership,
        needed_bytes: u64,
    ) -> Result<Option<Member>> {
        let library = self.in_library()?;
        let (handle, blanks) = (library.handle.clone(), library.blanks.clone());
        if let Some(in_drive) = self.drives.take_barcode(barcode) {
            self.drives.release(in_drive);
        }
        let labelled = match examine(&*handle, &mut self.drives, barcode, None)? {
            Examined::Blank(mut tape, blank) if blanks.suits(blank) => {
                if blanks.data_bytes_of(blank) < needed_bytes {
                    return Err(Error::IndexTooLarge);
                }
                let previous = (&self.newest.label, self.access()?);
                let is_writable = !tape.medium()?.write_protected;
                if is_writable {
                    // Without a note, the cartridge is looked at again if this is interrupted.
                    handle.set_note(barcode, &[])?;
                }
                let name = match Holding::is_name_of_place(barcode) {
                    true => &made_up_name(membership),
                    false => barcode,
                };
                is_writable
                    .then(|| {
                        Volume::label_member(*tape, previous, Uuid::new_v4(), name, membership)
                    })
                    .transpose()?
            }
            Examined::Labelled(mut volume) if volume.membership() == membership => {
                let is_usable = !volume.medium().write_protected && volume.is_unstarted()?;
                is_usable.then_some(*volume)
            }
            _ => None,
        };
        let Some(mut volume) = labelled else {
            debug!(barcode, "passed over a cartridge that is not a usable blank");
            blanks.refuse(barcode);
            return Ok(None);
        };
        let contents = LabelledCartridge::of(&volume);
        Contents::Labelled(contents.clone()).remember(&*handle, barcode);
        let name = lasting_name(barcode, volume.label(), membership);
        let row = Member::open(contents.id, &name, volume.serial());
        blanks.set_spare(Some((barcode.to_owned(), volume.capacity()?.remaining_bytes)));
        self.in_library()?.spare = Some((barcode.to_owned(), contents));
        self.drives.add(InDrive { barcode: barcode.to_owned(), volume });
        Ok(Some(row))
    }

    /// The last steps of a change of member. `tree` has no uncommitted changes, and its last commit,
    /// which is on tape, [named](Tree::name_successor) `successor`.
    ///
    /// Fails with [`Error::NoBlank`] if a person was to bring the blank, and gives up. Nothing can be
    /// written then until [`Set::finish_interrupted_change`] succeeds.
    pub fn start_successor(&mut self, tree: &mut Tree, successor: Successor) -> Result<()> {
        let next = tree.successor()?.expect("the last commit named the next member");
        assert_eq!(next.id, successor.rows.1.id, "the log goes on where its last commit says");
        self.note_members(tree)?;
        if self.newest.label.ltfs
            && !next.continued_files.is_empty()
            && !self.drives.is_parked_closed()
        {
            self.newest()?.show_as_unfinished(tree, next.continued_files.clone())?;
        }
        tolerating_full_ltfs(self.close(tree))?;
        let mut in_drive = match self.planned_membership(next.id) {
            Some(membership) => self.label_planned(tree, &next, membership)?,
            None => self.take_member(self.newest.membership.number.next())?,
        };
        tolerating_full_ltfs(in_drive.volume.take_over(tree))?;
        drop(successor.hold);
        let library = self.in_library()?;
        library.spare = None;
        library.blanks.set_spare(None);
        self.make_newest(in_drive)
    }

    /// Starts the next member if `tree` names one. `tree` has just been loaded, or is as a failed
    /// [`Set::start_successor`] has left it.
    pub fn finish_interrupted_change(&mut self, tree: &mut Tree) -> Result<()> {
        let Some(next) = tree.successor()? else { return Ok(()) };
        assert!(self.is_unstarted(next.id), "only a member that holds nothing is started");
        info!(barcode = next.barcode, "finishing an interrupted change of member");
        let own = self.row(self.newest.membership.number)?.clone();
        let successor = Successor { rows: (own, next), hold: None };
        self.start_successor(tree, successor)
    }
}

/// The smallest data partition on which `tree` may go on as the member `membership`.
pub(super) fn needed_bytes(tree: &Tree, membership: Membership) -> Result<u64> {
    /// The LTFS index is written three times before any data, and must leave room in a small index
    /// partition too.
    const LTFS_DIVISOR: u64 = 16;
    let mut moved = tree.clone();
    moved.move_to(tree.label(), membership);
    let ltfs_bytes = if tree.label().ltfs { moved.measure_ltfs_bytes()? } else { 0 };
    let snapshot = tree.snapshot();
    snapshot.require_readable().map_err(|_| Error::IndexTooLarge)?;
    Ok((snapshot.bytes() * SNAPSHOT_DIVISOR).max(ltfs_bytes.saturating_mul(LTFS_DIVISOR)))
}

/// A member without an LTFS index is whole to tapefs, so that is no reason to stop the set.
fn tolerating_full_ltfs(closed: Result<()>) -> Result<()> {
    match closed {
        Err(Error::NoRoomForLtfs) => Ok(()),
        closed => closed,
    }
}
