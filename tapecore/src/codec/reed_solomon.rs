//! Systematic Reed-Solomon codes over GF(2^8), of any length up to 255 symbols.
//!
//! The generator's roots are alpha^0 to alpha^(PARITY - 1). A codeword is its data and then its
//! parity, highest coefficient first.

use super::galois::{self, Factor, Vector, alpha, inverse, multiply};

/// A code with `PARITY` check symbols. It corrects that many erasures, or half as many errors.
pub struct ReedSolomon<const PARITY: usize> {
    generator: [Factor; PARITY],
}

impl<const PARITY: usize> ReedSolomon<PARITY> {
    pub const fn new() -> Self {
        let mut polynomial = [0; 256];
        polynomial[0] = 1;
        let mut root = 0;
        while root < PARITY {
            let mut term = root + 1;
            while term > 0 {
                polynomial[term] ^= multiply(polynomial[term - 1], alpha(root));
                term -= 1;
            }
            root += 1;
        }
        let mut generator = [Factor::new(0); PARITY];
        let mut term = 0;
        while term < PARITY {
            generator[term] = Factor::new(polynomial[term + 1]);
            term += 1;
        }
        Self { generator }
    }

    /// The check symbols for a codeword in each lane of `data`.
    pub fn parity<'a>(&self, data: impl Iterator<Item = &'a Vector>) -> [Vector; PARITY] {
        galois::remainder(data, &self.generator)
    }

    /// Corrects errors at unknown places. False if there are visibly too many; far too many can
    /// also decode to another codeword, so callers check the result against a CRC.
    pub fn correct(&self, codeword: &mut [u8]) -> bool {
        let syndromes: [u8; PARITY] = std::array::from_fn(|root| evaluate(codeword, alpha(root)));
        if syndromes == [0; PARITY] {
            return true;
        }
        let polynomial = error_locator(&syndromes);
        let length = codeword.len();
        let errors: Vec<usize> = (0..length)
            .filter(|&place| evaluate(&polynomial, locator(length, place)) == 0)
            .collect();
        if errors.len() != polynomial.len() - 1 || errors.len() > PARITY / 2 {
            return false;
        }
        for &place in &errors {
            codeword[place] = erasure_weights(length, &errors, place)
                .fold(0, |sum, (other, weight)| sum ^ multiply(codeword[other], weight));
        }
        true
    }
}

/// How to rebuild the symbol at `wanted`, one of the `erased` places in a codeword of `length`:
/// it is the sum of each surviving symbol times its weight. No more may be erased than the code
/// has check symbols.
///
/// The checks say that the sum of symbol times p(locator) is zero for every polynomial p of low
/// degree. The weights are the Lagrange polynomial that is 1 at `wanted` and 0 at the other erasures.
pub fn erasure_weights(
    length: usize,
    erased: &[usize],
    wanted: usize,
) -> impl Iterator<Item = (usize, u8)> {
    let vanishing = move |place: usize| {
        erased.iter().filter(|&&other| other != wanted).fold(1, |product, &other| {
            multiply(product, locator(length, place) ^ locator(length, other))
        })
    };
    let scale = inverse(vanishing(wanted));
    (0..length)
        .filter(|place| !erased.contains(place))
        .map(move |place| (place, multiply(vanishing(place), scale)))
}

fn locator(length: usize, place: usize) -> u8 {
    alpha(length - 1 - place)
}

fn evaluate(polynomial: &[u8], at: u8) -> u8 {
    polynomial.iter().fold(0, |sum, coefficient| multiply(sum, at) ^ coefficient)
}

/// Berlekamp-Massey: the shortest monic polynomial whose roots are the locators of the errors.
fn error_locator(syndromes: &[u8]) -> Vec<u8> {
    let mut current = vec![0; syndromes.len() + 1];
    current[0] = 1;
    let mut fallback = current.clone();
    let (mut degree, mut shift, mut fallback_discrepancy) = (0, 1, 1);
    for step in 0..syndromes.len() {
        let discrepancy =
            (0..=degree).fold(0, |sum, term| sum ^ multiply(current[term], syndromes[step - term]));
        let before = current.clone();
        let scale = multiply(discrepancy, inverse(fallback_discrepancy));
        for (term, &correction) in current.iter_mut().skip(shift).zip(&fallback) {
            *term ^= multiply(scale, correction);
        }
        if discrepancy != 0 && 2 * degree <= step {
            (degree, shift) = (step + 1 - degree, 1);
            (fallback, fallback_discrepancy) = (before, discrepancy);
        } else {
            shift += 1;
        }
    }
    current.truncate(degree + 1);
    current
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::galois::LANES;

    const CODE: ReedSolomon<10> = ReedSolomon::new();

    fn codeword(random: &mut fastrand::Rng) -> Vec<u8> {
        let data: Vec<Vector> =
            (0..random.usize(1..=245)).map(|_| [random.u8(..); LANES]).collect();
        data.iter().chain(&CODE.parity(data.iter())).map(|vector| vector[0]).collect()
    }

    #[test]
    fn errors_up_to_half_the_parity_are_corrected() {
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let original = codeword(&mut random);
            let mut received = original.clone();
            for place in random.choose_multiple(0..original.len(), seed as usize % 6) {
                received[place] ^= random.u8(1..);
            }
            assert!(CODE.correct(&mut received), "seed {seed}");
            assert_eq!(received, original, "seed {seed}");
        }
    }

    #[test]
    fn erasures_up_to_the_parity_are_rebuilt() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let original = codeword(&mut random);
            let erased = random.choose_multiple(0..original.len(), 1 + seed as usize % 10);
            for &wanted in &erased {
                let rebuilt = erasure_weights(original.len(), &erased, wanted)
                    .fold(0, |sum, (place, weight)| sum ^ multiply(original[place], weight));
                assert_eq!(rebuilt, original[wanted], "seed {seed}");
            }
        }
    }
}
