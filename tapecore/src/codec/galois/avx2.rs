//! The AVX2 kernels, in which one byte shuffle looks up the products of 32 nibbles.

use std::arch::x86_64::{
    __m256i, _mm256_and_si256, _mm256_set1_epi8, _mm256_shuffle_epi8, _mm256_srli_epi16,
    _mm256_xor_si256,
};
use std::mem::transmute;

use super::{Factor, Vector, shift_register};

pub fn load(vector: &Vector) -> __m256i {
    // SAFETY: both types are 32 bytes, and any bits are valid in either.
    unsafe { transmute(*vector) }
}

pub fn store(register: __m256i) -> Vector {
    // SAFETY: as in `load`.
    unsafe { transmute(register) }
}

/// A factor's two tables, each repeated in both halves of a register.
fn tables(factor: &Factor) -> [__m256i; 2] {
    // SAFETY: as in `load`.
    unsafe { transmute([factor.low, factor.low, factor.high, factor.high]) }
}

#[inline]
#[target_feature(enable = "avx2")]
fn product(value: __m256i, [low, high]: [__m256i; 2]) -> __m256i {
    let nibble = _mm256_set1_epi8(15);
    _mm256_xor_si256(
        _mm256_shuffle_epi8(low, _mm256_and_si256(value, nibble)),
        _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16::<4>(value), nibble)),
    )
}

#[target_feature(enable = "avx2")]
pub fn add_product(target: &mut [Vector], source: &[Vector], factor: &Factor) {
    let tables = tables(factor);
    for (sum, value) in target.iter_mut().zip(source) {
        *sum = store(_mm256_xor_si256(load(sum), product(load(value), tables)));
    }
}

#[target_feature(enable = "avx2")]
pub fn remainder<'a, const N: usize>(
    symbols: impl Iterator<Item = &'a Vector>,
    divisor: &[Factor; N],
) -> [Vector; N] {
    let divisor = divisor.each_ref().map(tables);
    let sum = |one, other| _mm256_xor_si256(one, other);
    shift_register::remainder(symbols, divisor, load, sum, |value, it| product(value, it))
        .map(store)
}
