//! The table of drive models, and what each can do.

use std::fmt;
use std::str::FromStr;

use crate::codec::block_protection::Method;
use crate::media::{self, Media, UnknownName};
use crate::recording::frame::MAX_RECORD_BYTES;

/// The commands that a drive has, and the conventions that go with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CommandSet {
    /// SCSI stream commands, and the Search Accelerator.
    Ssc,
    /// QIC-157: ATAPI packets for streaming tape.
    Qic157,
}

/// A model of drive.
#[derive(Debug, PartialEq)]
pub struct Model {
    /// Its name, as typed on the command line.
    pub name: &'static str,
    pub(super) vendor: &'static str,
    pub(super) product: &'static str,
    pub(super) command_set: CommandSet,
    /// The names of the media that it writes, starting with the one that it is made for.
    pub(super) writes: &'static [&'static str],
    /// The names of the media that it reads but cannot write.
    pub(super) only_reads: &'static [&'static str],
    /// Whether it accepts WORM cartridges.
    pub takes_worm: bool,
    pub(super) max_record_bytes: usize,
    /// The LTO generation, or 0 for other drives.
    generation: u8,
    /// A firmware revision in the manufacturer's style.
    pub(super) revision: &'static str,
}

const STORAGETEK: &str = "STK";

const fn lto(
    name: &'static str,
    generation: u8,
    [vendor, product, revision]: [&'static str; 3],
    writes: &'static [&'static str],
    only_reads: &'static [&'static str],
) -> Model {
    Model {
        name,
        vendor,
        product,
        command_set: CommandSet::Ssc,
        writes,
        only_reads,
        takes_worm: generation >= 3,
        max_record_bytes: MAX_RECORD_BYTES,
        generation,
        revision,
    }
}

const fn t10000(
    name: &'static str,
    [product, revision]: [&'static str; 2],
    writes: &'static [&'static str],
    only_reads: &'static [&'static str],
) -> Model {
    Model {
        max_record_bytes: 2 << 20,
        takes_worm: true,
        ..lto(name, 0, [STORAGETEK, product, revision], writes, only_reads)
    }
}

#[rustfmt::skip]
static ALL: [Model; 14] = [
    lto("lto1", 1, ["HP", "Ultrium 1-SCSI", "E38W"], &["lto1"], &[]),
    lto("lto2", 2, ["HP", "Ultrium 2-SCSI", "F63D"], &["lto2", "lto1"], &[]),
    lto("lto3", 3, ["HP", "Ultrium 3-SCSI", "G54D"], &["lto3", "lto2"], &["lto1"]),
    Model { takes_worm: false, ..lto("lto3-no-worm", 3, ["HP", "Ultrium 3-SCSI", "G24D"], &["lto3", "lto2"], &["lto1"]) },
    lto("lto4", 4, ["IBM", "ULT3580-TD4", "C7QH"], &["lto4", "lto3"], &["lto2"]),
    lto("lto5", 5, ["IBM", "ULT3580-TD5", "G9N0"], &["lto5", "lto4"], &["lto3"]),
    lto("lto6", 6, ["IBM", "ULT3580-TD6", "KAJ8"], &["lto6", "lto5"], &["lto4"]),
    lto("lto7", 7, ["IBM", "ULT3580-TD7", "MA70"], &["lto7", "lto6"], &["lto5"]),
    lto("lto8", 8, ["IBM", "ULT3580-TD8", "HB81"], &["lto8", "m8", "lto7"], &[]),
    lto("lto9", 9, ["IBM", "ULT3580-TD9", "Q3F4"], &["lto9", "lto8"], &[]),
    lto("lto10", 10, ["IBM", "ULT3580-TDA", "S2T0"], &["lto10", "lto10p"], &[]),
    t10000("t10000c", ["T10000C", "0370"], &["t10000c"], &[]),
    t10000("t10000d", ["T10000D", "0411"], &["t10000d"], &["t10000c"]),
    Model { command_set: CommandSet::Qic157, max_record_bytes: 512,
            ..lto("stt20000a", 0, ["Seagate", "STT20000A", "8A51"], &["tr5"], &["tr4"]) },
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

    /// Whether it can encrypt what it writes to `media`. Both must be LTO-4 or later.
    pub fn encrypts(&self, media: &Media) -> bool {
        self.has_encryption() && Self::for_media(media).has_encryption()
    }

    pub(super) fn has_encryption(&self) -> bool {
        self.generation >= 4
    }

    /// Whether records can carry a CRC between host and drive: logical block protection.
    pub fn has_block_protection(&self) -> bool {
        !self.protection_methods().is_empty()
    }

    /// The CRCs that it offers for logical block protection, with the best last.
    pub(super) fn protection_methods(&self) -> &'static [Method] {
        if self.generation >= 7 || self.is_storagetek() {
            &[Method::ReedSolomon, Method::Crc32c]
        } else if self.generation >= 5 {
            &[Method::ReedSolomon]
        } else {
            &[]
        }
    }

    /// Whether it has mode page 10h/01, which sets append-only mode and programmable early warning.
    pub fn has_configuration_extension(&self) -> bool {
        self.generation >= 5
    }

    /// Whether it has the commands of SCSI's tape standard, and with them cartridge memory.
    pub fn has_stream_commands(&self) -> bool {
        self.command_set == CommandSet::Ssc
    }

    pub(super) fn has_persistent_reservations(&self) -> bool {
        self.generation >= 3 || self.is_storagetek()
    }

    pub(super) fn can_set_capacity(&self) -> bool {
        self.generation >= 2
    }

    pub(super) fn has_volume_statistics(&self) -> bool {
        self.generation >= 5
    }

    pub(super) fn reports_wrap_positions(&self) -> bool {
        self.generation >= 7
    }

    pub(super) fn recommends_access_order(&self) -> bool {
        self.generation >= 9
    }

    pub(super) fn is_storagetek(&self) -> bool {
        self.vendor == STORAGETEK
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
