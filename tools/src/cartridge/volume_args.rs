//! Formatting: the flags that describe a new volume, and putting that volume on a cartridge.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use rustix::process::{getegid, geteuid};
use tapecore::Tape;
use tapefs_index::{FormatOptions, Label, Set, Volume, VolumeKey};

use super::key_choice::KeyChoice;
use super::media_args::{MediaArgs, Purpose};
use super::set::is_busy;
use super::{CartridgeArgs, CartridgeInfo, explain_volume, holders};
use crate::host::passwords;
use crate::input::usage;
use crate::output::note;

/// The flags that describe a new cartridge and its volume.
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
    /// Store only once any bytes that the volume already has, under whatever name
    #[arg(long)]
    pub dedup: bool,
    /// Have the drive encrypt it, with a key that the tape holds under a password
    #[arg(long)]
    pub encrypt: bool,
    /// Also write a key to this file, to print and keep, which opens it without the password
    #[arg(long, value_name = "FILE")]
    pub recovery_key_file: Option<PathBuf>,
    /// What those two come to. It is settled before anything is erased.
    #[arg(skip)]
    pub key: KeyChoice,
}

impl VolumeArgs {
    /// Fails if the flags ask for an LTFS volume, given that it is to be encrypted.
    pub fn refuse_ltfs(&self) -> Result<()> {
        if !self.ltfs {
            return Ok(());
        }
        Err(usage(
            "an encrypted volume cannot be LTFS too: LTFS has no place on the tape for a key, and its reference implementation refuses to decrypt on LTO drives",
        ))
    }

    /// Gets the password and makes the key, if `--encrypt` is given.
    pub fn choose_key(&mut self) -> Result<()> {
        if self.encrypt {
            self.refuse_ltfs()?;
            self.options()?;
            let password = passwords::for_new_volume(None, false)?;
            self.key = KeyChoice::new_key(password, self.recovery_key_file.as_deref())?;
        } else if self.recovery_key_file.is_some() || passwords::is_given_by_flag() {
            return Err(usage(
                "a password or a recovery key is for an encrypted volume; add --encrypt",
            ));
        }
        Ok(())
    }

    /// Whether a volume that is modelled on the one with `label` is to be LTFS. Encryption rules that out.
    pub fn inherits_ltfs(&self, label: &Label) -> bool {
        if label.ltfs && self.key.key().is_some() {
            note("the copy is encrypted, so it will not be LTFS");
        }
        label.ltfs && self.key.key().is_none()
    }

    fn options(&self) -> Result<FormatOptions> {
        let mut options = FormatOptions::default();
        options.name = self.label.clone().unwrap_or_default();
        options.barcode = self.barcode.clone().unwrap_or_default();
        options.compression = !self.no_compression;
        options.ltfs = self.ltfs;
        options.dedup = self.dedup;
        options.key = self.key.key().cloned();
        options.owner = (geteuid().as_raw(), getegid().as_raw());
        options.validate().map_err(usage)?;
        Ok(options)
    }

    /// Fills in from `label` whatever the flags leave out. The barcode is kept only for the same
    /// cartridge.
    pub fn inherit(&mut self, label: &Label, same_cartridge: bool) {
        self.label.get_or_insert_with(|| label.name.clone());
        self.barcode =
            self.barcode.take().or_else(|| same_cartridge.then(|| label.barcode.clone()));
        // Travan, the only medium whose index partition is not 0, cannot compress. So its label
        // does not mean that the user turned compression off.
        self.no_compression |=
            !label.compression && label.index_partition.is_none_or(|index| index.0 == 0);
    }

