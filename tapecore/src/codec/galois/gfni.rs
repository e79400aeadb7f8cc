//! The kernels for GFNI with AVX-512, in which one instruction multiplies each byte by a matrix of bits.
//!
//! GFNI's own multiplication is in the field of AES, which is not ours. But multiplying by a constant is a
//! linear map in any field.

use std::arch::x86_64::{
    __m512i, _mm256_gf2p8affine_epi64_epi8, _mm256_set1_epi64x, _mm256_xor_si256,
    _mm512_gf2p8affine_epi64_epi8, _mm512_set1_epi64, _mm512_xor_si512,
};
use std::mem::transmute;

use super::avx2::{self, load, store};
use super::{Factor, Vector, shift_register};

fn load_pair(pair: &[Vector; 2]) -> __m512i {
    // SAFETY: both types are 64 bytes, and any bits are valid in either.
    unsafe { transmute(*pair) }
}

fn store_pair(register: __m512i) -> [Vector; 2] {
    // SAFETY: as in `load_pair`.
    unsafe { transmute(register) }
}

#[target_feature(enable = "gfni,avx512f,avx512bw,avx512vl")]
pub fn add_product(target: &mut [Vector], source: &[Vector], factor: &Factor) {
    let length = target.len().min(source.len());
    let (target_pairs, last_target) = target[..length].as_chunks_mut();
    let (source_pairs, last_source) = source[..length].as_chunks();
    let matrix = _mm512_set1_epi64(factor.matrix as i64);
    for (sum, value) in target_pairs.iter_mut().zip(source_pairs) {
        let product = _mm512_gf2p8affine_epi64_epi8::<0>(load_pair(value), matrix);
        *sum = store_pair(_mm512_xor_si512(load_pair(sum), product));
    }
    avx2::add_product(last_target, last_source, factor);
}

/// Each symbol waits for the one before, so wider registers would not help. AVX-512 has twice as many,
/// which hold all the stages and all the matrices.
#[target_feature(enable = "gfni,avx512f,avx512bw,avx512vl")]
pub fn remainder<'a, const N: usize>(
    symbols: impl Iterator<Item = &'a Vector>,
    divisor: &[Factor; N],
) -> [Vector; N] {
    let divisor = divisor.each_ref().map(|factor| _mm256_set1_epi64x(factor.matrix as i64));
    let sum = |one, other| _mm256_xor_si256(one, other);
    let product = |value, matrix| _mm256_gf2p8affine_epi64_epi8::<0>(value, matrix);
    shift_register::remainder(symbols, divisor, load, sum, product).map(store)
}
