//! The format of a partition: a label, followed by file data and log entries.
//!
//! A log entry is a filemark, a header record and body records. It is either a commit, which holds
//! the changes that make a new generation, or a snapshot, which holds the whole of the last
//! generation. File data never directly follows a filemark, so nothing in a file can be mistaken
//! for a log entry.
//!
//! LTFS allows filemarks only around its own indexes. On a dual volume, a log entry therefore
//! starts with a [`MARK`] record instead, and no block of file data is allowed to equal that.
//!
//! To seal a log entry is to give it a header, which fixes its place on tape and in the hash chain.
//! Nothing in this module touches a tape.

mod address;
mod body;
mod chain;
mod envelope;
#[cfg(test)]
mod golden;
mod header;
mod label;
mod packer;
mod summary;
mod transfer;

pub use address::{Address, MemberNumber, Membership};
pub use body::Body;
pub(crate) use body::BodyReader;
pub(crate) use chain::Chain;
pub use chain::{Draft, Generation, Landmark, Reason};
pub(crate) use envelope::FORMAT_VERSION;
pub(crate) use header::{Header, Kind};
pub use label::Label;
pub(crate) use label::LabelRecord;
pub(crate) use packer::{MARK, OPENING};
pub use packer::{Object, Packer};
pub(crate) use summary::HistoryRow;
pub use summary::{Note, Stage, Summary};
