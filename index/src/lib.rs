//! A tapefs volume: a tree of files, and the log on tape that stores it.
//!
//! The data partition holds one append-only log of file data and log entries. A log entry is either
//! a commit, which records the changes that make a new generation, or a snapshot, which records a
//! whole generation. The log alone is enough to rebuild the volume. The index partition and
//! cartridge memory only make it quicker to load.
//!
//! [`Tree`] is the volume's state in memory, [`Packer`] decides where things go in the log, and
//! [`Volume`] moves the tape. A standard LTFS volume also loads as a tree, and a dual volume is
//! both a tapefs and an LTFS volume. A [`Set`] continues the log from one cartridge to the next.
//!
//! | Module | Job |
//! |---|---|
//! | `tree` | Inodes, directory entries, extents and extended attributes, in memory |
//! | `log` | The format of labels and log entries |
//! | `volume` | Formatting, loading, recovering, appending to and closing the log |
//! | `read` | Reading files without a mount: route, sweep, verify, copy and search |
//! | `history` | Listing generations, comparing them, and finding a file's versions |
//! | `dedup` | Cutting files into chunks, and sharing those that the volume already has |
//! | `encryption` | Passwords, and the keys of an encrypted volume |
//! | `ltfs` | LTFS labels and indexes |
//! | `set` | One volume over the many cartridges of a library |
//!
//! `volume` and `ltfs::tape` import each other, because one type, [`Volume`], serves tapefs, LTFS
//! and dual volumes. `ltfs::tape` adds the LTFS methods of [`Volume`]. `volume` holds their state,
//! and calls them when it loads or closes a volume that has LTFS indexes.

mod cbor;
mod dedup;
mod digest;
mod encryption;
mod error;
mod history;
mod log;
mod ltfs;
mod name;
mod read;
mod set;
mod timestamp;
mod tree;
mod volume;

pub use dedup::{Deduplicator, FileCursor, Placement, Run};
pub use digest::{Digest, Digester, zeros};
pub use encryption::{Keyring, Password, PasswordRequest, RecoveryKey, Scratch, Stored, VolumeKey};
pub use error::{Error, Result};
pub use history::{
    Aspect, Change, Delta, Gap, GapCause, GenerationRecord, LogReplay, PathHistory, Version,
};
pub use log::{
    Address, Body, Draft, Generation, Label, Landmark, MemberNumber, Membership, Note, Object,
    Packer, Reason, Stage, Summary,
};
pub use ltfs::{Format, Growth, HashReport, LtfsHashes};
pub use name::{Name, XattrName};
pub use read::{Copied, Event, Leg, Matches, Order, Reading, Route, Verdict, Verification};
pub use set::{
    Availability, BlankCartridge, BlankRoom, Blanks, Contents, LabelledCartridge, MemberStatus,
    Mirrored, Reach, Reclaim, ReclaimPlan, ReclaimStep, Reclaimed, Set, Spared, Successor,
};
pub use timestamp::Timestamp;
pub use tree::{
    Content, Extent, File, Inode, InodeNumber, Member, MemberState, Piece, Tree, Usage,
    equivalent_prefixes,
};
pub use volume::{Finding, FormatOptions, Loaded, Volume};
