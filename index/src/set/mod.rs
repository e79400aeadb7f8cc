//! A set: one volume whose log runs over many cartridges, called its members.
//!
//! Each member is a [`Volume`] with its own label and partitions. It starts with a snapshot of the
//! whole tree and continues the hash chain, so the newest member alone lists every file, and the
//! others are needed only for their data. The tapes are the whole truth: what the library remembers
//! of them only saves loading each one.
//!
//! [`Set`] has the calls of a [`Volume`], and loads whichever member a call needs. A cartridge that
//! is in no library is a set too, in which nothing else can be loaded.
//!
//! | Module | Job |
//! |---|---|
//! | `contents` | What is on each cartridge of a library |
//! | `blanks` | The blank cartridges that a set can grow onto |
//! | `drives` | Which members are in drives |
//! | `newest` | Making and opening a set, and finding the member on which its log ends |
//! | `finding` | Finding the cartridge that is a given member |
//! | `names` | Names for members that have no barcode |
//! | `members` | Loading the other members, and describing them |
//! | `succession` | The change from a full member to a blank one |
//! | `by_hand` | All of that, in one drive that a person feeds |
//! | `reading`, `lanes` | Sweeps, with one drive or with all |
//! | `copying` | Copying from a set, and to one |
//! | `mirroring`, `twin` | Keeping a twin up to date, and reading from one |
//! | `check` | Checking the hash chain through all the members |
//! | `reclaim` | Freeing the members that are mostly dead |

mod blanks;
mod by_hand;
mod check;
mod contents;
mod copying;
mod drives;
mod finding;
mod lanes;
mod members;
mod mirroring;
mod names;
mod newest;
mod reading;
mod reclaim;
mod succession;
mod twin;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use tapecore::scsi::TapeAlert;
use tapecore::{BackingDisk, Block, Capacity, Library, Lock, Medium, Statistics};
use uuid::Uuid;

pub use blanks::{BlankRoom, Blanks};
pub use contents::{BlankCartridge, Contents, LabelledCartridge};
pub use members::{Availability, MemberStatus};
pub use mirroring::Mirrored;
pub use reading::Reach;
pub use reclaim::{Reclaim, ReclaimPlan, ReclaimStep, Reclaimed, Spared};
pub use succession::Successor;

use crate::encryption::{Access, KeySlots};
use crate::{
    Error, Format, Generation, Keyring, Label, Landmark, Loaded, Member, MemberNumber, Membership,
    Object, Packer, Reason, Result, Tree, Volume, VolumeKey,
};
use drives::Drives;

/// A volume on any number of cartridges. [`Set::load`] reads its files.
pub struct Set {
    drives: Drives,
    newest: Newest,
    /// The newest tree's table of members. A volume of one cartridge has a row here all the same.
    members: BTreeMap<MemberNumber, Member>,
    /// The commit that ended each full member, which tells it from an earlier copy of itself.
    last_commits: BTreeMap<MemberNumber, (Generation, Landmark)>,
    /// Why each member that has been found unreadable is so, to save loading it again.
    unreadable: BTreeMap<MemberNumber, String>,
    /// None for a cartridge that is in no library.
    library: Option<InLibrary>,
    /// Whether the newest tree is of a volume that has outgrown its first cartridge.
    has_grown: bool,
    /// When the person at the drive gave up on each member that they have, by the id in its label.
    declined: BTreeMap<Uuid, Instant>,
    /// The id and the restart time of a member that is named, and whose blank a person has yet to bring.
    planned: Option<(Uuid, u64)>,
    /// See [`Set::keep_newest_in_drive`].
    keeps_newest: bool,
    /// Where a block is read from if it cannot be had here.
    twin: Option<Box<twin::Twin>>,
}

/// The member on which the log ends, as far as the cartridges at hand show.
struct Newest {
    label: Label,
    membership: Membership,
    medium: Medium,
    format: Format,
    key_slots: Option<Arc<KeySlots>>,
    /// The barcode by which the library knows it, or else the one in its label.
    barcode: String,
    /// Keeps it in the library while it is out of its drive.
    _hold: Option<Lock>,
}

