//! The read channel: what happens to recorded bytes between the write head and the formatter.
//!
//! ```text
//! bytes → RLL → precoder → write equalization → head and medium + noise → detector → RLL → bytes
//! ```
//!
//! A drive passes data through it only when asked to. Its errors are left for C1 and C2.

mod detector;
mod medium;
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
    /// As a drive has it.
    pub fn new(snr_db: f64) -> Self {
        Self { snr_db, detector: Detector::Viterbi, write_equalization: true }
    }

    /// Replaces `bytes`, one burst from one head, by what is read back. Returns how many of their
    /// bits are now wrong.
    pub(crate) fn pass(&self, code: RllCode, seed: u64, bytes: &mut [u8]) -> u64 {
        let written = code.precode(&code.encode(bytes));
        let samples = medium::read_back(&written, self.write_equalization, self.snr_db, seed);
        let mut detected = self.detector.detect(&samples);
        detected.truncate(written.len());
        let read = code.decode(&code.postcode(&detected));
        bytes
            .iter_mut()
            .zip(read)
            .map(|(byte, read)| u64::from((std::mem::replace(byte, read) ^ read).count_ones()))
            .sum()
    }
}

/// What came of [`Channel::measure`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ErrorCounts {
    /// Recorded bits that went through.
    pub bits: u64,
    /// Those that came back wrong, before any correction.
    pub raw_errors: u64,
    /// Rows, or QIC blocks, that had to be corrected.
    pub corrected_rows: u64,
    /// Data sets, or QIC frames.
    pub data_sets: u64,
    /// Those that could not be corrected.
    pub lost_data_sets: u64,
}
