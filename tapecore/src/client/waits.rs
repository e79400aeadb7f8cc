//! Telling the user what a drive is doing when it takes long.

use std::fmt;

/// Something that may keep a real drive busy for minutes or hours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// The drive is loading its cartridge.
    Loading,
    /// The drive is still at work on what an earlier program asked of it.
    Busy,
    /// The tape is being erased and divided into partitions.
    Formatting,
    /// The tape is being given the default format, which also recalibrates an LTO-9 cartridge.
    FormattingWhole,
    /// The drive cannot locate, so the tape is read through to count its records.
    Counting,
}

impl fmt::Display for Wait {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Loading => {
                "waiting for the cartridge to load; the first load of an LTO-9 calibrates it, \
                 which takes 20 minutes to two hours and should not be interrupted"
            }
            Self::Busy => "waiting for the drive to finish an earlier command",
            Self::Formatting => "formatting the tape, which may take some minutes",
            Self::FormattingWhole => {
                "formatting the whole tape; that calibrates an LTO-9 again, which takes up to two hours"
            }
            Self::Counting => "reading the tape through once, since this drive cannot locate",
        })
    }
}
