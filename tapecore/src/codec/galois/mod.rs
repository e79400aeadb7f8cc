//! Arithmetic in the finite field GF(2^8), on single bytes and on vectors of bytes.
//!
//! Addition is XOR. Single bytes are multiplied with tables of logarithms. A vector is multiplied
//! by a constant with two tables of 16 products, one for each nibble, because a SIMD byte shuffle
//! does such a lookup in one instruction. The fastest kernels that the processor has are chosen at
//! run time.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod gfni;
mod kernels;
#[cfg(target_arch = "aarch64")]
mod neon;
mod plain;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod shift_register;
#[cfg(target_arch = "x86_64")]
mod ssse3;

pub use kernels::Kernels;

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
    /// The same as a matrix of bits. Byte 7 - i says which bits of a value add up to bit i of its product.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "only GFNI uses it"))]
    matrix: u64,
}

impl Factor {
    pub const fn new(value: u8) -> Self {
        let mut factor = Self { low: [0; 16], high: [0; 16], matrix: Self::matrix(value) };
        let mut nibble = 0;
        while nibble < 16 {
            factor.low[nibble as usize] = multiply(value, nibble);
            factor.high[nibble as usize] = multiply(value, nibble << 4);
            nibble += 1;
        }
        factor
    }

    const fn matrix(value: u8) -> u64 {
        // Byte j is the product with bit j. Transposing that gives a byte for each bit of the product.
        let mut columns = 0;
        let mut bit = 0;
        while bit < 8 {
            columns |= (multiply(value, 1 << bit) as u64) << (8 * bit);
            bit += 1;
        }
        let mut matrix = 0;
        let mut row = 0;
        while row < 8 {
            let gathered =
                (columns >> row & 0x0101_0101_0101_0101).wrapping_mul(0x0102_0408_1020_4080);
            matrix = matrix << 8 | gathered >> 56;
            row += 1;
        }
        matrix
    }
}

/// Adds `factor` times `source` to `target`.
pub fn add_product(target: &mut [Vector], source: &[Vector], factor: &Factor) {
    Kernels::fastest().add_product(target, source, factor);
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
    fn all_the_kernels_that_this_processor_has_agree_with_their_plain_twins() {
        let mut random = fastrand::Rng::with_seed(1);
        for kernels in Kernels::available() {
            println!("{}", kernels.name());
            for value in 0..=255 {
                let mut source = vec![[0; LANES]; random.usize(1..40)];
                random.fill(source.as_flattened_mut());
                let mut own = vec![[7; LANES]; random.usize(1..40)];
                let mut twin = own.clone();
                kernels.add_product(&mut own, &source, &Factor::new(value));
                plain::add_product(&mut twin, &source, &Factor::new(value));
                assert_eq!(own, twin, "{}", kernels.name());
                assert_eq!(twin[0][0], 7 ^ multiply(value, source[0][0]));

                let divisor = [value, random.u8(..), random.u8(..)].map(Factor::new);
                let twin = plain::remainder(source.iter(), &divisor);
                assert_eq!(kernels.remainder(source.iter(), &divisor), twin, "{}", kernels.name());
            }
        }
    }
}
