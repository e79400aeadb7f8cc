//! `tapefs format`.

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{getegid, geteuid};
use serde_json::json;
use tapecore::{Cartridge, CartridgeError, CartridgeType, Folder, Media, Specification};
use tapefs_fs::Space;
use tapefs_index::{FormatOptions, Label, Volume};

use super::usage;
use crate::cartridge::{self, Cart, explain, explain_volume};
use crate::output::Output;
use crate::size;

const DEFAULT_MEDIA: &str = "lto9";

#[derive(clap::Args)]
pub struct Format {
    #[command(flatten)]
    cartridge: Cart,
    #[command(flatten)]
    choices: Choices,
    /// Make only the cartridge, with no volume on it
    #[arg(long, conflicts_with_all = ["label", "barcode", "no_compression"])]
    blank: bool,
    /// Erase a cartridge that has been used
    #[arg(long)]
    force: bool,
}

/// What a new cartridge and its volume are to be like.
#[derive(clap::Args, Default)]
pub struct Choices {
    /// The kind of cartridge [default: lto9, or what the cartridge is]
    #[arg(long)]
    media: Option<&'static Media>,
    /// Make a scale model of this size, such as 256M or 1.5TB
    #[arg(long, value_name = "SIZE", value_parser = size::parse, allow_hyphen_values = true)]
    capacity: Option<u64>,
    /// Make a write-once cartridge
    #[arg(long)]
    worm: bool,
    /// A name for the volume
    #[arg(long, value_name = "TEXT")]
    label: Option<String>,
    /// The barcode on the cartridge's shell
    #[arg(long, value_name = "TEXT")]
    barcode: Option<String>,
    /// Have the drive record without compression
    #[arg(long)]
    no_compression: bool,
}

impl Choices {
    /// What is not chosen stays as `existing` has it.
    pub fn specification(&self, existing: Option<Specification>) -> Result<Specification> {
        let media = self
            .media
            .or(existing.map(|existing| existing.media))
            .map_or_else(|| DEFAULT_MEDIA.parse(), Ok)?;
        let mut specification = existing
            .filter(|existing| existing.media == media)
            .unwrap_or(Specification::new(media));
        specification.capacity_bytes = self.capacity.unwrap_or(specification.capacity_bytes);
        if self.worm
            || existing.is_some_and(|existing| existing.cartridge_type == CartridgeType::Worm)
        {
            specification.cartridge_type = CartridgeType::Worm;
        }
        specification
            .validate()
            .map_err(|error| usage(format_args!("--capacity or --worm: {error}")))
    }

    fn options(&self) -> Result<FormatOptions> {
        let mut options = FormatOptions::default();
        options.name = self.label.clone().unwrap_or_default();
        options.barcode = self.barcode.clone().unwrap_or_default();
        options.compression = !self.no_compression;
        options.owner = (geteuid().as_raw(), getegid().as_raw());
        options.validate().map_err(usage)?;
        Ok(options)
    }

    /// The cartridge at `path`, which is made if there is nothing there or only an empty folder.
    pub fn open_or_create(&self, Cart { path, .. }: &Cart) -> Result<Cartridge> {
        if !path.exists() {
            self.specification(None)?;
            Folder::create(path)
                .with_context(|| format!("cannot make the folder {}", path.display()))?;
        }
        let folder = cartridge::lock(path)?;
        match Cartridge::open(folder.clone()) {
            Err(CartridgeError::Empty) => Cartridge::create(folder, self.specification(None)?),
            opened => opened,
        }
        .map_err(|error| explain(path, error))
    }

    /// Settles what is not chosen: the cartridge is to be `wanted`, and the volume like `label`.
    /// The barcode is kept only for the same cartridge.
    pub fn inherit(&mut self, wanted: Specification, label: &Label, same_cartridge: bool) {
        (self.media, self.capacity) = (Some(wanted.media), Some(wanted.capacity_bytes));
        self.label.get_or_insert_with(|| label.name.clone());
        self.barcode =
            self.barcode.take().or_else(|| same_cartridge.then(|| label.barcode.clone()));
        // Only Travan has its index last, and it cannot compress, so its label tells of no choice.
        self.no_compression |=
            !label.compression && label.index_partition.is_none_or(|index| index.0 == 0);
    }

    pub fn compresses(&self) -> bool {
        !self.no_compression
    }

    /// Makes or erases the cartridge. All that could refuse is checked before that, including the
    /// drive if the cartridge is `for_volume`.
    pub fn blank_cartridge(&self, cart: &Cart, force: bool, for_volume: bool) -> Result<Cartridge> {
        let (path, shown) = (&cart.path, cart.path.display());
        let require_writing_drive = |Specification { media, cartridge_type, .. }| {
            let model = cart.drive.model_for(media);
            let writes = model.writes(media)
                && (model.takes_worm || cartridge_type == CartridgeType::Rewritable);
            ensure!(
                writes || !for_volume,
                "the {model} drive cannot write this {media} cartridge; choose another --media or --drive, or add --blank"
            );
            Ok(())
        };
        self.options()?;
        self.media.map_or(Ok(()), |_| require_writing_drive(self.specification(None)?))?;
        let cartridge = self.open_or_create(cart)?;
        let existing = cartridge.specification();
        let wanted = self.specification(Some(existing))?;
        require_writing_drive(wanted)?;
        match (cartridge.is_blank(), existing.cartridge_type) {
            (false, CartridgeType::Worm) => {
                bail!("{shown} is a WORM cartridge, which nothing can erase; format a new one")
            }
            (false, _) if !force => {
                bail!(
                    "{shown} has been used; `tapefs info {shown}` shows what is on it, and --force erases it"
                )
            }
            _ if cartridge.is_write_protected() => {
                bail!("{shown} is write-protected; run `tapefs protect {shown} off` first")
            }
            (true, _) if wanted == existing && !cartridge.has_lost_memory() => Ok(cartridge),
            _ => cartridge.replace(wanted).map_err(|error| explain(path, error)),
        }
    }

    pub fn format(&self, cart: &Cart, blank: Cartridge) -> Result<Volume> {
        Volume::format(cart.insert(blank)?, &self.options()?)
            .map_err(|error| explain_volume(&cart.path, error))
    }
}

impl Format {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let shown = self.cartridge.path.display();
        let cartridge = self.choices.blank_cartridge(&self.cartridge, self.force, !self.blank)?;
        let wanted = cartridge.specification();
        let serial = cartridge.serial();
        let mut volume =
            (!self.blank).then(|| self.choices.format(&self.cartridge, cartridge)).transpose()?;
        let free_bytes = volume
            .as_mut()
            .map(Volume::capacity)
            .transpose()?
            .map(|capacity| Space::of(capacity, 0).free_bytes);
        let worm = wanted.cartridge_type == CartridgeType::Worm;
        let report = json!({
            "media": wanted.media.name,
            "serial": serial,
            "capacity_bytes": wanted.capacity_bytes,
            "worm": worm,
            "volume": volume.as_ref().map(|volume| volume.label().id),
            "free_bytes": free_bytes,
        });
        Ok(output.report(&report, |output| {
            let kind = format!("{}{}", wanted.media, if worm { " WORM" } else { "" });
            match free_bytes {
                Some(bytes) => output.line(format_args!(
                    "{shown}: an empty volume on {kind}, {} free",
                    size::show(bytes)
                )),
                None => output.line(format_args!(
                    "{shown}: a blank {kind} cartridge of {}",
                    size::show(wanted.capacity_bytes)
                )),
            }
        })?)
    }
}
