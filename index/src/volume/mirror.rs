//! Making another cartridge a twin of this one, record for record, and keeping it so.
//!
//! The data partition only grows, so a twin is always a prefix of its original. A run has these steps:
//!
//! 1. It compares the two from the last header that an earlier run has read back, to the twin's end. That
//!    header's hash chain vouches for all before it. Anything after it was left by a run that was killed,
//!    or by somebody who has written to the twin.
//! 2. It appends the rest, and reads that back.
//! 3. It rewrites the index partition from the first record that differs, and reads that back.
//! 4. It copies the attributes in cartridge memory, with the closing note last.
//!
//! After a kill at any point, the twin is as a volume is after a crash, and the next run goes on.

use std::ops::Range;

use tapecore::scsi::attribute::{self, Attribute};
use tapecore::{Block, CartridgeType, Found, Partition, Position, Tape};
use tracing::{debug, info};

use super::cartridge_memory::CLOSING_NOTE;
use super::data_end::DataEnd;
use super::scan::MAX_HEADER_BYTES;
use super::{Volume, write_object};
use crate::log::Header;
use crate::{Digest, Error, Object, Result};

/// A vendor-unique host attribute of a twin. It holds the id in the label, and then as 8 bytes the block
/// of the last header that has been read back.
const TWIN_NOTE: u16 = 0x1477;

/// The attributes that describe one cartridge, and are not copied.
const OWN_ATTRIBUTES: [u16; 4] =
    [attribute::BARCODE, CLOSING_NOTE, crate::read::UNVERIFIED_COPY_NOTE, TWIN_NOTE];

/// One run, from `original` to `twin`.
struct Run<'a> {
    original: &'a mut Volume,
    twin: Tape,
    /// The block of the last header that is known to be on both.
    last_header: Block,
    written_bytes: u64,
    progress: &'a mut dyn FnMut(u64),
}

impl Volume {
    /// Brings `twin` up to date, and returns it with the number of bytes written. It must be blank, or an
    /// earlier state of this cartridge. `progress` is told the size of each record that is written or
    /// read back.
    pub(crate) fn mirror_to(
        &mut self,
        twin: Tape,
        progress: &mut dyn FnMut(u64),
    ) -> Result<(Self, u64)> {
        let mut run =
            Run { original: self, twin, last_header: Block(0), written_bytes: 0, progress };
        run.prepare()?;
        run.copy_data_partition()?;
        let is_index_current = run.copy_index_partition()?;
        run.copy_attributes(is_index_current)?;
        let Run { twin, written_bytes, .. } = run;

        let mut twin = Self::open(twin)?;
        if let Some(access) = &self.access {
            twin.share_access(access)?;
        }
        twin.read_restart_note()?;
        let closed_as = self.read_closing_note()?;
        let closed_as =
            closed_as.map(|digest| if is_index_current { digest } else { Digest::default() });
        if let Some(digest) = closed_as
            && twin.read_closing_note()? != closed_as
        {
            twin.write_closing_note(digest)?;
        }
        info!(volume = %self.label.id, written_bytes, "brought a twin up to date");
        Ok((twin, written_bytes))
    }

    /// Why no twin of this cartridge can be on one like `tape`'s, if none can.
    pub(crate) fn objection_to_twin(&self, tape: &mut Tape) -> Result<Option<&'static str>> {
        let medium = tape.medium()?;
        Ok(if medium.has_directory_track != self.medium.has_directory_track {
            Some("a twin needs the same layout, and Travan's is unlike any other")
        } else if medium.max_partitions < self.medium.partitions {
            Some("a twin needs the same partitions, and this cartridge cannot be divided")
        } else if tape.max_record_bytes() < self.record_bytes() as usize {
            Some("a twin needs the same blocks, and they are too long for this drive")
        } else if self.is_encrypted() && !tape.can_encrypt()? {
            Some(
                "a twin is encrypted as its original is, and this drive cannot encrypt this cartridge",
            )
        } else if self.label.ltfs && !self.is_worm() && medium.cartridge_type == CartridgeType::Worm
        {
            Some("LTFS rewrites its index partition, which a twin on WORM could not follow")
        } else {
            None
        })
    }
}

