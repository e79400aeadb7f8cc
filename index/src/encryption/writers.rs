//! Which writer each part of an encrypted log is from.
//!
//! A record's trailer ties it to its position. But two records can be written at one position: on two
//! copies of a cartridge, or before and after a crash. So each trailer also names its writer, and each
//! commit says from which block on the records are its own writer's.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tapecore::Block;

use crate::{Generation, MemberNumber, Result, Summary, Tree};

/// All that one writer has appended to one member, up to the commit that this is in. Stored by position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stint {
    pub start: Block,
    pub writer: u64,
}

/// Ranges of the log in rising order, each with its writer. What a crash left uncommitted is in none.
#[derive(Default)]
pub struct Writers(Vec<(Range<Block>, u64)>);

impl Writers {
    pub fn of(tree: &Tree, end: Block) -> Result<Self> {
        let mut writers = Self::default();
        for row in tree.history.scan(Generation(0), |&generation| generation < tree.generation()) {
            let row = row?.1;
            writers.add(row.summary.as_deref(), row.landmark().block);
        }
        writers.add(tree.chain.summary.as_deref(), tree.chain.landmark.block);
        writers.cut_at(end);
        Ok(writers)
    }

    fn add(&mut self, summary: Option<&Summary>, commit: Block) {
        if let Some(Stint { start, writer }) = summary.and_then(|summary| summary.stint)
            && MemberNumber::of(start) == MemberNumber::of(commit)
            && start <= commit
        {
            // After the repair of a log that was cut short, its block numbers are used again.
            self.cut_at(start);
            self.0.push((start..commit, writer));
        }
    }

    fn cut_at(&mut self, end: Block) {
        self.0.truncate(self.0.partition_point(|(blocks, _)| blocks.start < end));
        if let Some((blocks, _)) = self.0.last_mut() {
            blocks.end = blocks.end.min(end);
        }
    }

    pub fn at(&self, block: Block) -> Option<u64> {
        let (blocks, writer) =
            self.0.get(self.0.partition_point(|(blocks, _)| blocks.end <= block))?;
        blocks.contains(&block).then_some(*writer)
    }
}
