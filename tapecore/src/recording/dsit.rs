//! The Data Set Information Table (DSIT), which starts every data set and says what is in it.
//!
//! Its counts run from the beginning of the partition, so a binary search over DSITs finds any
//! block or filemark.

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

pub const DSIT_BYTES: usize = 128;
pub const UCI_BYTES: usize = 28;

/// Far more than any tape holds, and small enough that sums of counts cannot overflow.
const MAX_COUNT: u64 = 1 << 60;

/// The totals of everything in a partition before some point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// Records and filemarks.
    #[serde(rename = "objects")]
    pub objects: u64,
    #[serde(rename = "filemarks")]
    pub filemarks: u64,
    /// Record bytes as the host sent them.
    #[serde(rename = "host_bytes")]
    pub host_bytes: u64,
    /// The same records after compression.
    #[serde(rename = "stored_bytes")]
    pub stored_bytes: u64,
}

impl Tally {
    /// Whether these counts, read from a cartridge, are consistent and safe to add to.
    pub fn is_plausible(&self) -> bool {
        self.filemarks <= self.objects && self.counts().iter().all(|&count| count < MAX_COUNT)
    }

    fn counts(&self) -> [u64; 4] {
        [self.objects, self.filemarks, self.host_bytes, self.stored_bytes]
    }

    fn read(bytes: &mut &[u8]) -> Self {
        let [objects, filemarks, host_bytes, stored_bytes] = [(); 4].map(|()| bytes.get_u64());
        Self { objects, filemarks, host_bytes, stored_bytes }
    }
}

/// How often a partition has been overwritten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OverwriteCounts {
    /// Counts every overwrite. It tells new data sets from stale ones that a crash left after them.
    #[serde(rename = "overwrites")]
    pub overwrites: u32,
    /// Counts the overwrites that began inside a data set, and so left stale objects at its end.
    #[serde(rename = "splits")]
    pub splits: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dsit {
    /// The Unique Cartridge Identity.
    pub uci: [u8; UCI_BYTES],
    pub passes: OverwriteCounts,
    /// The objects that began in earlier data sets. If those data sets hold more, the extra objects
    /// were overwritten.
    pub begun: Tally,
    /// The objects that are complete at the end of this data set.
    pub finished: Tally,
    /// The offset in this data set's stream of the first frame that starts here. The bytes before
    /// it belong to an earlier record.
    pub access_point: u32,
    /// The number of stream bytes after the DSIT.
    pub length: u32,
}

impl Dsit {
    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = self.uci.to_vec();
        for value in [self.passes.overwrites, self.passes.splits, self.access_point, self.length] {
            bytes.put_u32(value);
        }
        for count in [self.begun.counts(), self.finished.counts()].as_flattened() {
            bytes.put_u64(*count);
        }
        bytes.resize(DSIT_BYTES, 0);
        bytes
    }

    /// None if `payload` does not start with a plausible DSIT.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let (uci, mut bytes) = payload.get(..DSIT_BYTES)?.split_first_chunk()?;
        let dsit = Self {
            uci: *uci,
            passes: OverwriteCounts { overwrites: bytes.get_u32(), splits: bytes.get_u32() },
            access_point: bytes.get_u32(),
            length: bytes.get_u32(),
            begun: Tally::read(&mut bytes),
            finished: Tally::read(&mut bytes),
        };
        (dsit.begun.is_plausible()
            && dsit.finished.is_plausible()
            && dsit.access_point <= dsit.length)
            .then_some(dsit)
    }

    /// Whether an object ends in this data set, or none is in progress. It is false for a data set
    /// that lies wholly inside one long record, where the data cannot end.
    pub fn reaches_object_boundary(&self) -> bool {
        self.finished.objects >= self.begun.objects
    }
}
