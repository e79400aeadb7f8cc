//! What a mount needs to know about its volume that does not change while it is mounted.

use tapecore::Partition;
use tapefs_index::{Format, Volume};

use crate::Result;

/// These are read once, at the start, because the streamer's thread then takes the [`Volume`].
pub struct VolumeFacts {
    format: Format,
    ltfs_limit_bytes: u64,
    ltfs_letters: [char; 2],
}

impl VolumeFacts {
    pub fn of(volume: &mut Volume) -> Result<Self> {
        Ok(Self {
            format: volume.kind(),
            ltfs_limit_bytes: volume.ltfs_index_room()?,
            ltfs_letters: [0, 1].map(|number| volume.ltfs_letter(Partition(number))),
        })
    }

    /// The largest LTFS index that the index partition takes.
    pub fn ltfs_limit_bytes(&self) -> u64 {
        self.ltfs_limit_bytes
    }

    /// The letter by which LTFS knows a partition.
    pub fn ltfs_letter(&self, partition: Partition) -> char {
        self.ltfs_letters[usize::from(partition.0)]
    }

    /// Whether a lookup finds a name in any of its Unicode spellings, as LTFS does. This holds only
    /// on a volume that another LTFS wrote. On ours, two spellings are two files.
    pub fn finds_equivalent_names(&self) -> bool {
        self.format == Format::Ltfs
    }
}
