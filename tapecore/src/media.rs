//! The table of cartridge kinds. `docs/reference/drives.md` says which figures are estimates.

use std::fmt;
use std::str::FromStr;

/// One kind of cartridge, and how the drive that is made for it moves it.
#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub struct Media {
    /// Its name, as typed on the command line.
    pub name: &'static str,
    /// Capacity without compression.
    pub native_bytes: u64,
    /// Top streaming rate without compression.
    pub bytes_per_second: f64,
    /// The rates at which it can stream.
    pub speeds: Speeds,
    /// End-to-end passes that fill the tape.
    pub wraps: u16,
    /// Groups of wraps, each between its own servo tracks.
    pub bands: u16,
    /// Tracks that are written at once.
    pub channels: u16,
    /// The length of the tape.
    pub metres: f64,
    /// The linear density of a track, including the bits of the codes.
    pub bits_per_mm: u32,
    /// The size of the drive's buffer.
    pub buffer_bytes: u64,
    /// The time from inserting the cartridge to the beginning of tape.
    pub load_seconds: f64,
    /// The time from the beginning of tape to ejecting the cartridge.
    pub unload_seconds: f64,
    /// The mean time from the beginning of tape to a random place.
    pub mean_locate_seconds: f64,
    /// The mean time from a random place to the beginning of tape.
    pub mean_rewind_seconds: f64,
    /// How many partitions it can have.
    pub max_partitions: u8,
    /// Whether it is made as WORM too.
    pub has_worm: bool,
    pub(crate) recording: Recording,
    pub(crate) rll_code: RllCode,
    pub(crate) density_code: u8,
    pub(crate) medium_type: u8,
}

/// How a drive can slow down for a slow host, in shares of its top rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Speeds {
    /// To any rate down to this one.
    DownTo(f64),
    /// To one of these, slowest first.
    Steps(&'static [f64]),
}

/// The recording format of a medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recording {
    /// Data sets, with this many payload rows in a full one. The host divides the tape into
    /// partitions.
    DataSets(usize),
    /// QIC frames, on a tape that always has a data partition and a directory track.
    Frames,
}

/// The run-length limited (RLL) code that a medium is recorded with. The read channel implements
/// it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RllCode {
    /// (0,13/11) at rate 16/17: at most 13 zeros in a row, and 11 among every second bit.
    ZeroThirteenEleven,
    /// (1,7) at rate 2/3: from one to seven zeros between ones.
    OneSeven,
}

const LTO_1_DENSITY: u8 = 0x40;
const MB: u64 = 1_000_000;

/// A half-inch cartridge. The arguments are the columns of the table below.
const fn half_inch(
    name: &'static str,
    (gigabytes, slowest, fastest): (u64, f64, f64),
    (wraps, channels, metres, bits_per_mm): (u16, u16, f64, u32),
    [load_seconds, unload_seconds, mean_locate_seconds, mean_rewind_seconds]: [f64; 4],
    (buffer_megabytes, max_partitions, has_worm): (u64, u8, bool),
    [density_code, medium_type]: [u8; 2],
) -> Media {
    Media {
        name,
        native_bytes: gigabytes * 1000 * MB,
        bytes_per_second: fastest * MB as f64,
        speeds: Speeds::DownTo(slowest / fastest),
        wraps,
        bands: 4,
        channels,
        metres,
        bits_per_mm,
        buffer_bytes: buffer_megabytes * MB,
        load_seconds,
        unload_seconds,
        mean_locate_seconds,
        mean_rewind_seconds,
        max_partitions,
        has_worm,
        recording: Recording::DataSets(if max_partitions == 1 { 216 } else { 324 }),
        rll_code: if density_code == LTO_1_DENSITY {
            RllCode::OneSeven
        } else {
            RllCode::ZeroThirteenEleven
        },
        density_code,
        medium_type,
    }
}

const TRAVAN_5: Media = Media {
    name: "tr5",
    native_bytes: 10_000 * MB,
    bytes_per_second: 1e6,
    speeds: Speeds::Steps(&[0.489, 0.733, 1.0]),
    wraps: 108,
    bands: 1,
    channels: 1,
    metres: 225.6,
    bits_per_mm: 3953,
    buffer_bytes: 512 << 10,
    load_seconds: 15.0,
    unload_seconds: 2.0,
    mean_locate_seconds: 53.0,
    mean_rewind_seconds: 51.0,
    max_partitions: 2,
    has_worm: false,
    recording: Recording::Frames,
    rll_code: RllCode::OneSeven,
    density_code: 0x47,
    medium_type: 0xb7,
};

