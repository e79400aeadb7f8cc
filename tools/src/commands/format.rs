//! `tapefs format`.

use anyhow::{Result, ensure};
use rustix::process::{getegid, geteuid};
use serde_json::json;
use tapecore::Tape;
use tapefs_fs::Space;
use tapefs_index::{FormatOptions, Label, Volume};

use crate::cartridge::media_args::{MediaArgs, Purpose};
use crate::cartridge::{CartridgeArgs, CartridgeInfo, explain_volume};
use crate::input::usage;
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

/// What a new cartridge and its volume are to be like.
#[derive(clap::Args, Default)]
pub struct VolumeArgs {
    #[command(flatten)]
    pub media_args: MediaArgs,
    /// A name for the volume
    #[arg(long, value_name = "TEXT")]
    label: Option<String>,
    /// The barcode on the cartridge's shell
    #[arg(long, value_name = "TEXT")]
    barcode: Option<String>,
    /// Have the drive record without compression
    #[arg(long)]
    no_compression: bool,
    /// Make it a standard LTFS volume too, whose files any LTFS can read
    #[arg(long)]
    pub ltfs: bool,
}

impl VolumeArgs {
    fn options(&self) -> Result<FormatOptions> {
        let mut options = FormatOptions::default();
        options.name = self.label.clone().unwrap_or_default();
        options.barcode = self.barcode.clone().unwrap_or_default();
        options.compression = !self.no_compression;
        options.ltfs = self.ltfs;
        options.owner = (geteuid().as_raw(), getegid().as_raw());
        options.validate().map_err(usage)?;
        Ok(options)
    }

    /// Settles what is not chosen as `label` has it. The barcode is kept only for the same cartridge.
    pub fn inherit(&mut self, label: &Label, same_cartridge: bool) {
        self.label.get_or_insert_with(|| label.name.clone());
        self.barcode =
            self.barcode.take().or_else(|| same_cartridge.then(|| label.barcode.clone()));
        // Only Travan has its index last, and it cannot compress, so its label tells of no choice.
        self.no_compression |=
            !label.compression && label.index_partition.is_none_or(|index| index.0 == 0);
    }

    /// Whether a cartridge and the volume on it are as the flags that were given ask.
    pub fn allow(&self, info: &CartridgeInfo, label: &Label) -> bool {
        let is_kind =
            |kind| self.media_args.specification(Some(kind)).is_ok_and(|asked| asked == kind);
        info.specification.is_none_or(is_kind)
            && self.label.as_ref().is_none_or(|name| *name == label.name)
            && self.barcode.as_ref().is_none_or(|barcode| *barcode == label.barcode)
            && !(self.no_compression && label.compression)
            && (label.ltfs || !self.ltfs)
    }

    pub fn compresses(&self) -> bool {
        !self.no_compression
    }

    /// Makes or erases the cartridge, and puts an empty volume on it. What is left of a format that
    /// was cut short is erased without `force`, or on WORM is finished.
    pub fn format(&self, args: &CartridgeArgs, force: bool) -> Result<(Volume, CartridgeInfo)> {
        self.options()?;
        let is_unfinished = args.tape().is_ok_and(|(tape, info)| {
            (!force || info.is_worm) && Volume::is_unfinished_format(tape).unwrap_or(false)
        });
        if is_unfinished && let Some(finished) = self.finish_on_worm(args)? {
            return Ok(finished);
        }
        let force = force || is_unfinished;
        let purpose = if self.ltfs { Purpose::TwoPartitions } else { Purpose::Records };
        let (tape, info) = self.media_args.tape_to_overwrite(args, force, purpose)?;
        Ok((self.format_tape(args, tape)?, info))
    }

    /// Closes the empty volume on a WORM cartridge, if it is the one that was asked for.
    fn finish_on_worm(&self, args: &CartridgeArgs) -> Result<Option<(Volume, CartridgeInfo)>> {
        let (tape, info) = args.tape()?;
        if !info.is_worm {
            return Ok(None);
        }
        let mut volume = args.volume_on(tape)?;
        if !self.allow(&info, volume.label()) {
            return Ok(None);
        }
        let closed = volume.load().and_then(|mut loaded| volume.repair(&mut loaded));
        closed.map_err(|error| explain_volume(&args.path, error))?;
        Ok(Some((volume, info)))
    }

    pub fn format_tape(&self, args: &CartridgeArgs, tape: Tape) -> Result<Volume> {
        Volume::format(tape, &self.options()?).map_err(|error| explain_volume(&args.path, error))
    }
}

impl Format {
    fn erase(&self) -> Result<CartridgeInfo> {
        let (args, media_args) = (&self.cartridge, &self.volume_args.media_args);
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
        let (mut volume, info) = match self.blank {
            true => (None, self.erase()?),
            false => self
                .volume_args
                .format(&self.cartridge, self.force)
                .map(|(volume, info)| (Some(volume), info))?,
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
