//! A cartridge: a folder holding the memory chip, the servo track and the recorded tape.
//!
//! One rule makes it safe in a crash: memory claims only what is durable. Data is synced before
//! memory says it is there, and memory says it is gone before it is removed.

mod backing_disk;
mod envelope;
mod error;
mod fid;
mod folder;
#[cfg(test)]
mod golden;
mod identity;
pub(crate) mod image;
mod inspection;
pub(crate) mod memory;
mod permissions;
mod reserve;
pub(crate) mod segment;
mod sole_writer;
mod store;

use std::io;
use std::sync::Arc;

use tracing::{debug, info};

pub use backing_disk::{BackingDisk, DiskRoom};
pub use error::CartridgeError;
pub use folder::Folder;
pub use identity::{CartridgeType, Specification};
pub(crate) use inspection::Condition;
pub(crate) use sole_writer::OtherWriter;
pub use store::{DiskSpace, Store};

use crate::mechanics::{Geometry, Layout};
use fid::Fid;
use identity::Identity;
use image::Image;
use memory::{Attributes, End, Memory};
use sole_writer::SoleWriter;

/// The factory's words on the servo track, which no drive can write.
const SERVO_FILE: &str = "servo";
/// The tab is set while this file exists.
const TAB_FILE: &str = "write-protected";

/// An open cartridge, ready to go into a [`Drive`](crate::Drive).
pub struct Cartridge {
    pub(crate) store: Arc<SoleWriter>,
    specification: Specification,
    pub(crate) geometry: Geometry,
    pub(crate) memory: Memory,
    pub(crate) image: Image,
    pub(crate) condition: Condition,
    tab_is_set: bool,
    write_obstacle: Option<String>,
    /// The ends that memory held at load, until the first write has dealt with what lay beyond.
    unsettled: Option<Vec<End>>,
    /// Whether a host may know the volume change reference.
    reference_exposed: bool,
}

impl Cartridge {
    /// Makes a blank cartridge in an empty store.
    pub fn create(
        store: Arc<dyn Store>,
        specification: Specification,
    ) -> Result<Self, CartridgeError> {
        specification.validate()?;
        if !is_unfinished(&store.list()?) || Self::open(store.clone()).is_ok() {
            return Err(CartridgeError::Unrelated);
        }
        Self::manufacture(store, specification)
    }

    /// Destroys this cartridge and makes a blank one in its place. Files that are no part of a
    /// cartridge stay, and so does anything on WORM or behind the write-protect tab.
    pub fn replace(self, specification: Specification) -> Result<Self, CartridgeError> {
        specification.validate()?;
        if self.is_worm() && !self.is_blank() {
            return Err(CartridgeError::Protected("a WORM cartridge cannot be erased"));
        }
        self.require_all_files_writable()?;
        let store = self.store;
        for name in
            store.list()?.iter().filter(|name| is_cartridge_file(name) && *name != SERVO_FILE)
        {
            store.remove(name)?;
            store.sync(name)?;
        }
        Self::manufacture(store.inner(), specification)
    }

    fn manufacture(
        store: Arc<dyn Store>,
        specification: Specification,
    ) -> Result<Self, CartridgeError> {
        let identity = Identity::manufacture(specification);
        envelope::save(&*store, SERVO_FILE, &identity.to_servo())?;
        Memory::new(identity, Layout::whole(specification.media)).save_both(&*store)?;
        Self::open(store)
    }

    /// What kind of cartridge this is.
    pub fn specification(&self) -> Specification {
        self.specification
    }

    /// The serial number, as printed on the shell.
    pub fn serial(&self) -> String {
        format!("{:016X}", self.memory.identity.serial)
    }

    /// Whether nothing is recorded, and nothing ever seems to have been lost.
    pub fn is_blank(&self) -> bool {
        let certain = !self.condition.memory_lost || self.image.recorded_partitions() == 0;
        certain && self.memory.ends.iter().all(|end| end.tally.objects == 0)
    }

