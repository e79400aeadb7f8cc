//! The equations of Chinnaswamy's "Some Parameters in the design of Streaming Tape Drives", by
//! their numbers there. They predict what the drive's own buffer code should show.

use tapecore::mechanics::Policy;

/// Equation 1, in GB.
pub fn capacity(feet: f64, tracks: f64, bits_per_inch: f64, overhead: f64) -> f64 {
    12.0 * feet * tracks * bits_per_inch / (8e9 * overhead)
}

/// Equation 2, in MB/s.
pub fn throughput(inches_per_second: f64, channels: f64, bits_per_inch: f64, overhead: f64) -> f64 {
    inches_per_second * channels * bits_per_inch / (8e6 * overhead)
}

/// A host of constant rate, in bytes a second, against a drive.
#[derive(Clone, Copy)]
pub struct Situation {
    pub policy: Policy,
    pub host_rate: f64,
    pub ratio: f64,
}

impl Situation {
    /// The rate at which compressed data reaches the buffer.
    fn offered(&self) -> f64 {
        self.host_rate / self.ratio
    }

    /// The drive's rate and reposition time at the speed that it chooses.
    fn at_chosen_speed(&self) -> (f64, f64) {
        let rate = self.policy.rate_for(self.offered());
        (rate, self.policy.reposition_seconds * rate / self.policy.bytes_per_second)
    }

    /// Equations 4 and 5, in host bytes a second.
    pub fn throughput(&self) -> f64 {
        let Policy { buffer_bytes, bytes_per_second: top, .. } = self.policy;
        let offered = self.offered();
        let (rate, reposition) = self.at_chosen_speed();
        let never_stops =
            self.policy.fillers || self.policy.switches_compression && self.host_rate >= rate;
        let recorded = match offered {
            _ if offered >= rate => rate,
            _ if self.policy.switches_compression && !never_stops => {
                let (host_bytes, seconds) = self.switching_cycle();
                return host_bytes / seconds;
            }
            _ if never_stops || reposition * offered <= buffer_bytes => offered,
            _ => rate / (1.0 + reposition * (rate - offered) / buffer_bytes),
        };
        // The paper's tape never turns. A real one can do no better than this.
        let limit = if offered > rate { rate } else { top };
        self.ratio
            * recorded.min(
                limit / (1.0 + self.policy.turnaround_seconds * limit / self.policy.wrap_bytes),
            )
    }

    /// The host's bytes and the time from one stop to the next, when the host is too slow even with
    /// compression off. It is on only from the high mark, if a stop fills that far, to the low one.
    fn switching_cycle(&self) -> (f64, f64) {
        let Policy { buffer_bytes: full, watermark_bytes, .. } = self.policy;
        let host = self.host_rate;
        let (rate, reposition) = self.at_chosen_speed();
        let offered = self.offered();
        let low = full * Policy::SWITCHING_MARKS.0;
        let high = full * Policy::SWITCHING_MARKS.1;
        let filling = |level: f64| level.min(high) / host + (level - high).max(0.0) / offered;
        let stopped = reposition.max(filling(watermark_bytes.min(full)));
        let compressed = ((stopped - high / host) * offered).min(full - high);
        let running = if compressed >= 0.0 {
            (high + compressed - low) / (rate - offered) + low / (rate - host)
        } else {
            host * stopped / (rate - host)
        };
        (host * (stopped.min(filling(full)) + running), stopped + running)
    }

    /// The paper's number for this case and its explanation, for the drive at its top speed.
    pub fn case(&self) -> (&'static str, &'static str) {
        let Policy { buffer_bytes, bytes_per_second: rate, reposition_seconds, .. } = self.policy;
        match (
            self.host_rate > rate,
            self.offered() >= rate,
            self.offered() * reposition_seconds > buffer_bytes,
        ) {
            (true, false, false) => {
                ("i", "compression starves the drive, but the buffer covers each reposition")
            }
            (true, false, true) => {
                ("ii", "compression starves the drive, and the buffer fills during each reposition")
            }
            (false, false, false) => {
                ("iv", "the host is slower than the drive, but the buffer covers each reposition")
            }
            (false, false, true) => (
                "v",
                "the host is slower than the drive, and the buffer fills during each reposition",
            ),
            (false, true, _) if self.ratio < 1.0 => {
                ("vi", "the data expands, so the drive is the limit")
            }
            (_, true, _) => ("iii", "the drive is the limit"),
        }
    }

    /// Equation 7: the host rate that loses most, if any loses.
    pub fn worst_host_rate(&self) -> Option<f64> {
        let rate = self.policy.bytes_per_second;
        let covered = self.policy.buffer_bytes / self.policy.reposition_seconds;
        (covered < rate).then(|| self.ratio * (covered + rate - (covered * rate).sqrt()))
    }

    /// Equations 8 and 9: the share of the tape that fillers would take.
    pub fn filler_loss(&self) -> f64 {
        (1.0 - self.offered() / self.at_chosen_speed().0).max(0.0)
    }

