//! Finishing a copy that was cut short after its commit.
//!
//! Such a copy has all its files, and looks like any volume that must not be erased. So a marker
//! goes into its cartridge memory just before the commit, and stays until the copy has been read
//! back. The marker names both commits, so it lapses if either volume changes.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tapecore::scsi::attribute::Attribute;
use tapecore::{Block, Partition};

use super::{Copied, Destination};
use crate::volume::{Loaded, Volume};
use crate::{Address, Digest, Error, InodeNumber, MemberNumber, Result, Tree, cbor};

/// A vendor-unique host attribute.
pub const UNVERIFIED_COPY_NOTE: u16 = 0x1475;

/// Stored by position: fields may be added at the end, and never reordered.
#[derive(Serialize, Deserialize)]
pub struct UnverifiedCopyMarker {
    pub source_head: Digest,
    pub head: Digest,
    pub blocks: (Block, Block),
    pub digest: Digest,
    pub bytes: u64,
    /// In a set, `blocks` starts on one member and ends on another. This has the block at which the
    /// data starts on each member after the first. The table of members says where it ends.
    #[serde(default)]
    pub later_starts: Vec<Block>,
}

impl UnverifiedCopyMarker {
    pub fn new(source: &Tree, copied: &Copied) -> Self {
        let (first, later) = copied.blocks.split_first().expect("a copy is on some member");
        Self {
            source_head: source.head(),
            head: copied.head,
            blocks: (first.start, later.last().unwrap_or(first).end),
            digest: copied.digest,
            bytes: copied.bytes,
            later_starts: later.iter().map(|blocks| Address::of(blocks.start).block).collect(),
        }
    }

    /// The blocks that were written on each member of the copy, which is loaded as `tree`.
    fn blocks_by_member(&self, tree: &Tree) -> Result<Vec<Range<Block>>> {
        let mut blocks = Vec::new();
        let mut start = self.blocks.0;
        for &next in &self.later_starts {
            let number = MemberNumber::of(start);
            let Some(member) = tree.member(number)? else { break };
            blocks.push(start..Address::new(number, member.data_end).in_log());
            start = Address::new(number.next(), Address::of(next).block).in_log();
        }
        blocks.push(start..self.blocks.1);
        Ok(blocks)
    }
}

impl Volume {
    pub(super) fn note_unverified_copy(&mut self, marker: &UnverifiedCopyMarker) -> Result<()> {
        self.store_private_note(UNVERIFIED_COPY_NOTE, cbor::encode(marker))
    }

    /// Clears the marker, once the copy on this volume has been read back.
    pub fn note_verified_copy(&mut self) -> Result<()> {
        self.store_attributes(Partition(0), &[Attribute::binary(UNVERIFIED_COPY_NOTE, [])])
    }

    /// If this volume is a copy of `source` that was never read back, closes it and returns what
    /// [`Copied::verify`] needs. Otherwise changes nothing. `loaded` is this volume's fresh load.
    pub fn finish_copy_of(&mut self, source: &Tree, loaded: Loaded) -> Result<Option<Copied>> {
        finish_copy(self, source, loaded)
    }
}

/// See [`Volume::finish_copy_of`].
pub fn finish_copy(
    destination: &mut dyn Destination,
    source: &Tree,
    mut loaded: Loaded,
) -> Result<Option<Copied>> {
    let marker = destination.newest()?.private_note(UNVERIFIED_COPY_NOTE)?;
    let marker = marker.and_then(|bytes| cbor::decode::<UnverifiedCopyMarker>(&bytes).ok());
    let heads = (source.head(), loaded.tree.head());
    let Some(mut marker) = marker.filter(|marker| (marker.source_head, marker.head) == heads)
    else {
        return Ok(None);
    };
    destination.resume(&mut loaded)?;
    if marker.head != loaded.tree.head() {
        marker.head = loaded.tree.head();
        destination.newest()?.note_unverified_copy(&marker)?;
    }
    destination.newest()?.close(&mut loaded.tree)?;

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
        blocks: marker.blocks_by_member(&loaded.tree)?,
        digest: marker.digest,
        head: marker.head,
    }))
}
