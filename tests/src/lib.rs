//! What the tests share: a sandbox for the binary, a disk that fails, and a model to compare with.

pub mod disk;
pub mod keys;
pub mod model;
pub mod postgres;
pub mod rack;
pub mod scene;
pub mod shelf;

/// Bytes that do not compress, the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