    /// From equations 10 and 11: a cycle is a reposition, any wait for the watermark, and a run.
    pub fn repositions_per_second(&self) -> f64 {
        let offered = self.offered();
        let (rate, reposition) = self.at_chosen_speed();
        if self.policy.switches_compression && offered < rate {
            return if self.host_rate >= rate { 0.0 } else { 1.0 / self.switching_cycle().1 };
        }
        if offered >= rate || offered == 0.0 || self.policy.fillers {
            return 0.0;
        }
        let stopped = reposition.max(self.policy.watermark_bytes / offered);
        1.0 / (stopped + (offered * stopped).min(self.policy.buffer_bytes) / (rate - offered))
    }
}

#[cfg(test)]
mod tests {
    use tapecore::mechanics::Stream;
    use tapecore::{Media, Speeds};

    use super::*;

    fn assert_agrees(situation: Situation, seconds: f64) {
        let Situation { policy, host_rate, ratio } = situation;
        let mut stream = Stream::new(policy);
        stream.run(seconds, host_rate, ratio);
        stream.flush();
        let totals = stream.totals();
        let simulated = totals.host_bytes / totals.seconds;
        let predicted = situation.throughput();
        assert!(
            (simulated / predicted - 1.0).abs() < 0.02,
            "{simulated}, not {predicted}, at {host_rate} and {ratio}: {policy:?}"
        );
        if policy.wrap_bytes.is_infinite() {
            let predicted = situation.repositions_per_second() * seconds;
            assert!(
                (totals.repositions as f64 - predicted).abs() <= 0.02 * predicted + 2.0,
                "{totals:?}, not {predicted}: {policy:?}"
            );
        }
        if policy.fillers {
            assert!(
                (1.0 - totals.host_bytes / ratio / totals.tape_bytes - situation.filler_loss())
                    .abs()
                    < 0.01
            );
        }
    }

    #[test]
    fn the_simulation_agrees_with_the_formulas_over_a_grid_and_with_each_remedy() {
        let remedies: [fn(&mut Policy); 6] = [
            |_| {},
            |policy| policy.watermark_bytes = policy.buffer_bytes * 0.9,
            |policy| policy.fillers = true,
            |policy| policy.switches_compression = true,
            |policy| policy.speeds = Some(Speeds::DownTo(1.0 / 3.0)),
            |policy| policy.speeds = Some(Speeds::Steps(&[0.489, 0.733, 1.0])),
        ];
        for (host_rate, ratio) in [0.5, 1.0, 2.0, 3.0, 3.9, 4.0, 6.0, 9.0]
            .into_iter()
            .flat_map(|rate| [(rate, 1.0), (rate, 2.0), (rate, 3.3)])
        {
            for (buffer, reposition) in [1.0, 4.0, 16.0]
                .into_iter()
                .flat_map(|buffer| [(buffer, 0.5), (buffer, 2.0), (buffer, 5.0)])
            {
                for remedy in remedies {
                    let mut policy = Policy::plain(4.0, buffer, reposition);
                    remedy(&mut policy);
                    assert_agrees(Situation { policy, host_rate, ratio }, 20_000.0);
                }
            }
        }
    }

    #[test]
    fn it_agrees_for_every_real_drive_turnarounds_and_all() {
        for media in Media::all() {
            for (share, fixed) in [0.1, 0.3, 0.5, 0.8, 0.95, 1.0, 1.5]
                .into_iter()
                .flat_map(|share| [(share, false), (share, true)])
            {
                let mut policy = Policy::of(media);
                policy.speeds = policy.speeds.filter(|_| !fixed);
                assert_agrees(
                    Situation { policy, host_rate: share * media.bytes_per_second, ratio: 1.0 },
                    36_000.0,
                );
            }
        }
    }

    #[test]
    fn the_paper_s_figures_come_out() {
        let example =
            Situation { policy: Policy::plain(4.0, 4.0, 2.0), host_rate: 3.0, ratio: 1.0 };
        assert_eq!(
            (format!("{:.2}", example.throughput()), example.case().0),
            ("2.67".into(), "v")
        );
        let loss = |host_rate: f64| host_rate - Situation { host_rate, ..example }.throughput();
        let worst = example.worst_host_rate().unwrap();
        assert!(loss(worst) > loss(worst - 0.01) && loss(worst) > loss(worst + 0.01));
        assert_eq!(
            Situation { policy: Policy::plain(6.0, 1.0, 1.0), ..example }.filler_loss(),
            0.5
        );
        // The DLT7000, which was sold as 35 GB and 5 MB/s.
        assert_eq!(
            (
                capacity(1800.0, 208.0, 86e3, 1.38).round(),
                throughput(160.0, 4.0, 86e3, 1.38).round()
            ),
            (35.0, 5.0)
        );
    }
}
