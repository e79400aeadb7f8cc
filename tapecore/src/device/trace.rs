//! The log's `trace` event for each SCSI command.
//!
//! An event has the command's name and command descriptor block (CDB), how many bytes it moved, its
//! status and sense, and how long it took. It never has the bytes themselves, which are the user's.

use std::io;
use std::time::Instant;

use tracing::{Level, enabled, field, trace};

use super::{Completion, Device, Transfer};
use crate::scsi::{Sense, command_name};

/// The target of the events, by which a log filter selects them.
const TARGET: &str = "tapecore::scsi";

/// As [`Device::execute`], and logs the command.
pub(crate) fn execute_traced(
    device: &mut (impl Device + ?Sized),
    command: &[u8],
    data: Transfer<'_>,
) -> io::Result<Completion> {
    let trace = CommandTrace::start(None, command, &data);
    let result = device.execute(command, data);
    if let Some(trace) = trace {
        trace.finish(result.as_ref());
    }
    result
}

/// A command that is running, and is logged when it ends.
pub(crate) struct CommandTrace<'a> {
    /// The iSCSI initiator that sent the command, if one did.
    initiator: Option<&'a str>,
    command: &'a [u8],
    bytes_out: usize,
    started: Instant,
}

impl<'a> CommandTrace<'a> {
    /// Starts to time a command. If the event is off, returns None without reading the clock.
    pub fn start(
        initiator: Option<&'a str>,
        command: &'a [u8],
        data: &Transfer<'_>,
    ) -> Option<Self> {
        if !enabled!(target: TARGET, Level::TRACE) {
            return None;
        }
        let bytes_out = match data {
            Transfer::Out(bytes) => bytes.len(),
            Transfer::In(_) | Transfer::None => 0,
        };
        Some(Self { initiator, command, bytes_out, started: Instant::now() })
    }

    /// Logs the command, and how it ended.
    pub fn finish(self, result: Result<&Completion, &io::Error>) {
        let elapsed = self.started.elapsed();
        let completion = result.ok();
        let sense = completion.and_then(|completion| Sense::parse(&completion.sense));
        trace!(
            target: TARGET,
            initiator = self.initiator,
            cdb = %hex::encode(self.command),
            bytes_out = self.bytes_out,
            bytes_in = completion.map(|completion| completion.received),
            status = completion.map(|completion| field::display(status_name(completion.status))),
            sense = sense.map(describe_sense),
            error = result.err().map(field::display),
            ?elapsed,
            "{}",
            command_name(self.command).unwrap_or("unknown command"),
        );
    }
}

fn status_name(status: u8) -> String {
    match status {
        Completion::GOOD => "GOOD".into(),
        Completion::CHECK_CONDITION => "CHECK_CONDITION".into(),
        Completion::BUSY => "BUSY".into(),
        Completion::RESERVATION_CONFLICT => "RESERVATION_CONFLICT".into(),
        _ => format!("{status:02X}h"),
    }
}

/// The sense as a user sees it, followed by the flags and residue that a user's message leaves out.
fn describe_sense(sense: Sense) -> String {
    let mut text = sense.to_string();
    let flags = [
        (sense.filemark, ", filemark"),
        (sense.end_of_medium, ", end of medium"),
        (sense.incorrect_length, ", incorrect length"),
    ];
    for (is_set, name) in flags {
        if is_set {
            text += name;
        }
    }
    if let Some(residue) = sense.residue {
        text += &format!(", residue {residue}");
    }
    text
}
