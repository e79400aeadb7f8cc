//! The recording format: objects in frames, frames in data sets, data sets in protected rows.
//!
//! `docs/format.md` has the byte layouts.

mod aligned;
pub mod data_set;
pub(crate) mod dsit;
mod error_rate;
pub(crate) mod form;
pub(crate) mod frame;
pub(crate) mod head;
pub(crate) mod qic;
pub(crate) mod row;
pub mod stages;

pub use aligned::AlignedBytes;
pub(crate) use aligned::SECTOR_BYTES;
pub use head::Flaws;
pub use row::Address;
