//! Tests what tapefs assumes of a drive, on a tape that may be erased.
//!
//! Each assumption is one trial. A trial that fails does not stop the others, and every SCSI
//! command goes into a report that a user can send in.

mod assumptions;
mod streaming;
mod trace;

use anyhow::{Context, Result};
use serde::Serialize;
use tapecore::Tape;
use tapefs_index::{FormatOptions, Volume};

use crate::cartridge::interrupt;
pub use streaming::Rates;
pub use trace::Trace;

/// How a trial ended, if it did not fail.
enum Verdict {
    /// The assumption holds, with what was seen.
    Holds(String),
    /// The drive lacks the feature, with what tapefs does instead.
    Absent(&'static str),
    /// A figure that is neither right nor wrong.
    Measured(String),
}

#[derive(Serialize)]
pub struct Outcome {
    name: &'static str,
    /// `holds`, `absent`, `measured` or `FAILS`.
    result: &'static str,
    detail: String,
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:9}{}: {}", self.result, self.name, self.detail)
    }
}

/// Runs trials one after another, and goes on after one that fails.
pub struct Trials<'a> {
    pub trace: Trace,
    /// Called as each trial ends.
    pub on_outcome: &'a mut dyn FnMut(&Outcome) -> Result<()>,
    pub outcomes: Vec<Outcome>,
    pub failed: bool,
}

impl Trials<'_> {
    /// Runs every trial, which erases the tape. Each streaming pass writes up to `pass_bytes`, and
    /// with `fill` the tape is also written to its end. Returns the rates, if streaming worked.
    pub fn run_all(
        &mut self,
        mut tape: Tape,
        pass_bytes: u64,
        fill: bool,
    ) -> Result<Option<Rates>> {
        for (name, trial) in assumptions::ALL {
            self.run(name, || trial(&mut tape))?;
        }
        let trace = self.trace.clone();
        let mut rates = None;
        self.run("streaming", || {
            let measured = trace.summarised(|| streaming::measure(&mut tape, pass_bytes))?;
            Ok(Verdict::Measured(rates.insert(measured).to_string()))
        })?;
        self.run("the room falls by what is written", || {
            rates.context("streaming failed, so there is nothing to compare")?.check_room()
        })?;
        if fill {
            self.run("there is room after early warning", || {
                trace.summarised(|| streaming::fill(&mut tape))
            })?;
        }
        self.run("recommended access order", || assumptions::access_order(&mut tape))?;
        self.run("ends of wraps", || assumptions::wrap_ends(&mut tape))?;
        self.run("alerts", || assumptions::alerts(&mut tape))?;
        self.run("a volume is made, checked and erased", || volume_round_trip(tape))?;
        Ok(rates)
    }

    fn run(&mut self, name: &'static str, trial: impl FnOnce() -> Result<Verdict>) -> Result<()> {
        self.trace.line(format_args!("\n== {name}"));
        let verdict = trial();
        interrupt::check()?;
        self.failed |= verdict.is_err();
        let (result, detail) = match verdict {
            Ok(Verdict::Holds(detail)) => ("holds", detail),
            Ok(Verdict::Absent(detail)) => ("absent", detail.to_owned()),
            Ok(Verdict::Measured(detail)) => ("measured", detail),
            Err(error) => ("FAILS", format!("{error:#}")),
        };
        let outcome = Outcome { name, result, detail };
        self.trace.line(&outcome);
        (self.on_outcome)(&outcome)?;
        self.outcomes.push(outcome);
        Ok(())
    }
}

fn volume_round_trip(mut tape: Tape) -> Result<Verdict> {
    let mut options = FormatOptions::default();
    options.ltfs = tape.medium()?.max_partitions > 1;
    let mut volume = Volume::format(tape, &options)?;
    let findings = volume.check()?.findings;
    let block_bytes = volume.label().block_bytes;
    volume.tape().erase_and_partition(1, 0.0)?;
    if let Some(finding) = findings.first() {
        anyhow::bail!("{finding}");
    }
    let kind = if options.ltfs { "a dual volume" } else { "one partition" };
    Ok(Verdict::Holds(format!("{kind}, with blocks of {block_bytes} bytes")))
}

/// Bytes that no drive can compress, the same for the same seed.
fn incompressible(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
