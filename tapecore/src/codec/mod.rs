//! The codes that data passes through on its way to tape: compression, error correction, checksums
//! and the randomizer. All are pure functions, with no I/O and no state.

pub(crate) mod block_protection;
pub(crate) mod galois;
pub(crate) mod randomizer;
pub(crate) mod reed_solomon;
pub mod sldc;