/// What only a set in a library has.
struct InLibrary {
    handle: Arc<dyn Library>,
    /// Keeps other processes from the volume.
    _lock: Lock,
    /// A cartridge that is labelled as a later member, and that the log has not reached.
    spare: Option<(String, LabelledCartridge)>,
    /// The barcode of a later member that has been written to, and is offline or unreadable.
    missing: Option<String>,
    blanks: Blanks,
}

impl Newest {
    fn of(volume: &Volume, barcode: &str, hold: Option<Lock>) -> Self {
        Self {
            label: volume.label().clone(),
            membership: volume.membership(),
            medium: volume.medium(),
            format: volume.kind(),
            key_slots: volume.key_slots().cloned(),
            barcode: barcode.to_owned(),
            _hold: hold,
        }
    }
}

impl From<Volume> for Set {
    fn from(volume: Volume) -> Self {
        let newest = Newest::of(&volume, &volume.label().barcode, None);
        Self::new(Drives::holding(volume), newest, None)
    }
}

impl Set {
    fn new(drives: Drives, newest: Newest, library: Option<InLibrary>) -> Self {
        Self {
            drives,
            newest,
            members: BTreeMap::new(),
            last_commits: BTreeMap::new(),
            unreadable: BTreeMap::new(),
            library,
            has_grown: false,
            declined: BTreeMap::new(),
            planned: None,
            keeps_newest: false,
            twin: None,
        }
    }

    /// Wraps a cartridge that is in no library, and has been loaded as `tree`.
    pub fn of_loaded(volume: Volume, tree: &Tree) -> Result<Self> {
        let mut set = Self::from(volume);
        set.note_members(tree)?;
        Ok(set)
    }

    /// Whether its cartridges are in a library.
    pub fn is_in_library(&self) -> bool {
        self.library.is_some()
    }

    /// The newest member's label.
    pub fn label(&self) -> &Label {
        &self.newest.label
    }

    /// The id of the whole volume, and the newest member's place in it.
    pub fn membership(&self) -> Membership {
        self.newest.membership
    }

    /// The newest member's cartridge.
    pub fn medium(&self) -> Medium {
        self.newest.medium
    }

    /// The newest member's barcode.
    pub fn barcode(&self) -> &str {
        &self.newest.barcode
    }

    /// See [`Volume::kind`].
    pub fn kind(&self) -> Format {
        self.newest.format
    }

    /// See [`Volume::is_encrypted`].
    pub fn is_encrypted(&self) -> bool {
        self.newest.key_slots.is_some()
    }

    /// See [`Volume::key`].
    pub fn key(&self) -> Option<&VolumeKey> {
        self.drives.access().map(|access| &access.key)
    }

    /// See [`Volume::unlock`]. It must come before a load, and serves for every member.
    pub fn unlock(&mut self, keyring: &Keyring) -> Result<()> {
        if !self.is_encrypted() || self.key().is_some() {
            return Ok(());
        }
        let mut newest = self.take_member(self.newest.membership.number)?;
        let unlocked = newest.volume.unlock(keyring);
        self.drives.unlock_like(&newest.volume);
        self.drives.add(newest);
        unlocked
    }

    /// What unlocks its members. None only if it is not encrypted.
    fn access(&self) -> Result<Option<Access>> {
        match self.drives.access() {
            None if self.is_encrypted() => Err(Error::NoPassword),
            access => Ok(access.cloned()),
        }
    }

    /// Whether it is a member of a set without a library, or a set without its newest member.
    /// Neither may be written to, since the log may go on elsewhere.
    pub fn is_incomplete(&self) -> bool {
        self.library.as_ref().map_or(self.has_grown, |library| library.missing.is_some())
    }

    /// The barcode of a later member that is offline or unreadable. It is known after a load.
    pub fn missing_newest(&self) -> Option<&str> {
        self.library.as_ref()?.missing.as_deref()
    }