    /// Whether an existing cartridge and its volume agree with every flag that was given.
    pub fn are_met_by(&self, info: &CartridgeInfo, label: &Label, key: Option<&VolumeKey>) -> bool {
        let is_as_asked = |specification| {
            self.media_args
                .specification(Some(specification))
                .is_ok_and(|asked| asked == specification)
        };
        info.specification.is_none_or(is_as_asked)
            && self.label.as_ref().is_none_or(|name| *name == label.name)
            && self.barcode.as_ref().is_none_or(|barcode| *barcode == label.barcode)
            && !(self.no_compression && label.compression)
            && (label.ltfs || !self.ltfs)
            && self.key.is_met_by(key)
    }

    /// The volume's label, which is empty if none is given.
    pub fn name(&self) -> &str {
        self.label.as_deref().unwrap_or_default()
    }

    pub fn compresses(&self) -> bool {
        !self.no_compression
    }

    /// Makes or erases the cartridge, and puts an empty volume on it. The remains of an interrupted
    /// format are erased without `force`. On WORM, which cannot be erased, that format is finished.
    pub fn format(&self, args: &CartridgeArgs, force: bool) -> Result<(Volume, CartridgeInfo)> {
        self.options()?;
        // Whatever is there is erased or refused, so nobody is asked for its password.
        passwords::never_ask();
        let is_unfinished = args.tape().is_ok_and(|(tape, info)| {
            (!force || info.is_worm)
                && Volume::is_unfinished_format_with(tape, passwords::keyring()).unwrap_or(false)
        });
        if is_unfinished && let Some(finished) = self.finish_on_worm(args)? {
            return Ok(finished);
        }
        let force = force || is_unfinished;
        let purpose = match self.key.key() {
            Some(_) => Purpose::Encryption,
            None if self.ltfs => Purpose::TwoPartitions,
            None => Purpose::Records,
        };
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
        if !self.are_met_by(&info, volume.label(), volume.key()) {
            return Ok(None);
        }
        let explain = |error| explain_volume(&args.path, error);
        volume.finish_format(&self.options()?).map_err(explain)?;
        let mut loaded = volume.load().map_err(explain)?;
        if self.dedup && !loaded.tree.deduplicates() {
            return Ok(None);
        }
        volume.repair(&mut loaded).map_err(explain)?;
        Ok(Some((volume, info)))
    }

    /// Which kind of blank to take from a library, if the flags say. Those that describe a cartridge
    /// are refused.
    pub fn worm_in_library(&self, args: &CartridgeArgs) -> Result<Option<bool>> {
        if self.barcode.is_some() && args.person.is_none() {
            return Err(usage(
                "the cartridges of a library have their barcodes; leave out --barcode",
            ));
        }
        self.media_args.worm_in_library()
    }

    /// Puts an empty volume on a blank cartridge of a library. Nothing there is ever erased.
    pub fn format_library(&self, args: &CartridgeArgs) -> Result<Set> {
        let shown = args.path.display();
        let worm = self.worm_in_library(args)?;
        let mut options = self.options()?;
        match (&self.label, &args.volume) {
            (Some(label), Some(volume)) if label != volume => {
                return Err(usage("--label and --volume both name the new volume; give one"));
            }
            (None, Some(volume)) => options.name.clone_from(volume),
            _ => {}
        }
        options.validate().map_err(usage)?;
        let library = args.library()?;
        holders::wait_for(&args.path, || match Set::format(library.clone(), &options, worm) {
            Ok(set) => Ok(Some(set)),
            Err(error) if is_busy(&error) => Ok(None),
            Err(tapefs_index::Error::NameTaken) => Err(anyhow!(
                "{shown} already has a volume {}, and nothing in a library is erased by `format`; give the new one another --label",
                if options.name.is_empty() {
                    "without a label".into()
                } else {
                    format!("labelled {:?}", options.name)
                }
            )),
            Err(error) => Err(explain_volume(&args.path, error)),
        })
    }

    pub fn format_tape(&self, args: &CartridgeArgs, tape: Tape) -> Result<Volume> {
        Volume::format(tape, &self.options()?).map_err(|error| explain_volume(&args.path, error))
    }
}
