//! `tapefs format`.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tapefs_fs::Space;
use uuid::Uuid;

use crate::cartridge::media_args::Purpose;
use crate::cartridge::volume_args::VolumeArgs;
use crate::cartridge::{CartridgeArgs, CartridgeInfo};
use crate::host::passwords;
use crate::input::usage;
use crate::output::{Output, counted, note, size};

#[derive(clap::Args)]
pub struct Format {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    #[command(flatten)]
    volume_args: VolumeArgs,
    /// Make only the cartridge, with no volume on it
    #[arg(long, conflicts_with_all = ["label", "barcode", "no_compression", "ltfs", "encrypt"])]
    blank: bool,
    /// Erase a cartridge that has been used
    #[arg(long)]
    force: bool,
}

impl Format {
    fn erase(&self) -> Result<CartridgeInfo> {
        let args = &self.cartridge;
        let media_args = &self.volume_args.media_args;
        if !args.is_device() {
            return Ok(CartridgeInfo::of(&media_args.blank_cartridge(
                args,
                self.force,
                Purpose::Nothing,
            )?));
        }
        let (mut tape, info) = media_args.tape_to_overwrite(args, self.force, Purpose::Nothing)?;
        tape.erase_and_partition(1, 0.0)?;
        ensure!(
            tape.is_blank()?,
            "{} cannot erase; leave out --blank, and it writes over what is there",
            args.path.display()
        );
        Ok(info)
    }

    fn format_library(&self, output: &mut Output) -> Result<()> {
        let shown = self.cartridge.path.display();
        if self.blank {
            return Err(usage(format_args!(
                "{shown} is a library; take a cartridge out with `tapefs library remove` to erase it"
            )));
        }
        let (mut set, info) =
            self.cartridge.with_info(self.volume_args.format_library(&self.cartridge)?)?;
        let blanks = set.blanks().map(|blanks| blanks.room()).transpose()?.unwrap_or_default();
        let free_bytes = Space::of_set(set.capacity()?, 0, 0, blanks).free_bytes;
        let mut report = self.report(&info, Some((set.kind(), set.membership().set, free_bytes)));
        report["barcode"] = set.barcode().into();
        report["blanks"] = blanks.cartridges.into();
        Ok(output.report(&report, |output| {
            output.line(format_args!(
                "{shown}: an empty {}volume on {} ({}), {} free with {}",
                self.also(),
                set.barcode(),
                kind(&info),
                size::show_room(free_bytes),
                counted(blanks.cartridges, "blank cartridge")
            ))
        })?)
    }

    fn also(&self) -> &'static str {
        match self.volume_args {
            VolumeArgs { ltfs: true, .. } => "tapefs and LTFS ",
            VolumeArgs { encrypt: true, .. } => "encrypted ",
            _ => "",
        }
    }

    pub fn run(mut self, output: &mut Output) -> Result<()> {
        self.volume_args.choose_key()?;
        if passwords::is_given() && !self.volume_args.encrypt && !self.blank {
            note("without --encrypt, the volume is not encrypted");
        }
        if self.cartridge.is_library() {
            return self.format_library(output);
        }
        let shown = self.cartridge.path.display();
        if self.cartridge.volume.is_some() {
            return Err(usage("--volume chooses a volume of a library; --label names a new one"));
        }
        let (mut volume, info) = if self.blank {
            (None, self.erase()?)
        } else {
            self.volume_args
                .format(&self.cartridge, self.force)
                .map(|(volume, info)| (Some(volume), info))?
        };
        let mut made = None;
        if let Some(volume) = &mut volume {
            made = Some((
                volume.kind(),
                volume.label().id,
                Space::of(volume.capacity()?, 0).free_bytes,
            ));
        }
        Ok(output.report(&self.report(&info, made), |output| {
            let kind = kind(&info);
            let also = self.also();
            match made.map(|(.., free_bytes)| free_bytes) {
                Some(bytes) => output.line(format_args!(
                    "{shown}: an empty {also}volume on {kind}, {} free",
                    size::show_room(bytes)
                )),
                None => output.line(format_args!(
                    "{shown}: a blank {kind} cartridge of {}",
                    size::show_room(info.capacity_bytes)
                )),
            }
        })?)
    }

    /// The JSON for a cartridge, and for the format, the id and the free bytes of its volume.
    fn report(
        &self,
        info: &CartridgeInfo,
        volume: Option<(tapefs_index::Format, Uuid, u64)>,
    ) -> Value {
        json!({
            "media": info.media_name(),
            "serial": info.serial,
            "capacity_bytes": info.capacity_bytes,
            "worm": info.is_worm,
            "format": volume.map(|(format, ..)| format),
            "volume": volume.map(|(_, id, _)| id),
            "free_bytes": volume.map(|(.., free_bytes)| free_bytes),
            "encrypted": self.volume_args.encrypt,
        })
    }
}

fn kind(info: &CartridgeInfo) -> String {
    format!("{}{}", info.media_name(), if info.is_worm { " WORM" } else { "" })
}
