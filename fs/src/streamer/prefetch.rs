//! Fetching ahead of a walk: the blocks that its files need, taken in tape order.
//!
//! Nothing is fetched for its own sake. When the tape has to go to one of these blocks, it goes by
//! way of all those before it, so it makes one pass however the reader jumps about.

use std::collections::BTreeSet;

use tapecore::Block;

use super::disk_cache::DiskCache;

/// A gap this short takes about as long to skip as to read, and the walk may yet widen to take it in.
const GAP_BLOCKS: u64 = 32;

#[derive(Default)]
pub struct Prefetch {
    pub disk: Option<DiskCache>,
    /// Planned for, and not yet read.
    wanted: BTreeSet<Block>,
}

impl Prefetch {
    pub fn new(disk: Option<DiskCache>) -> Self {
        Self { disk, wanted: BTreeSet::new() }
    }

    pub fn plan(&mut self, mut blocks: BTreeSet<Block>) {
        blocks.retain(|&block| self.disk.as_mut().is_some_and(|disk| !disk.keep(block)));
        self.wanted = blocks;
    }

    pub fn wants(&self, block: Block) -> bool {
        self.wanted.contains(&block)
    }

    pub fn has(&self, block: Block) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.contains(block))
    }

    fn has_spare_room(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.unused_slots() > self.wanted.len() as u64)
    }

    /// The next block to read on the way to `target`, which is wanted, when `head` is the next under the head.
    pub fn next_towards(&self, target: Block, head: Option<Block>) -> Block {
        let first = self.wanted.first().copied().unwrap_or(target);
        let near = |head: &Block| first.0.wrapping_sub(head.0) <= GAP_BLOCKS;
        head.filter(|head| near(head) && self.has_spare_room() && !self.has(*head)).unwrap_or(first)
    }

    /// Notes that a block has been read, and says whether it should go to disk.
    pub fn note_read(&mut self, block: Block) -> bool {
        let in_gap =
            self.wanted.first().is_some_and(|first| first.0.wrapping_sub(block.0) <= GAP_BLOCKS);
        (self.wanted.remove(&block) || in_gap && self.has_spare_room()) && !self.has(block)
    }
}
