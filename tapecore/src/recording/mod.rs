//! The recording format: how records and filemarks become the bytes on tape.
//!
//! 1. Each object (a record or a filemark) becomes a frame: a header and the compressed data. The
//!    frames of a partition, end to end, are its stream.
//! 2. The stream is cut into data sets. Each starts with a Data Set Information Table (DSIT), which
//!    says which objects it holds.
//! 3. A data set is cut into rows. The code C2 adds parity rows, computed across the rows. The code
//!    C1 adds parity along each row.
//!
//! Travan replaces the last step with QIC frames, which are its data sets. `docs/reference/format.md` has the
//! byte layouts.

mod aligned;
pub mod data_set;
pub(crate) mod dsit;
mod error_rate;
pub(crate) mod format;
pub(crate) mod frame;
pub(crate) mod head;
pub(crate) mod qic;
pub(crate) mod row;
pub(crate) mod seal;
pub mod stages;

pub use aligned::AlignedBytes;
pub(crate) use aligned::SECTOR_BYTES;
pub use head::Flaws;
pub use row::Address;
