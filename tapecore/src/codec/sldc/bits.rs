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

/// The bits from `position` on, at the top of a word. At least 57 of them are real.
#[inline(always)]
pub fn peek(bytes: &[u8], position: usize) -> u64 {
    word_at(bytes, position / 8) << (position % 8)
}

/// Where a stream is being written. Going back to an earlier copy undoes what came since.
#[derive(Clone, Copy, Default)]
pub struct Pen {
    offset: usize,
    /// The bits of the unfinished byte, at the top.
    pending: u64,
    pending_bits: u32,
}

impl Pen {
    /// Writes the low `count` bits of `value`, 1 to 56. `output` needs eight spare bytes.
    #[inline(always)]
    pub fn put(&mut self, output: &mut [u8], value: u64, count: u32) {
        let bits = self.pending_bits + count;
        let word = self.pending | value << (64 - bits);
        output[self.offset..self.offset + 8].copy_from_slice(&word.to_be_bytes());
        self.offset += bits as usize / 8;
        self.pending = word << (bits & !7);
        self.pending_bits = bits % 8;
    }

    pub fn bits_written(self) -> usize {
        self.offset * 8 + self.pending_bits as usize
    }
}
