//! Buffers that are aligned for direct I/O.

use std::ops::{Deref, DerefMut};

/// Data sets start and end on multiples of this, so an append never shares a disk sector with
/// what is already flushed.
pub const SECTOR_BYTES: usize = 4096;

/// Bytes whose address is a multiple of the sector size.
pub struct AlignedBytes {
    allocation: Vec<u8>,
    start: usize,
}

impl AlignedBytes {
    /// A buffer of `length` zeros.
    pub fn zeroed(length: usize) -> Self {
        let mut allocation = vec![0; length + SECTOR_BYTES];
        let start = allocation.as_ptr().addr().wrapping_neg() % SECTOR_BYTES;
        allocation.truncate(start + length);
        Self { allocation, start }
    }

    /// Keeps the first `length` bytes.
    pub fn truncate(&mut self, length: usize) {
        self.allocation.truncate(self.start + length);
    }
}

impl Deref for AlignedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.allocation[self.start..]
    }
}

impl DerefMut for AlignedBytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.allocation[self.start..]
    }
}
