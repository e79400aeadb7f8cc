//! `--quirk`: the flag that gives the emulated drive a real drive's limits and oddities.

use std::str::FromStr;

use anyhow::Result;
use tapecore::scsi::Code;
use tapecore::{Model, Quirks};

use crate::input::usage;

const NAMES: &str = "hardware, no-report-place, no-access-order, no-wrap-positions, \
    read-error=ASC/ASCQ, block-protection, append-only, programmable-warning=MB, no-memory, \
    memory-refuses-writes, nul-padding, needs-cleaning";

#[derive(clap::Args, Clone, Default, PartialEq)]
pub struct QuirkArgs {
    #[arg(
        long = "quirk",
        help_heading = "The emulated drive",
        value_name = "QUIRK",
        value_delimiter = ',',
        help = format!("Behave as a real drive may; give it again for more. One of {NAMES}")
    )]
    quirks: Vec<Quirk>,
}

/// One value of the flag. Each sets the field of [`Quirks`] that has its name.
#[derive(Clone, Copy, PartialEq)]
enum Quirk {
    Hardware,
    NoReportPlace,
    NoAccessOrder,
    NoWrapPositions,
    ReadError(Code),
    BlockProtection,
    AppendOnly,
    ProgrammableWarning { megabytes: u16 },
    NoMemory,
    MemoryRefusesWrites,
    NulPadding,
    NeedsCleaning,
}

impl FromStr for Quirk {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase().replace('_', "-");
        let (name, value) = match text.split_once('=') {
            Some((name, value)) => (name.trim(), Some(value.trim())),
            None => (text.as_str(), None),
        };
        Ok(match (name, value) {
            ("hardware", None) => Self::Hardware,
            ("no-report-place", None) => Self::NoReportPlace,
            ("no-access-order", None) => Self::NoAccessOrder,
            ("no-wrap-positions", None) => Self::NoWrapPositions,
            ("read-error", _) => Self::ReadError(
                value
                    .and_then(parse_medium_error)
                    .ok_or("give a medium error's code in hex, such as read-error=30/01")?,
            ),
            ("block-protection", None) => Self::BlockProtection,
            ("append-only", None) => Self::AppendOnly,
            ("programmable-warning", _) => Self::ProgrammableWarning {
                megabytes: value
                    .and_then(|value| value.parse().ok())
                    .ok_or("give up to 65535 MB, such as programmable-warning=100")?,
            },
            ("no-memory", None) => Self::NoMemory,
            ("memory-refuses-writes", None) => Self::MemoryRefusesWrites,
            ("nul-padding", None) => Self::NulPadding,
            ("needs-cleaning", None) => Self::NeedsCleaning,
            _ => return Err(format!("choose one of {NAMES}")),
        })
    }
}

/// Takes `30/01`, or `3/30/01` with the sense key as tapefs prints it.
fn parse_medium_error(text: &str) -> Option<Code> {
    let bytes: Option<Vec<u8>> =
        text.split('/').map(|digits| u8::from_str_radix(digits, 16).ok()).collect();
    match bytes?[..] {
        [code, qualifier] | [3, code, qualifier] => {
            Some(Code(u16::from_be_bytes([code, qualifier])))
        }
        _ => None,
    }
}

impl Quirk {
    /// The feature that this quirk needs, if `model` lacks it.
    fn missing_feature(self, model: &Model) -> Option<&'static str> {
        let (has, feature) = match self {
            Self::BlockProtection => (model.has_block_protection(), "block protection"),
            Self::AppendOnly => (model.has_configuration_extension(), "append-only mode"),
            Self::ProgrammableWarning { .. } => {
                (model.has_configuration_extension(), "programmable early warning")
            }
            Self::MemoryRefusesWrites => (model.has_stream_commands(), "cartridge memory"),
            _ => return None,
        };
        (!has).then_some(feature)
    }
}

impl QuirkArgs {
    pub fn for_model(&self, model: &Model) -> Result<Quirks> {
        let mut quirks = Quirks::default();
        for &quirk in &self.quirks {
            if let Some(feature) = quirk.missing_feature(model) {
                return Err(usage(format_args!("--quirk: the {model} drive has no {feature}")));
            }
            match quirk {
                Quirk::Hardware => quirks.hardware = true,
                Quirk::NoReportPlace => quirks.no_report_place = true,
                Quirk::NoAccessOrder => quirks.no_access_order = true,
                Quirk::NoWrapPositions => quirks.no_wrap_positions = true,
                Quirk::ReadError(code) => quirks.read_error = Some(code),
                Quirk::BlockProtection => quirks.block_protection = true,
                Quirk::AppendOnly => quirks.append_only = true,
                Quirk::ProgrammableWarning { megabytes } => {
                    quirks.programmable_warning_megabytes = megabytes;
                }
                Quirk::NoMemory => quirks.no_memory = true,
                Quirk::MemoryRefusesWrites => quirks.memory_refuses_writes = true,
                Quirk::NulPadding => quirks.nul_padding = true,
                Quirk::NeedsCleaning => quirks.needs_cleaning = true,
            }
        }
        Ok(quirks)
    }
}
