//! Finishing a copy that was cut short after its commit.
//!
//! Such a copy has all its files, and looks like any volume that must not be erased. So a marker
//! goes into its cartridge memory just before the commit, and stays until the copy has been read
//! back. The marker names both commits, so it lapses if either volume changes.

use serde::{Deserialize, Serialize};
use tapecore::scsi::attribute::Attribute;
use tapecore::{Block, Partition};

use super::Copied;
use crate::volume::{Loaded, Volume};
use crate::{Digest, Error, InodeNumber, Result, Tree, cbor};

/// A vendor-unique host attribute.
const UNVERIFIED_COPY: u16 = 0x1475;

/// Stored by position: fields may be added at the end, and never reordered.
#[derive(Serialize, Deserialize)]
pub struct UnverifiedCopyMarker {
    pub source_head: Digest,
    pub head: Digest,
    pub blocks: (Block, Block),
    pub digest: Digest,
    pub bytes: u64,
}

impl Volume {
    pub(super) fn note_unverified_copy(&mut self, marker: &UnverifiedCopyMarker) -> Result<()> {
        self.store_attributes(
            Partition(0),
            &[Attribute::binary(UNVERIFIED_COPY, cbor::encode(marker))],
        )
    }

    /// Clears the marker, once the copy on this volume has been read back.
    pub fn note_verified_copy(&mut self) -> Result<()> {
        self.store_attributes(Partition(0), &[Attribute::binary(UNVERIFIED_COPY, [])])
    }

    /// If this volume is a copy of `source` that was never read back, closes it and returns what
    /// [`Copied::verify`] needs. Otherwise changes nothing. `loaded` is this volume's fresh load.
    pub fn finish_copy_of(&mut self, source: &Tree, mut loaded: Loaded) -> Result<Option<Copied>> {
        let marker = self.tape().attribute(Partition(0), UNVERIFIED_COPY)?;
        let marker = marker.and_then(|bytes| cbor::decode::<UnverifiedCopyMarker>(&bytes).ok());
        let heads = (source.head(), loaded.tree.head());
        let Some(mut marker) = marker.filter(|marker| (marker.source_head, marker.head) == heads)
        else {
            return Ok(None);
        };
        self.resume(&mut loaded)?;
        if marker.head != loaded.tree.head() {
            marker.head = loaded.tree.head();
            self.note_unverified_copy(&marker)?;
        }
        self.close(&mut loaded.tree)?;

        let mut damaged = Vec::new();
        source.walk(InodeNumber::ROOT, |path, _, inode| {
            if inode.file().is_some() && loaded.tree.resolve(path)?.is_none() {
                damaged.push(path.to_vec());
            }
            Ok::<_, Error>(true)
        })?;
        Ok(Some(Copied {
            files: loaded.tree.files()?.len() as u64,
            bytes: marker.bytes,
            damaged,
            mismatched: Vec::new(),
            blocks: marker.blocks.0..marker.blocks.1,
            digest: marker.digest,
            head: marker.head,
        }))
    }
}
