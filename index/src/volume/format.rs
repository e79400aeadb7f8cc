//! Making an empty volume.

use std::time::SystemTime;

use tapecore::scsi::TapeAlert;
use tapecore::{Block, Found, Partition, Tape};
use tracing::info;
use uuid::Uuid;

use super::data_end::DataEnd;
use super::scan::MAX_HEADER_BYTES;
use super::{Volume, encryption};
use crate::encryption::Access;
use crate::log::LabelRecord;
use crate::ltfs::LtfsState;
use crate::{
    Content, Error, Format, Generation, Inode, InodeNumber, Keyring, Label, Membership, Reason,
    Result, VolumeKey,
};

const BLOCK_BYTES: u32 = 512 << 10;

/// The options for [`Volume::format`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FormatOptions {
    /// See [`Label::name`].
    pub name: String,
    /// See [`Label::barcode`].
    pub barcode: String,
    /// Whether the drive is asked to compress.
    pub compression: bool,
    /// The user and group that own the root directory.
    pub owner: (u32, u32),
    /// Whether to make a dual volume, which any LTFS can also read.
    pub ltfs: bool,
    /// Whether bytes that the volume already has are shared, and not written again.
    pub dedup: bool,
    /// The key to encrypt the volume with, if it is to be encrypted.
    pub key: Option<VolumeKey>,
}

impl Default for FormatOptions {
    fn default() -> Self {
        Self {
            name: String::new(),
            barcode: String::new(),
            compression: true,
            owner: (0, 0),
            ltfs: false,
            dedup: false,
            key: None,
        }
    }
}

impl FormatOptions {
    /// Checks that a label can hold these options. Call it before erasing a cartridge.
    pub fn validate(&self) -> Result<()> {
        if self.ltfs && self.key.is_some() {
            return Err(Error::Invalid("an encrypted volume cannot be LTFS too"));
        }
        self.label(Uuid::nil(), Some(Partition(0)), BLOCK_BYTES).validate()
    }

    fn label(&self, id: Uuid, index_partition: Option<Partition>, block_bytes: u32) -> Label {
        Label {
            id,
            name: self.name.clone(),
            barcode: self.barcode.clone(),
            formatted: SystemTime::now().into(),
            block_bytes,
            compression: self.compression,
            data_partition: Partition(u8::from(index_partition == Some(Partition(0)))),
            index_partition,
            ltfs: self.ltfs,
        }
    }
}

/// The usual block size, or the largest that the adapter can carry. A block that left no room for
/// its CRC would turn block protection off.
/// An encrypted volume's are a page less, so that they fit the same adapters with their trailers.
fn block_bytes_for(tape: &Tape, is_encrypted: bool) -> u32 {
    const PAGE_BYTES: usize = 4096;
    let limit = tape.max_protected_record_bytes();
    let is_shortened = limit < tape.max_record_bytes() && limit >= PAGE_BYTES;
    let largest = if is_shortened { limit - limit % PAGE_BYTES } else { tape.max_record_bytes() };
    let trailer_room = if is_encrypted { PAGE_BYTES } else { 0 };
    largest.min(BLOCK_BYTES as usize).saturating_sub(trailer_room) as u32
}

impl Volume {
    /// The smallest fraction of a tape to give the index partition of an LTFS volume: one gigabyte,
    /// or an eighth of a tape that is smaller than eight.
    pub fn ltfs_index_share(tape_bytes: u64) -> f64 {
        (1e9 / tape_bytes as f64).min(0.125)
    }

    /// Whether the tape holds only the start of an interrupted format, so that formatting it again
    /// loses nothing. False for an empty volume whose format finished.
    pub fn is_unfinished_format(tape: Tape) -> Result<bool> {
        Self::is_unfinished_format_with(tape, &Keyring::with_keys([]))
    }

    /// As [`Volume::is_unfinished_format`], for a volume that may be encrypted.
    pub fn is_unfinished_format_with(mut tape: Tape, keyring: &Keyring) -> Result<bool> {
        let medium = tape.medium()?;
        if !tape.alerts()?.into_iter().all(TapeAlert::asks_for_cleaning) {
            return Ok(false);
        }
        if medium.has_directory_track {
            // On these drives every filemark flushes, so a crash can end the data partition
            // anywhere in its label.
            let first_log_entry = Label::BLOCK + 2;
            let starts_as_ours = matches!(
                tape.read_at(Partition(0), Block(0), MAX_HEADER_BYTES)?,
                Found::Record(record) if record.starts_with(b"VOL1") && record.get(24..30) == Some(b"TAPEFS")
            );
            if starts_as_ours && tape.locate_end(Partition(0))? <= first_log_entry {
                return Ok(tape.locate_end(Partition(1))? == Block(0));
            }
        }
        let mut volume = Self::open(tape)?;
        if volume.has_only_first_labels()? {
            return Ok(true);
        }
        volume.unlock(keyring)?;
        let loaded = volume.load()?;
        if volume.kind() == Format::Ltfs
            || loaded.tree.generation() != Generation(1)
            || loaded.losses().next().is_some()
        {
            return Ok(false);
        }
        match (volume.change_reference()?, volume.label.index_partition) {
            (Some(_), _) => Ok(!volume.has_closing_note()?),
            (None, Some(partition)) => Ok(volume.newest_header(partition)?.0.is_none()),
            (None, None) => Ok(false),
        }
    }

