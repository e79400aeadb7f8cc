//! POSIX behaviour over a tapefs volume.
//!
//! [`Filesystem`] is the whole of it, and works without a mount; [`Session`] puts one behind FUSE.
//! Four kinds of thread meet here:
//!
//! - Callers change the tree under one lock, and never wait for the tape. What has to wait takes
//!   a callback.
//! - The committer turns changes into generations.
//! - The hasher takes over the digests of files that have long holes.
//! - The streamer alone moves the tape.
//!
//! The tree's lock is taken before the streamer's. Permissions are the kernel's to check.

mod committer;
mod data;
mod disk;
mod error;
mod filesystem;
mod fuse;
mod options;
mod posix;
mod schedule;
mod space;
mod state;
mod streamer;
mod threads;
mod walks;

pub use data::{Access, Allocation, Seek};
pub use error::{Error, Result};
pub use filesystem::{Filesystem, Status};
pub use fuse::{MountOptions, Session};
pub use options::Options;
pub use posix::{
    AttributeChanges, Attributes, Creation, DirectoryEntry, Listing, Rename, XattrMode,
};
pub use space::Space;
pub use streamer::CacheFile;
