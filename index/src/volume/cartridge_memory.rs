//! The closing note: an attribute in cartridge memory which says that the volume was closed.
//!
//! The drive changes a cartridge's volume change reference whenever the tape is written. The note
//! records the reference at the close. If a load finds the same reference, nothing has been written
//! since, so it can trust the index partition and need not wind to the end of the data partition.

use tapecore::Partition;
use tapecore::scsi::attribute::{self, Attribute};

use super::Volume;
use crate::{Digest, Label, Result};

/// A vendor-unique host attribute. It holds the volume's id, the volume change reference, and the
/// digest of the newest commit. The digest is zeros if the index partition lacks that snapshot.
pub const CLOSING_NOTE: u16 = 0x1474;

impl Volume {
    /// Stores the barcode and the closing note.
    pub(super) fn write_closing_note(&mut self, commit_digest: Digest) -> Result<()> {
        // The two are written separately. A drive may have no room for a vendor-unique attribute,
        // and would then refuse the whole list.
        if !self.label.barcode.is_empty() {
            let barcode =
                Attribute::ascii(attribute::BARCODE, &self.label.barcode, Label::BARCODE_BYTES);
            self.store_attributes(Partition(0), &[barcode])?;
        }
        self.store_label_in_memory()?;
        let Some(prefix) = self.closing_note_prefix()? else { return Ok(()) };
        self.store_private_note(CLOSING_NOTE, [&prefix[..], &commit_digest.0].concat())
    }

    /// Writes to cartridge memory. A volume does not depend on that, so a refusal is ignored.
    pub(crate) fn store_attributes(
        &mut self,
        partition: Partition,
        attributes: &[Attribute],
    ) -> Result<()> {
        self.tape.try_set_attributes(partition, attributes)?;
        Ok(())
    }

    /// The digest in the note, if the volume was closed and the tape has not changed since.
    pub(super) fn read_closing_note(&mut self) -> Result<Option<Digest>> {
        let prefix = self.closing_note_prefix()?;
        let note = self.private_note(CLOSING_NOTE)?;
        let (Some(prefix), Some(note)) = (prefix, note) else { return Ok(None) };
        Ok(note.strip_prefix(&prefix[..]).and_then(|digest| digest.try_into().ok()).map(Digest))
    }

    /// Whether there is a note at all. An outdated note shows a crash; a missing one shows nothing.
    pub(super) fn has_closing_note(&mut self) -> Result<bool> {
        Ok(self.tape.attribute(Partition(0), CLOSING_NOTE)?.is_some())
    }

    /// What a note starts with if it is for this volume in its present state.
    fn closing_note_prefix(&mut self) -> Result<Option<Vec<u8>>> {
        let reference = self.change_reference()?;
        Ok(reference.map(|reference| [self.label.id.as_bytes(), &reference[..]].concat()))
    }

    /// The volume change reference, or None if the drive has no usable one. A drive reports all
    /// zeros if it keeps none, and all ones once its counter has overflowed.
    pub(crate) fn change_reference(&mut self) -> Result<Option<Vec<u8>>> {
        let reference = self.tape.attribute(Partition(0), attribute::VOLUME_CHANGE_REFERENCE)?;
        Ok(reference.filter(|bytes| {
            let is_all = |value: u8| bytes.iter().all(|&byte| byte == value);
            !is_all(0) && !is_all(0xff)
        }))
    }
}
