//! The block cache in memory. It is bounded in bytes, and evicts the least recently used block.

use std::sync::Arc;

use lru::LruCache;
use tapecore::Block;

const CACHE_BYTES: usize = 96 << 20;
/// What a record costs besides its bytes, so that empty records count too.
const RECORD_OVERHEAD_BYTES: usize = 128;

/// A block's bytes.
pub type Record = Arc<Vec<u8>>;

pub struct BlockCache {
    /// Each record, and whether it was cached by being written rather than read.
    records: LruCache<Block, (Record, bool)>,
    bytes: usize,
}

impl BlockCache {
    pub fn new() -> Self {
        Self { records: LruCache::unbounded(), bytes: 0 }
    }

    /// The record, and whether it was written rather than read.
    pub fn get(&mut self, block: Block) -> Option<(Record, bool)> {
        self.records.get(&block).cloned()
    }

    pub fn contains(&self, block: Block) -> bool {
        self.records.contains(&block)
    }

    pub fn insert(&mut self, block: Block, record: Record, written: bool) {
        let weight = |record: &Record| record.capacity() + RECORD_OVERHEAD_BYTES;
        self.bytes += weight(&record);
        if let Some((old, _)) = self.records.put(block, (record, written)) {
            self.bytes -= weight(&old);
        }
        while self.bytes > CACHE_BYTES
            && let Some((_, (old, _))) = self.records.pop_lru()
        {
            self.bytes -= weight(&old);
        }
    }
}
