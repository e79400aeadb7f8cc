//! Getting bytes that are not UTF-8 past the XML parser.
//!
//! One such byte in one name would cost the whole index. So each is replaced by a reference to an
//! entity that only this crate knows, which the parser hands back when it reaches that place.

use std::io::{self, BufRead, Read, Write};

/// Followed by the byte in hex.
const ENTITY_PREFIX: &str = "tapefs-byte-";
const CHUNK_BYTES: usize = 64 << 10;

/// The byte that an entity stands for, in hex, if it is one of ours.
pub fn byte_in_hex(entity: &str) -> Option<&str> {
    entity.strip_prefix(ENTITY_PREFIX).filter(|hex| hex.len() == 2)
}

/// A reader that gives only UTF-8.
pub struct Utf8Only<R> {
    source: R,
    /// The start of a character that the source's last chunk ended in.
    partial: Vec<u8>,
    ready: Vec<u8>,
    used: usize,
}

impl<R: BufRead> Utf8Only<R> {
    pub fn new(source: R) -> Self {
        Self { source, partial: Vec::new(), ready: Vec::new(), used: 0 }
    }

    /// Converts the source's next chunk. False at its end.
    fn refill(&mut self) -> io::Result<bool> {
        let available = self.source.fill_buf()?;
        let count = available.len().min(CHUNK_BYTES);
        let mut chunk = std::mem::take(&mut self.partial);
        chunk.extend_from_slice(&available[..count]);
        self.source.consume(count);
        self.ready.clear();
        self.used = 0;

        let mut rest = &chunk[..];
        while let Err(error) = str::from_utf8(rest) {
            let (valid, invalid) = rest.split_at(error.valid_up_to());
            self.ready.extend_from_slice(valid);
            if error.error_len().is_none() && count > 0 {
                self.partial = invalid.to_vec();
                return Ok(true);
            }
            write!(self.ready, "&{ENTITY_PREFIX}{:02X};", invalid[0])?;
            rest = &invalid[1..];
        }
        self.ready.extend_from_slice(rest);
        Ok(count > 0)
    }
}

impl<R: BufRead> BufRead for Utf8Only<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.used == self.ready.len() && self.refill()? {}
        Ok(&self.ready[self.used..])
    }

    fn consume(&mut self, count: usize) {
        self.used += count;
    }
}

impl<R: BufRead> Read for Utf8Only<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&count| self.consume(count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_character_may_span_chunks_and_a_stray_byte_becomes_an_entity() {
        let bytes = ["é€😀".as_bytes(), b"\xe9 \xf0\x9f"].concat();
        for capacity in 1..=bytes.len() {
            let mut text = String::new();
            let source = io::BufReader::with_capacity(capacity, &bytes[..]);
            Utf8Only::new(source).read_to_string(&mut text).unwrap();
            assert_eq!(text, "é€😀&tapefs-byte-E9; &tapefs-byte-F0;&tapefs-byte-9F;");
        }
    }
}
