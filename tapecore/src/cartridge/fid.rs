//! The Format Identification Data Set (FID). It is the first thing on the tape, and identifies the
//! cartridge when its memory cannot. On Travan it is the media header frame, at the start of the
//! directory track.

use std::io;

use serde::{Deserialize, Serialize};

use super::identity::Identity;
use super::segment::read_around_errors;
use super::{CartridgeError, Store, envelope};
use crate::mechanics::Layout;
use crate::media::Recording;
use crate::recording::data_set::{self, Shape};
use crate::recording::{Address, AlignedBytes, qic};

pub const FILE: &str = "fid.tape";

/// The FID is read before the cartridge is known, and lies outside every partition.
const ADDRESS: Address = Address { cartridge: 0, partition: u8::MAX, data_set: 0 };

#[derive(Serialize, Deserialize)]
pub struct Fid {
    #[serde(rename = "identity")]
    pub identity: Identity,
    #[serde(rename = "layout")]
    pub layout: Layout,
}

impl Fid {
    pub fn save(&self, store: &dyn Store, recording: Recording) -> io::Result<()> {
        let recorded = match recording {
            Recording::DataSets(_) => data_set::encode(ADDRESS, &[envelope::seal(self)]),
            Recording::Frames => qic::encode_media_header(ADDRESS, &envelope::seal(self)),
        };
        store.write(FILE, 0, &recorded)?;
        store.sync(FILE)
    }

    /// The FID if it can be read, and how many rows needed correcting.
    pub fn load(store: &dyn Store) -> Result<(Option<Self>, u64), CartridgeError> {
        if store.length(FILE)?.is_none() {
            return Ok((None, 0));
        }
        let shape = Shape::new(1).expect("one row is a shape");
        let mut recorded = AlignedBytes::zeroed(shape.recorded_bytes());
        read_around_errors(store, FILE, 0, &mut recorded)?;
        let found = qic::decode_media_header(ADDRESS, &mut recorded.to_vec()).or_else(|| {
            let decoded = data_set::decode(ADDRESS, shape, recorded);
            Some((decoded.payload?.to_vec(), decoded.corrected_rows))
        });
        let Some((contents, corrected_rows)) = found else { return Ok((None, 0)) };
        Ok((envelope::open(&contents)?, corrected_rows))
    }
}
