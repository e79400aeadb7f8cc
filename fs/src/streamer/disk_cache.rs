//! The cache on disk for prefetched blocks: one file, divided into slots of a block each.
//!
//! The table of slots is in memory, and has what authenticates each block. So if the file is damaged or cannot
//! be written, the only cost is another read of the tape.

use std::fs::File;
use std::sync::Arc;

use lru::LruCache;
use tapecore::Block;
use tapefs_index::{Scratch, Stored};

use super::cache::Record;

/// A file in which a filesystem may keep the blocks that it prefetches.
#[derive(Clone, Debug)]
pub struct CacheFile {
    /// It must be open for reading and writing, and used for nothing else.
    pub file: Arc<File>,
    /// The file never grows beyond this size.
    pub bytes: u64,
}

/// A place in the file, and what has been put there.
pub type Slot = Stored;

pub struct DiskCache {
    file: Arc<Scratch>,
    slot_bytes: u64,
    /// How many slots the file may have.
    capacity: u64,
    /// The block that was stored or touched longest ago is evicted first.
    slots: LruCache<Block, Slot>,
    /// How many slots have ever been used.
    used: u64,
}

impl DiskCache {
    pub fn new(CacheFile { file, bytes }: CacheFile, block_bytes: u32) -> Self {
        let slot_bytes = u64::from(block_bytes);
        Self {
            file: Scratch::new(file).into(),
            slot_bytes,
            capacity: bytes / slot_bytes,
            slots: LruCache::unbounded(),
            used: 0,
        }
    }

    pub fn contains(&self, block: Block) -> bool {
        self.slots.contains(&block)
    }

    /// Makes `block` the last to be evicted. Returns false if it is not in the cache.
    pub fn touch(&mut self, block: Block) -> bool {
        self.slots.get(&block).is_some()
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn unused_slots(&self) -> u64 {
        self.capacity - self.used
    }

    /// Reads a block from the file. If the disk has changed it, it is dropped from the cache.
    pub fn get(&mut self, block: Block) -> Option<Record> {
        let record = self.file.read(self.slots.peek(&block)?);
        record.inspect_err(|_| _ = self.slots.pop(&block)).ok().map(Arc::new)
    }

    /// Takes a slot for `record`, and returns a function that writes it there and needs no lock.
    /// That function's result goes to [`DiskCache::insert`].
    pub fn reserve(&mut self, record: Record) -> Option<impl FnOnce() -> Option<Slot> + use<>> {
        let offset = match self.unused_slots() {
            _ if record.len() as u64 > self.slot_bytes => return None,
            0 => self.slots.pop_lru()?.1.offset(),
            _ => {
                self.used += 1;
                (self.used - 1) * self.slot_bytes
            }
        };
        let file = self.file.clone();
        Some(move || file.write(offset, &record).ok())
    }

    /// Records where `block` was stored. None means that the write failed, perhaps on a full disk,
    /// and the cache then stops growing.
    pub fn insert(&mut self, block: Block, slot: Option<Slot>) {
        match slot {
            Some(slot) => drop(self.slots.put(block, slot)),
            None => self.capacity = self.used,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn it_stays_within_its_size_and_forgets_what_has_changed_on_disk() {
        let file = Arc::new(tempfile::tempfile().unwrap());
        let mut cache = DiskCache::new(CacheFile { file: file.clone(), bytes: 350 }, 100);
        for number in 0..5 {
            let slot = cache.reserve(Arc::new(vec![number; 100])).unwrap()();
            cache.insert(Block(number.into()), slot);
        }
        assert_eq!(file.metadata().unwrap().len(), 300);
        file.write_all_at(b"rot", 10).unwrap();
        let found = [0, 1, 2, 3, 4].map(|block| cache.get(Block(block)).map(|record| record[0]));
        assert_eq!(found, [None, None, Some(2), None, Some(4)]);
    }
}
