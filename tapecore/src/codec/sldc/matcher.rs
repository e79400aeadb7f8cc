//! Finding where each three bytes of a record were last seen, 64 positions at a time.
//!
//! Whether a position starts a match cannot be predicted, and a wrong guess costs the processor more than
//! looking a position up does. So every position of a window is looked up with no branch, and the answers
//! come back as the bits of one word.
//!
//! Three bytes are hashed to 24 bits, one to one. Half of those choose a slot of the table. The slot keeps the
//! other half above the low bits of the position. Subtracting the old slot from the new one then gives the
//! distance if the bytes are the same, and otherwise nearly always a number too large to be one.

use super::HISTORY_BYTES;

pub const WINDOW_BYTES: usize = 64;
/// Two-byte copies are legal, but save five bits and hide longer ones from a single hash probe.
pub const MIN_COPY_BYTES: usize = 3;
const SLOT_BITS: u32 = 12;
const POSITION_MASK: u32 = (1 << 20) - 1;

pub struct Matcher {
    slots: [u32; 1 << SLOT_BITS],
    /// For each position of the last window.
    distances: [u32; WINDOW_BYTES],
}

impl Matcher {
    pub fn new() -> Self {
        Self { slots: [0; _], distances: [0; _] }
    }

    /// Enters the window at `start`, which is after every earlier one. Bit n of the result is set if position
    /// n of it probably starts a match.
    #[inline(always)]
    pub fn scan(&mut self, record: &[u8], start: usize) -> u64 {
        match record[start..].first_chunk::<{ WINDOW_BYTES + 3 }>() {
            Some(window) => self.scan_positions(window, start, WINDOW_BYTES),
            None => self.scan_last(&record[start..], start),
        }
    }

    #[inline(never)]
    fn scan_last(&mut self, rest: &[u8], start: usize) -> u64 {
        let mut window = [0; WINDOW_BYTES + 3];
        window[..rest.len()].copy_from_slice(rest);
        self.distances.fill(0);
        self.scan_positions(&window, start, rest.len().saturating_sub(MIN_COPY_BYTES - 1))
    }

    #[inline(always)]
    fn scan_positions(
        &mut self,
        window: &[u8; WINDOW_BYTES + 3],
        start: usize,
        count: usize,
    ) -> u64 {
        // Near the wrap a position spills into the hash's bits, which only loses a match.
        let first = start as u32 & POSITION_MASK;
        for index in 0..count.min(WINDOW_BYTES) {
            let bytes =
                u32::from_le_bytes(*window[index..].first_chunk().expect("three bytes follow"));
            // The factor ends in a zero byte, so the fourth byte drops out.
            let hash = bytes.wrapping_mul(0x9e37_7900);
            let slot = (hash << SLOT_BITS).wrapping_add(first + index as u32);
            let last =
                std::mem::replace(&mut self.slots[(hash >> (32 - SLOT_BITS)) as usize], slot);
            self.distances[index] = slot.wrapping_sub(last);
        }
        let is_near = self
            .distances
            .map(|distance| u8::from(distance.wrapping_sub(1) < HISTORY_BYTES as u32 - 1));
        // The product gathers the low bit of each of eight bytes in its top byte.
        let gather =
            |flags: &[u8; 8]| u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        is_near.as_chunks().0.iter().rev().fold(0, |bits, flags| bits << 8 | gather(flags))
    }

    /// How far back the match at position `index` of the last window is. It is within the record.
    #[inline(always)]
    pub fn distance(&self, index: usize) -> usize {
        self.distances[index % WINDOW_BYTES] as usize
    }
}
