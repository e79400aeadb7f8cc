//! Flaws in the head and the medium, and read-while-write, which works around them.
//!
//! A drive reads each row back as it writes it. A row that fails is written again in a spare slot
//! after the data set's own rows, on another channel. A slot is the space for one row on tape.
//! Flaws are computed from a seed and the slot's address, so the same run always meets the same
//! ones.

use super::Address;
use super::data_set::Shape;
use crate::channel::Channel;
use crate::media::{Media, RllCode};

/// Flaws to give an emulated drive. Defects and dead channels apply only to half-inch media.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Flaws {
    /// The seed from which the defects and the noise are computed.
    pub seed: u64,
    /// The share of row-sized places on the tape that will not hold a recording.
    pub defect_rate: f64,
    /// A channel that neither writes nor reads, counted from 0.
    pub dead_channel: Option<u16>,
    /// The noisy channel that data is read through. With None, data is read exactly as it was
    /// recorded, at no cost.
    pub channel: Option<Channel>,
}

/// The head of a drive, on one medium.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    channels: u16,
    code: RllCode,
    pub flaws: Flaws,
}

impl Head {
    pub const FLAWLESS: Self = Self {
        channels: 1,
        code: RllCode::ZeroThirteenEleven,
        flaws: Flaws { seed: 0, defect_rate: 0.0, dead_channel: None, channel: None },
    };

    pub fn new(media: &Media, flaws: Flaws) -> Self {
        Self { channels: media.channels, code: media.rll_code, flaws }
    }

    /// Passes each of a data set's rows or QIC blocks through the noisy read channel, if there is
    /// one. Returns the number of bits and the number of bit errors.
    pub fn add_noise<'a>(
        &self,
        address: Address,
        bursts: impl Iterator<Item = &'a mut [u8]>,
    ) -> (u64, u64) {
        let Some(channel) = self.flaws.channel else { return (0, 0) };
        let mut bits = 0;
        let mut errors = 0;
        for (slot, burst) in bursts.enumerate() {
            bits += 8 * burst.len() as u64;
            errors += channel.write_and_read_back(self.code, self.random_for(address, slot), burst);
        }
        (bits, errors)
    }

    /// A pseudo-random number that depends only on the seed and the slot's address.
    fn random_for(&self, address: Address, slot: usize) -> u64 {
        let place =
            u64::from(address.partition) << 56 | u64::from(address.data_set) << 16 | slot as u64;
        fastrand::Rng::with_seed(fastrand::Rng::with_seed(self.flaws.seed).u64(..) ^ place).u64(..)
    }

    /// The channel that records a slot. Each sub data set is spread evenly over the channels.
    fn channel(&self, shape: Shape, slot: usize) -> u16 {
        (slot / shape.sub_data_sets() % usize::from(self.channels)) as u16
    }

    pub fn is_on_dead_channel(&self, shape: Shape, slot: usize) -> bool {
        self.flaws.dead_channel == Some(self.channel(shape, slot))
    }

    /// Whether a row written in `slot` will fail to read back.
    pub fn fails_at(&self, address: Address, shape: Shape, slot: usize) -> bool {
        self.is_on_dead_channel(shape, slot)
            || (self.random_for(address, slot) as f64) < self.flaws.defect_rate * u64::MAX as f64
    }

    /// The row to write in each spare slot. A row that failed is repeated until it has been written
    /// on another channel and reads back. None if that takes more spare slots than the format
    /// allows.
    pub fn rewrites(&self, address: Address, shape: Shape) -> Option<Vec<usize>> {
        let mut rewrites = Vec::new();
        for row in (0..shape.rows()).filter(|&row| self.fails_at(address, shape, row)) {
            loop {
                let slot = shape.rows() + rewrites.len();
                rewrites.push(row);
                shape.with_rewrites(rewrites.len())?;
                if self.channel(shape, slot) != self.channel(shape, row)
                    && !self.fails_at(address, shape, slot)
                {
                    break;
                }
            }
        }
        Some(rewrites)
    }
}
