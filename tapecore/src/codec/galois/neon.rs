//! The NEON kernels, for 64-bit ARM, in which one table lookup gives the products of 16 nibbles.

use std::arch::aarch64::{uint8x16_t, vandq_u8, vdupq_n_u8, veorq_u8, vqtbl1q_u8, vshrq_n_u8};
use std::mem::transmute;

use super::{Factor, Vector, shift_register};

/// A vector, or a factor's two tables.
type Pair = [uint8x16_t; 2];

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
#[target_feature(enable = "neon")]
fn sum(one: Pair, other: Pair) -> Pair {
    [veorq_u8(one[0], other[0]), veorq_u8(one[1], other[1])]
}

#[inline]
#[target_feature(enable = "neon")]
fn product(value: Pair, [low, high]: Pair) -> Pair {
    let nibble = vdupq_n_u8(15);
    let of_half = |half| {
        veorq_u8(vqtbl1q_u8(low, vandq_u8(half, nibble)), vqtbl1q_u8(high, vshrq_n_u8::<4>(half)))
    };
    [of_half(value[0]), of_half(value[1])]
}

#[target_feature(enable = "neon")]
pub fn add_product(target: &mut [Vector], source: &[Vector], factor: &Factor) {
    let tables = tables(factor);
    for (total, value) in target.iter_mut().zip(source) {
        *total = store(sum(load(total), product(load(value), tables)));
    }
}

#[target_feature(enable = "neon")]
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
