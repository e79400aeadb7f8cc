//! Models that predict how a drive will perform, with no drive or cartridge.

pub mod channel;
pub mod devices;
pub mod fit;
pub mod formulas;
pub mod stream;

/// As in the papers that the models come from, a megabyte is a million bytes.
pub const MB: f64 = 1e6;
