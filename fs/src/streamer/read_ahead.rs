//! Read-ahead: keeps the tape moving in front of readers that go through it in order.
//!
//! A drive that waits for each request has to stop and reposition. So each reader is tracked as a
//! stream: the furthest block that it has asked for, and a lead of blocks to read beyond that.
//!
//! 1. A request near a stream belongs to that stream. Any other starts a new one, which replaces
//!    the stream that has been idle longest.
//! 2. A new stream has no lead, so a random read costs nothing extra.
//! 3. Each time that a stream advances, its lead doubles, from 2 blocks up to [`MAX_LEAD_BLOCKS`].
//!
//! Streams follow block numbers, not files, so reading ahead also runs on from one small file into
//! the next. This module only names the blocks. The queue decides when they are read.

use std::collections::VecDeque;

use tapecore::Block;

const MAX_STREAMS: usize = 8;
/// All the streams' leads together must fit in the block cache.
const MAX_LEAD_BLOCKS: u64 = 16;
/// How far a request may be behind a stream, or beyond its lead, and still belong to it.
const SLACK_BLOCKS: u64 = 4;

struct Stream {
    /// The furthest block asked for.
    reached: Block,
    /// How many blocks to read beyond `reached`.
    lead: u64,
    /// The blocks from `next` up to, but not including, `limit` are still to be read ahead.
    next: Block,
    limit: Block,
}

#[derive(Default)]
pub struct ReadAhead {
    /// The most recently active stream is first.
    streams: VecDeque<Stream>,
}

impl ReadAhead {
    /// Records a request for `block`. Nothing is read ahead past `end`, the end of the log.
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
        self.streams.truncate(MAX_STREAMS);
    }

    /// The next block of each stream that is short of its lead.
    pub fn wanted(&self) -> impl Iterator<Item = Block> {
        self.streams.iter().filter(|stream| stream.next < stream.limit).map(|stream| stream.next)
    }

    /// Moves each stream past the blocks for which `is_read` is true.
    pub fn skip(&mut self, is_read: impl Fn(Block) -> bool) {
        for stream in &mut self.streams {
            while stream.next < stream.limit && is_read(stream.next) {
                stream.next = stream.next + 1;
            }
        }
    }
}
