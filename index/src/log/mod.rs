//! What a partition holds: a label, then file data and entries, only ever appended.
//!
//! An entry is a filemark, a header record and body records. It is a commit, which makes a
//! generation out of changes, or a snapshot, which states the last generation whole. File data
//! never comes straight after a filemark, so nothing in a file can pass for an entry.
//!
//! LTFS allows filemarks only around its own indexes. On a volume that is LTFS too, an entry starts
//! with a [`MARK`] instead, which no block of file data is allowed to equal.
//!
//! Nothing here touches a tape.

mod body;
mod chain;
mod envelope;
#[cfg(test)]
mod golden;
mod header;
mod label;
mod packer;

pub use body::Body;
pub(crate) use body::BodyReader;
pub(crate) use chain::Chain;
pub use chain::{Draft, Generation, Landmark, Reason};
pub(crate) use envelope::FORMAT_VERSION;
pub(crate) use header::{Header, Kind};
pub use label::Label;
pub(crate) use packer::{MARK, OPENING};
pub use packer::{Object, Packer};
