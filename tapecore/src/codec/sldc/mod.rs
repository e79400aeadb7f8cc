//! SLDC (ECMA-321), the compression that LTO drives do in hardware.
//!
//! Scheme 1 replaces repeats within the last 1,023 bytes by copy pointers, at the price of a ninth
//! bit on each remaining byte. Scheme 2 passes bytes through. Swapping between them keeps data
//! that does not compress from growing. Every record starts with a Reset, so each decodes alone.
//!
//! The stream is a sequence of symbols that are not aligned to bytes:
//!
//! - In scheme 1, a literal is a zero bit and a byte. A copy pointer is a one bit, a length, and a
//!   position in the history buffer, which holds the last 1,024 bytes.
//! - In scheme 2, a byte stands for itself, and FFh is followed by a zero bit.
//! - In both, nine ones start a control symbol, which changes the scheme or ends the record.

mod bits;
mod decoder;
mod encoder;
mod matcher;

pub use decoder::{Malformed, decompress};
pub use encoder::compress;

const HISTORY_BYTES: usize = 1024;
const POSITION_BITS: u32 = 10;
const MAX_COPY_BYTES: usize = 271;

/// A control symbol is nine ones and then one of the codes in [`control`].
const CONTROL_PREFIX: u64 = 0x1ff << 4;
const CONTROL_BITS: u32 = 13;

mod control {
    pub const FLUSH: u64 = 0;
    pub const SCHEME_1: u64 = 1;
    pub const SCHEME_2: u64 = 2;
    pub const END_OF_RECORD: u64 = 4;
    pub const RESET_1: u64 = 5;
    pub const RESET_2: u64 = 6;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Scheme {
    /// Scheme 1: literals and copy pointers.
    Copying,
    /// Scheme 2: bytes as they are.
    Raw,
}

/// The bytes that scheme 2 moves in one step: as many as fit a 64-bit word at any bit offset.
const STRIDE_BYTES: usize = 7;

/// How many bytes come before the first FF in a big-endian word; eight if it has none.
fn bytes_before_ff(word: u64) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    // Adding one to a byte's low seven bits carries into its top bit only if they are all ones.
    let marks = ((word & (ONES * 0x7f)) + ONES) & word & (ONES * 0x80);
    marks.leading_zeros() as usize / 8
}

/// The most that a record of `length` bytes can take once compressed.
pub const fn bound(length: usize) -> usize {
    length + length / 8 + length / 1024 + 16
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn round_trip(record: &[u8]) -> usize {
        let compressed = compress(record);
        assert!(compressed.len() <= bound(record.len()));
        let mut output = vec![0; record.len()];
        assert_eq!(decompress(&compressed, &mut output), Ok(record.len()));
        assert!(output == record);
        compressed.len()
    }

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
        bytes
    }

    #[test]
    fn known_streams_decode() {
        let cases: [(u64, &[u8]); 3] = [
            (0xffa9_0485_a003_fe80, b"ABABABAB"),
            (0xffb0_07f9_07fe_8000, &[0x00, 0xff, 0x41]),
            (0xffa8_03fd_e007_fd00, &[0; 272]),
        ];
        for (stream, expected) in cases {
            let mut output = [1; 300];
            let length = decompress(&stream.to_be_bytes(), &mut output).unwrap();
            assert_eq!(&output[..length], expected);
        }
    }

    #[test]
    fn random_data_grows_by_under_a_thousandth() {
        assert!(round_trip(&noise(512 << 10)) < (512 << 10) * 1001 / 1000);
    }

    #[test]
    fn schemes_swap_inside_a_record() {
        let text = b"the tape moves past the head; the head stays put. ".repeat(2000);
        let record = [noise(100_000), text, noise(100_001)].concat();
        assert!(round_trip(&record) < 210_000);
    }

    #[test]
    fn a_record_longer_than_its_buffer_is_refused() {
        for record in [vec![0; 5000], noise(5000)] {
            assert_eq!(decompress(&compress(&record), &mut [0; 4999]), Err(Malformed));
        }
    }

    fn stretch() -> impl Strategy<Value = Vec<u8>> {
        prop_oneof![
            (0..9000usize).prop_map(noise),
            (1..1100usize, 1..12usize).prop_map(|(period, times)| noise(period).repeat(times)),
            prop::collection::vec(0xfd..=0xffu8, 0..3000),
            (0..600usize).prop_map(|length| vec![0xff; length]),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(321),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_record_round_trips(stretches in prop::collection::vec(stretch(), 0..8)) {
            round_trip(&stretches.concat());
        }

        #[test]
        fn a_stream_cut_short_is_refused(record in stretch(), cut in 4..64usize) {
            let stream = compress(&record);
            let kept = &stream[..stream.len().saturating_sub(cut)];
            prop_assert_eq!(decompress(kept, &mut vec![0; record.len()]), Err(Malformed));
        }
    }
}
