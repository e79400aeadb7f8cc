//! POSIX behaviour over a tapefs volume.
//!
//! [`Filesystem`] implements every call, and works without a mount. [`Session`] serves one through
//! FUSE. The kernel checks permissions; this crate does not.
//!
//! Four kinds of thread work on a filesystem:
//!
//! - Callers read and change the tree under one lock, the state's. They do not wait for the tape: a
//!   call that would have to takes a callback. The one exception is in `state::admission`.
//! - The committer writes the changes to the log, each batch as a new generation. In a library it
//!   also moves the log on to a blank cartridge.
//! - The hasher computes the digests of files that have long holes.
//! - The streamer is the only thread that uses the drives.
//!
//! A thread that needs both the state's lock and the streamer's takes the state's first.

// Imports go one way: a module imports only from the groups below its own.

// The FUSE adapter.
mod fuse;

// The earlier generations, as the adapter shows them.
mod past;

// The calls, as methods of `Filesystem` and `State`.
mod data;
mod inspection;
mod posix;

// Opening, syncing and closing a filesystem.
mod filesystem;

// The thread that commits the state's changes.
mod committer;

// Everything that the one lock protects.
mod state;

// What the state is built from: the options, the WORM rules and the files being written.
mod options;
mod worm;
mod writers;

// The thread that uses the drive.
mod streamer;

// When to commit, what a commit says, and when to change cartridges.
mod hand_feeding;
mod job;
mod schedule;
mod spanning;

// Tables, arithmetic and helpers that stand alone.
mod attribute_changes;
mod detours;
mod disk;
mod forecast_budget;
mod listings;
mod regular_file;
mod space;
mod threads;
mod walks;

// The errors that every module returns.
mod error;

pub use attribute_changes::AttributeChanges;
pub use data::{Access, Allocation, Seek};
pub use error::{Error, Result};
pub use filesystem::{Filesystem, LibraryStatus, Status};
pub use fuse::{MountOptions, Session};
pub use listings::Listing;
pub use options::Options;
pub use posix::{Attributes, Creation, DirectoryEntry, Node, Rename, UnnamedFile, XattrMode};
pub use space::Space;
pub use streamer::CacheFile;
