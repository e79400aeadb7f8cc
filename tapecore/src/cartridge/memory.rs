//! Cartridge memory: the chip that tells a drive about the tape before it is threaded.
//!
//! It is kept in two files, which are written one at a time, so a crash tears at most one.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::identity::Identity;
use super::segment::MAX_SEGMENT_BYTES;
use super::{CartridgeError, Store, envelope};
use crate::mechanics::{Geometry, Layout};
use crate::recording::dsit::{OverwriteCounts, Tally};

pub const FILES: [&str; 2] = ["memory.a", "memory.b"];

/// Room for the host's attributes, each counted with [`ATTRIBUTE_OVERHEAD_BYTES`].
pub const ATTRIBUTE_SPACE_BYTES: usize = 6144;
pub const ATTRIBUTE_OVERHEAD_BYTES: usize = 12;

/// The end of data in one partition. On WORM it is also the end of protected data, EOPD.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EndOfData {
    #[serde(rename = "data_sets")]
    pub data_sets: u32,
    /// Where the last data set ends in its segment file.
    #[serde(rename = "segment_bytes")]
    pub segment_bytes: u64,
    #[serde(rename = "tally")]
    pub tally: Tally,
    #[serde(rename = "passes")]
    pub passes: OverwriteCounts,
}

/// The format code and value of an attribute that a host wrote.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredAttribute(pub u8, pub ByteBuf);

/// The host's attributes, by partition and identifier.
pub type Attributes = BTreeMap<(u8, u16), StoredAttribute>;

pub fn attribute_bytes(attributes: &Attributes) -> usize {
    attributes.values().map(|stored| stored.1.len() + ATTRIBUTE_OVERHEAD_BYTES).sum()
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Memory {
    /// Counts saves. The higher of two copies is the newer.
    #[serde(rename = "sequence")]
    sequence: u64,
    #[serde(rename = "identity")]
    pub identity: Identity,
    /// Whether the FID has been written.
    #[serde(rename = "initialized")]
    pub initialized: bool,
    #[serde(rename = "layout")]
    pub layout: Layout,
    /// The end of data of each partition. Everything before it is durable.
    #[serde(rename = "ends")]
    pub ends: Vec<EndOfData>,
    /// The volume change reference. It changes before the first write after a host may have read
    /// it.
    #[serde(rename = "change_reference")]
    pub change_reference: u32,
    #[serde(rename = "attributes")]
    pub attributes: Attributes,
    /// Chosen at random at each load, so that no two drives save the same bytes.
    #[serde(rename = "writer", default)]
    pub writer: u64,
    /// Whether an encrypted record has been written since the tape was last formatted.
    #[serde(rename = "encrypted", default, skip_serializing_if = "std::ops::Not::not")]
    pub has_encrypted_records: bool,
}

/// The result of reading the two files.
pub struct LoadedMemory {
    pub newest: Option<Memory>,
    /// Whether both could be read, so that `newest` is certainly the last one saved.
    pub certain: bool,
    pub damaged_replicas: u64,
}

impl Memory {
    pub fn new(identity: Identity, layout: Layout) -> Self {
        Self {
            sequence: 0,
            identity,
            initialized: false,
            ends: vec![EndOfData::default(); layout.partitions().into()],
            layout,
            change_reference: 0,
            attributes: Attributes::new(),
            writer: 0,
            has_encrypted_records: false,
        }
    }

    /// Reads both files, ignoring any copy that is implausible or whose identity `belongs` rejects.
    pub fn load(
        store: &dyn Store,
        mut belongs: impl FnMut(&Identity) -> bool,
    ) -> Result<LoadedMemory, CartridgeError> {
        let mut loaded = LoadedMemory { newest: None, certain: true, damaged_replicas: 0 };
        for name in FILES {
            let (mut replicas, damaged) = envelope::load::<Self>(store, name)?;
            replicas.retain(|memory| belongs(&memory.identity) && memory.is_plausible());
            loaded.certain &= !replicas.is_empty();
            loaded.damaged_replicas += damaged;
            loaded.newest =
                replicas.into_iter().chain(loaded.newest).max_by_key(|memory| memory.sequence);
        }
        Ok(loaded)
    }

    /// Overwrites the older file. That is enough when the other file stays true, as it does when
    /// data has only been added.
    pub fn save_one(&mut self, store: &dyn Store) -> io::Result<()> {
        self.sequence += 1;
        let version = match self.has_encrypted_records {
            true => envelope::FORMAT_VERSION,
            false => envelope::FIRST_VERSION,
        };
        envelope::save_as(version, store, FILES[(self.sequence % 2) as usize], self)
    }

    /// Overwrites both files, for a change after which the old contents would be wrong.
    pub fn save_both(&mut self, store: &dyn Store) -> io::Result<()> {
        self.save_one(store)?;
        self.save_one(store)
    }

    fn is_plausible(&self) -> bool {
        let Ok(specification) = self.identity.specification() else { return false };
        let geometry = Geometry {
            media: specification.media,
            capacity_bytes: specification.capacity_bytes,
            layout: self.layout.clone(),
        };
        self.sequence < 1 << 60
            && attribute_bytes(&self.attributes) <= ATTRIBUTE_SPACE_BYTES
            && self.layout.fits(geometry.media)
            && self.ends.len() == self.layout.partitions().into()
            && (0..).zip(&self.ends).all(|(partition, end)| {
                end.data_sets <= geometry.data_sets(partition)
                    && end.segment_bytes <= MAX_SEGMENT_BYTES
                    && end.tally.is_plausible()
            })
    }
}
