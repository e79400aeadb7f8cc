//! Polynomial division as a feedback shift register, for whatever kind of vector register a kernel has.

use super::Vector;

/// See [`Kernels::remainder`](super::Kernels::remainder). `product` multiplies by one of the divisor's coefficients.
#[inline(always)]
pub fn remainder<'a, Register: Copy, Coefficient: Copy, const N: usize>(
    symbols: impl Iterator<Item = &'a Vector>,
    divisor: [Coefficient; N],
    load: impl Fn(&Vector) -> Register,
    sum: impl Fn(Register, Register) -> Register,
    product: impl Fn(Register, Coefficient) -> Register,
) -> [Register; N] {
    let mut stages = [load(&Vector::default()); N];
    for symbol in symbols {
        let feedback = sum(load(symbol), stages[0]);
        for stage in 0..N - 1 {
            stages[stage] = sum(stages[stage + 1], product(feedback, divisor[stage]));
        }
        stages[N - 1] = product(feedback, divisor[N - 1]);
    }
    stages
}
