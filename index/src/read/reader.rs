//! Reading ranges of files straight from a volume.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use tapecore::Block;

use crate::{Error, InodeNumber, Result, Tree, Volume};

const RECENT_BLOCKS: NonZeroUsize = NonZeroUsize::new(4).unwrap();

/// Caches the last few blocks, so that reading on both sides of a block boundary reads nothing
/// twice.
pub struct Reader<'a> {
    pub volume: &'a mut Volume,
    pub tree: &'a Tree,
    recent: LruCache<Block, Option<Arc<Vec<u8>>>>,
}

impl<'a> Reader<'a> {
    pub fn new(volume: &'a mut Volume, tree: &'a Tree) -> Self {
        Self { volume, tree, recent: LruCache::new(RECENT_BLOCKS) }
    }

    /// Reads a block. None if it is unreadable or a filemark.
    pub fn block(&mut self, block: Block) -> Result<Option<Arc<Vec<u8>>>> {
        let read = || match self.volume.read_block(block) {
            Err(Error::Unreadable(_)) => Ok(None),
            result => result.map(|record| record.map(Arc::new)),
        };
        self.recent.try_get_or_insert(block, read).cloned()
    }

    /// A range of a file, which must lie within it. None if part of it cannot be read.
    pub fn range(&mut self, number: InodeNumber, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        let tree = self.tree;
        let mut bytes = vec![0; (range.end - range.start) as usize];
        for row in tree.extents(number, range.clone())? {
            let (offset, extent) = row?;
            let mut at = (offset - range.start) as usize;
            for piece in extent.pieces(tree.block_bytes()) {
                let record = self.block(piece.block)?;
                let Some(source) = record.as_ref().and_then(|record| record.get(piece.range))
                else {
                    return Ok(None);
                };
                bytes[at..][..source.len()].copy_from_slice(source);
                at += source.len();
            }
        }
        Ok(Some(bytes))
    }
}
