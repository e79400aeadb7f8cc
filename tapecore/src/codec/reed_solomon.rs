//! Systematic Reed-Solomon codes over GF(2^8), of any length up to 255 symbols.
//!
//! The generator's roots are alpha^0 to alpha^(PARITY - 1). A codeword is its data and then its
//! parity, highest coefficient first.
//!
//! Encoding divides the data by the generator polynomial; the remainder is the parity. Decoding has
//! two cases. An erasure is a bad symbol whose index is known, and [`erasure_weights`] rebuilds it
//! as a weighted sum of the good symbols. An error is a bad symbol whose index is unknown. The
//! decoder evaluates the codeword at the generator's roots (the syndromes), finds the indexes from
//! those by Berlekamp-Massey, and then treats them as erasures.

use super::galois::{Factor, Kernels, Vector, alpha, inverse, multiply};

/// A code with `PARITY` parity symbols. It corrects that many erasures, or half as many errors.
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

    /// The parity symbols of one codeword for each lane of `data`.
    pub fn parity<'a>(&self, data: impl Iterator<Item = &'a Vector>) -> [Vector; PARITY] {
        self.parity_with(Kernels::fastest(), data)
    }

    pub fn parity_with<'a>(
        &self,
        kernels: Kernels,
        data: impl Iterator<Item = &'a Vector>,
    ) -> [Vector; PARITY] {
        kernels.remainder(data, &self.generator)
    }

    /// Corrects errors at unknown indexes. Returns false if there are too many. A badly damaged
    /// codeword can also decode to a different one, so callers check the result against a CRC.
    pub fn correct(&self, codeword: &mut [u8]) -> bool {
        let syndromes: [u8; PARITY] = std::array::from_fn(|root| evaluate(codeword, alpha(root)));
        if syndromes == [0; PARITY] {
            return true;
        }
        let polynomial = error_locator(&syndromes);
        let length = codeword.len();
        let errors: Vec<usize> = (0..length)
            .filter(|&index| evaluate(&polynomial, locator(length, index)) == 0)
            .collect();
        if errors.len() != polynomial.len() - 1 || errors.len() > PARITY / 2 {
            return false;
        }
        for &index in &errors {
            codeword[index] = erasure_weights(length, &errors, index)
                .fold(0, |sum, (other, weight)| sum ^ multiply(codeword[other], weight));
        }
        true
    }
}

/// How to rebuild the symbol at `wanted`, one of the `erased` indexes in a codeword of `length`:
/// it is the sum of each surviving symbol times its weight. No more may be erased than the code
/// has parity symbols.
///
/// In a codeword, the sum of symbol times p(locator) is zero for every polynomial p whose degree is
/// below the number of parity symbols. The weights are the values of the Lagrange polynomial that
/// is 1 at `wanted` and 0 at the other erasures.
pub fn erasure_weights(
    length: usize,
    erased: &[usize],
    wanted: usize,
) -> impl Iterator<Item = (usize, u8)> {
    let vanishing = move |index: usize| {
        erased.iter().filter(|&&other| other != wanted).fold(1, |product, &other| {
            multiply(product, locator(length, index) ^ locator(length, other))
        })
    };
    let scale = inverse(vanishing(wanted));
    (0..length)
        .filter(|index| !erased.contains(index))
        .map(move |index| (index, multiply(vanishing(index), scale)))
}

/// The field element that stands for the symbol at `index`.
fn locator(length: usize, index: usize) -> u8 {
    alpha(length - 1 - index)
}

/// Evaluates a polynomial, highest coefficient first, by Horner's rule.
fn evaluate(polynomial: &[u8], at: u8) -> u8 {
    polynomial.iter().fold(0, |sum, coefficient| multiply(sum, at) ^ coefficient)
}

/// Berlekamp-Massey: the shortest monic polynomial whose roots are the locators of the errors.
fn error_locator(syndromes: &[u8]) -> Vec<u8> {
    let mut current = vec![0; syndromes.len() + 1];
    current[0] = 1;
    let mut fallback = current.clone();
    let mut fallback_discrepancy = 1;
    let mut degree = 0;
    let mut shift = 1;
    for step in 0..syndromes.len() {
        let discrepancy =
            (0..=degree).fold(0, |sum, term| sum ^ multiply(current[term], syndromes[step - term]));
        let before = current.clone();
        let scale = multiply(discrepancy, inverse(fallback_discrepancy));
        for (term, &correction) in current.iter_mut().skip(shift).zip(&fallback) {
            *term ^= multiply(scale, correction);
        }
        if discrepancy != 0 && 2 * degree <= step {
            degree = step + 1 - degree;
            shift = 1;
            fallback = before;
            fallback_discrepancy = discrepancy;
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
            for index in random.choose_multiple(0..original.len(), seed as usize % 6) {
                received[index] ^= random.u8(1..);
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
                    .fold(0, |sum, (index, weight)| sum ^ multiply(original[index], weight));
                assert_eq!(rebuilt, original[wanted], "seed {seed}");
            }
        }
    }
}
