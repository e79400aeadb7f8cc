//! The kinds of cartridge, a row of data each.

use std::fmt;
use std::str::FromStr;

/// One kind of cartridge and the drive that is made for it.
#[derive(Debug, PartialEq)]
pub struct Media {
    /// As typed on the command line.
    pub name: &'static str,
    /// Capacity without compression.
    pub native_bytes: u64,
    /// Top streaming rate without compression.
    pub bytes_per_second: f64,
    /// End-to-end passes that fill the tape.
    pub wraps: u16,
    /// The length of the tape.
    pub metres: f64,
    /// How many partitions it can have.
    pub max_partitions: u8,
    /// Payload rows in a full data set.
    pub(crate) data_set_rows: usize,
    pub(crate) load_seconds: f64,
    pub(crate) unload_seconds: f64,
    pub(crate) mean_locate_seconds: f64,
}

const GB: u64 = 1_000_000_000;

#[rustfmt::skip]
static ALL: [Media; 7] = [
    lto("lto3",    400,  80.0,  44,  680.0, 1, 216, [19.0, 19.0, 53.0]),
    lto("lto4",    800, 120.0,  56,  820.0, 1, 216, [19.0, 19.0, 57.0]),
    lto("lto5",  1_500, 140.0,  80,  846.0, 2, 324, [12.0, 17.0, 60.0]),
    lto("lto6",  2_500, 160.0, 136,  846.0, 4, 324, [12.0, 17.0, 62.0]),
    lto("lto7",  6_000, 300.0, 112,  960.0, 4, 324, [15.0, 20.0, 56.0]),
    lto("lto8", 12_000, 360.0, 208,  960.0, 4, 324, [15.0, 24.0, 59.0]),
    lto("lto9", 18_000, 400.0, 280, 1035.0, 4, 324, [17.0, 30.0, 45.0]),
];

#[expect(clippy::too_many_arguments, reason = "the columns of the table")]
const fn lto(
    name: &'static str,
    gigabytes: u64,
    megabytes_per_second: f64,
    wraps: u16,
    metres: f64,
    max_partitions: u8,
    data_set_rows: usize,
    [load_seconds, unload_seconds, mean_locate_seconds]: [f64; 3],
) -> Media {
    Media {
        name,
        native_bytes: gigabytes * GB,
        bytes_per_second: megabytes_per_second * 1e6,
        wraps,
        metres,
        max_partitions,
        data_set_rows,
        load_seconds,
        unload_seconds,
        mean_locate_seconds,
    }
}

/// A name that is not in the table.
#[derive(Debug, thiserror::Error)]
#[error("unknown media {0:?}; choose one of {names}", names = ALL.each_ref().map(|media| media.name).join(", "))]
pub struct UnknownMedia(String);

impl FromStr for &'static Media {
    type Err = UnknownMedia;

    /// Takes a name in any case, with or without punctuation: `lto9`, `LTO-9`.
    fn from_str(text: &str) -> Result<Self, UnknownMedia> {
        let name = text.replace(['-', '_', ' '], "").to_ascii_lowercase();
        ALL.iter().find(|media| media.name == name).ok_or_else(|| UnknownMedia(text.to_owned()))
    }
}

impl fmt::Display for Media {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name)
    }
}
