//! Tools that read the files of a loaded volume straight from the tape, with no mount.
//!
//! Seeking is slow, so these tools work in tape order and not file by file. A [`Route`] lists the
//! blocks that some files need, in a good order for reading. A sweep follows a route and hands each
//! file's bytes to its caller. Verifying and copying are both sweeps. Searching lets the drive find
//! the blocks, if it can.

mod copy;
mod members;
mod route;
mod search;
mod sweep;
mod verify;

pub use copy::Copied;
pub(crate) use copy::{Destination, Source, UNVERIFIED_COPY_NOTE, copy, finish_copy};
pub(crate) use members::{Members, if_available};
pub use route::{Leg, Order, Route};
pub use search::Matches;
pub(crate) use search::search;
pub use sweep::{Event, Verdict};
pub(crate) use sweep::{LegCursor, Sweep, read_legs, sweep};
pub use verify::{Reading, Verification};
pub(crate) use verify::{verify, verify_member};
