//! Flaws in the head and the medium, and read-while-write, which steps around them.

use super::Address;
use super::data_set::Shape;
use crate::channel::Channel;
use crate::media::{Media, RllCode};

/// Flaws to give an emulated drive. Defects and dead channels apply only to half-inch media.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Flaws {
    /// Chooses where the defects are, and what the noise is.
    pub seed: u64,
    /// The share of row-sized places on the tape that will not hold a recording.
    pub defect_rate: f64,
    /// A channel that neither writes nor reads, counted from 0.
    pub dead_channel: Option<u16>,
    /// Data is read through this. With none it is read as it was recorded, at no cost.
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

    /// Passes each burst of a data set through the read channel, if there is one. Returns how many
    /// bits went through, and how many came out wrong.
    pub fn add_noise<'a>(
        &self,
        address: Address,
        bursts: impl Iterator<Item = &'a mut [u8]>,
    ) -> (u64, u64) {
        let Some(channel) = self.flaws.channel else { return (0, 0) };
        bursts.enumerate().fold((0, 0), |(bits, errors), (slot, burst)| {
            (
                bits + 8 * burst.len() as u64,
                errors + channel.write_and_read_back(self.code, self.draw(address, slot), burst),
            )
        })
    }

    /// A random number that is always the same for one seed and one place.
    fn draw(&self, address: Address, slot: usize) -> u64 {
        let place =
            u64::from(address.partition) << 56 | u64::from(address.data_set) << 16 | slot as u64;
        fastrand::Rng::with_seed(fastrand::Rng::with_seed(self.flaws.seed).u64(..) ^ place).u64(..)
    }

    /// The channel of a data set's `slot`-th row. Each sub data set is spread evenly over them all.
    fn channel(&self, shape: Shape, slot: usize) -> u16 {
        (slot / shape.sub_data_sets() % usize::from(self.channels)) as u16
    }

    pub fn is_deaf_at(&self, shape: Shape, slot: usize) -> bool {
        self.flaws.dead_channel == Some(self.channel(shape, slot))
    }

    /// Whether a row written there will not read back.
    pub fn fails_at(&self, address: Address, shape: Shape, slot: usize) -> bool {
        self.is_deaf_at(shape, slot)
            || (self.draw(address, slot) as f64) < self.flaws.defect_rate * u64::MAX as f64
    }

    /// What goes in each slot after a data set's own rows: a row that failed, until it has been
    /// written on another channel and read back. None if that takes more slots than are allowed.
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
