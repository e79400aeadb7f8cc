//! The SLDC encoder, which chooses a scheme for each 4 KiB chunk of a record.
//!
//! It encodes a chunk in scheme 1, and if that made the chunk longer it goes back and uses scheme
//! 2. Once in scheme 2 it tries scheme 1 again only if a few probes find a repeat. The matches
//! for scheme 1 come from `matcher`.

use std::ops::Range;

use super::bits::{BitWriter, RUN_BYTES, word_at};
use super::matcher::{MIN_COPY_BYTES, Matcher, WINDOW_BYTES};
use super::{
    CONTROL_BITS, CONTROL_PREFIX, HISTORY_BYTES, MAX_COPY_BYTES, POSITION_BITS, STRIDE_BYTES,
    Scheme, bound, bytes_before_ff, control,
};

const CHUNK_BYTES: usize = 4096;
const PROBES_PER_CHUNK: usize = 4;
/// How many 9-bit literals one write takes.
const LITERALS: usize = 6;

/// Compresses one record, from its Reset to its padded End of Record.
pub fn compress(record: &[u8]) -> Vec<u8> {
    let mut encoder = Encoder {
        record,
        // A trial of scheme 1 may overshoot before it is undone.
        output: vec![0; bound(record.len()) + 16 + RUN_BYTES],
        writer: BitWriter::default(),
        scheme: None,
        matcher: Matcher::new(),
    };
    for start in (0..record.len()).step_by(CHUNK_BYTES) {
        encoder.encode_chunk(start..record.len().min(start + CHUNK_BYTES));
    }
    encoder.finish()
}

struct Encoder<'a> {
    record: &'a [u8],
    output: Vec<u8>,
    writer: BitWriter,
    /// None until the opening Reset.
    scheme: Option<Scheme>,
    matcher: Matcher,
}

impl Encoder<'_> {
    fn encode_chunk(&mut self, range: Range<usize>) {
        if self.scheme != Some(Scheme::Raw) || self.has_repeats(&range) {
            let writer_before = self.writer;
            let scheme_before = self.scheme;
            self.select_scheme(Scheme::Copying);
            self.encode_scheme_1(range.clone());
            if self.writer.bits_written() - writer_before.bits_written() <= range.len() * 8 {
                return;
            }
            self.writer = writer_before;
            self.scheme = scheme_before;
        }
        self.select_scheme(Scheme::Raw);
        self.encode_scheme_2(range);
    }

    /// Probes a few points for a repeat, so that incompressible data never pays for match finding.
    fn has_repeats(&self, range: &Range<usize>) -> bool {
        range.clone().step_by(CHUNK_BYTES / PROBES_PER_CHUNK).any(|start| {
            let probe = range.end.min(start + HISTORY_BYTES) - MIN_COPY_BYTES;
            let sample = &self.record[probe..probe + MIN_COPY_BYTES];
            let from = probe + 1 - HISTORY_BYTES;
            memchr::memchr_iter(sample[0], &self.record[from..probe])
                .any(|found| self.record[from + found..].starts_with(sample))
        })
    }

    fn select_scheme(&mut self, scheme: Scheme) {
        let code = match (self.scheme.replace(scheme), scheme) {
            (None, Scheme::Copying) => control::RESET_1,
            (None, Scheme::Raw) => control::RESET_2,
            (Some(Scheme::Raw), Scheme::Copying) => control::SCHEME_1,
            (Some(Scheme::Copying), Scheme::Raw) => control::SCHEME_2,
            _ => return,
        };
        self.writer.put(&mut self.output, CONTROL_PREFIX | code, CONTROL_BITS);
    }

    fn encode_scheme_1(&mut self, range: Range<usize>) {
        let record = &self.record[..range.end];
        let output = &mut self.output[..];
        let mut writer = self.writer;
        let mut at = range.start;
        // The bytes from here up to `at` are literals that have not been written yet.
        let mut written = at;
        while at < record.len() {
            let start = at;
            let mut candidates = self.matcher.scan(record, start);
            while candidates != 0 {
                let index = candidates.trailing_zeros() as usize;
                let from = start + index;
                let earlier = from - self.matcher.distance(index);
                let length = common_length(record, earlier, from);
                if length < MIN_COPY_BYTES {
                    candidates &= candidates - 1;
                    continue;
                }
                put_literals(&mut writer, output, record, written..from);
                let (code, bits) = LENGTH_CODES[length];
                let symbol = u64::from(code) << POSITION_BITS | (earlier % HISTORY_BYTES) as u64;
                writer.put(output, symbol, u32::from(bits) + POSITION_BITS);
                written = from + length;
                candidates &= u64::MAX.unbounded_shl((index + length) as u32);
            }
            at = written.max(start + WINDOW_BYTES);
        }
        put_literals(&mut writer, output, record, written..record.len());
        self.writer = writer;
    }

    fn encode_scheme_2(&mut self, range: Range<usize>) {
        let record = &self.record[..range.end];
        let output = &mut self.output[..];
        let mut writer = self.writer;
        let mut at = range.start;
        while at < record.len() {
            let word = word_at(record, at);
            let plain = bytes_before_ff(word);
            if plain >= STRIDE_BYTES && at + STRIDE_BYTES <= record.len() {
                writer.put(output, word >> 8, 56);
                at += STRIDE_BYTES;
                while let Some(source) = record[at - 1..].first_chunk() {
                    let count = memchr::memchr(0xff, &source[1..]).unwrap_or(RUN_BYTES);
                    writer.put_run(output, source, count);
                    at += count;
                    if count < RUN_BYTES {
                        break;
                    }
                }
                continue;
            }
            let count = plain.min(record.len() - at);
            if count > 0 {
                writer.put(output, word >> (64 - 8 * count), 8 * count as u32);
                at += count;
            }
            if at < record.len() {
                writer.put(output, 0xff << 1, 9);
                at += 1;
            }
        }
        self.writer = writer;
    }

    fn finish(mut self) -> Vec<u8> {
        if self.scheme.is_none() {
            self.select_scheme(Scheme::Raw);
        }
        self.writer.put(&mut self.output, CONTROL_PREFIX | control::END_OF_RECORD, CONTROL_BITS);
        // The last write left zeros after its bits, which are the pad.
        self.output.truncate(self.writer.bits_written().next_multiple_of(32) / 8);
        // Cloning frees the spare capacity, since a data set can hold hundreds of small outputs.
        if self.output.len() < self.record.len() / 2 { self.output.clone() } else { self.output }
    }
}