    /// The member on which the log ends, in a drive.
    pub fn newest(&mut self) -> Result<&mut Volume> {
        self.member(self.newest.membership.number)
    }

    /// See [`Volume::resume`]. It also finishes a change of member that a crash interrupted. Fails
    /// if the set [is incomplete](Set::is_incomplete).
    pub fn resume(&mut self, loaded: &mut Loaded) -> Result<()> {
        self.require_complete()?;
        self.newest()?.resume_member(loaded)?;
        self.finish_interrupted_change(&mut loaded.tree)
    }

    fn require_complete(&self) -> Result<()> {
        match self.missing_newest() {
            Some(barcode) => Err(Error::NewestMissing(barcode.to_owned())),
            None if self.is_incomplete() => Err(Error::LoneMember),
            None if self.twin.as_ref().is_some_and(|twin| twin.has_given_tree) => {
                Err(Error::Invalid("its index is whole only with the mirror's"))
            }
            None => Ok(()),
        }
    }

    /// See [`Volume::packer`]. It places objects on the newest member only.
    pub fn packer(&mut self) -> Result<Packer> {
        Ok(self.newest()?.packer())
    }

    /// See [`Volume::append`].
    pub fn append(&mut self, block: Block, object: &Object) -> Result<()> {
        self.require_complete()?;
        self.newest()?.append(block, object)
    }

    /// See [`Volume::flush`]. A member that has left its drive has been flushed already.
    pub fn flush(&mut self) -> Result<()> {
        self.drives.loaded(self.newest.label.id).map_or(Ok(()), Volume::flush)
    }

    /// See [`Volume::commit`].
    pub fn commit(&mut self, tree: &mut Tree, reason: Reason) -> Result<()> {
        self.require_complete()?;
        self.newest()?.commit(tree, reason)?;
        self.note_members(tree)
    }

    /// See [`Volume::close`]. The newest member is not loaded if it has nothing to write.
    pub fn close(&mut self, tree: &mut Tree) -> Result<()> {
        if self.drives.is_parked_closed() {
            return Ok(());
        }
        self.newest()?.close(tree)
    }

    /// The size of the newest member's data partition, and the room left in it.
    pub fn capacity(&mut self) -> Result<Capacity> {
        self.newest()?.capacity()
    }

    /// The disk under the newest member, if that is emulated and in a drive.
    pub fn backing_disk(&mut self) -> Option<BackingDisk> {
        self.drives.loaded(self.newest.label.id)?.tape().backing_disk()
    }

    /// The counters of all its drives since it was opened. The time includes the robot's.
    pub fn statistics(&mut self) -> Result<Statistics> {
        let mut statistics = self.drives.statistics()?;
        statistics.tape_seconds +=
            self.library.as_ref().map_or(0.0, |library| library.handle.activity().seconds);
        Ok(statistics)
    }

    /// Gives up all the library's drives but the one that its handle keeps, so that another volume
    /// can have them. Members are loaded again as they are needed.
    pub fn free_drives(&mut self) -> Result<()> {
        if self.is_in_library() { self.drives.release_all() } else { Ok(()) }
    }

    /// As [`Set::free_drives`], but the newest member keeps its drive.
    pub fn free_older_drives(&mut self) {
        self.drives.release_older();
    }

    /// How many cartridges the robot has loaded for it. Zero without a library.
    pub fn loads(&self) -> u64 {
        self.library.as_ref().map_or(0, |library| library.handle.activity().loads)
    }

    /// Asks its drives for new alerts, and returns all that have been raised since it was opened.
    pub fn poll_alerts(&mut self) -> Result<Vec<TapeAlert>> {
        self.drives.poll_alerts()?;
        Ok(self.alerts_seen())
    }

    /// The alerts that its drives are known to have raised since it was opened.
    pub fn alerts_seen(&mut self) -> Vec<TapeAlert> {
        self.drives.alerts_seen()
    }

    fn in_library(&mut self) -> Result<&mut InLibrary> {
        self.library.as_mut().ok_or(Error::Invalid("the cartridge is in no library"))
    }
}
