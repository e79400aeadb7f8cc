//! One read, as the parts that it is made of, until they are all at hand.

use std::sync::Arc;

use tapecore::Block;
use tapefs_index::Piece;

use super::cache::Record;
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

    pub fn missing(&self) -> Option<Block> {
        if let Self::Tape(piece) = self { Some(piece.block) } else { None }
    }
}

type Delivery = Box<dyn FnOnce(Result<&[u8]>) + Send>;

pub struct PendingRead {
    length: usize,
    /// Each with its offset in the result. What no part covers is a hole.
    parts: Vec<(usize, Source)>,
    done: Delivery,
}

impl PendingRead {
    pub fn new(length: usize, parts: Vec<(usize, Source)>, done: Delivery) -> Self {
        Self { length, parts, done }
    }

    /// Takes each missing block that `find` has. One that is too short for its part stays missing.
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
        self.parts.iter().filter_map(|(_, source)| source.missing()).min()
    }

    pub fn lacks(&self, block: Block) -> bool {
        self.parts.iter().any(|(_, source)| source.missing() == Some(block))
    }

    pub fn is_complete(&self) -> bool {
        self.first_missing().is_none()
    }

    /// Delivers the bytes, or `if_incomplete`.
    pub fn finish(self, if_incomplete: Error) {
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
