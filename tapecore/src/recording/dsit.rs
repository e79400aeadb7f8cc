//! The Data Set Information Table, which opens every data set and says what is in it.

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

pub const DSIT_BYTES: usize = 128;
pub const UCI_BYTES: usize = 28;

/// Far more than any tape holds, and small enough that sums of counts cannot overflow.
const MAX_COUNT: u64 = 1 << 60;

/// Everything in a partition before some point.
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

/// How often a partition has been written over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Passes {
    /// Every overwrite. Tells new data sets from old ones that a crash left behind them.
    #[serde(rename = "overwrites")]
    pub overwrites: u32,
    /// Overwrites that began inside a data set, and so left stale objects at its end.
    #[serde(rename = "splits")]
    pub splits: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dsit {
    /// The Unique Cartridge Identity.
    pub uci: [u8; UCI_BYTES],
    pub passes: Passes,
    /// The objects that began in earlier data sets. Any that those hold beyond it are superseded.
    pub begun: Tally,
    /// The objects that are whole at the end of this data set.
    pub finished: Tally,
    /// How many bytes finish an earlier record, before the first frame that starts here.
    pub access_point: u32,
    /// How many bytes follow the DSIT.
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

    pub fn parse(payload: &[u8]) -> Option<Self> {
        let (uci, mut bytes) = payload.get(..DSIT_BYTES)?.split_first_chunk()?;
        let dsit = Self {
            uci: *uci,
            passes: Passes { overwrites: bytes.get_u32(), splits: bytes.get_u32() },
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

    /// False for a data set that lies wholly inside one long record.
    pub fn reaches_a_boundary(&self) -> bool {
        self.finished.objects >= self.begun.objects
    }
}
