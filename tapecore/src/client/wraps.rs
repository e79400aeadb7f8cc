//! Estimating where a block lies on the tape, from the last block of each wrap.
//!
//! A wrap is one pass of the head from one end of the tape to the other. Even wraps run away from
//! the beginning of the tape, and odd wraps run back. The drive reports the last block of each.
//!
//! Blocks are assumed to be evenly spaced, so a block that is a third of the way through its wrap's
//! blocks is a third of the way along the tape. A partition's last wrap is only partly written, and
//! is assumed to be as dense as the full wraps are on average.

use std::ops::Range;

use bytes::BufMut;

use super::{Block, Partition, Segment, Tape, TapeError};
use crate::mechanics::{Direction, Place, Stretch};
use crate::media::Media;
use crate::scsi;
use crate::scsi::opcode::MAINTENANCE_IN;
use crate::scsi::opcode::maintenance::{READ_END_OF_WRAP_POSITION, VENDOR_SPECIFIC};

const HEADER_BYTES: usize = 4;
const DESCRIPTOR_BYTES: usize = 12;

/// A read is assumed to overrun by a wrap's length divided by this. Places are only estimates, and
/// a block that seems to be just ahead of the head but is just behind it costs two reversals.
const MARGIN_DIVISOR: u64 = 50;

/// The blocks on each recorded wrap of a tape.
#[derive(Clone, Debug)]
pub struct WrapMap {
    /// By partition, and then in the order that they were written.
    wraps: Vec<Wrap>,
    /// The mean number of blocks on a full wrap.
    mean_blocks: u64,
}

#[derive(Clone, Debug)]
struct Wrap {
    number: u16,
    partition: u8,
    blocks: Range<u64>,
    is_full: bool,
}

impl WrapMap {
    /// Decodes the reply to READ END OF WRAP POSITION. None if no wrap is full, because the density
    /// of blocks is then unknown.
    fn parse(reply: &[u8]) -> Option<Self> {
        let length = scsi::number(reply.get(..2)?) as usize + 2;
        let descriptors = reply.get(HEADER_BYTES..length.min(reply.len()))?;
        let mut ends: Vec<_> = descriptors
            .chunks_exact(DESCRIPTOR_BYTES)
            .map(|bytes| (bytes[3], scsi::number(&bytes[..2]) as u16, scsi::number(&bytes[6..])))
            .collect();
        ends.sort_unstable();
        let mut wraps: Vec<Wrap> = Vec::new();
        for (partition, number, last_block) in ends {
            let mut start = 0;
            if let Some(before) = wraps.last_mut().filter(|wrap| wrap.partition == partition) {
                before.is_full = true;
                start = before.blocks.end;
            }
            let blocks = start..start.max(last_block + 1);
            wraps.push(Wrap { number, partition, blocks, is_full: false });
        }
        let full = wraps.iter().filter(|wrap| wrap.is_full);
        let blocks: u64 = full.clone().map(|wrap| wrap.blocks.end - wrap.blocks.start).sum();
        let mean_blocks = blocks.checked_div(full.count() as u64)?;
        Some(Self { wraps, mean_blocks })
    }

    /// About where `block` starts on a tape of `media`. None if the partition has no recorded wrap.
    pub fn place_of(&self, media: &Media, partition: Partition, block: Block) -> Option<Place> {
        let index = self.wraps.partition_point(|wrap| {
            wrap.partition < partition.0
                || wrap.partition == partition.0 && wrap.is_full && wrap.blocks.end <= block.0
        });
        let wrap = self.wraps.get(index).filter(|wrap| wrap.partition == partition.0)?;
        let written = wrap.blocks.end - wrap.blocks.start;
        let blocks_when_full = if wrap.is_full { written } else { written.max(self.mean_blocks) };
        let share =
            block.0.saturating_sub(wrap.blocks.start) as f64 / blocks_when_full.max(1) as f64;
        let forward = Place { wrap: wrap.number, metres: share.min(1.0) * media.metres };
        Some(match forward.direction() {
            Direction::Forward => forward,
            Direction::Reverse => Place { metres: media.metres - forward.metres, ..forward },
        })
    }

    /// About where a read of a segment starts, and where it leaves the head at the latest.
    pub fn stretch_of(&self, media: &Media, (partition, blocks): &Segment) -> Option<Stretch> {
        let margin = self.mean_blocks / MARGIN_DIVISOR;
        let start = self.place_of(media, *partition, blocks.start)?;
        let end = self.place_of(media, *partition, blocks.end + margin)?;
        Some([start, end])
    }
}

impl Tape {
    /// Asks where each wrap ends, with READ END OF WRAP POSITION. The tape does not move. None if
    /// the drive cannot say, or less than a wrap is recorded.
    pub fn wrap_map(&mut self) -> Result<Option<WrapMap>, TapeError> {
        const ALL_WRAPS: u8 = 0x02;
        const MAX_WRAPS: usize = 2048;
        let buffer_bytes = HEADER_BYTES + MAX_WRAPS * DESCRIPTOR_BYTES;
        let mut command =
            vec![MAINTENANCE_IN, VENDOR_SPECIFIC, READ_END_OF_WRAP_POSITION, ALL_WRAPS, 0, 0];
        command.put_u32(buffer_bytes as u32);
        command.put_u16(0);
        let reply = self.fetch_hint("asking where the wraps end", &command, buffer_bytes)?;
        Ok(reply.and_then(|reply| WrapMap::parse(&reply)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(ends: &[(u16, u16, u64)]) -> Vec<u8> {
        let mut reply = Vec::new();
        reply.put_u16((2 + ends.len() * DESCRIPTOR_BYTES) as u16);
        reply.put_u16(0);
        for &(wrap, partition, last_block) in ends {
            reply.put_u16(wrap);
            reply.put_u16(partition);
            reply.put_u64(last_block);
        }
        reply
    }

    #[test]
    fn blocks_run_out_on_even_wraps_and_back_on_odd_ones_and_the_last_wrap_is_part_full() {
        let ends = [(0, 0, 9), (4, 1, 999), (5, 1, 1999), (6, 1, 2249)];
        let map = WrapMap::parse(&reply(&ends)).unwrap();
        let media: &Media = "lto8".parse().unwrap();
        let place = |partition, block| {
            let place = map.place_of(media, Partition(partition), Block(block))?;
            Some((place.wrap, place.metres))
        };
        assert_eq!(place(1, 250), Some((4, 240.0)));
        assert_eq!(place(1, 1250), Some((5, 720.0)));
        assert_eq!(place(1, 2250), Some((6, 240.0)));
        assert_eq!(place(0, 0), Some((0, 0.0)));
        assert_eq!(place(2, 0), None);
    }

    #[test]
    fn less_than_a_wrap_gives_no_map() {
        assert!(WrapMap::parse(&reply(&[(0, 0, 9), (4, 1, 500)])).is_none());
        assert!(WrapMap::parse(&[0]).is_none());
    }
}