    /// Whether the memory is unreadable or another cartridge's. The tape is then read-only.
    pub fn has_lost_memory(&self) -> bool {
        self.condition.memory_lost
    }

    /// Slides the write-protect tab.
    pub fn set_write_protected(&mut self, protected: bool) -> io::Result<()> {
        match (self.store.length(TAB_FILE)?.is_some(), protected) {
            (false, true) => self.store.write(TAB_FILE, 0, b"")?,
            (true, false) => self.store.remove(TAB_FILE)?,
            _ => return Ok(()),
        }
        self.tab_is_set = protected;
        self.store.sync(TAB_FILE)
    }

    /// Whether the memory, the servo track or the FID has lost any of its redundancy.
    pub fn has_flawed_records(&self) -> bool {
        self.condition.memory_lost || self.condition.corrections > 0
    }

    /// Writes all three afresh. Memory that was lost is rebuilt from what the tape says, without
    /// the host's attributes.
    pub fn rebuild_records(&mut self) -> Result<(), CartridgeError> {
        if self.is_worm() && (self.has_lost_memory() || self.is_tampered()) {
            return Err(CartridgeError::Protected(
                "the memory of a WORM cartridge cannot be rebuilt: it is the record of what is protected",
            ));
        }
        self.require_all_files_writable()?;
        self.settle()?;
        self.memory.save_both(&*self.store)?;
        envelope::save(&*self.store, SERVO_FILE, &self.memory.identity.to_servo())?;
        if self.memory.initialized || !self.is_blank() {
            self.save_fid()?;
        }
        info!(findings = ?self.condition, "rewrote cartridge memory, the servo track and the FID");
        self.condition = Condition { cut_short: self.condition.cut_short, ..Condition::default() };
        Ok(())
    }

    /// For work that rewrites the servo track and the FID too.
    fn require_all_files_writable(&self) -> Result<(), CartridgeError> {
        if self.tab_is_set {
            return Err(CartridgeError::Protected("the cartridge is write-protected"));
        }
        let fixed_files = [SERVO_FILE, fid::FILE].map(str::to_owned);
        match self.write_obstacle.clone().or_else(|| self.store.write_obstacle(&fixed_files, 0)) {
            Some(cause) => Err(CartridgeError::Unwritable(cause)),
            None => Ok(()),
        }
    }

    pub(crate) fn is_worm(&self) -> bool {
        self.specification.cartridge_type == CartridgeType::Worm
    }

    /// Whether the tab is set, or there is a [`Cartridge::write_obstacle`].
    pub fn is_write_protected(&self) -> bool {
        self.tab_is_set || self.write_obstacle.is_some()
    }

    /// What keeps this process from writing to the cartridge's files, in words.
    pub fn write_obstacle(&self) -> Option<&str> {
        self.write_obstacle.as_deref()
    }

    /// Whether the parts of a WORM cartridge disagree, or its tape stops before EOPD.
    pub(crate) fn is_tampered(&self) -> bool {
        self.is_worm()
            && (self.condition.mismatched || self.condition.cut_short != 0 || self.image.foreign)
    }

    pub(crate) fn end(&self, partition: u8) -> End {
        self.memory.ends[usize::from(partition)]
    }

    /// The stream bytes left in a partition's first `data_sets`. Negative once past them.
    pub(crate) fn room_within(&self, partition: u8, data_sets: u32) -> i64 {
        (i64::from(data_sets) - i64::from(self.end(partition).data_sets))
            * self.geometry.usable_bytes()
    }

    pub(crate) fn expose_change_reference(&mut self) {
        self.reference_exposed = true;
    }

