//! The read channel: what happens to recorded bytes between the write head and the formatter.
//!
//! ```text
//! bytes → RLL → precoder → write equalization → head and medium + noise → detector → RLL → bytes
//! ```
//!
//! The bytes are run-length coded and turned into a magnetization for each bit cell. The head and
//! the medium smear each cell over five samples and add noise, and the detector estimates the cells
//! from the samples. A drive passes data through the channel only when asked to. The bit errors
//! that remain are left for the error-correcting codes C1 and C2.

mod detector;
mod readback;
mod rll;
pub(crate) mod servo;

pub use detector::Detector;

use crate::media::RllCode;

/// A noisy channel.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Channel {
    /// The signal's power over the noise's, at the detector, in decibels.
    pub snr_db: f64,
    /// How samples become bits again.
    pub detector: Detector,
    /// Whether the write current has its equalizing pulses.
    pub write_equalization: bool,
}

impl Channel {
    /// A channel like a real drive's: a Viterbi detector, with write equalization.
    pub fn new(snr_db: f64) -> Self {
        Self { snr_db, detector: Detector::Viterbi, write_equalization: true }
    }

    /// Replaces `bytes`, which one head records without a break, by what is read back. Returns the
    /// number of bit errors.
    pub(crate) fn write_and_read_back(&self, code: RllCode, seed: u64, bytes: &mut [u8]) -> u64 {
        let written = code.precode(&code.encode(bytes));
        let samples = readback::read_back(&written, self.write_equalization, self.snr_db, seed);
        let mut detected = self.detector.detect(&samples);
        detected.truncate(written.len());
        let read = code.decode(&code.postcode(&detected));
        let mut bit_errors = 0;
        for (byte, read) in bytes.iter_mut().zip(read) {
            bit_errors += u64::from((*byte ^ read).count_ones());
            *byte = read;
        }
        bit_errors
    }
}

/// The results of [`Channel::measure`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ErrorCounts {
    /// The recorded bits that went through the channel.
    pub bits: u64,
    /// The bits that came back wrong, before any correction.
    pub raw_errors: u64,
    /// Rows, or QIC blocks, that had to be corrected.
    pub corrected_rows: u64,
    /// The data sets, or QIC frames, that were recorded.
    pub data_sets: u64,
    /// The data sets, or QIC frames, that could not be corrected.
    pub lost_data_sets: u64,
}
