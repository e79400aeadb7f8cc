//! What the factory fixes about a cartridge. Memory, the servo track and the FID each hold a copy.

use bytes::BufMut;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use uuid::Uuid;

use super::CartridgeError;
use crate::channel::servo::ManufacturerWord;
use crate::mechanics::{Geometry, Layout};
use crate::media::Media;
use crate::recording::dsit::UCI_BYTES;

const MIN_CAPACITY_BYTES: u64 = 4 << 20;

/// Whether a cartridge can be written over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CartridgeType {
    /// An ordinary cartridge.
    #[serde(rename = "rewritable")]
    Rewritable,
    /// Write once, read many: the drive only appends.
    #[serde(rename = "worm")]
    Worm,
}

/// The cartridge to make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Specification {
    /// The kind of cartridge.
    pub media: &'static Media,
    /// The capacity without compression. Less than the media's native capacity makes a scale model.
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

    /// The room for incompressible data before early warning. If the media can have an index
    /// partition, that partition's share is left out.
    pub fn data_bytes(&self) -> u64 {
        let Self { media, capacity_bytes, .. } = *self;
        let divided = Layout::dividing(media, &[Some(1), None]);
        let partition = u8::from(divided.is_some());
        let geometry = Geometry {
            media,
            capacity_bytes,
            layout: divided.unwrap_or_else(|| Layout::whole(media)),
        };
        geometry
            .record_bytes(i64::from(geometry.early_warning(partition)) * geometry.usable_bytes())
    }

    /// Fails if no such cartridge can exist.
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
    #[serde(rename = "media")]
    media: String,
    #[serde(rename = "capacity_bytes")]
    capacity_bytes: u64,
    #[serde(rename = "cartridge_type")]
    cartridge_type: CartridgeType,
    /// The serial number of the memory chip.
    #[serde(rename = "serial")]
    pub serial: u64,
    /// The number of the pancake: the factory roll that the tape was cut from.
    #[serde(rename = "pancake")]
    pancake: u64,
    /// The linear position of logical point 1 (LP1), where the servo track's usable part begins.
    #[serde(rename = "lp1")]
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

    /// The servo track that carries this identity.
    pub fn to_servo(&self) -> ByteBuf {
        let text = serde_cbor::ser::to_vec_packed(self).expect("plain data serializes");
        ManufacturerWord { lpos: self.lp1, worm: self.cartridge_type == CartridgeType::Worm, text }
            .record()
            .into()
    }

    /// Undoes [`Identity::to_servo`]. The track's WORM mark and position take priority over its
    /// text, so that tampering with either shows as a mismatch.
    pub fn from_servo(recorded: &[u8]) -> Option<Self> {
        let word = ManufacturerWord::read(recorded)?;
        let cartridge_type =
            if word.worm { CartridgeType::Worm } else { CartridgeType::Rewritable };
        Some(Self { cartridge_type, lp1: word.lpos, ..serde_cbor::from_slice(&word.text).ok()? })
    }

    /// The Unique Cartridge Identity (UCI), which every DSIT carries.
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
