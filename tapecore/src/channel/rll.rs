//! Run-length limited (RLL) codes, which keep magnetic transitions close enough together for the
//! reader to recover its clock.
//!
//! The (0,13/11) code turns 16 bits into a word of 17 by table. The (1,7) code turns 2 bits into 3,
//! and looks ahead by one word to keep ones apart. A precoder then turns each one into a reversal
//! of the magnetization. In this module every bit is held in a byte of its own.

use std::sync::LazyLock;

use crate::media::RllCode;

const WORD_BITS: usize = 17;
const MIDDLE_BIT: u32 = 1 << 8;

/// The longest run of zeros allowed at the start of a word, inside it, and at its end. The two ends
/// add up to the limit inside, so any word can follow any other.
type RunLimits = [usize; 3];
/// The limits for all the bits of a word.
const GLOBAL: RunLimits = [6, 13, 7];
/// The limits for its even bits, and for its odd bits.
const INTERLEAVE: RunLimits = [5, 11, 6];

fn is_within(bits: &[u8], [opening, inside, closing]: RunLimits) -> bool {
    let runs: Vec<usize> = bits.split(|&bit| bit == 1).map(<[u8]>::len).collect();
    runs.len() > 1
        && runs[0] <= opening
        && runs[runs.len() - 1] <= closing
        && runs.iter().all(|&run| run <= inside)
}

fn bits_of(word: u32, count: usize) -> impl Iterator<Item = u8> {
    (0..count).rev().map(move |place| (word >> place & 1) as u8)
}

fn word_of(bits: &[u8]) -> u32 {
    bits.iter().fold(0, |word, &bit| word << 1 | u32::from(bit))
}

fn is_allowed(word: u32) -> bool {
    let bits: Vec<u8> = bits_of(word, WORD_BITS).collect();
    let interleave = |first: usize| bits[first..].iter().copied().step_by(2).collect::<Vec<_>>();
    is_within(&bits, GLOBAL)
        && is_within(&interleave(0), INTERLEAVE)
        && is_within(&interleave(1), INTERLEAVE)
}

/// The (0,13/11) code, in both directions.
struct Tables {
    /// The 17-bit word for each pair of bytes.
    words: Vec<u32>,
    /// The pair of bytes for each 17-bit word.
    pairs: Vec<u16>,
}

/// Most pairs are coded as the two bytes with a one between them, so that a bit error stays a
/// single bit error. The few that would break a limit get spare words, whose middle bit is zero.
static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let mut spare =
        (0..1 << WORD_BITS).rev().filter(|&word| word & MIDDLE_BIT == 0 && is_allowed(word));
    let plain = (0..1 << 16).map(|pair: u32| pair >> 8 << 9 | MIDDLE_BIT | pair & 0xff);
    let words: Vec<u32> = plain
        .map(|word| if is_allowed(word) { word } else { spare.next().expect("there are enough") })
        .collect();
    let mut pairs: Vec<u16> =
        (0..1u32 << WORD_BITS).map(|word| (word >> 9 << 8 | word & 0xff) as u16).collect();
    for (pair, &word) in (0..=u16::MAX).zip(&words) {
        pairs[word as usize] = pair;
    }
    Tables { words, pairs }
});

/// The (1,7) word for each two data bits. If two words in a row would put ones side by side, only
/// two of their four data bits can vary. Those two bits choose the first word, and the second word
/// is all zeros.
const TRIPLES: [u32; 4] = [0b101, 0b100, 0b001, 0b010];

impl RllCode {
    /// Returns the coded bits. The number of `bytes` must be even.
    pub fn encode(self, bytes: &[u8]) -> Vec<u8> {
        let mut bits = Vec::with_capacity(bytes.len() * 12);
        if self == Self::ZeroThirteenEleven {
            for &pair in bytes.as_chunks().0 {
                bits.extend(bits_of(
                    TABLES.words[usize::from(u16::from_be_bytes(pair))],
                    WORD_BITS,
                ));
            }
            return bits;
        }
        let mut pairs = bytes
            .iter()
            .flat_map(|byte| [6, 4, 2, 0].map(|shift| usize::from(byte >> shift & 3)))
            .peekable();
        while let Some(pair) = pairs.next() {
            match pairs.next_if(|next| pair & 1 == 0 && next & 2 == 0) {
                Some(next) => bits.extend(bits_of(TRIPLES[pair | next] << 3, 6)),
                None => bits.extend(bits_of(TRIPLES[pair], 3)),
            }
        }
        bits
    }

    /// Undoes [`RllCode::encode`]. An invalid word is decoded as a best guess.
    pub fn decode(self, bits: &[u8]) -> Vec<u8> {
        if self == Self::ZeroThirteenEleven {
            return bits
                .chunks(WORD_BITS)
                .flat_map(|word| TABLES.pairs[word_of(word) as usize].to_be_bytes())
                .collect();
        }
        let mut triples = bits.chunks(3).map(word_of).peekable();
        let mut pairs = Vec::new();
        while let Some(triple) = triples.next() {
            let pair = TRIPLES.iter().position(|&known| known == triple).unwrap_or(3) as u8;
            match triples.next_if_eq(&0) {
                Some(_) => pairs.extend([pair & 2, pair & 1]),
                None => pairs.push(pair),
            }
        }
        pairs.chunks(4).map(|byte| byte.iter().fold(0, |byte, pair| byte << 2 | pair)).collect()
    }

    /// A one reverses the magnetization of the cell this far back: 1 for NRZI, 2 for interleaved
    /// NRZI.
    fn delay(self) -> usize {
        if self == Self::OneSeven { 1 } else { 2 }
    }

    /// The magnetization of each bit cell.
    pub fn precode(self, bits: &[u8]) -> Vec<u8> {
        let mut cells = bits.to_vec();
        for index in self.delay()..cells.len() {
            cells[index] ^= cells[index - self.delay()];
        }
        cells
    }

    /// Undoes [`RllCode::precode`].
    pub fn postcode(self, cells: &[u8]) -> Vec<u8> {
        cells
            .iter()
            .zip(std::iter::repeat_n(&0, self.delay()).chain(cells))
            .map(|(cell, earlier)| cell ^ earlier)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every pair of bytes, then data that is mostly zeros, which strains the limits.
    fn data() -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(1);
        let sparse = (0..400_000).map(|_| random.u8(..) & random.u8(..) & random.u8(..));
        (0..=u16::MAX).flat_map(u16::to_be_bytes).chain(sparse).collect()
    }

    fn zero_runs(bits: &[u8]) -> (usize, usize) {
        let runs: Vec<_> = bits.split(|&bit| bit == 1).map(<[u8]>::len).collect();
        let inner = &runs[1..runs.len() - 1];
        (*inner.iter().min().unwrap(), *inner.iter().max().unwrap())
    }

    #[test]
    fn both_codes_round_trip_within_their_limits() {
        for (code, limits) in [(RllCode::ZeroThirteenEleven, (0, 13)), (RllCode::OneSeven, (1, 7))]
        {
            let bits = code.encode(&data());
            assert_eq!(zero_runs(&bits), limits);
            assert!(code.decode(&code.postcode(&code.precode(&bits))) == data());
        }
        let bits = RllCode::ZeroThirteenEleven.encode(&data());
        for first in [0, 1] {
            assert_eq!(
                zero_runs(&bits[first..].iter().copied().step_by(2).collect::<Vec<_>>()).1,
                11
            );
        }
    }
}