#[rustfmt::skip]
static ALL: [Media; 16] = [
    //         name        GB     MB/s            wraps channels metres bits/mm  load unload locate rewind  buffer partitions WORM
    half_inch("lto1",    (  100,   6.0,  15.0), ( 48,  8,  609.0,  4880), [19.0, 19.0, 71.0, 71.0], (  16, 1, false), [0x40, 0x18]),
    half_inch("lto2",    (  200,  10.0,  30.0), ( 64,  8,  609.0,  7398), [19.0, 19.0, 52.0, 52.0], (  64, 1, false), [0x42, 0x28]),
    half_inch("lto3",    (  400,  27.0,  80.0), ( 44, 16,  680.0,  9567), [19.0, 19.0, 53.0, 49.0], ( 128, 1, true),  [0x44, 0x38]),
    half_inch("lto4",    (  800,  30.0, 120.0), ( 56, 16,  820.0, 12725), [19.0, 19.0, 57.0, 54.0], ( 256, 1, true),  [0x46, 0x48]),
    half_inch("lto5",    ( 1500,  40.0, 140.0), ( 80, 16,  846.0, 15142), [12.0, 17.0, 60.0, 60.0], ( 256, 2, true),  [0x58, 0x58]),
    half_inch("lto6",    ( 2500,  40.0, 160.0), (136, 16,  846.0, 15142), [12.0, 17.0, 62.0, 62.0], ( 512, 4, true),  [0x5a, 0x68]),
    half_inch("lto7",    ( 6000, 101.0, 300.0), (112, 32,  960.0, 19107), [15.0, 20.0, 56.0, 60.0], (1024, 4, true),  [0x5c, 0x78]),
    half_inch("m8",      ( 9000, 101.0, 300.0), (168, 32,  960.0, 19107), [15.0, 24.0, 59.0, 59.0], (1024, 4, false), [0x5d, 0x78]),
    half_inch("lto8",    (12000, 112.0, 360.0), (208, 32,  960.0, 20669), [15.0, 24.0, 59.0, 59.0], (1024, 4, true),  [0x5e, 0x88]),
    half_inch("lto9",    (18000, 177.0, 400.0), (280, 32, 1035.0, 21457), [17.0, 30.0, 45.0, 55.0], (1024, 4, true),  [0x60, 0x98]),
    half_inch("lto10",   (30000, 177.0, 400.0), (472, 32, 1035.0, 21657), [17.0, 30.0, 45.0, 55.0], (1024, 4, true),  [0x62, 0xa8]),
    half_inch("lto10p",  (40000, 177.0, 400.0), (472, 32, 1337.0, 22441), [17.0, 30.0, 58.0, 71.0], (1024, 4, false), [0x63, 0xa9]),
    half_inch("t10000c", ( 5500, 160.0, 252.0), (112, 32, 1147.0, 13000), [13.0, 23.0, 57.0, 57.0], (2048, 2, true),  [0x4c, 0x00]),
    half_inch("t10000d", ( 8500, 160.0, 252.0), (144, 32, 1147.0, 15700), [13.0, 23.0, 50.0, 49.0], (2048, 2, true),  [0x4d, 0x00]),
    TRAVAN_5,
    Media { name: "tr4", native_bytes: 4000 * MB, wraps: 72, bits_per_mm: 2666, bytes_per_second: 0.6e6,
            density_code: 0x45, medium_type: 0xb6, ..TRAVAN_5 },
];

impl Media {
    /// Whether its drive has compression.
    pub fn compresses(&self) -> bool {
        self.recording != Recording::Frames
    }

    /// Every kind of cartridge.
    pub fn all() -> &'static [Self] {
        &ALL
    }
}

/// The error for a name that is not a known medium or drive model.
#[derive(Debug, thiserror::Error)]
#[error("unknown {kind} {name:?}; choose one of {choices}")]
pub struct UnknownName {
    kind: &'static str,
    name: String,
    choices: String,
}

/// Finds a name in any case, with or without punctuation: `lto9`, `LTO-9`.
pub(crate) fn find_named<T>(
    kind: &'static str,
    text: &str,
    table: &'static [T],
    name_of: fn(&T) -> &'static str,
) -> Result<&'static T, UnknownName> {
    let plain = |name: &str| name.replace(['-', '_', ' '], "").to_ascii_lowercase();
    table.iter().find(|row| plain(name_of(row)) == plain(text)).ok_or_else(|| UnknownName {
        kind,
        name: text.to_owned(),
        choices: table.iter().map(name_of).collect::<Vec<_>>().join(", "),
    })
}

impl FromStr for &'static Media {
    type Err = UnknownName;

    fn from_str(text: &str) -> Result<Self, UnknownName> {
        find_named("media", text, &ALL, |media| media.name)
    }
}

impl fmt::Display for Media {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name)
    }
}
