//! `tapefs drive`.

use std::io::{BufRead, stdin};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tapecore::scsi::Sense;
use tapecore::{Completion, Device, Transfer};

use crate::cartridge::CartridgeArgs;
use crate::input::usage;
use crate::output::{Output, Written};

/// The most that one command can bring in. Only the pages that are used take memory.
const BUFFER_BYTES: usize = 256 << 20;

#[derive(clap::Args)]
#[command(
    after_help = "Each line of standard input is a command block in hex, then a colon and hex data if it sends any:

    0a 00 000002 00 : 68 69    # WRITE two bytes
    01 00 000000 00            # REWIND
    08 00 000002 00            # READ them"
)]
pub struct Drive {
    #[command(flatten)]
    cartridge: CartridgeArgs,
}

impl Drive {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let mut drive = self.cartridge.device()?;
        let ran = run_lines(&mut *drive, output);
        // Whatever ended the run, what the drive accepted must not be lost from its buffer.
        drive.settle().with_context(|| self.cartridge.path.display().to_string())?;
        ran
    }
}

fn run_lines(drive: &mut dyn Device, output: &mut Output) -> Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    for (number, line) in (1..).zip(stdin().lock().split(b'\n')) {
        let line =
            String::from_utf8_lossy(&line.context("cannot read standard input")?).into_owned();
        let ends_early = line.trim_end().contains('\r');
        if ends_early || line.contains('\0') {
            let cause = if line.contains('\0') { "is in UTF-16" } else { "ends in a bare CR" };
            return Err(usage(format_args!(
                "line {number} {cause}; save the commands as UTF-8, with LF or CRLF"
            )));
        }
        let text = line.trim_start_matches('\u{feff}').split('#').next().unwrap_or_default().trim();
        if text.is_empty() {
            continue;
        }
        // The input may never end, and what is left undone must not pass for success.
        ensure!(
            !output.is_closed(),
            "the output was closed, so line {number} and the rest were not run"
        );
        let parse = |text| {
            crate::input::hex::parse(text)
                .map_err(|cause| usage(format_args!("line {number}: {cause}")))
        };
        let completion = match text.split_once(':') {
            Some((block, data)) if !data.trim().is_empty() => {
                drive.execute(&parse(block)?, Transfer::Out(&parse(data)?))?
            }
            _ => drive.execute(&parse(text.trim_end_matches(':'))?, Transfer::In(&mut buffer))?,
        };
        let data = &buffer[..completion.received];
        let report = json!({ "status": completion.status, "data": hex::encode(data), "sense": hex::encode(&completion.sense) });
        output.report(&report, |output| print(output, &completion, data))?;
        output.flush()?;
    }
    Ok(())
}

fn print(output: &mut Output, completion: &Completion, data: &[u8]) -> Written {
    match Sense::parse(&completion.sense) {
        None => output.line("good")?,
        Some(sense) => {
            let flags = [
                (sense.filemark, ", filemark"),
                (sense.end_of_medium, ", end of medium"),
                (sense.incorrect_length, ", incorrect length"),
            ];
            let flags: String =
                flags.into_iter().filter_map(|(set, words)| set.then_some(words)).collect();
            let residue =
                sense.residue.map_or(String::new(), |residue| format!(", residue {residue}"));
            output.line(format_args!("check condition: {sense}{flags}{residue}"))?;
        }
    }
    for (offset, row) in (0..).step_by(16).zip(data.chunks(16)) {
        let bytes: String = row.iter().map(|byte| format!(" {byte:02x}")).collect();
        let text: String = row
            .iter()
            .map(|&byte| if (b' '..=b'~').contains(&byte) { byte as char } else { '.' })
            .collect();
        output.line(format_args!("  {offset:06x} {bytes:48}  {text}"))?;
    }
    Ok(())
}