    /// Once, before the first change: makes durable what the load accepted of a crash's
    /// leftovers, and removes the rest.
    fn settle(&mut self) -> io::Result<()> {
        let Some(recorded_ends) = self.unsettled.take() else { return Ok(()) };
        let mut has_leftovers = false;
        for (partition, recorded) in (0..).zip(recorded_ends) {
            let end = self.end(partition);
            self.image.sync(partition, recorded.data_sets..end.data_sets)?;
            has_leftovers |= self.image.goes_beyond(partition, &end)?;
        }
        if !has_leftovers {
            return Ok(());
        }
        info!("removing what an interrupted write left past the end of data");
        // They may be the work of a drive that is still running, and must hear of this first.
        self.memory.save_both(&*self.store)?;
        for partition in 0..self.memory.layout.partitions() {
            self.image.trim(partition, &self.end(partition))?;
        }
        Ok(())
    }

    /// Must come before any change to the tape.
    pub(crate) fn prepare_to_write(&mut self) -> io::Result<()> {
        self.settle()?;
        if !self.memory.initialized {
            self.save_fid()?;
        }
        if std::mem::take(&mut self.reference_exposed) {
            self.memory.change_reference = self.memory.change_reference.wrapping_add(1);
            self.memory.save_both(&*self.store)?;
        }
        Ok(())
    }

    fn save_fid(&mut self) -> io::Result<()> {
        Fid { identity: self.memory.identity.clone(), layout: self.memory.layout.clone() }
            .save(&*self.store, self.geometry.media.recording)?;
        self.memory.initialized = true;
        Ok(())
    }

    /// Makes what has been written up to `end` durable, and records that it is.
    pub(crate) fn extend_to(&mut self, partition: u8, end: End) -> io::Result<()> {
        // One more, for the EOD frame that may follow.
        self.image.sync(partition, self.end(partition).data_sets..end.data_sets + 1)?;
        self.memory.ends[usize::from(partition)] = end;
        self.condition.cut_short &= !(1 << partition);
        self.memory.save_one(&*self.store)
    }

    /// After a failed write, lets the data sets that were written since the last flush be read.
    /// Nothing is saved, and nothing may be written afterwards.
    pub(crate) fn expose_unflushed(&mut self, partition: u8) -> io::Result<()> {
        // Another writer's data sets would pass for ours.
        self.store.check()?;
        self.image.rescan()?;
        let found = self.image.find_end(partition, self.geometry.data_sets(partition))?;
        let end = &mut self.memory.ends[usize::from(partition)];
        if found.passes == end.passes && found.data_sets > end.data_sets {
            *end = found;
        }
        Ok(())
    }

    /// Discards everything after `end`.
    pub(crate) fn cut_to(&mut self, partition: u8, mut end: End) -> io::Result<()> {
        debug!(
            partition,
            from_blocks = self.end(partition).tally.objects,
            to_blocks = end.tally.objects,
            "moving the end of data back"
        );
        end.passes.overwrites = self.end(partition).passes.overwrites.wrapping_add(1);
        self.memory.ends[usize::from(partition)] = end;
        self.memory.save_both(&*self.store)?;
        self.image.trim(partition, &end)
    }

    /// Erases the tape and divides it anew.
    pub(crate) fn repartition(&mut self, layout: Layout) -> io::Result<()> {
        for partition in 0..self.memory.layout.partitions() {
            self.cut_to(partition, End::default())?;
        }
        self.memory.ends.resize(layout.partitions().into(), End::default());
        self.memory.attributes.retain(|&(partition, _), _| partition < layout.partitions());
        self.memory.layout = layout.clone();
        self.geometry.layout = layout;
        self.condition.cut_short = 0;
        self.save_fid()?;
        self.memory.save_both(&*self.store)
    }

    pub(crate) fn save_attributes(&mut self, attributes: Attributes) -> io::Result<()> {
        self.settle()?;
        self.memory.attributes = attributes;
        self.memory.save_both(&*self.store)
    }
}

/// Whether these are no more than the files that making a cartridge starts with.
fn is_unfinished(names: &[String]) -> bool {
    names.iter().all(|name| name == SERVO_FILE || memory::FILES.contains(&name.as_str()))
}

fn is_cartridge_file(name: &str) -> bool {
    [SERVO_FILE, TAB_FILE, fid::FILE].contains(&name)
        || memory::FILES.contains(&name)
        || segment::parse_file_name(name).is_some()
}
