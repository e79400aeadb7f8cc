//! Bit streams packed most significant bit first, moved a word at a time.

/// The eight bytes at `offset` as a big-endian word, with zeros past the end.
#[inline(always)]
pub fn word_at(bytes: &[u8], offset: usize) -> u64 {
    match bytes.get(offset..offset + 8) {
        Some(word) => u64::from_be_bytes(word.try_into().expect("eight bytes")),
        None => last_word(bytes, offset),
    }
}

#[cold]
fn last_word(bytes: &[u8], offset: usize) -> u64 {
    let rest = bytes.get(offset..).unwrap_or_default();
    let mut word = [0; 8];
    word[..rest.len()].copy_from_slice(rest);
    u64::from_be_bytes(word)
}

/// The bits from bit `position` on, in the high bits of a word. At least 57 of them are valid.
#[inline(always)]
pub fn peek(bytes: &[u8], position: usize) -> u64 {
    word_at(bytes, position / 8) << (position % 8)
}

/// The number of bytes that [`shift`] moves. It is the mean distance between FFh bytes in random
/// data.
pub const RUN_BYTES: usize = 256;

/// Fills `target` with the bytes that start `bits` bits into `source`, where `bits` is 0 to 8. It
/// compiles to vector shifts.
#[inline(always)]
pub fn shift(source: &[u8; RUN_BYTES + 1], bits: u32, target: &mut [u8; RUN_BYTES]) {
    let left = bits & 7;
    let right = bits.wrapping_neg() & 7;
    match bits {
        0 | 8 => target.copy_from_slice(&source[bits as usize / 8..][..RUN_BYTES]),
        _ => {
            (0..RUN_BYTES).for_each(|at| target[at] = source[at] << left | source[at + 1] >> right)
        }
    }
}

/// The write position in a bit stream. Restoring an earlier copy of it undoes the writes since.
#[derive(Clone, Copy, Default)]
pub struct BitWriter {
    offset: usize,
    /// The bits of the unfinished byte, at the top.
    pending: u64,
    pending_bits: u32,
}

impl BitWriter {
    /// Writes the low `count` bits of `value`, 1 to 56. `output` needs eight spare bytes.
    #[inline(always)]
    pub fn put(&mut self, output: &mut [u8], value: u64, count: u32) {
        self.put_high(output, value << (64 - count), count);
    }

    /// As [`BitWriter::put`], for the high `count` bits of `value`, 0 to 56. Its other bits must be zero.
    #[inline(always)]
    pub fn put_high(&mut self, output: &mut [u8], value: u64, count: u32) {
        let bits = self.pending_bits + count;
        let word = self.pending | value >> self.pending_bits;
        output[self.offset..self.offset + 8].copy_from_slice(&word.to_be_bytes());
        self.offset += bits as usize / 8;
        self.pending = word << (bits & !7);
        self.pending_bits = bits % 8;
    }

    /// Writes `count` bytes from `source[1..]`. `source[0]` must be the byte that was written last.
    #[inline(always)]
    pub fn put_run(&mut self, output: &mut [u8], source: &[u8; RUN_BYTES + 1], count: usize) {
        let target =
            output[self.offset..].first_chunk_mut().expect("the output has a run to spare");
        shift(source, 8 - self.pending_bits, target);
        self.offset += count;
        self.pending = u64::from(source[count]) << 56 << 1 << (7 - self.pending_bits);
    }

    pub fn bits_written(self) -> usize {
        self.offset * 8 + self.pending_bits as usize
    }
}
