//! A read that is collecting its parts, from memory and from the tape, until it has them all.

use std::sync::Arc;

use tapecore::Block;
use tapefs_index::{MemberNumber, Piece};

use super::cache::Record;
use super::turns::LargeRead;
use crate::{Error, Result};

/// Where a part of a read comes from.
pub enum Source {
    Tape(Piece),
    Memory(Record, std::ops::Range<usize>),
}

impl Source {
    pub fn copy_of(bytes: &[u8]) -> Self {
        Self::Memory(Arc::new(bytes.to_vec()), 0..bytes.len())
    }

    /// The block that this part still needs, if it is not yet in memory.
    pub fn missing_block(&self) -> Option<Block> {
        if let Self::Tape(piece) = self { Some(piece.block) } else { None }
    }
}

type Callback = Box<dyn FnOnce(Result<&[u8]>) + Send>;

pub struct PendingRead {
    length: usize,
    /// Each part has its offset in the result. Whatever no part covers is a hole.
    parts: Vec<(usize, Source)>,
    done: Callback,
    /// None unless it is of a large file.
    pub large: Option<LargeRead>,
}

impl PendingRead {
    pub fn new(length: usize, parts: Vec<(usize, Source)>, done: Callback) -> Self {
        Self { length, parts, done, large: None }
    }

    /// Takes each missing block that `find` has. A record that is too short for its part does not
    /// count, and the block stays missing.
    pub fn supply(&mut self, mut find: impl FnMut(Block) -> Option<Record>) {
        for (_, source) in &mut self.parts {
            if let Source::Tape(Piece { block, range }) = source
                && let Some(record) = find(*block).filter(|record| record.len() >= range.end)
            {
                *source = Source::Memory(record, range.clone());
            }
        }
    }

    pub fn first_missing(&self) -> Option<Block> {
        self.parts.iter().filter_map(|(_, source)| source.missing_block()).min()
    }

    pub fn lacks(&self, block: Block) -> bool {
        self.parts.iter().any(|(_, source)| source.missing_block() == Some(block))
    }

    pub fn lacks_member(&self, member: MemberNumber) -> bool {
        let mut missing = self.parts.iter().filter_map(|(_, source)| source.missing_block());
        missing.any(|block| MemberNumber::of(block) == member)
    }

    pub fn is_complete(&self) -> bool {
        self.first_missing().is_none()
    }

    /// Gives the callback the bytes, or the error `if_incomplete` if a part is still missing.
    pub fn finish(self, if_incomplete: Error) {
        // A read that lies within one record needs no copy.
        if let [(0, Source::Memory(record, range))] = &self.parts[..]
            && range.len() == self.length
        {
            return (self.done)(Ok(&record[range.clone()]));
        }
        let mut bytes = vec![0; self.length];
        for (offset, source) in &self.parts {
            let Source::Memory(record, range) = source else {
                return (self.done)(Err(if_incomplete));
            };
            bytes[*offset..][..range.len()].copy_from_slice(&record[range.clone()]);
        }
        (self.done)(Ok(&bytes));
    }
}
