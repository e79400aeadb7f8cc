//! Flaws in the head and the medium, and read-while-write, which steps around them.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::Address;
use super::data_set::Shape;

/// Flaws to give an emulated drive. They apply to media that are recorded in data sets.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Flaws {
    /// Chooses where the defects are.
    pub seed: u64,
    /// The share of row-sized places on the tape that will not hold a recording.
    pub defect_rate: f64,
    /// A channel that neither writes nor reads, counted from 0.
    pub dead_channel: Option<u16>,
}

/// The head of a drive, on one medium.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub channels: u16,
    pub flaws: Flaws,
}

impl Head {
    pub const FLAWLESS: Self =
        Self { channels: 1, flaws: Flaws { seed: 0, defect_rate: 0.0, dead_channel: None } };

    /// The channel of a data set's `slot`-th row. Each sub data set is spread evenly over them all.
    fn channel(&self, shape: Shape, slot: usize) -> u16 {
        (slot / shape.sub_data_sets() % usize::from(self.channels)) as u16
    }

    pub fn is_deaf_at(&self, shape: Shape, slot: usize) -> bool {
        self.flaws.dead_channel == Some(self.channel(shape, slot))
    }

    /// Whether a row written there will not read back.
    pub fn fails_at(&self, address: Address, shape: Shape, slot: usize) -> bool {
        let draw = || {
            let mut hasher = DefaultHasher::new();
            (self.flaws.seed, address.partition, address.data_set, slot).hash(&mut hasher);
            hasher.finish() as f64 / u64::MAX as f64
        };
        self.is_deaf_at(shape, slot)
            || self.flaws.defect_rate > 0.0 && draw() < self.flaws.defect_rate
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
