//! Recommended access order (RAO): the drive sorts a list of reads so that it moves the tape least.
//!
//! The host sends a list of segments with GENERATE RECOMMENDED ACCESS ORDER, and gets it back
//! sorted with RECEIVE RECOMMENDED ACCESS ORDER. We name each segment by its index, so the names in
//! the sorted list are the order.

use std::ops::Range;

use bytes::BufMut;
use tracing::debug;

use super::{Block, Partition, Tape, TapeError};
use crate::device::Transfer;
use crate::scsi;
use crate::scsi::opcode::maintenance::ACCESS_ORDER;
use crate::scsi::opcode::{MAINTENANCE_IN, MAINTENANCE_OUT};

const ACTION: &str = "asking for the best order of reading";

/// A flag of RECEIVE: return the drive's limits instead of a list.
const LIMITS: u8 = 0x80;
/// The process that GENERATE is asked for: reorder the list.
const REORDER: u8 = 2;

const HEADER_BYTES: usize = 8;
const DESCRIPTOR_BYTES: usize = 32;
/// Where a descriptor has the name that the host gave it.
const NAME: Range<usize> = 5..15;

/// A range of blocks that is read without a locate.
pub type Segment = (Partition, Range<Block>);

impl Tape {
    /// The indexes of `segments`, in the order that the drive recommends for reading them from its
    /// current position. The tape does not move. None if the drive gives no recommendation.
    ///
    /// A drive sorts a limited number of segments at once, so a longer list is cut into consecutive
    /// batches, and each is sorted alone.
    pub fn recommended_order(
        &mut self,
        segments: &[Segment],
    ) -> Result<Option<Vec<usize>>, TapeError> {
        let command = receive_command(LIMITS, 4);
        let Some(limits) = self.fetch_hint(ACTION, &command, 4)? else { return Ok(None) };
        let per_transfer = self.max_transfer_bytes.saturating_sub(HEADER_BYTES) / DESCRIPTOR_BYTES;
        let batch_size = per_transfer.min(limits.get(..2).map_or(0, scsi::number) as usize);
        if batch_size < 2 {
            debug!(batch_size, "the drive sorts too few segments to recommend an access order");
            return Ok(None);
        }
        let mut order = Vec::with_capacity(segments.len());
        for batch in segments.chunks(batch_size) {
            let first = order.len();
            let Some(sorted) = self.sort_batch(batch)? else { return Ok(None) };
            order.extend(sorted.into_iter().map(|index| first + index));
        }
        debug!(segments = segments.len(), batch_size, "the drive recommended an access order");
        Ok(Some(order))
    }

    fn sort_batch(&mut self, batch: &[Segment]) -> Result<Option<Vec<usize>>, TapeError> {
        let list = encode(batch);
        let mut generate = vec![MAINTENANCE_OUT, ACCESS_ORDER, REORDER, 0, 0, 0];
        generate.put_u32(list.len() as u32);
        generate.put_u16(0);
        match self.execute_checked(ACTION, &generate, Transfer::Out(&list)) {
            Err(error) if self.can_ignore(&error) => {
                debug!(%error, "the drive did not generate an access order");
                return Ok(None);
            }
            result => result?,
        };
        let reply = self.fetch_hint(ACTION, &receive_command(0, list.len()), list.len())?;
        let Some(reply) = reply else { return Ok(None) };
        let order = decode(&reply, batch.len());
        if order.is_none() {
            debug!("ignoring an access order that does not name each segment once");
        }
        Ok(order)
    }
}

fn receive_command(flags: u8, buffer_bytes: usize) -> Vec<u8> {
    let mut command = vec![MAINTENANCE_IN, flags | ACCESS_ORDER, 0, 0, 0, 0];
    command.put_u32(buffer_bytes as u32);
    command.put_u16(0);
    command
}

/// The parameter list for GENERATE, in which each segment is named by its index.
fn encode(batch: &[Segment]) -> Vec<u8> {
    let mut list = vec![0; 4];
    list.put_u32((batch.len() * DESCRIPTOR_BYTES) as u32);
    for (index, (partition, blocks)) in batch.iter().enumerate() {
        let last = blocks.end.0.saturating_sub(1).max(blocks.start.0);
        // If the first segment is a single block, a drive takes it for the starting position and
        // does not sort it. So that segment is given at least two blocks.
        let last = if index == 0 { last.max(blocks.start.0 + 1) } else { last };
        list.put_u16(DESCRIPTOR_BYTES as u16 - 2);
        list.put_bytes(0, 3);
        list.put_slice(format!("{index:010}").as_bytes());
        list.put_u8(partition.0);
        list.put_u64(blocks.start.0);
        list.put_u64(last);
    }
    list
}

/// The indexes in a sorted list. None unless it names each of the `count` segments exactly once.
fn decode(reply: &[u8], count: usize) -> Option<Vec<usize>> {
    let descriptors = reply.get(HEADER_BYTES..)?.chunks_exact(DESCRIPTOR_BYTES);
    let order: Vec<usize> = descriptors
        .map(|descriptor| str::from_utf8(&descriptor[NAME]).ok()?.parse().ok())
        .collect::<Option<_>>()?;
    let mut sorted = order.clone();
    sorted.sort_unstable();
    sorted.into_iter().eq(0..count).then_some(order)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_that_drops_or_repeats_a_segment_is_not_followed() {
        let batch = [0, 10, 20].map(|first| (Partition(1), Block(first)..Block(first + 5)));
        let mut reply = encode(&batch);
        reply[HEADER_BYTES..].rotate_left(DESCRIPTOR_BYTES);
        assert_eq!(decode(&reply, 3), Some(vec![1, 2, 0]));
        assert_eq!(decode(&reply[..reply.len() - DESCRIPTOR_BYTES], 3), None);
        reply[HEADER_BYTES + NAME.end - 1] = b'2';
        assert_eq!(decode(&reply, 3), None);
    }
}
