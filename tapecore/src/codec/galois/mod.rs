//! Arithmetic in the finite field GF(2^8), on single bytes and on vectors of bytes.
//!
//! Addition is XOR. Single bytes are multiplied with tables of logarithms. A vector is multiplied
//! by a constant with two tables of 16 products, one for each nibble, because a SIMD byte shuffle
//! does such a lookup in one instruction. Each vector kernel picks its AVX2 or its plain form at
//! run time.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod plain;

/// How many independent codewords a kernel works on side by side.
pub const LANES: usize = 32;

/// One symbol from each of [`LANES`] codewords.
pub type Vector = [u8; LANES];

/// x^8 + x^4 + x^3 + x^2 + 1.
const FIELD_POLYNOMIAL: u16 = 0x11d;
/// The number of elements other than zero.
const ORDER: usize = 255;

const POWERS: [u8; ORDER] = {
    let mut powers = [0; ORDER];
    let mut exponent = 0;
    let mut value = 1u16;
    while exponent < ORDER {
        powers[exponent] = value as u8;
        value <<= 1;
        if value > 0xff {
            value ^= FIELD_POLYNOMIAL;
        }
        exponent += 1;
    }
    powers
};

const LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < ORDER {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

/// The field's generator, 2, raised to `exponent`.
pub const fn alpha(exponent: usize) -> u8 {
    POWERS[exponent % ORDER]
}

pub const fn multiply(left: u8, right: u8) -> u8 {
    if left == 0 || right == 0 {
        return 0;
    }
    alpha(LOGARITHMS[left as usize] as usize + LOGARITHMS[right as usize] as usize)
}

/// The reciprocal of a value other than zero.
pub const fn inverse(value: u8) -> u8 {
    alpha(ORDER - LOGARITHMS[value as usize] as usize)
}

/// A constant factor, as its products with every low and every high nibble.
#[derive(Clone, Copy)]
pub struct Factor {
    low: [u8; 16],
    high: [u8; 16],
}

impl Factor {
    pub const fn new(value: u8) -> Self {
        let mut factor = Self { low: [0; 16], high: [0; 16] };
        let mut nibble = 0;
        while nibble < 16 {
            factor.low[nibble as usize] = multiply(value, nibble);
            factor.high[nibble as usize] = multiply(value, nibble << 4);
            nibble += 1;
        }
        factor
    }
}

/// Adds `factor` times `source` to `target`.
pub fn add_product(target: &mut [Vector], source: &[Vector], factor: &Factor) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { avx2::add_product(target, source, factor) };
    }
    plain::add_product(target, source, factor);
}

/// In each lane, the remainder of `symbols` times x^N divided by a monic polynomial of degree N.
/// Coefficients come highest first, and `divisor` leaves out the leading one.
pub fn remainder<'a, const N: usize>(
    symbols: impl Iterator<Item = &'a Vector>,
    divisor: &[Factor; N],
) -> [Vector; N] {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { avx2::remainder(symbols, divisor) };
    }
    plain::remainder(symbols, divisor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_times_its_inverse_is_one() {
        assert!((1..=255).all(|value| multiply(value, inverse(value)) == 1));
        assert_eq!(multiply(0x80, 2), 0x1d);
    }

    #[test]
    fn chosen_kernels_agree_with_their_plain_twins() {
        let mut random = fastrand::Rng::with_seed(1);
        for value in 0..=255 {
            let mut source = [[0; LANES]; 9];
            random.fill(source.as_flattened_mut());
            let mut chosen = [[7; LANES]; 9];
            let mut twin = chosen;
            add_product(&mut chosen, &source, &Factor::new(value));
            plain::add_product(&mut twin, &source, &Factor::new(value));
            assert_eq!(chosen, twin);
            assert_eq!(twin[0][0], 7 ^ multiply(value, source[0][0]));

            let divisor = [value, random.u8(..), random.u8(..)].map(Factor::new);
            assert_eq!(
                remainder(source.iter(), &divisor),
                plain::remainder(source.iter(), &divisor)
            );
        }
    }
}
