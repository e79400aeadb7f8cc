//! Telling the user of a drive's TapeAlert flags.

use std::path::Path;

use tapecore::Tape;
use tapecore::scsi::TapeAlert;

use crate::output::log;

pub const COPY_ADVICE: &str = "`tapefs copy` moves its files to a new cartridge";

/// The alert's words, with what to do about it if that is up to tapefs.
pub fn describe(alert: TapeAlert) -> String {
    match alert {
        TapeAlert::MEDIA | TapeAlert::MEDIA_LIFE | TapeAlert::NEARING_MEDIA_LIFE => {
            format!("{alert}; {COPY_ADVICE}")
        }
        _ => alert.to_string(),
    }
}

/// Logs each alert once. Reading a flag clears it, so no other program will hear of it.
pub fn log_all(tape: &mut Tape, path: &Path) {
    let name = path.display().to_string();
    tape.on_alert(move |alert| log::report(format_args!("{name}: {}", describe(alert))));
}
