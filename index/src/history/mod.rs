//! A volume's history: what is recorded of each generation, and how generations differ.
//!
//! | Module | Job |
//! |---|---|
//! | `records` | Listing the generations with their summaries |
//! | `state` | Telling whether a file is the same in two generations |
//! | `diff` | Comparing two trees, path by path |
//! | `delta` | Finding the paths that have changed, without going through the rest |
//! | `replay` | Going through every generation in one pass over the log |
//! | `versions` | Following one path through such a pass |
//!
//! None of them reads file data.

mod delta;
mod diff;
mod records;
mod replay;
mod state;
mod versions;

pub use delta::Delta;
pub use diff::Change;
pub use records::GenerationRecord;
pub use replay::{Gap, GapCause, LogReplay};
pub use state::Aspect;
pub use versions::{PathHistory, Version};
