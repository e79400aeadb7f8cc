//! `tapefs format`.

use anyhow::{Result, ensure};
use serde_json::json;
use tapefs_fs::Space;
use tapefs_index::Volume;

use crate::cartridge::media_args::Purpose;
use crate::cartridge::volume_args::VolumeArgs;
use crate::cartridge::{CartridgeArgs, CartridgeInfo};
use crate::output::{Output, size};

#[derive(clap::Args)]
pub struct Format {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    #[command(flatten)]
    volume_args: VolumeArgs,
    /// Make only the cartridge, with no volume on it
    #[arg(long, conflicts_with_all = ["label", "barcode", "no_compression", "ltfs"])]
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

    pub fn run(self, output: &mut Output) -> Result<()> {
        let shown = self.cartridge.path.display();
        let (mut volume, info) = if self.blank {
            (None, self.erase()?)
        } else {
            self.volume_args
                .format(&self.cartridge, self.force)
                .map(|(volume, info)| (Some(volume), info))?
        };
        let free_bytes = volume
            .as_mut()
            .map(Volume::capacity)
            .transpose()?
            .map(|capacity| Space::of(capacity, 0).free_bytes);

        let report = json!({
            "media": info.media_name(),
            "serial": info.serial,
            "capacity_bytes": info.capacity_bytes,
            "worm": info.is_worm,
            "format": volume.as_ref().map(Volume::kind),
            "volume": volume.as_ref().map(|volume| volume.label().id),
            "free_bytes": free_bytes,
        });
        Ok(output.report(&report, |output| {
            let kind = format!("{}{}", info.media_name(), if info.is_worm { " WORM" } else { "" });
            let also = if self.volume_args.ltfs { "tapefs and LTFS " } else { "" };
            match free_bytes {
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
}
