//! Where the tools that read a volume get its cartridges from.

use tapecore::Block;

use crate::{Error, MemberNumber, Result, Volume};

/// The cartridges of a volume: all those of a [`Set`](crate::Set), or the one of a [`Volume`].
pub trait Members {
    /// The member with this number, in a drive. If it cannot be had, the error
    /// [says so](Error::is_member_unavailable).
    fn member(&mut self, number: MemberNumber) -> Result<&mut Volume>;

    /// Whether a block that its member cannot give may be had from a twin.
    fn has_twin(&self) -> bool {
        false
    }

    /// Reads a block from its member, or from that twin.
    fn read_any_block(&mut self, block: Block) -> Result<Option<Vec<u8>>> {
        self.member(MemberNumber::of(block))?.read_block(block)
    }
}

impl Members for Volume {
    fn member(&mut self, number: MemberNumber) -> Result<&mut Volume> {
        if number == self.membership().number {
            Ok(self)
        } else {
            Err(Error::Offline(format!("{} of the set", number.0 + 1)))
        }
    }
}

/// Turns the failure to get a member into None, and passes on any other.
pub fn if_available<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_member_unavailable() => Ok(None),
        result => result.map(Some),
    }
}
