//! Run-length limited codes, which keep transitions close enough together to clock the reading.
//! Bits are held one to a byte.

use std::sync::LazyLock;

use crate::media::RllCode;

const WORD_BITS: usize = 17;
const PIVOT: u32 = 1 << 8;

/// The longest run of zeros that may open a sequence, lie inside it, and close it. Those at the
/// ends add up to the one inside, so that words can follow each other freely.
type Limits = [usize; 3];
const GLOBAL: Limits = [6, 13, 7];
const INTERLEAVE: Limits = [5, 11, 6];

fn keeps(bits: &[u8], [opening, inside, closing]: Limits) -> bool {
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
    keeps(&bits, GLOBAL) && keeps(&interleave(0), INTERLEAVE) && keeps(&interleave(1), INTERLEAVE)
}

/// Each pair of bytes' word, and each word's pair. Most pairs are themselves with a one between, so
/// a wrong bit stays one wrong bit. The few that would break a limit get words with a zero there.
static TABLES: LazyLock<(Vec<u32>, Vec<u16>)> = LazyLock::new(|| {
    let mut spare = (0..1 << WORD_BITS).rev().filter(|&word| word & PIVOT == 0 && is_allowed(word));
    let plain = (0..1 << 16).map(|pair: u32| pair >> 8 << 9 | PIVOT | pair & 0xff);
    let words: Vec<u32> = plain
        .map(|word| if is_allowed(word) { word } else { spare.next().expect("there are enough") })
        .collect();
    let mut pairs: Vec<u16> =
        (0..1u32 << WORD_BITS).map(|word| (word >> 9 << 8 | word & 0xff) as u16).collect();
    (0..=u16::MAX).zip(&words).for_each(|(pair, &word)| pairs[word as usize] = pair);
    (words, pairs)
});

/// The (1,7) word for two bits. Where two words would put ones side by side, the four bits have only
/// two that vary: those get the first word, and the second is all zeros.
const TRIPLES: [u32; 4] = [0b101, 0b100, 0b001, 0b010];

impl RllCode {
    /// `bytes` are an even number.
    pub fn encode(self, bytes: &[u8]) -> Vec<u8> {
        let mut bits = Vec::with_capacity(bytes.len() * 12);
        if self == Self::ZeroThirteenEleven {
            for &pair in bytes.as_chunks().0 {
                bits.extend(bits_of(TABLES.0[usize::from(u16::from_be_bytes(pair))], WORD_BITS));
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

    /// A word that the code does not have is read as the nearest guess.
    pub fn decode(self, bits: &[u8]) -> Vec<u8> {
        if self == Self::ZeroThirteenEleven {
            return bits
                .chunks(WORD_BITS)
                .flat_map(|word| TABLES.1[word_of(word) as usize].to_be_bytes())
                .collect();
        }
        let (mut triples, mut pairs) = (bits.chunks(3).map(word_of).peekable(), Vec::new());
        while let Some(triple) = triples.next() {
            let pair = TRIPLES.iter().position(|&known| known == triple).unwrap_or(3) as u8;
            match triples.next_if_eq(&0) {
                Some(_) => pairs.extend([pair & 2, pair & 1]),
                None => pairs.push(pair),
            }
        }
        pairs.chunks(4).map(|byte| byte.iter().fold(0, |byte, pair| byte << 2 | pair)).collect()
    }

    /// How far back the magnetization is that a one reverses: NRZI, or interleaved NRZI.
    fn delay(self) -> usize {
        if self == Self::OneSeven { 1 } else { 2 }
    }

    /// The magnetization of each bit cell.
    pub fn precode(self, bits: &[u8]) -> Vec<u8> {
        let mut cells = bits.to_vec();
        (self.delay()..cells.len()).for_each(|index| cells[index] ^= cells[index - self.delay()]);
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
