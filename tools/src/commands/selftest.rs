//! `tapefs selftest`: trying what tapefs assumes of a drive, on a tape that may be erased.

use std::fs::File;
use std::io::{IsTerminal, stdin};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tapecore::scsi::{attribute, trim_padding};
use tapecore::{CartridgeType, Partition, Tape};

use crate::archive::selftest::{Outcome, Rates, Trace, Trials};
use crate::cartridge::{CartridgeArgs, device};
use crate::input::{self, usage};
use crate::output::{Output, note, printable, status};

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

#[derive(Serialize)]
struct Summary {
    passed: bool,
    report: String,
    trials: Vec<Outcome>,
    streaming: Option<Rates>,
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
        let mut tape = device::prepare(trace.watch(drive), &self.cartridge.path)
            .with_context(|| format!("{report_name} has the commands that were sent"))?;
        if let Err(refusal) = self.require_scratch(&mut tape) {
            // Nothing was tried, and an empty report would only be in the way of the next run.
            drop(std::fs::remove_file(&self.report));
            return Err(refusal);
        }

        let mut print_outcome = |outcome: &Outcome| {
            if !output.json {
                output.line(outcome)?;
                output.flush()?;
            }
            Ok(())
        };
        let mut trials =
            Trials { trace, on_outcome: &mut print_outcome, outcomes: Vec::new(), failed: false };
        let streaming = trials.run_all(tape, self.size, self.fill)?;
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
}
