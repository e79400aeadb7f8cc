//! Choosing the kernels that this processor can run.

use std::sync::LazyLock;

use super::*;

#[derive(Clone, Copy)]
enum Instructions {
    #[cfg(target_arch = "x86_64")]
    Gfni,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Ssse3,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Plain,
}

/// A set of kernels. It can be had only if the processor has its instructions.
#[derive(Clone, Copy)]
pub struct Kernels(Instructions, &'static str);

impl Kernels {
    /// The fastest first, and the plain ones last.
    pub fn available() -> impl Iterator<Item = Self> {
        let all = [
            #[cfg(target_arch = "x86_64")]
            (
                Self(Instructions::Gfni, "GFNI with AVX-512"),
                is_x86_feature_detected!("gfni")
                    && is_x86_feature_detected!("avx512bw")
                    && is_x86_feature_detected!("avx512vl"),
            ),
            #[cfg(target_arch = "x86_64")]
            (Self(Instructions::Avx2, "AVX2"), is_x86_feature_detected!("avx2")),
            #[cfg(target_arch = "x86_64")]
            (Self(Instructions::Ssse3, "SSSE3"), is_x86_feature_detected!("ssse3")),
            #[cfg(target_arch = "aarch64")]
            (Self(Instructions::Neon, "NEON"), std::arch::is_aarch64_feature_detected!("neon")),
            (Self(Instructions::Plain, "plain"), true),
        ];
        all.into_iter().filter_map(|(kernels, is_available)| is_available.then_some(kernels))
    }

    pub fn fastest() -> Self {
        static FASTEST: LazyLock<Kernels> =
            LazyLock::new(|| Kernels::available().next().expect("the plain ones run anywhere"));
        *FASTEST
    }

    pub fn name(self) -> &'static str {
        self.1
    }

    /// See [`add_product`].
    pub fn add_product(self, target: &mut [Vector], source: &[Vector], factor: &Factor) {
        let kernel: unsafe fn(&mut [Vector], &[Vector], &Factor) = match self.0 {
            #[cfg(target_arch = "x86_64")]
            Instructions::Gfni => gfni::add_product,
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => avx2::add_product,
            #[cfg(target_arch = "x86_64")]
            Instructions::Ssse3 => ssse3::add_product,
            #[cfg(target_arch = "aarch64")]
            Instructions::Neon => neon::add_product,
            Instructions::Plain => plain::add_product,
        };
        // SAFETY: `available` has found the kernel's instructions on this processor.
        unsafe { kernel(target, source, factor) }
    }

    /// In each lane, the remainder of `symbols` times x^N divided by a monic polynomial of degree N.
    /// Coefficients come highest first, and `divisor` leaves out the leading one.
    pub fn remainder<'a, Symbols: Iterator<Item = &'a Vector>, const N: usize>(
        self,
        symbols: Symbols,
        divisor: &[Factor; N],
    ) -> [Vector; N] {
        let kernel: unsafe fn(Symbols, &[Factor; N]) -> [Vector; N] = match self.0 {
            #[cfg(target_arch = "x86_64")]
            Instructions::Gfni => gfni::remainder,
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => avx2::remainder,
            #[cfg(target_arch = "x86_64")]
            Instructions::Ssse3 => ssse3::remainder,
            #[cfg(target_arch = "aarch64")]
            Instructions::Neon => neon::remainder,
            Instructions::Plain => plain::remainder,
        };
        // SAFETY: as in `add_product`.
        unsafe { kernel(symbols, divisor) }
    }
}
