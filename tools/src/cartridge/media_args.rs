//! The flags that describe a new cartridge, and getting a tape that may be written from its start:
//! a new one, or a used one that the user allows to be erased.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use tapecore::{
    Cartridge, CartridgeError, CartridgeType, Folder, Media, Specification, Tape, TapeError,
};

use super::{CartridgeArgs, CartridgeInfo, explain, library};
use crate::cartridge;
use crate::input::{self, usage};

const DEFAULT_MEDIA: &str = "lto9";

/// The medium, size and type of a new cartridge.
#[derive(clap::Args, Default)]
pub struct MediaArgs {
    /// The kind of cartridge [default: lto9, or what the cartridge is]
    #[arg(long)]
    media: Option<&'static Media>,
    /// Make a scale model of this size, such as 256M or 1.5TB
    #[arg(long, value_name = "SIZE", value_parser = input::size::parse, allow_hyphen_values = true)]
    capacity: Option<u64>,
    /// Make a write-once cartridge
    #[arg(long)]
    worm: bool,
}

/// What is to be written, and so what the cartridge and its drive must be able to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Nothing,
    Records,
    TwoPartitions,
    /// Records that the drive encrypts.
    Encryption,
}

impl MediaArgs {
    /// The specification that the flags ask for. Whatever they leave out is taken from `existing`.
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

    /// Which kind of blank cartridge to take from a library, if the flags say. The other flags are
    /// refused, since its cartridges have been made already.
    pub fn worm_in_library(&self) -> Result<Option<bool>> {
        if self.media.is_some() || self.capacity.is_some() {
            return Err(usage(
                "--media and --capacity make a cartridge, and a library's are made by `tapefs library create`",
            ));
        }
        Ok(self.worm.then_some(true))
    }

    /// Refuses the flags for a drive or a library, whose cartridges are as they are.
    pub fn require_unset(&self, path: &Path) -> Result<()> {
        if self.media.is_none() && self.capacity.is_none() && !self.worm {
            return Ok(());
        }
        let what = if library::is_library(path) { "library" } else { "drive" };
        Err(usage(format_args!(
            "--media, --capacity and --worm make an emulated cartridge, and {} is a {what}",
            path.display()
        )))
    }

    pub fn set_specification(&mut self, wanted: Specification) {
        self.media = Some(wanted.media);
        self.capacity = Some(wanted.capacity_bytes);
    }

    /// The cartridge at `path`, which is made if there is nothing there or only an empty folder.
    pub fn open_or_create(&self, CartridgeArgs { path, .. }: &CartridgeArgs) -> Result<Cartridge> {
        if !path.exists() {
            self.specification(None)?;
            Folder::create(path)
                .with_context(|| format!("cannot make the folder {}", path.display()))?;
        }
        let folder = cartridge::lock(path)?;
        match Cartridge::open(folder.clone()) {
            Err(CartridgeError::Empty) => Cartridge::create(folder, self.specification(None)?),
            // Its creation was interrupted before cartridge memory was written.
            Ok(cartridge)
                if cartridge.is_blank()
                    && cartridge.has_lost_memory()
                    && !cartridge.is_write_protected() =>
            {
                let specification = cartridge.specification();
                cartridge.replace(specification)
            }
            opened => opened,
        }
        .map_err(|error| explain(path, error))
    }

    /// Makes or erases an emulated cartridge. Every check that could refuse comes before the
    /// erasure.
    pub fn blank_cartridge(
        &self,
        args: &CartridgeArgs,
        force: bool,
        purpose: Purpose,
    ) -> Result<Cartridge> {
        let path = &args.path;
        let shown = args.path.display();
        if self.media.is_some() {
            require_suitable(args, self.specification(None)?, purpose)?;
        }
        let cartridge = self.open_or_create(args)?;
        let existing = cartridge.specification();
        let wanted = self.specification(Some(existing))?;
        require_suitable(args, wanted, purpose)?;
        if !cartridge.is_blank() {
            require_erasable(args, existing.cartridge_type, force)?;
        }
        if let Some(cause) = cartridge.write_obstacle() {
            bail!("{shown} cannot be written: {cause}");
        }
        ensure!(
            !cartridge.is_write_protected(),
            "{shown} is write-protected; run `tapefs protect {shown} off` first"
        );
        if cartridge.is_blank() && wanted == existing {
            Ok(cartridge)
        } else {
            cartridge.replace(wanted).map_err(|error| explain(path, error))
        }
    }

    /// As [`Self::blank_cartridge`], loaded in its drive. A real tape is only checked, and the
    /// caller erases it.
    pub fn tape_to_overwrite(
        &self,
        args: &CartridgeArgs,
        force: bool,
        purpose: Purpose,
    ) -> Result<(Tape, CartridgeInfo)> {
        let shown = args.path.display();
        if !args.is_device() {
            return args.insert(self.blank_cartridge(args, force, purpose)?);
        }
        self.require_unset(&args.path)?;
        let (mut tape, info) = args.tape()?;
        let medium = tape.medium()?;
        if !tape.is_blank().with_context(|| shown.to_string())? {
            require_erasable(args, medium.cartridge_type, force)?;
        }
        ensure!(!medium.write_protected, "the cartridge in {shown} is write-protected");
        ensure!(
            purpose != Purpose::TwoPartitions || medium.max_partitions > 1,
            "LTFS needs two partitions, and {shown} cannot divide this cartridge"
        );
        if purpose == Purpose::Encryption && !tape.can_encrypt()? {
            bail!("{shown}: {}", TapeError::NoEncryption);
        }
        Ok((tape, info))
    }
}

/// Whether a host can divide this medium into an index and a data partition.
pub fn can_be_partitioned(media: &Media) -> bool {
    media.max_partitions > 1 && media.compresses()
}

/// Checks that the drive can write the cartridge, and that the medium suits `purpose`.
fn require_suitable(args: &CartridgeArgs, wanted: Specification, purpose: Purpose) -> Result<()> {
    let media = wanted.media;
    let model = args.drive.model_for(wanted.media);
    let can_write = model.writes(media)
        && (model.takes_worm || wanted.cartridge_type == CartridgeType::Rewritable);
    ensure!(
        can_write || purpose == Purpose::Nothing,
        "the {model} drive cannot write this {media} cartridge; choose another --media or --drive, or add --blank"
    );
    if purpose == Purpose::TwoPartitions && !can_be_partitioned(media) {
        return Err(usage(format_args!(
            "LTFS needs two partitions, and {media} cannot be divided; choose --media lto5 or later"
        )));
    }
    if purpose == Purpose::Encryption && !model.encrypts(media) {
        return Err(usage(format_args!(
            "encryption is the drive's work, and only LTO-4 and later do it, not {media}; choose --media lto4 or later"
        )));
    }
    Ok(())
}

/// Checks that a used cartridge may be erased.
fn require_erasable(args: &CartridgeArgs, kind: CartridgeType, force: bool) -> Result<()> {
    let shown = args.path.display();
    match kind {
        CartridgeType::Worm => {
            bail!("{shown} is a WORM cartridge, which nothing can erase; format a new one")
        }
        _ if force => Ok(()),
        _ => bail!(
            "{shown} has been used; `tapefs info {shown}` shows what is on it, and --force erases it"
        ),
    }
}
