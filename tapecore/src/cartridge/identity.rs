//! What the factory fixes about a cartridge. Memory, the servo track and the FID each hold a copy.

use bytes::BufMut;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::CartridgeError;
use crate::media::Media;
use crate::recording::dsit::UCI_BYTES;

const MIN_CAPACITY_BYTES: u64 = 4 << 20;

/// Whether a cartridge can be written over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CartridgeType {
    /// An ordinary cartridge.
    Rewritable,
    /// Write once, read many: the drive only appends.
    Worm,
}

/// The cartridge to make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Specification {
    /// Its kind.
    pub media: &'static Media,
    /// Less than the media's native capacity makes a scale model.
    pub capacity_bytes: u64,
    /// Rewritable or WORM.
    pub cartridge_type: CartridgeType,
}

impl Specification {
    /// A rewritable cartridge of full size.
    pub fn new(media: &'static Media) -> Self {
        Self {
            media,
            capacity_bytes: media.native_bytes,
            cartridge_type: CartridgeType::Rewritable,
        }
    }

    /// Whether such a cartridge can exist.
    pub fn validate(self) -> Result<Self, CartridgeError> {
        if !(MIN_CAPACITY_BYTES..=self.media.native_bytes).contains(&self.capacity_bytes) {
            return Err(CartridgeError::Impossible(format!(
                "the capacity of {} must be between 4 MiB and its native {} GB",
                self.media,
                self.media.native_bytes / 1_000_000_000
            )));
        }
        if self.cartridge_type == CartridgeType::Worm && !self.media.has_worm {
            return Err(CartridgeError::Impossible(format!("{} is not made as WORM", self.media)));
        }
        Ok(self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    media: String,
    capacity_bytes: u64,
    cartridge_type: CartridgeType,
    /// The serial number of the memory chip.
    pub serial: u64,
    /// The roll that the tape was cut from, as the servo track gives it.
    pancake: u64,
    /// The linear position of logical point 1.
    lp1: u32,
}

impl Identity {
    pub fn manufacture(specification: Specification) -> Self {
        let (serial, pancake) = Uuid::new_v4().as_u64_pair();
        Self {
            media: specification.media.name.to_owned(),
            capacity_bytes: specification.capacity_bytes,
            cartridge_type: specification.cartridge_type,
            serial,
            pancake,
            lp1: (pancake % 1_000_000) as u32,
        }
    }

    pub fn specification(&self) -> Result<Specification, CartridgeError> {
        let media =
            self.media.parse().map_err(|error| CartridgeError::Impossible(format!("{error}")))?;
        Specification {
            media,
            capacity_bytes: self.capacity_bytes,
            cartridge_type: self.cartridge_type,
        }
        .validate()
    }

    /// The Unique Cartridge Identity.
    pub fn uci(&self) -> [u8; UCI_BYTES] {
        let mut uci = [0; UCI_BYTES];
        let mut fields = &mut uci[..];
        fields.put_u64(self.serial);
        fields.put_u64(self.pancake);
        fields.put_slice(b"TAPEFS");
        fields.put_u32(self.lp1);
        fields.put_u16(u16::from(self.cartridge_type == CartridgeType::Worm));
        uci
    }
}
