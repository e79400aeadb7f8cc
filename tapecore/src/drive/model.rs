//! The models of drive, a row of data each.

use std::fmt;
use std::str::FromStr;

use crate::media::{self, Media, UnknownName};
use crate::recording::frame::MAX_RECORD_BYTES;

/// The commands that a drive knows, and the conventions that go with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dialect {
    /// SCSI stream commands, and the Search Accelerator.
    Ssc,
    /// QIC-157: ATAPI packets for streaming tape.
    Qic157,
}

/// A model of drive.
#[derive(Debug, PartialEq)]
pub struct Model {
    /// As typed on the command line.
    pub name: &'static str,
    pub(super) vendor: &'static str,
    pub(super) product: &'static str,
    pub(super) dialect: Dialect,
    /// The media that it writes, its own first, and those that it only reads.
    pub(super) writes: &'static [&'static str],
    pub(super) only_reads: &'static [&'static str],
    /// Whether it accepts WORM cartridges.
    pub takes_worm: bool,
    pub(super) max_record_bytes: usize,
    /// Whether records can carry a CRC across the interface: Data Integrity Validation.
    pub(super) protects_blocks: bool,
}

const fn lto(
    name: &'static str,
    [vendor, product]: [&'static str; 2],
    writes: &'static [&'static str],
    only_reads: &'static [&'static str],
) -> Model {
    let max_record_bytes = MAX_RECORD_BYTES;
    Model {
        name,
        vendor,
        product,
        dialect: Dialect::Ssc,
        writes,
        only_reads,
        takes_worm: true,
        max_record_bytes,
        protects_blocks: false,
    }
}

const fn t10000(
    name: &'static str,
    product: &'static str,
    writes: &'static [&'static str],
    only_reads: &'static [&'static str],
) -> Model {
    Model {
        max_record_bytes: 2 << 20,
        protects_blocks: true,
        ..lto(name, ["STK", product], writes, only_reads)
    }
}

#[rustfmt::skip]
static ALL: [Model; 14] = [
    Model { takes_worm: false, ..lto("lto1", ["HP", "Ultrium 1-SCSI"], &["lto1"], &[]) },
    Model { takes_worm: false, ..lto("lto2", ["HP", "Ultrium 2-SCSI"], &["lto2", "lto1"], &[]) },
    lto("lto3", ["HP", "Ultrium 3-SCSI"], &["lto3", "lto2"], &["lto1"]),
    Model { takes_worm: false, ..lto("lto3-no-worm", ["HP", "Ultrium 3-SCSI"], &["lto3", "lto2"], &["lto1"]) },
    lto("lto4", ["IBM", "ULT3580-TD4"], &["lto4", "lto3"], &["lto2"]),
    lto("lto5", ["IBM", "ULT3580-TD5"], &["lto5", "lto4"], &["lto3"]),
    lto("lto6", ["IBM", "ULT3580-TD6"], &["lto6", "lto5"], &["lto4"]),
    lto("lto7", ["IBM", "ULT3580-TD7"], &["lto7", "lto6"], &["lto5"]),
    lto("lto8", ["IBM", "ULT3580-TD8"], &["lto8", "m8", "lto7"], &[]),
    lto("lto9", ["IBM", "ULT3580-TD9"], &["lto9", "lto8"], &[]),
    lto("lto10", ["IBM", "ULT3580-TDA"], &["lto10", "lto10p"], &[]),
    t10000("t10000c", "T10000C", &["t10000c"], &[]),
    t10000("t10000d", "T10000D", &["t10000d"], &["t10000c"]),
    Model { dialect: Dialect::Qic157, takes_worm: false, max_record_bytes: 512,
            ..lto("stt20000a", ["Seagate", "STT20000A"], &["tr5"], &["tr4"]) },
];

impl Model {
    /// The drive that is made for `media`, or failing that the first that reads it.
    pub fn for_media(media: &Media) -> &'static Self {
        let own = ALL.iter().find(|model| model.writes[0] == media.name);
        own.or_else(|| ALL.iter().find(|model| model.reads(media)))
            .expect("every medium has a drive")
    }

    /// Whether it can read `media`.
    pub fn reads(&self, media: &Media) -> bool {
        self.writes(media) || self.only_reads.contains(&media.name)
    }

    /// Whether it can write `media`.
    pub fn writes(&self, media: &Media) -> bool {
        self.writes.contains(&media.name)
    }
}

impl FromStr for &'static Model {
    type Err = UnknownName;

    /// Takes a model's name, or that of the medium it is made for.
    fn from_str(text: &str) -> Result<Self, UnknownName> {
        let named = media::find_named("drive", text, &ALL, |model| model.name);
        named.or_else(|unknown| text.parse().map(Model::for_media).map_err(|_| unknown))
    }
}

impl fmt::Display for Model {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name)
    }
}
