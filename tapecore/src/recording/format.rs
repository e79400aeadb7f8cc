//! The two formats of a data set: rows on half-inch tape, and a QIC frame on Travan.

use super::data_set::{self, Decoded, Shape};
use super::head::Head;
use super::row::ROW_BYTES;
use super::{Address, AlignedBytes, qic};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataSetFormat {
    Rows(Shape),
    QicFrame,
}

impl DataSetFormat {
    pub fn payload_bytes(self) -> usize {
        match self {
            Self::Rows(shape) => shape.payload_bytes(),
            Self::QicFrame => qic::PAYLOAD_BYTES,
        }
    }

    pub fn recorded_bytes(self) -> usize {
        match self {
            Self::Rows(shape) => shape.recorded_bytes(),
            Self::QicFrame => qic::RECORDED_BYTES,
        }
    }

    /// Decodes `recorded`, after adding the noise and dead channel of `head`.
    pub fn decode(self, address: Address, head: &Head, mut recorded: AlignedBytes) -> Decoded {
        let (burst_bytes, bursts) = match self {
            Self::Rows(shape) => (ROW_BYTES, shape.slots()),
            Self::QicFrame => (qic::RECORDED_BLOCK_BYTES, qic::BLOCKS),
        };
        let (channel_bits, raw_bit_errors) =
            head.add_noise(address, recorded.chunks_mut(burst_bytes).take(bursts));
        let decoded = match self {
            Self::Rows(shape) => {
                data_set::erase_dead_channel(head, shape, &mut recorded);
                data_set::decode(address, shape, recorded)
            }
            Self::QicFrame => qic::decode(address, recorded),
        };
        Decoded { channel_bits, raw_bit_errors, ..decoded }
    }
}
