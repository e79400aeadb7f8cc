//! The SSSE3 kernels, for the Atoms and Celerons that small servers have. They are those for AVX2, with
//! each vector in two registers.

use std::arch::x86_64::{
    __m128i, _mm_and_si128, _mm_set1_epi8, _mm_shuffle_epi8, _mm_srli_epi16, _mm_xor_si128,
};
use std::mem::transmute;

use super::{Factor, Vector, shift_register};

/// A vector, or a factor's two tables.
type Pair = [__m128i; 2];

fn load(vector: &Vector) -> Pair {
    // SAFETY: both types are 32 bytes, and any bits are valid in either.
    unsafe { transmute(*vector) }
}

fn store(pair: Pair) -> Vector {
    // SAFETY: as in `load`.
    unsafe { transmute(pair) }
}

fn tables(factor: &Factor) -> Pair {
    // SAFETY: as in `load`.
    unsafe { transmute([factor.low, factor.high]) }
}

#[inline]
#[target_feature(enable = "ssse3")]
fn sum(one: Pair, other: Pair) -> Pair {
    [_mm_xor_si128(one[0], other[0]), _mm_xor_si128(one[1], other[1])]
}

#[inline]
#[target_feature(enable = "ssse3")]
fn product(value: Pair, [low, high]: Pair) -> Pair {
    let nibble = _mm_set1_epi8(15);
    let of_half = |half| {
        _mm_xor_si128(
            _mm_shuffle_epi8(low, _mm_and_si128(half, nibble)),
            _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi16::<4>(half), nibble)),
        )
    };
    [of_half(value[0]), of_half(value[1])]
}

#[target_feature(enable = "ssse3")]
pub fn add_product(target: &mut [Vector], source: &[Vector], factor: &Factor) {
    let tables = tables(factor);
    for (total, value) in target.iter_mut().zip(source) {
        *total = store(sum(load(total), product(load(value), tables)));
    }
}

#[target_feature(enable = "ssse3")]
pub fn remainder<'a, const N: usize>(
    symbols: impl Iterator<Item = &'a Vector>,
    divisor: &[Factor; N],
) -> [Vector; N] {
    let divisor = divisor.each_ref().map(tables);
    shift_register::remainder(
        symbols,
        divisor,
        load,
        |one, other| sum(one, other),
        |value, it| product(value, it),
    )
    .map(store)
}
