//! The SLDC decoder. Its input comes from tape, so it must refuse any malformed stream safely.

use super::bits::{RUN_BYTES, peek, shift};
use super::{
    CONTROL_BITS, CONTROL_PREFIX, HISTORY_BYTES, POSITION_BITS, STRIDE_BYTES, Scheme,
    bytes_before_ff, control,
};

/// How many 9-bit literals fit in a word.
const LITERALS: usize = 6;
/// The first bit of each of those symbols, which is zero if the symbol is a literal.
const LITERAL_FLAGS: u64 = 0x8040_2010_0804_0000;

/// The bytes are not one SLDC record that fits the output.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed SLDC stream")]
pub struct Malformed;

/// Decodes the record at the start of `stream` into `output`, and returns its length.
/// The rest of `output` is scratch space.
pub fn decompress(stream: &[u8], output: &mut [u8]) -> Result<usize, Malformed> {
    let mut cursor = Cursor { bit: 0, byte: 0 };
    let mut scheme = None;
    let mut reset_at = 0;
    loop {
        // Past its end the stream reads as zeros, which are literals. The output's length therefore
        // bounds the work.
        cursor = match scheme {
            Some(Scheme::Copying) => decode_scheme_1(stream, output, cursor, reset_at)?,
            Some(Scheme::Raw) => decode_scheme_2(stream, output, cursor)?,
            None => cursor,
        };
        let symbol = peek(stream, cursor.bit) >> (64 - CONTROL_BITS);
        cursor.bit += CONTROL_BITS as usize;
        if cursor.bit > stream.len() * 8 {
            return Err(Malformed);
        }
        match symbol ^ CONTROL_PREFIX {
            control::FLUSH => cursor.bit = cursor.bit.next_multiple_of(32),
            control::RESET_1 => {
                scheme = Some(Scheme::Copying);
                reset_at = cursor.byte;
            }
            control::RESET_2 => {
                scheme = Some(Scheme::Raw);
                reset_at = cursor.byte;
            }
            control::SCHEME_1 if scheme.is_some() => scheme = Some(Scheme::Copying),
            control::SCHEME_2 if scheme.is_some() => scheme = Some(Scheme::Raw),
            control::END_OF_RECORD => return Ok(cursor.byte),
            _ => return Err(Malformed),
        }
    }
}

/// The next bit of the stream and the next byte of the output.
#[derive(Clone, Copy)]
struct Cursor {
    bit: usize,
    byte: usize,
}

fn is_control(word: u64) -> bool {
    word >> 55 == 0x1ff
}

/// Decodes scheme 1 up to the next control symbol.
fn decode_scheme_1(
    stream: &[u8],
    output: &mut [u8],
    from: Cursor,
    reset_at: usize,
) -> Result<Cursor, Malformed> {
    let Cursor { mut bit, mut byte } = from;
    loop {
        // Up to six literals are taken at once, with no branch on how many there are.
        if let Some(target) = output.get_mut(byte..byte + LITERALS) {
            let word = peek(stream, bit);
            (0..LITERALS).for_each(|at| target[at] = (word >> (55 - 9 * at)) as u8);
            let bits = (word & LITERAL_FLAGS | 1 << (63 - 9 * LITERALS)).leading_zeros() as usize;
            bit += bits;
            byte += bits / 9;
            if bits == 9 * LITERALS {
                continue;
            }
        }
        let word = peek(stream, bit);
        if word >> 63 == 0 {
            *output.get_mut(byte).ok_or(Malformed)? = (word >> 55) as u8;
            bit += 9;
            byte += 1;
            continue;
        }
        if is_control(word) {
            return Ok(Cursor { bit, byte });
        }
        // A copy pointer. Its leading ones give the class of its length: class n starts at 2^n
        // bytes. The last class has no closing zero, and a count of 8 bits.
        let class = word.leading_ones().min(5);
        let prefix_bits = class + 1 - class / 5;
        let count_bits = class + class / 5 * 3;
        let length = (1 << class) + (word << prefix_bits >> (64 - count_bits)) as usize;
        let position = (word << (prefix_bits + count_bits) >> (64 - POSITION_BITS)) as usize;
        let history = byte - reset_at;
        let distance = history.wrapping_sub(position) % HISTORY_BYTES;
        if distance == 0 || distance > history || byte + length > output.len() {
            return Err(Malformed);
        }
        copy_from_history(output, byte, distance, length);
        bit += (prefix_bits + count_bits + POSITION_BITS) as usize;
        byte += length;
    }
}

/// Copies `length` bytes to `to` from `distance` before it; the copy may overlap its own output.
#[inline(always)]
fn copy_from_history(output: &mut [u8], to: usize, distance: usize, length: usize) {
    const CHUNK: usize = 16;
    let from = to - distance;
    if length <= CHUNK.min(distance) && to + CHUNK <= output.len() {
        output.copy_within(from..from + CHUNK, to);
        return;
    }
    let mut done = 0;
    while done < length {
        let count = (distance + done).min(length - done);
        output.copy_within(from..from + count, to + done);
        done += count;
    }
}

/// Decodes scheme 2 up to the next control symbol.
fn decode_scheme_2(stream: &[u8], output: &mut [u8], from: Cursor) -> Result<Cursor, Malformed> {
    let Cursor { mut bit, mut byte } = from;
    loop {
        let word = peek(stream, bit);
        let plain = bytes_before_ff(word);
        if let Some(target) = output.get_mut(byte..byte + 8) {
            target.copy_from_slice(&word.to_be_bytes());
            if plain >= STRIDE_BYTES {
                let source = stream.get(bit / 8..).and_then(<[u8]>::first_chunk);
                let count = match source.zip(output[byte..].first_chunk_mut()) {
                    Some((source, target)) => {
                        shift(source, bit as u32 % 8, target);
                        memchr::memchr(0xff, target).unwrap_or(RUN_BYTES)
                    }
                    None => STRIDE_BYTES,
                };
                bit += 8 * count;
                byte += count;
                continue;
            }
            bit += 8 * plain;
            byte += plain;
        }
        let word = peek(stream, bit);
        if is_control(word) {
            return Ok(Cursor { bit, byte });
        }
        let value = (word >> 56) as u8;
        *output.get_mut(byte).ok_or(Malformed)? = value;
        bit += 8 + usize::from(value == 0xff);
        byte += 1;
    }
}
