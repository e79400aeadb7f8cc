//! A cartridge: a folder that holds the cartridge memory chip, the servo track and the recorded
//! tape.
//!
//! Three parts each name the cartridge: its memory, the servo track, and the Format Identification
//! Data Set (FID) at the start of the tape. Memory also records where each partition's data ends.
//!
//! One rule makes a cartridge safe in a crash: memory claims only what is durable. Data is synced
//! before memory says that it is there, and memory says that it is gone before it is removed.

mod backing_disk;
mod envelope;
mod error;
mod fid;
mod folder;
#[cfg(test)]
mod golden;
mod identity;
pub(crate) mod image;
mod in_memory;
mod inspection;
pub(crate) mod memory;
mod permissions;
mod reserve;
pub(crate) mod segment;
mod sole_writer;
pub(crate) mod sticker;
mod store;

use std::io;
use std::sync::Arc;

use tracing::{debug, info};

pub use backing_disk::{BackingDisk, DiskRoom};
pub use error::CartridgeError;
pub use folder::Folder;
pub use identity::{CartridgeType, Specification};
pub(crate) use in_memory::InMemory;
pub(crate) use inspection::LoadFindings;
pub(crate) use sole_writer::OtherWriter;
pub use store::{DiskSpace, Store};

use crate::mechanics::{Geometry, Layout};
use fid::Fid;
use identity::Identity;
use image::Image;
use memory::{Attributes, EndOfData, Memory};
use sole_writer::SoleWriter;

/// The identity that the factory recorded on the servo track, which no drive can write.
const SERVO_FILE: &str = "servo";
/// The write-protect tab is set while this file exists.
const TAB_FILE: &str = "write-protected";

/// An open cartridge, ready to go into a [`Drive`](crate::Drive).
pub struct Cartridge {
    pub(crate) store: Arc<SoleWriter>,
    specification: Specification,
    pub(crate) geometry: Geometry,
    pub(crate) memory: Memory,
    pub(crate) image: Image,
    pub(crate) findings: LoadFindings,
    tab_is_set: bool,
    write_obstacle: Option<String>,
    /// The ends of data that memory held at load. [`Cartridge::finish_recovery`] takes them.
    ends_before_recovery: Option<Vec<EndOfData>>,
    /// Whether a host may have read the volume change reference, so that the next write must change
    /// it.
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

    /// The serial number, as printed on the cartridge.
    pub fn serial(&self) -> String {
        format!("{:016X}", self.memory.identity.serial)
    }

    /// The barcode that a library has stuck on its shell, if one has.
    pub fn barcode(&self) -> io::Result<Option<String>> {
        sticker::read(&*self.store)
    }

    /// Whether nothing is recorded. A cartridge that has lost its memory is blank only if it has no
    /// segment files either.
    pub fn is_blank(&self) -> bool {
        let certain = !self.findings.memory_lost || self.image.recorded_partitions() == 0;
        certain && self.memory.ends.iter().all(|end| end.tally.objects == 0)
    }

    /// Whether the memory is unreadable or another cartridge's. The tape is then read-only.
    pub fn has_lost_memory(&self) -> bool {
        self.findings.memory_lost
    }

    /// Slides the write-protect tab.
    pub fn set_write_protected(&mut self, protected: bool) -> io::Result<()> {
        let is_protected = self.store.length(TAB_FILE)?.is_some();
        if protected == is_protected {
            return Ok(());
        }
        if protected {
            self.store.write(TAB_FILE, 0, b"")?;
        } else {
            self.store.remove(TAB_FILE)?;
        }
        self.tab_is_set = protected;
        self.store.sync(TAB_FILE)
    }

    /// Whether the memory, the servo track or the FID has lost any of its redundancy.
    pub fn has_flawed_records(&self) -> bool {
        self.findings.memory_lost || self.findings.corrections > 0
    }

    /// Rewrites the memory, the servo track and the FID. Memory that was lost is rebuilt from the
    /// tape, without the host's attributes.
    pub fn rebuild_records(&mut self) -> Result<(), CartridgeError> {
        if self.is_worm() && (self.has_lost_memory() || self.is_tampered()) {
            return Err(CartridgeError::Protected(
                "the memory of a WORM cartridge cannot be rebuilt: it is the record of what is protected",
            ));
        }
        self.require_all_files_writable()?;
        self.finish_recovery()?;
        self.memory.save_both(&*self.store)?;
        envelope::save(&*self.store, SERVO_FILE, &self.memory.identity.to_servo())?;
        if self.memory.initialized || !self.is_blank() {
            self.save_fid()?;
        }
        info!(findings = ?self.findings, "rewrote cartridge memory, the servo track and the FID");
        self.findings = LoadFindings {
            truncated_partitions: self.findings.truncated_partitions,
            ..LoadFindings::default()
        };
        Ok(())
    }

    /// Checks the servo track and the FID too, which ordinary writing does not change.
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

    /// Why this process cannot write to the cartridge's files, if it cannot.
    pub fn write_obstacle(&self) -> Option<&str> {
        self.write_obstacle.as_deref()
    }

