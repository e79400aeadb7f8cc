//! Simulates a host that feeds a streaming drive.
//!
//! A drive that empties its buffer must stop, back up and start again, which is called a
//! reposition. If the buffer fills meanwhile, the host waits and throughput is lost. The simulation
//! runs the emulated drive's own buffer code, and each result stands beside the prediction of
//! [`formulas`].

use serde::Serialize;
use tapecore::mechanics::{self, Motion, Policy};
use tapecore::{Media, Speeds};

use super::MB;
use super::formulas::{self, Situation};
use crate::input::rate_trace::Interval;

/// A constant host is run for this long, or for as many cycles as make the ends negligible.
const CONSTANT_HOST_SECONDS: f64 = 36_000.0;

/// A simulation takes a step or two for each reposition, so it is given no more than this many.
pub const MAX_CYCLES: f64 = 2e6;

const INCH: f64 = 0.0254;

/// How one way of running the drive does.
#[derive(Clone, Copy, Serialize)]
pub struct Outcome {
    pub predicted_mb_s: f64,
    pub simulated_mb_s: f64,
    pub repositions: u64,
    pub predicted_repositions: u64,
    /// The share of the tape that holds filler, or data that was not compressed.
    pub capacity_loss: f64,
}

/// The capacity in GB by Chinnaswamy's equation 1, with the overhead that equation 2 implies for the
/// medium's rate.
pub fn capacity_of(media: &'static Media) -> f64 {
    let speed = Motion::new(media).streaming_speed() / INCH;
    let density = f64::from(media.bits_per_mm) * 1000.0 * INCH;
    let overhead = formulas::throughput(speed, media.channels.into(), density, 1.0) * MB
        / media.bytes_per_second;
    formulas::capacity(
        media.metres / INCH / 12.0,
        f64::from(media.wraps) * f64::from(media.channels),
        density,
        overhead,
    )
}

/// A host that sends at one rate, for long enough that the start and the end do not matter.
pub fn constant_host(rate: f64, policy: &Policy) -> Vec<Interval> {
    let drain_seconds = policy.buffer_bytes / policy.bytes_per_second;
    let shortest_cycle = policy.reposition_seconds.min(policy.wrap_bytes / policy.bytes_per_second);
    vec![(
        CONSTANT_HOST_SECONDS
            .max(500.0 * drain_seconds.max(policy.reposition_seconds))
            .min(MAX_CYCLES * shortest_cycle),
        rate,
    )]
}

pub fn simulate(policy: Policy, host: &[Interval], ratio: f64) -> Outcome {
    let mut stream = mechanics::Stream::new(policy);
    let mut predicted_bytes = 0.0;
    let mut predicted_repositions = 0.0;
    for &(seconds, rate) in host {
        let situation = Situation { policy, host_rate: rate * MB, ratio };
        predicted_bytes += situation.throughput() * seconds;
        predicted_repositions += situation.repositions_per_second() * seconds;
        stream.run(seconds, rate * MB, ratio);
    }
    let running = stream.totals();
    stream.flush();
    let totals = stream.totals();
    // If the host had to wait, the time to drain the buffer counts too.
    let offered: f64 = host.iter().map(|(seconds, rate)| seconds * rate * MB).sum();
    let seconds =
        if totals.host_bytes < offered * (1.0 - 1e-6) { totals.seconds } else { running.seconds };
    Outcome {
        predicted_mb_s: predicted_bytes / running.seconds / MB,
        simulated_mb_s: totals.host_bytes / seconds / MB,
        repositions: running.repositions,
        predicted_repositions: predicted_repositions.round() as u64,
        capacity_loss: ((1.0 - totals.host_bytes / ratio / totals.tape_bytes) * 1e6)
            .round()
            .max(0.0)
            / 1e6,
    }
}

/// Chinnaswamy's six remedies, each as the one change to `policy`, unless it has it already.
pub fn remedies(policy: Policy) -> Vec<(&'static str, String, Policy)> {
    let with = |change: &dyn Fn(&mut Policy)| {
        let mut changed = policy;
        change(&mut changed);
        changed
    };
    let Policy {
        buffer_bytes: buffer, bytes_per_second: rate, reposition_seconds: reposition, ..
    } = policy;
    let enough = buffer.max(rate * reposition);
    let soon_enough = reposition.min(buffer / rate).max(reposition / 100.0);
    let mut remedies = vec![
        (
            "buffer",
            format!("a buffer of {:.4} MB", Rounded(enough / MB)),
            with(&|policy| policy.buffer_bytes = enough),
        ),
        (
            "reposition",
            format!("repositions of {:.3} s", Rounded(soon_enough)),
            with(&|policy| policy.reposition_seconds = soon_enough),
        ),
        (
            "watermark",
            "restarting only when full".into(),
            with(&|policy| policy.watermark_bytes = buffer),
        ),
        ("fillers", "writing fillers".into(), with(&|policy| policy.fillers = true)),
        (
            "compression",
            "switching compression".into(),
            with(&|policy| policy.switches_compression = true),
        ),
        (
            "speed",
            "slowing to a third".into(),
            with(&|policy| policy.speeds = policy.speeds.or(Some(Speeds::DownTo(1.0 / 3.0)))),
        ),
    ];
    remedies.retain(|(_, _, changed)| *changed != policy);
    remedies
}

/// Shows a number to as many significant digits as the format's precision.
pub struct Rounded(pub f64);

impl std::fmt::Display for Rounded {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let digits = formatter.precision().unwrap_or(3) - 1;
        write!(formatter, "{}", format!("{:.digits$e}", self.0).parse().unwrap_or(self.0))
    }
}
