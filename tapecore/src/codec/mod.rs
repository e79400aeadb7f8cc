//! The codes that a byte passes through on its way to tape. Pure functions: no I/O, no state.

pub(crate) mod block_protection;
pub(crate) mod galois;
pub(crate) mod randomizer;
pub(crate) mod reed_solomon;
pub mod sldc;