    /// Whether the parts of a WORM cartridge disagree, or its tape stops before the end of
    /// protected data (EOPD).
    pub(crate) fn is_tampered(&self) -> bool {
        self.is_worm()
            && (self.findings.mismatched
                || self.findings.truncated_partitions != 0
                || self.image.foreign)
    }

    pub(crate) fn end(&self, partition: u8) -> EndOfData {
        self.memory.ends[usize::from(partition)]
    }

    /// The stream bytes left in a partition's first `data_sets`. Negative once past them.
    pub(crate) fn room_within(&self, partition: u8, data_sets: u32) -> i64 {
        (i64::from(data_sets) - i64::from(self.end(partition).data_sets))
            * self.geometry.usable_bytes()
    }

    /// Notes that a host has read the volume change reference.
    pub(crate) fn expose_change_reference(&mut self) {
        self.reference_exposed = true;
    }

    /// Finishes crash recovery, once, before the first change. It syncs the unflushed data sets
    /// that the load accepted, and removes whatever follows them.
    fn finish_recovery(&mut self) -> io::Result<()> {
        let Some(recorded_ends) = self.ends_before_recovery.take() else { return Ok(()) };
        let mut has_leftovers = false;
        for (partition, recorded) in (0..).zip(recorded_ends) {
            let end = self.end(partition);
            if end != recorded {
                self.image.pad_to(partition, &end)?;
            }
            self.image.sync(partition, recorded.data_sets..end.data_sets)?;
            has_leftovers |= self.image.has_data_after(partition, &end)?;
        }
        if !has_leftovers {
            return Ok(());
        }
        info!("removing what an interrupted write left past the end of data");
        // The leftovers may belong to a drive that is still running. Saving memory first makes that
        // drive's next write fail.
        self.memory.save_both(&*self.store)?;
        for partition in 0..self.memory.layout.partitions() {
            self.image.trim(partition, &self.end(partition))?;
        }
        Ok(())
    }

    /// Must be called before any change to the tape.
    pub(crate) fn prepare_to_write(&mut self) -> io::Result<()> {
        self.finish_recovery()?;
        if !self.memory.initialized {
            self.save_fid()?;
        }
        if std::mem::take(&mut self.reference_exposed) {
            self.memory.change_reference = self.memory.change_reference.wrapping_add(1);
            self.memory.save_both(&*self.store)?;
        }
        Ok(())
    }

    /// Must be called before an encrypted record is written.
    pub(crate) fn prepare_to_encrypt(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.memory.has_encrypted_records, true) {
            return Ok(());
        }
        self.memory.save_both(&*self.store)
    }

    fn save_fid(&mut self) -> io::Result<()> {
        Fid { identity: self.memory.identity.clone(), layout: self.memory.layout.clone() }
            .save(&*self.store, self.geometry.media.recording)?;
        self.memory.initialized = true;
        Ok(())
    }

    /// Makes what has been written up to `end` durable, and records that it is.
    pub(crate) fn extend_to(&mut self, partition: u8, end: EndOfData) -> io::Result<()> {
        assert!(
            end.data_sets >= self.end(partition).data_sets,
            "a flush never shortens a partition"
        );
        // One more data set is synced, for the QIC end of data frame that may follow.
        self.image.sync(partition, self.end(partition).data_sets..end.data_sets + 1)?;
        self.memory.ends[usize::from(partition)] = end;
        self.findings.truncated_partitions &= !(1 << partition);
        self.memory.save_one(&*self.store)
    }

    /// After a failed write, lets the data sets that were written since the last flush be read.
    /// Nothing is saved, and nothing may be written afterwards.
    pub(crate) fn expose_unflushed(&mut self, partition: u8) -> io::Result<()> {
        // Another writer's data sets would be mistaken for this drive's.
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
    pub(crate) fn truncate_to(&mut self, partition: u8, mut end: EndOfData) -> io::Result<()> {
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

    /// Erases the tape and gives it a new layout of partitions.
    pub(crate) fn repartition(&mut self, layout: Layout) -> io::Result<()> {
        for partition in 0..self.memory.layout.partitions() {
            self.truncate_to(partition, EndOfData::default())?;
        }
        self.memory.ends.resize(layout.partitions().into(), EndOfData::default());
        self.memory.attributes.retain(|&(partition, _), _| partition < layout.partitions());
        self.memory.layout = layout.clone();
        self.memory.has_encrypted_records = false;
        self.geometry.layout = layout;
        self.findings.truncated_partitions = 0;
        self.save_fid()?;
        self.memory.save_both(&*self.store)
    }

    pub(crate) fn save_attributes(&mut self, attributes: Attributes) -> io::Result<()> {
        self.finish_recovery()?;
        self.memory.attributes = attributes;
        self.memory.save_both(&*self.store)
    }
}

/// Whether `names` has only the files that are written first when a cartridge is made.
fn is_unfinished(names: &[String]) -> bool {
    let is_first =
        |name| [SERVO_FILE, sticker::FILE].contains(&name) || memory::FILES.contains(&name);
    names.iter().map(String::as_str).all(is_first)
}

fn is_cartridge_file(name: &str) -> bool {
    [SERVO_FILE, TAB_FILE, fid::FILE].contains(&name)
        || memory::FILES.contains(&name)
        || segment::parse_file_name(name).is_some()
}
