//! An encrypted volume in a drive: unlocking it, and what it keeps in cartridge memory.

use std::sync::Arc;

use tapecore::scsi::attribute::Attribute;
use tapecore::{Block, Encryption, Partition, Position, Tape, TapeError};
use tracing::info;

use super::Volume;
use crate::encryption::{Access, KeySlots};
use crate::log::LabelRecord;
use crate::{Error, Keyring, Label, Result, Tree, VolumeKey};

/// A vendor-unique host attribute. It holds the label's record, and so the wrapped key.
const LABEL_COPY: u16 = 0x1478;

/// Has `tape` treat all that follows the labels as encrypted.
pub(super) fn expect_encryption(tape: &mut Tape, label: &Label) -> Result<()> {
    let start = |number| match Partition(number) == label.data_partition {
        true => Label::SECOND_BLOCK + 1,
        false => label.end(),
    };
    Ok(tape.expect_encryption([start(0), start(1)])?)
}

/// The label in cartridge memory. Erasing a tape with other software leaves it there.
pub(super) fn label_in_memory(tape: &mut Tape) -> Result<Option<LabelRecord>> {
    let record = tape.attribute(Partition(0), LABEL_COPY)?;
    record.map_or(Ok(None), |record| LabelRecord::parse(&record))
}

/// Removes the wrapped key of a volume that has been erased.
pub(crate) fn forget_label_in_memory(tape: &mut Tape) -> Result<()> {
    if tape.attribute(Partition(0), LABEL_COPY)?.is_some() {
        tape.try_set_attributes(Partition(0), &[Attribute::binary(LABEL_COPY, [])])?;
    }
    Ok(())
}

impl Volume {
    /// Whether the volume is encrypted. Until [`Volume::unlock`], only its label can then be read.
    pub fn is_encrypted(&self) -> bool {
        self.key_slots.is_some()
    }

    /// The key of an encrypted volume that has been unlocked.
    pub fn key(&self) -> Option<&VolumeKey> {
        self.access.as_ref().map(|access| &access.key)
    }

    /// Gets the key of an encrypted volume from `keyring`. It does nothing to any other volume.
    ///
    /// Fails with [`Error::NoPassword`] or [`Error::WrongPassword`], and may then be tried again.
    pub fn unlock(&mut self, keyring: &Keyring) -> Result<()> {
        if let Some(slots) = self.key_slots.as_ref().filter(|_| self.access.is_none()) {
            let key = keyring.open(&self.label, slots)?;
            self.share_access(&Access::new(key))?;
            info!(volume = %self.label.id, "unlocked the volume");
        }
        Ok(())
    }

    /// Unlocks it as one more member of an open volume. Fails if it is not encrypted as that is.
    pub(crate) fn share_access(&mut self, access: &Access) -> Result<()> {
        if self.key_slots.as_ref() != Some(&access.key.slots) {
            return Err(Error::OtherKey);
        }
        self.tape.unlock(access.encryption(&self.label))?;
        self.access = Some(access.clone());
        Ok(())
    }

    pub(crate) fn access(&self) -> Option<&Access> {
        self.access.as_ref()
    }

    pub(crate) fn key_slots(&self) -> Option<&Arc<KeySlots>> {
        self.key_slots.as_ref()
    }

    pub(super) fn require_unlocked(&self) -> Result<()> {
        if self.is_encrypted() && self.access.is_none() { Err(Error::NoPassword) } else { Ok(()) }
    }

    /// Has `twin` read and write as this cartridge does.
    pub(super) fn encrypt_alike(&self, twin: &mut Tape) -> Result<()> {
        self.require_unlocked()?;
        let Some(access) = &self.access else { return Ok(()) };
        expect_encryption(twin, &self.label)?;
        Ok(twin.unlock(access.encryption(&self.label))?)
    }

    /// The longest record that a drive must take.
    pub(crate) fn record_bytes(&self) -> u32 {
        self.label.block_bytes
            + if self.is_encrypted() { Encryption::TRAILER_BYTES as u32 } else { 0 }
    }

    /// Has the commits of `tree` say that whatever is appended from now on is this writer's.
    pub(super) fn start_stint(&self, tree: &mut Tree) {
        tree.stint = self.access.as_ref().map(|access| access.stint_from(self.end()));
    }

    /// Has every read of a block from now on check its writer against `tree`, which is the newest.
    pub(crate) fn note_writers(&self, tree: &Tree, end: Block) -> Result<()> {
        self.access.as_ref().map_or(Ok(()), |access| access.note_writers(tree, end))
    }

    /// Whether the record that has just been read, at `block` of the log, is from the right writer.
    pub(super) fn is_from_its_writer(&mut self, block: Block, at: Position) -> bool {
        let expected = self.access.as_ref().and_then(|access| access.writer_of(block));
        let is_right = expected.is_none() || expected == self.tape.last_writer();
        if !is_right {
            self.tape.reject_record(at);
        }
        is_right
    }

    /// Puts the label of an encrypted volume in cartridge memory, unless it is there.
    pub(super) fn store_label_in_memory(&mut self) -> Result<()> {
        if !self.is_encrypted() {
            return Ok(());
        }
        let record = self.label_record().encode();
        if self.tape.attribute(Partition(0), LABEL_COPY)?.as_ref() != Some(&record) {
            self.store_attributes(Partition(0), &[Attribute::binary(LABEL_COPY, record)])?;
        }
        Ok(())
    }

    /// Writes an attribute that says something of the files, and so is encrypted if they are.
    pub(crate) fn store_private_note(&mut self, identifier: u16, mut note: Vec<u8>) -> Result<()> {
        self.require_unlocked()?;
        if let Some(access) = &self.access {
            note = access.note_key(&self.label).wrap(&identifier.to_be_bytes(), &note);
        }
        self.store_attributes(Partition(0), &[Attribute::binary(identifier, note)])
    }

    /// Reads what [`Volume::store_private_note`] wrote. One that has been changed counts as missing.
    pub(crate) fn private_note(&mut self, identifier: u16) -> Result<Option<Vec<u8>>> {
        self.require_unlocked()?;
        let note = self.tape.attribute(Partition(0), identifier)?;
        let Some(access) = &self.access else { return Ok(note) };
        let key = access.note_key(&self.label);
        Ok(note.and_then(|note| Some(key.unwrap(&identifier.to_be_bytes(), &note)?.to_vec())))
    }
}

/// Fails before anything is erased, if a new volume is to be encrypted and cannot be.
pub(super) fn require_drive_encrypts(tape: &mut Tape) -> Result<()> {
    if tape.can_encrypt()? { Ok(()) } else { Err(TapeError::NoEncryption.into()) }
}
