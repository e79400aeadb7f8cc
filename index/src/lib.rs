//! A tapefs volume: a tree of files, and the log on tape that it is kept in.
//!
//! The data partition is one append-only log of file data and commits, and is the whole truth.
//! The index partition and cartridge memory only make it quicker to open. [`Tree`] is the volume's
//! state in memory, [`Packer`] decides where things go in the log, and [`Volume`] moves the tape.
//!
//! A standard LTFS volume loads as a tree too, and one of ours can be made to be both.

mod cbor;
mod digest;
mod error;
mod log;
mod ltfs;
mod name;
mod read;
mod timestamp;
mod tree;
mod volume;

pub use digest::{Digest, Digester, zeros};
pub use error::{Error, Result};
pub use log::{Body, Draft, Generation, Label, Landmark, Object, Packer, Reason};
pub use ltfs::{Format, Growth, HashReport, LtfsHashes};
pub use name::{Name, XattrName};
pub use read::{Copied, Event, Leg, Matches, Order, Route, Verdict, Verification};
pub use timestamp::Timestamp;
pub use tree::{
    Content, Extent, File, Inode, InodeNumber, Piece, Tree, Usage, equivalent_prefixes,
};
pub use volume::{Finding, FormatOptions, Loaded, Volume};