impl Run<'_> {
    /// Partitions a blank, or sees that a used cartridge is laid out as the original is.
    fn prepare(&mut self) -> Result<()> {
        if let Some(objection) = self.original.objection_to_twin(&mut self.twin)? {
            return Err(Error::Invalid(objection));
        }
        self.original.leave_end();
        let partitions = self.original.medium.partitions;
        let medium = self.twin.medium()?;
        if !self.twin.is_blank()? {
            if medium.partitions != partitions {
                return Err(Error::NotTwin);
            }
        } else {
            self.require_writable()?;
            // Erasing a cartridge leaves its memory as it is.
            self.twin.try_set_attributes(Partition(0), &[Attribute::binary(TWIN_NOTE, [])])?;
            if medium.cartridge_type != CartridgeType::Worm || medium.partitions != partitions {
                let share = match self.original.label.ltfs {
                    true => Volume::ltfs_index_share(self.twin.total_bytes()?),
                    false => 0.0,
                };
                self.twin.erase_and_partition(partitions, share)?;
            }
        }
        self.original.encrypt_alike(&mut self.twin)?;
        Ok(self.twin.set_compression(self.original.label.compression)?)
    }

    fn require_writable(&mut self) -> Result<()> {
        match self.twin.medium()?.write_protected {
            true => Err(Error::Invalid("the twin is write-protected")),
            false => Ok(()),
        }
    }

    fn read_original(&mut self, partition: Partition, block: Block) -> Result<Found> {
        let limit = self.max_record_bytes();
        Ok(self.original.tape.read_at(partition, block, limit)?)
    }

    fn read_twin(&mut self, partition: Partition, block: Block) -> Result<Found> {
        let limit = self.max_record_bytes();
        Ok(self.twin.read_at(partition, block, limit)?)
    }

    fn max_record_bytes(&self) -> usize {
        MAX_HEADER_BYTES.max(self.original.label.block_bytes as usize)
    }

    fn copy_data_partition(&mut self) -> Result<()> {
        let partition = self.original.label.data_partition;
        let twin_end = self.twin.locate_end(partition)?;
        self.require_same_label(twin_end)?;
        let end = self.original.find_end()?;
        let noted = self.noted_header()?.filter(|&block| block < twin_end);
        self.last_header = noted.unwrap_or(Block(0));
        self.compare(twin_end.min(end))?;
        if twin_end > end {
            return Err(Error::TwinAhead);
        }
        if twin_end < end {
            self.require_writable()?;
            let mut data_end = DataEnd::unknown(partition);
            data_end.assume(twin_end);
            let digest = self.write_range(partition, twin_end..end, |twin, _, object| {
                data_end.go_to(twin)?;
                data_end.write(twin, object)
            })?;
            self.read_back(partition, twin_end..end, digest)?;
        }
        if noted != Some(self.last_header) {
            let note = [&self.original.label.id.as_bytes()[..], &self.last_header.0.to_be_bytes()];
            self.twin
                .try_set_attributes(Partition(0), &[Attribute::binary(TWIN_NOTE, note.concat())])?;
        }
        Ok(())
    }

    /// Fails unless the twin bears the original's label, or has no more than the start of that.
    fn require_same_label(&mut self, twin_end: Block) -> Result<()> {
        let label = self.original.label.clone();
        // This block has the id, in tapefs's label or in LTFS's.
        let block = crate::Label::BLOCK;
        if twin_end <= block {
            let index_end =
                label.index_partition.map(|index| self.twin.locate_end(index)).transpose()?;
            return if index_end.unwrap_or(Block(0)) == Block(0) {
                Ok(())
            } else {
                Err(Error::NotTwin)
            };
        }
        match (
            self.read_twin(label.data_partition, block)?,
            self.read_original(label.data_partition, block)?,
        ) {
            (Found::Damage, _) | (_, Found::Damage) => Ok(()),
            (twin, original) if twin == original => Ok(()),
            _ => Err(Error::NotTwin),
        }
    }

    fn noted_header(&mut self) -> Result<Option<Block>> {
        let note = self.twin.attribute(Partition(0), TWIN_NOTE)?.unwrap_or_default();
        let block = note
            .strip_prefix(self.original.label.id.as_bytes())
            .and_then(|rest| rest.try_into().ok());
        Ok(block.map(u64::from_be_bytes).map(Block))
    }

    /// Holds the data partitions against each other, from the last known header up to `end`.
    fn compare(&mut self, end: Block) -> Result<()> {
        let partition = self.original.label.data_partition;
        let start = self.last_header;
        debug!(%start, %end, "comparing a twin with its original");
        let mut has_matched = start >= end;
        for block in (start.0..end.0).map(Block) {
            match (self.read_twin(partition, block)?, self.read_original(partition, block)?) {
                (Found::Damage | Found::EndOfData, _) => return Err(Error::TwinDamaged(block)),
                // The twin may have the only copy of this block.
                (_, Found::Damage) => {}
                (twin, original) if twin == original && self.has_same_writer() => {
                    has_matched = true;
                    self.note_header(partition, block, &twin);
                }
                _ if block <= crate::Label::BLOCK => return Err(Error::NotTwin),
                _ => return Err(Error::TwinDiverged),
            }
        }
        if has_matched { Ok(()) } else { Err(Error::Unreadable(start)) }
    }

    /// Whether the objects that were last read on the two sides are from one writer.
    fn has_same_writer(&self) -> bool {
        self.twin.last_writer() == self.original.tape.last_writer()
    }

    fn note_header(&mut self, partition: Partition, block: Block, found: &Found) {
        if let (Found::Record(record), Some(mark)) = (found, block.0.checked_sub(1))
            && partition == self.original.label.data_partition
            && record.len() <= MAX_HEADER_BYTES
            // File data may look like any header, and one that fails to parse is just that.
            && let Ok(Some((header, _))) = Header::parse(record, Position { partition, block: Block(mark) })
            && header.label == self.original.label
        {
            self.last_header = block;
        }
    }

    /// Gives each of the original's objects in `blocks` to `write`, flushes, and returns their digest.
    fn write_range(
        &mut self,
        partition: Partition,
        blocks: Range<Block>,
        mut write: impl FnMut(&mut Tape, Block, &Object) -> Result<()>,
    ) -> Result<blake3::Hash> {
        let mut hasher = blake3::Hasher::new();
        for block in (blocks.start.0..blocks.end.0).map(Block) {
            let found = self.read_original(partition, block)?;
            hash(&mut hasher, &found);
            let object = match found {
                Found::Record(record) => Object::record(record),
                Found::Filemark => Object::Filemark,
                Found::Damage | Found::EndOfData => {
                    self.twin.flush()?;
                    return Err(Error::Unreadable(block));
                }
            };
            // Flushing gives the label a data set of its own, which later snapshots never rewrite.
            let follows_label = block == self.original.label.end()
                || block == crate::Label::SECOND_BLOCK + 1 && self.original.is_encrypted();
            if follows_label && blocks.start < block {
                self.twin.flush()?;
            }
            if let Some(writer) = self.original.tape.last_writer() {
                self.twin.set_writer(writer);
            }
            write(&mut self.twin, block, &object)?;
            self.written_bytes += object.bytes() as u64;
            (self.progress)(object.bytes() as u64);
        }
        self.twin.flush()?;
        Ok(hasher.finalize())
    }

    fn read_back(
        &mut self,
        partition: Partition,
        blocks: Range<Block>,
        digest: blake3::Hash,
    ) -> Result<()> {
        let mut hasher = blake3::Hasher::new();
        for block in (blocks.start.0..blocks.end.0).map(Block) {
            let found = self.read_twin(partition, block)?;
            match &found {
                Found::Record(record) => (self.progress)(record.len() as u64),
                Found::Filemark => {}
                Found::Damage | Found::EndOfData => return Err(Error::TwinDamaged(block)),
            }
            hash(&mut hasher, &found);
            self.note_header(partition, block, &found);
        }
        if hasher.finalize() == digest { Ok(()) } else { Err(Error::TwinDamaged(blocks.start)) }
    }

    /// Returns false if the twin's index partition cannot be made like the original's. It holds nothing that
    /// the data partition lacks, so loads are then only slower.
    fn copy_index_partition(&mut self) -> Result<bool> {
        let Some(partition) = self.original.label.index_partition else { return Ok(true) };
        let end = self.original.tape.locate_end(partition)?;
        let twin_end = self.twin.locate_end(partition)?;
        let mut start = Block(0);
        while start < end.min(twin_end) {
            match self.read_original(partition, start)? {
                Found::Damage => return Ok(false),
                original if original == self.read_twin(partition, start)? => start = start + 1,
                _ => break,
            }
        }
        if start == end {
            return Ok(end == twin_end);
        }
        let medium = self.twin.medium()?;
        if start < twin_end && medium.cartridge_type == CartridgeType::Worm {
            return Ok(false);
        }
        if start < twin_end && medium.has_directory_track {
            start = Block(0);
        }
        self.require_writable()?;
        self.twin.locate(partition, start)?;
        let written = self.write_range(partition, start..end, |twin, block, object| {
            let position = twin.position()?;
            if position != (Position { partition, block }) {
                return Err(Error::Moved { expected: block, found: position.block });
            }
            write_object(twin, object)
        });
        match written {
            Ok(digest) => self.read_back(partition, start..end, digest).map(|()| true),
            Err(Error::Unreadable(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Makes the twin's host attributes those of the original. What says where LTFS's last index is, is left
    /// out unless `is_index_current`.
    fn copy_attributes(&mut self, is_index_current: bool) -> Result<()> {
        let original = self.original.change_reference()?.filter(|_| is_index_current);
        let references =
            original.zip(self.twin.attribute(Partition(0), attribute::VOLUME_CHANGE_REFERENCE)?);
        let references = references.as_ref().map(|(original, twin)| (&original[..], &twin[..]));
        let is_copied = |attribute: &Attribute| {
            attribute::is_host_writable(attribute.identifier)
                && !OWN_ATTRIBUTES.contains(&attribute.identifier)
        };
        for partition in (0..self.original.medium.partitions).map(Partition) {
            let all = self.original.tape.attributes(partition)?.into_iter().filter(is_copied);
            let wanted: Vec<_> =
                all.filter_map(|attribute| attribute.for_copy(references)).collect();
            let present: Vec<_> =
                self.twin.attributes(partition)?.into_iter().filter(is_copied).collect();
            let is_stale =
                |old: &&Attribute| wanted.iter().all(|new| new.identifier != old.identifier);
            let removals =
                present.iter().filter(is_stale).map(|old| Attribute::binary(old.identifier, []));
            // One at a time, since a drive that has no room for one would refuse the whole list.
            for change in
                removals.chain(wanted.iter().filter(|new| !present.contains(new)).cloned())
            {
                self.twin.try_set_attributes(partition, &[change])?;
            }
        }
        Ok(())
    }
}

/// Adds an object to a digest, so that no two series of objects give the same bytes.
fn hash(hasher: &mut blake3::Hasher, found: &Found) {
    let record = if let Found::Record(record) = found { &record[..] } else { &[] };
    hasher.update(&(record.len() as u64).to_be_bytes()).update(record);
}
