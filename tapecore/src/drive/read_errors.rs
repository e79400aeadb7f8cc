//! The errors that reading has met, from which the log pages are made.

use std::collections::HashMap;

/// Errors are kept by partition and data set number, so reading a damaged data set again does not
/// count it again.
#[derive(Default)]
pub struct ReadErrors {
    /// The corrected rows of each damaged data set, or None if it is uncorrectable.
    data_sets: HashMap<(u8, u32), Option<u64>>,
    channel_bits: u64,
    raw_bit_errors: u64,
}

impl ReadErrors {
    pub fn note_corrected(&mut self, partition: u8, data_set: u32, rows: u64) {
        self.data_sets.insert((partition, data_set), Some(rows));
    }

    pub fn note_uncorrectable(&mut self, partition: u8, data_set: u32) {
        self.data_sets.insert((partition, data_set), None);
    }

    /// Counts `bits` that came through a noisy read channel, of which `errors` were wrong.
    pub fn note_channel_bits(&mut self, bits: u64, errors: u64) {
        self.channel_bits += bits;
        self.raw_bit_errors += errors;
    }

    /// Forgets the damaged data sets, for LOG SELECT. The read channel's counts are kept.
    pub fn reset(&mut self) {
        self.data_sets.clear();
    }

    /// The corrected rows, or QIC blocks, of the data sets whose partition and number are
    /// `counted`.
    pub fn corrected(&self, counted: impl Fn(u8, u32) -> bool) -> u64 {
        self.select(counted).flatten().sum()
    }

    /// How many of the `counted` data sets were uncorrectable.
    pub fn uncorrected(&self, counted: impl Fn(u8, u32) -> bool) -> u64 {
        self.select(counted).filter(Option::is_none).count() as u64
    }

    pub fn channel_bits(&self) -> u64 {
        self.channel_bits
    }

    pub fn raw_bit_errors(&self) -> u64 {
        self.raw_bit_errors
    }

    fn select(&self, counted: impl Fn(u8, u32) -> bool) -> impl Iterator<Item = Option<u64>> {
        self.data_sets
            .iter()
            .filter(move |&(&(partition, data_set), _)| counted(partition, data_set))
            .map(|(_, &rows)| rows)
    }
}
