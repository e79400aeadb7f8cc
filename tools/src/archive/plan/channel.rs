//! Measures error rates by recording seeded data and reading it back through the noisy channel,
//! once with each detector.

use std::thread;

use serde::Serialize;
use tapecore::Media;
use tapecore::channel::{Channel, Detector};

#[derive(Serialize)]
pub struct Row {
    pub snr_db: f64,
    pub bits: u64,
    pub viterbi: Rates,
    pub threshold: Rates,
}

#[derive(Serialize)]
pub struct Rates {
    pub raw_bit_error_rate: f64,
    /// The share of the data that the codes could not give back. None of it is ever given back wrong.
    pub uncorrected_rate: f64,
}

/// Measures both detectors, side by side, on `bytes` of data.
pub fn measure(media: &'static Media, snr_db: f64, seed: u64, bytes: u64) -> Row {
    let measure_with = |detector| {
        let mut channel = Channel::new(snr_db);
        channel.detector = detector;
        let counts = channel.measure(media, seed, bytes as usize);
        let rates = Rates {
            raw_bit_error_rate: counts.raw_errors as f64 / counts.bits as f64,
            uncorrected_rate: counts.lost_data_sets as f64 / counts.data_sets as f64,
        };
        (counts.bits, rates)
    };
    thread::scope(|scope| {
        let threshold = scope.spawn(|| measure_with(Detector::Threshold).1);
        let (bits, viterbi) = measure_with(Detector::Viterbi);
        let threshold = threshold.join().expect("measuring does not panic");
        Row { snr_db, bits, viterbi, threshold }
    })
}
