//! Read-ahead: notices readers that move along the tape, and keeps a growing lead on each.
//!
//! It goes by block, not by file, so it also runs on from one small file into the next.

use std::collections::VecDeque;

use tapecore::Block;

const STREAMS: usize = 8;
/// All the streams' leads together must fit in the block cache.
const MAX_LEAD_BLOCKS: u64 = 16;
/// How far a reader may step back, or ahead of its lead, and still be the same reader.
const SLACK_BLOCKS: u64 = 4;

struct Stream {
    /// The furthest block asked for.
    reached: Block,
    lead: u64,
    /// What is still to be read ahead.
    next: Block,
    limit: Block,
}

#[derive(Default)]
pub struct ReadAhead {
    /// The most recently active first.
    streams: VecDeque<Stream>,
}

impl ReadAhead {
    /// Somebody wants `block`, of a log that ends at `end`.
    pub fn observe(&mut self, block: Block, end: Block) {
        let follows = |stream: &Stream| {
            block + SLACK_BLOCKS >= stream.reached && block <= stream.limit + SLACK_BLOCKS
        };
        let known =
            self.streams.iter().position(follows).and_then(|index| self.streams.remove(index));
        let mut stream =
            known.unwrap_or(Stream { reached: block, lead: 0, next: block + 1, limit: block + 1 });
        if block > stream.reached {
            stream.reached = block;
            stream.lead = (stream.lead * 2).clamp(2, MAX_LEAD_BLOCKS);
            stream.next = stream.next.max(block + 1);
            stream.limit = end.min(block + 1 + stream.lead);
        }
        self.streams.push_front(stream);
        self.streams.truncate(STREAMS);
    }

    /// The next block of each stream that is short of its lead.
    pub fn wanted(&self) -> impl Iterator<Item = Block> {
        self.streams.iter().filter(|stream| stream.next < stream.limit).map(|stream| stream.next)
    }

    /// Moves each stream past the blocks that need no reading.
    pub fn skip(&mut self, done: impl Fn(Block) -> bool) {
        for stream in &mut self.streams {
            while stream.next < stream.limit && done(stream.next) {
                stream.next = stream.next + 1;
            }
        }
    }
}
