//! `tapefs selftest`: trying what tapefs assumes of a drive, on a tape that may be erased.

mod assumptions;
mod streaming;
mod trace;

use std::fs::File;
use std::io::{IsTerminal, stdin};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tapecore::scsi::{attribute, trim_padding};
use tapecore::{CartridgeType, Partition, Tape};
use tapefs_index::{FormatOptions, Volume};

use crate::cartridge::{CartridgeArgs, device};
use crate::input::{self, usage};
use crate::output::{Output, note, printable, status};
use streaming::Rates;
use trace::Trace;

#[derive(clap::Args)]
#[command(mut_arg("cartridge", |argument| argument.value_name("DEVICE")))]
pub struct Selftest {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// Confirm that everything on the tape may be erased, instead of being asked
    #[arg(long)]
    scratch: bool,
    /// Where to write the report, which must not exist yet
    #[arg(long, value_name = "FILE", default_value = "tapefs-selftest.txt")]
    report: PathBuf,
    /// How much each streaming pass writes, up to a quarter of the tape
    #[arg(long, value_name = "SIZE", default_value = "8G", value_parser = input::size::parse, allow_hyphen_values = true)]
    size: u64,
    /// Also write the whole tape, to see where early warning comes; this takes hours
    #[arg(long)]
    fill: bool,
}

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
struct Outcome {
    name: &'static str,
    /// `holds`, `absent`, `measured` or `FAILS`.
    result: &'static str,
    detail: String,
}

#[derive(Serialize)]
struct Summary {
    passed: bool,
    report: String,
    trials: Vec<Outcome>,
    streaming: Option<Rates>,
}

/// Runs trials one after another, and goes on after one that fails.
struct Trials<'a> {
    trace: Trace,
    output: &'a mut Output,
    outcomes: Vec<Outcome>,
    failed: bool,
}

impl Trials<'_> {
    fn run(&mut self, name: &'static str, trial: impl FnOnce() -> Result<Verdict>) -> Result<()> {
        self.trace.line(format_args!("\n== {name}"));
        let verdict = trial();
        self.failed |= verdict.is_err();
        let (result, detail) = match verdict {
            Ok(Verdict::Holds(detail)) => ("holds", detail),
            Ok(Verdict::Absent(detail)) => ("absent", detail.to_owned()),
            Ok(Verdict::Measured(detail)) => ("measured", detail),
            Err(error) => ("FAILS", format!("{error:#}")),
        };
        let outcome = Outcome { name, result, detail };
        self.trace.line(&outcome);
        if !self.output.json {
            self.output.line(&outcome)?;
            self.output.flush()?;
        }
        self.outcomes.push(outcome);
        Ok(())
    }
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:9}{}: {}", self.result, self.name, self.detail)
    }
}

impl Selftest {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let shown = self.cartridge.path.display();
        let report_name = self.report.display();
        if !self.scratch && !stdin().is_terminal() {
            return Err(usage(format_args!(
                "selftest erases the tape in {shown}; add --scratch if nothing on it is wanted"
            )));
        }
        let drive = self.cartridge.device()?;
        let file = File::options().write(true).create_new(true).mode(0o600).open(&self.report);
        let trace = Trace::new(file.with_context(|| {
            format!("cannot make the report {report_name}; choose another with --report")
        })?);
        trace.line(format_args!("tapefs {} selftest\n\n== opening", env!("CARGO_PKG_VERSION")));
        let mut tape = device::take(trace.watch(drive), &self.cartridge.path)
            .with_context(|| format!("{report_name} has the commands that were sent"))?;
        if let Err(refusal) = self.require_scratch(&mut tape) {
            // Nothing was tried, and an empty report would only be in the way of the next run.
            drop(std::fs::remove_file(&self.report));
            return Err(refusal);
        }

        let mut trials = Trials { trace, output, outcomes: Vec::new(), failed: false };
        let streaming = self.try_everything(&mut trials, tape)?;
        let Trials { trace, outcomes, failed, .. } = trials;
        trace.line("\n== summary");
        for outcome in &outcomes {
            trace.line(outcome);
        }
        trace.finish().with_context(|| format!("cannot write the report {report_name}"))?;

        let summary = Summary {
            passed: !failed,
            report: report_name.to_string(),
            trials: outcomes,
            streaming,
        };
        output.report(&summary, |output| {
            let verdict = if failed { "an assumption FAILS" } else { "nothing failed" };
            output.line(format_args!("{shown}: {verdict}; the report is in {report_name}"))
        })?;
        Ok(status(!failed))
    }

    fn require_scratch(&self, tape: &mut Tape) -> Result<()> {
        let shown = self.cartridge.path.display();
        let medium = tape.medium()?;
        ensure!(
            medium.cartridge_type != CartridgeType::Worm,
            "the cartridge in {shown} is WORM, which cannot be erased; use a rewritable one"
        );
        ensure!(!medium.write_protected, "the cartridge in {shown} is write-protected");
        ensure!(!medium.has_directory_track, "selftest is for SCSI drives, and {shown} is Travan");
        if self.scratch {
            return Ok(());
        }
        let serial = tape.attribute(Partition(0), attribute::SERIAL_NUMBER)?;
        let serial = serial.map_or("unknown".into(), |serial| printable(trim_padding(&serial)));
        let state = if tape.is_blank()? { "is blank" } else { "HOLDS DATA" };
        note(format_args!(
            "the tape in {shown}, serial {serial}, {state}; type \"scratch\" to erase and test it"
        ));
        let mut answer = String::new();
        stdin().read_line(&mut answer).context("cannot read the answer")?;
        ensure!(
            answer.trim().eq_ignore_ascii_case("scratch"),
            "not confirmed; nothing was written"
        );
        Ok(())
    }

    fn try_everything(&self, trials: &mut Trials<'_>, mut tape: Tape) -> Result<Option<Rates>> {
        for (name, trial) in assumptions::ALL {
            trials.run(name, || trial(&mut tape))?;
        }
        let trace = trials.trace.clone();
        let mut rates = None;
        trials.run("streaming", || {
            let measured = trace.in_brief(|| streaming::measure(&mut tape, self.size))?;
            Ok(Verdict::Measured(rates.insert(measured).to_string()))
        })?;
        trials.run("the room falls by what is written", || {
            rates.context("streaming failed, so there is nothing to compare")?.check_room()
        })?;
        if self.fill {
            trials.run("there is room after early warning", || {
                trace.in_brief(|| streaming::fill(&mut tape))
            })?;
        }
        trials.run("recommended access order", || assumptions::access_order(&mut tape))?;
        trials.run("ends of wraps", || assumptions::wrap_ends(&mut tape))?;
        trials.run("alerts", || assumptions::alerts(&mut tape))?;
        trials.run("a volume is made, checked and erased", || volume_round_trip(tape))?;
        Ok(rates)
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
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
