//! The portable kernels, which are also the reference that the others are tested against.

use super::{Factor, LANES, Vector};

pub fn add_product(target: &mut [Vector], source: &[Vector], factor: &Factor) {
    for (sum, byte) in target.as_flattened_mut().iter_mut().zip(source.as_flattened()) {
        *sum ^= factor.low[usize::from(byte & 15)] ^ factor.high[usize::from(byte >> 4)];
    }
}

pub fn remainder<'a, const N: usize>(
    symbols: impl Iterator<Item = &'a Vector>,
    divisor: &[Factor; N],
) -> [Vector; N] {
    let mut register = [[0; LANES]; N];
    for symbol in symbols {
        let feedback: Vector = std::array::from_fn(|lane| symbol[lane] ^ register[0][lane]);
        register.copy_within(1.., 0);
        register[N - 1] = [0; LANES];
        for (stage, factor) in register.chunks_mut(1).zip(divisor) {
            add_product(stage, &[feedback], factor);
        }
    }
    register
}