/// Writes the bytes in `range` as literals of scheme 1. Up to [`LITERALS`] of them, or none, take no branch.
#[inline(always)]
fn put_literals(writer: &mut BitWriter, output: &mut [u8], record: &[u8], mut range: Range<usize>) {
    loop {
        let word = word_at(record, range.start);
        // Each byte moves down by one bit more than the last, which leaves a zero before it.
        let spread =
            (0..LITERALS).fold(0, |spread, at| spread | (word & 0xff << (56 - 8 * at)) >> (at + 1));
        let count = (range.end - range.start).min(LITERALS);
        writer.put_high(output, spread & !(u64::MAX >> (9 * count)), 9 * count as u32);
        range.start += count;
        if range.start == range.end {
            return;
        }
    }
}

/// How many bytes at `later` repeat those at `earlier`, up to the longest copy.
#[inline(always)]
fn common_length(record: &[u8], earlier: usize, later: usize) -> usize {
    let limit = MAX_COPY_BYTES.min(record.len() - later);
    let mut length = 0;
    while let Some(own) = record[later + length..].first_chunk()
        && let Some(other) = record[earlier + length..].first_chunk()
    {
        let difference = u128::from_le_bytes(*own) ^ u128::from_le_bytes(*other);
        length += difference.trailing_zeros() as usize / 8;
        if difference != 0 || length >= limit {
            return length.min(limit);
        }
    }
    let pairs = record[later + length..later + limit].iter().zip(&record[earlier + length..]);
    length + pairs.take_while(|(own, other)| own == other).count()
}

/// For each length, a copy pointer's leading one and match count field, and their width.
const LENGTH_CODES: [(u16, u8); MAX_COPY_BYTES + 1] = {
    let mut codes = [(0, 0); MAX_COPY_BYTES + 1];
    let mut length = 2;
    while length <= MAX_COPY_BYTES as u16 {
        codes[length as usize] = match length {
            2..4 => (0b10 << 1 | (length - 2), 3),
            4..8 => (0b110 << 2 | (length - 4), 5),
            8..16 => (0b1110 << 3 | (length - 8), 7),
            16..32 => (0b1_1110 << 4 | (length - 16), 9),
            _ => (0b1_1111 << 8 | (length - 32), 13),
        };
        length += 1;
    }
    codes
};