    /// Erases the tape, whatever is on it, and makes a closed volume with only a root directory.
    pub fn format(tape: Tape, options: &FormatOptions) -> Result<Self> {
        let block_bytes = block_bytes_for(&tape, options.key.is_some());
        let access = options.key.clone().map(Access::new);
        let identity = (Uuid::new_v4(), block_bytes);
        let mut volume = Self::erase_and_label(tape, options, identity, access, Membership::first)?;
        volume.commit_root(options)?;
        Ok(volume)
    }

    /// Whether a format was interrupted after the labels of an encrypted volume, which are flushed before
    /// its first commit. That takes no key to see.
    pub(crate) fn has_only_first_labels(&mut self) -> Result<bool> {
        if !self.is_encrypted() || self.membership != Membership::first(&self.label) {
            return Ok(false);
        }
        let index =
            self.label.index_partition.map(|index| self.tape.locate_end(index)).transpose()?;
        Ok(index.is_none_or(|end| end == Block(0))
            && self.find_end()? <= Label::SECOND_BLOCK + 1
            && !self.tape.has_unmarked_end()
            && self.state_alerts()?.next().is_none())
    }

    /// Finishes the format of an encrypted volume that has only its labels, as WORM needs. It does nothing to
    /// any other volume.
    pub fn finish_format(&mut self, options: &FormatOptions) -> Result<()> {
        if self.has_only_first_labels()? {
            self.append_labels()?;
            self.commit_root(options)?;
        }
        Ok(())
    }

    /// Appends whatever the data partition lacks of its labels. Each copy of a key gets a data set of its own.
    pub(super) fn append_labels(&mut self) -> Result<()> {
        let objects = self.label_record().objects(self.label.data_partition);
        for object in objects.iter().skip(self.partition_end().0 as usize) {
            self.append(self.end(), object)?;
            if self.is_encrypted() && self.partition_end() > Label::BLOCK {
                self.flush()?;
            }
        }
        self.store_label_in_memory()
    }

    /// Commits the first generation, and closes the volume.
    fn commit_root(&mut self, options: &FormatOptions) -> Result<()> {
        let mut tree = self.empty_tree();
        self.start_stint(&mut tree);
        if options.dedup {
            tree.start_deduplicating();
        }
        let root = Inode::new(Content::Directory(InodeNumber::ROOT), 0o755, options.owner);
        tree.add_inode(Inode { links: 2, ..root })?;
        self.commit(&mut tree, Reason::Format)?;
        self.close(&mut tree)?;
        info!(volume = %self.label.id, format = ?self.kind(), "formatted a volume");
        Ok(())
    }

    /// Erases and partitions the tape, and appends a new label to its data partition. `membership`
    /// gives that label's place in a set.
    pub(super) fn erase_and_label(
        mut tape: Tape,
        options: &FormatOptions,
        (id, block_bytes): (Uuid, u32),
        access: Option<Access>,
        membership: impl FnOnce(&Label) -> Membership,
    ) -> Result<Self> {
        options.validate()?;
        if access.is_some() {
            encryption::require_drive_encrypts(&mut tape)?;
        }
        let medium = tape.medium()?;
        let partitions = medium.max_partitions.min(2);
        // The index partition comes first, as in LTFS, unless the tape has a directory track for
        // it.
        let index_partition =
            (partitions > 1).then_some(Partition(medium.has_directory_track.into()));
        let mut label = options.label(id, index_partition, block_bytes);
        label.compression &= !medium.has_directory_track;
        if options.ltfs && index_partition != Some(Partition(0)) {
            return Err(Error::Invalid("LTFS needs a tape that the drive can divide in two"));
        }
        label.validate()?;
        let share = if options.ltfs { Self::ltfs_index_share(tape.total_bytes()?) } else { 0.0 };
        tape.erase_and_partition(partitions, share)?;
        tape.set_compression(label.compression)?;
        encryption::forget_label_in_memory(&mut tape)?;

        let medium = tape.medium()?;
        let ltfs = if options.ltfs { LtfsState::dual() } else { LtfsState::default() };
        let membership = membership(&label);
        let key_slots = access.as_ref().map(|access| access.key.slots.clone());
        let mut volume =
            Self::new(tape, medium, LabelRecord { label, membership, key_slots }, ltfs)?;
        if let Some(access) = &access {
            volume.share_access(access)?;
        }
        volume.data_end = DataEnd::of_erased_tape(volume.label.data_partition);
        volume.append_labels()?;
        Ok(volume)
    }
}
