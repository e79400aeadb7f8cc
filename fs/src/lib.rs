//! POSIX behaviour over a tapefs volume.
//!
//! [`Filesystem`] implements every call, and works without a mount. [`Session`] serves one through
//! FUSE. The kernel checks permissions; this crate does not.
//!
//! Four kinds of thread work on a filesystem:
//!
//! - Callers read and change the tree under one lock, the state's. They never wait for the tape: a
//!   call that would have to takes a callback.
//! - The committer writes the changes to the log, each batch as a new generation.
//! - The hasher computes the digests of files that have long holes.
//! - The streamer is the only thread that uses the drive.
//!
//! A thread that needs both the state's lock and the streamer's takes the state's first.

mod attribute_changes;
mod committer;
mod data;
mod disk;
mod error;
mod filesystem;
mod fuse;
mod listings;
mod options;
mod posix;
mod regular_file;
mod schedule;
mod space;
mod state;
mod streamer;
mod threads;
mod walks;
mod worm;
mod writers;

pub use attribute_changes::AttributeChanges;
pub use data::{Access, Allocation, Seek};
pub use error::{Error, Result};
pub use filesystem::{Filesystem, Status};
pub use fuse::{MountOptions, Session};
pub use listings::Listing;
pub use options::Options;
pub use posix::{Attributes, Creation, DirectoryEntry, Rename, XattrMode};
pub use space::Space;
pub use streamer::CacheFile;
