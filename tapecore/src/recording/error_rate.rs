//! Measures a read channel's error rate, before and after the recording format's error correction.

use super::data_set::{self, C2_DATA, Shape};
use super::format::DataSetFormat;
use super::head::Head;
use super::{Address, qic};
use crate::channel::{Channel, ErrorCounts};
use crate::media::{Media, Recording};

impl Channel {
    /// Records about `bytes` of seeded data as `media` does, and reads it back through this
    /// channel.
    pub fn measure(&self, media: &Media, seed: u64, bytes: usize) -> ErrorCounts {
        let mut head = Head::new(media, Default::default());
        head.flaws.seed = seed;
        head.flaws.channel = Some(*self);
        let format = match media.recording {
            Recording::DataSets(_) => {
                DataSetFormat::Rows(Shape::new(C2_DATA).expect("one sub data set is a shape"))
            }
            Recording::Frames => DataSetFormat::QicFrame,
        };
        let mut counts = ErrorCounts::default();
        for data_set in 0..bytes.div_ceil(format.payload_bytes()) as u32 {
            let address = Address { cartridge: seed, partition: 0, data_set };
            let mut payload = vec![0; format.payload_bytes()];
            fastrand::Rng::with_seed(seed ^ u64::from(data_set)).fill(&mut payload);
            let recorded = match format {
                DataSetFormat::Rows(_) => data_set::encode(address, &[&payload]),
                DataSetFormat::QicFrame => {
                    qic::encode(address, qic::make_valid_payload(&mut payload))
                }
            };
            let decoded = format.decode(address, &head, recorded);
            counts.bits += decoded.channel_bits;
            counts.raw_errors += decoded.raw_bit_errors;
            counts.corrected_rows += decoded.corrected_rows;
            counts.data_sets += 1;
            counts.lost_data_sets +=
                u64::from(decoded.payload.is_none_or(|read| read[..] != payload));
        }
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::channel::Detector;

    fn measured(media: &str, channel: Channel) -> (f64, u64) {
        let counts = channel.measure(media.parse::<&Media>().unwrap(), 1, 50_000);
        (counts.raw_errors as f64 / counts.bits as f64, counts.lost_data_sets)
    }

    #[test]
    fn a_quiet_channel_makes_no_errors_with_either_code_or_detector() {
        for (media, detector) in
            [("lto9", Detector::Viterbi), ("lto1", Detector::Threshold), ("tr5", Detector::Viterbi)]
        {
            assert_eq!(
                measured(media, Channel { detector, ..Channel::new(30.0) }),
                (0.0, 0),
                "{media}"
            );
        }
    }

    #[test]
    fn viterbi_beats_the_threshold_and_leaves_what_the_codes_can_correct() {
        let (viterbi, lost) = measured("lto9", Channel::new(15.0));
        let (threshold, lost_too) =
            measured("lto9", Channel { detector: Detector::Threshold, ..Channel::new(15.0) });
        assert!(viterbi > 0.0 && threshold > 100.0 * viterbi, "{viterbi} and {threshold}");
        assert_eq!((lost, lost_too), (0, 1));
    }

    #[test]
    fn errors_grow_as_the_signal_falls_and_without_write_equalization() {
        let rates = [11.0, 13.0, 15.0].map(|snr_db| measured("lto9", Channel::new(snr_db)).0);
        assert!(rates[0] > rates[1] && rates[1] > rates[2], "{rates:?}");
        assert!(
            measured("lto9", Channel { write_equalization: false, ..Channel::new(15.0) }).0
                > 2.0 * rates[2]
        );
    }
}
