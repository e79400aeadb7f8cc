//! The calls that read and change the bytes of regular files.
//!
//! Bytes that were written lately are held by [`crate::writers`], and the rest are in the file's
//! extents. A read puts the two together.

mod reading;
mod writing;

pub use reading::{Seek, seek_among, source_of, stored_parts};
pub use writing::{Access, Allocation, QUEUED_BYTES};
