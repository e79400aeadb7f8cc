//! Telling the user of a drive's TapeAlert flags.

use std::path::Path;

use tapecore::Tape;
use tapecore::scsi::TapeAlert;

use crate::output::log;

pub const COPY_ADVICE: &str = "`tapefs copy` moves its files to a new cartridge";

/// The alert's description, with advice where a tapefs command helps.
pub fn describe(alert: TapeAlert) -> String {
    match alert {
        TapeAlert::MEDIA | TapeAlert::MEDIA_LIFE | TapeAlert::NEARING_MEDIA_LIFE => {
            format!("{alert}; {COPY_ADVICE}")
        }
        _ => alert.to_string(),
    }
}

/// Reports each alert from now on, once. Reading a TapeAlert flag clears it in the drive, so no
/// other program would see it.
pub fn log_all(tape: &mut Tape, path: &Path) {
    let name = path.display().to_string();
    tape.on_alert(move |alert| log::report(format_args!("{name}: {}", describe(alert))));
}
