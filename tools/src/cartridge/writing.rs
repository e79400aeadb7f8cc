//! Opening a volume in order to write to it, and first making it if that was asked for.

use anyhow::{Result, bail, ensure};
use tapefs_index::{Loaded, Set};

use super::media_args::MediaArgs;
use super::volume_args::VolumeArgs;
use super::{CartridgeArgs, CartridgeInfo, explain_volume};
use crate::host::mount_table::source_name;
use crate::host::passwords;
use crate::output::note;

/// The flags `--create` and `--encrypt`.
#[derive(Clone, Copy)]
pub struct Creation {
    pub create: bool,
    pub encrypt: bool,
}

impl Creation {
    /// Fails if there is no cartridge, and none is to be made.
    pub fn require_cartridge(&self, args: &CartridgeArgs) -> Result<()> {
        ensure!(
            self.create || args.path.exists() || args.is_device(),
            "{}: no such cartridge; check the path, or add --create to make one",
            args.path.display()
        );
        Ok(())
    }

    /// The volume, and the facts of its newest cartridge.
    pub fn open(&self, args: &CartridgeArgs) -> Result<(Set, CartridgeInfo)> {
        let (set, info) =
            if args.is_library() { self.set_in_library(args)? } else { self.set(args)? };
        self.warn_if_plain(args, &set)?;
        Ok((set, info))
    }

    /// As [`Creation::open`], but gives None where that would make the volume.
    pub fn open_existing(&self, args: &CartridgeArgs) -> Result<Option<(Set, CartridgeInfo)>> {
        let set = match self.create {
            false => return args.set().map(Some),
            true if args.is_library() => existing_in_library(args)?,
            true if !args.is_device() && is_vacant(&args.path) => None,
            true => {
                let (mut tape, _) = args.tape()?;
                if tape.is_blank()? { None } else { Some(args.set_on(tape)?) }
            }
        };
        set.map(|set| args.with_info(set)).transpose()
    }

    /// Says so if the volume is plain, and the user may think otherwise. With `--encrypt` that is an error.
    fn warn_if_plain(&self, args: &CartridgeArgs, set: &Set) -> Result<()> {
        let shown = args.path.display();
        if self.encrypt && !set.is_encrypted() {
            bail!(
                "{shown} already has a volume, which is not encrypted; `tapefs copy --encrypt` makes one that is"
            );
        }
        if passwords::is_given() && !set.is_encrypted() {
            note(format_args!("{shown} is not encrypted"));
        }
        Ok(())
    }

    /// How `--create` formats.
    fn new_volume(&self) -> Result<VolumeArgs> {
        let mut volume_args = VolumeArgs::default();
        volume_args.encrypt = self.encrypt;
        volume_args.choose_key()?;
        Ok(volume_args)
    }

    /// Opens a library's volume. With `--create`, one that is not there is made.
    fn set_in_library(&self, args: &CartridgeArgs) -> Result<(Set, CartridgeInfo)> {
        if !self.create {
            return args.set();
        }
        if let Some(set) = existing_in_library(args)? {
            return args.with_info(set);
        }
        let volume_args = self.new_volume()?;
        note(format_args!("starting a new volume in {}", source_name(&args.path)));
        args.with_info(volume_args.format_library(args)?)
    }

    /// Opens the volume on a cartridge. With `--create`, a missing or blank one is formatted first.
    fn set(&self, args: &CartridgeArgs) -> Result<(Set, CartridgeInfo)> {
        let (blank, (tape, info)) = if self.create && !args.is_device() {
            let cartridge = MediaArgs::default().open_or_create(args)?;
            (cartridge.is_blank(), args.insert(cartridge)?)
        } else {
            let (mut tape, info) = args.tape()?;
            (self.create && tape.is_blank()?, (tape, info))
        };
        if !blank {
            return Ok((args.set_on(tape)?, info));
        }
        if let Some(cause) = info.write_refusal {
            bail!("{} is blank, and cannot be formatted: {cause}", args.path.display());
        }
        let volume_args = self.new_volume()?;
        // A mistyped path or a disk that is not mounted would otherwise start a new backup unseen.
        note(format_args!("starting a new cartridge at {}", source_name(&args.path)));
        Ok((volume_args.format_tape(args, tape)?.into(), info))
    }
}

/// Whether there is nothing at `path`, or an empty folder.
fn is_vacant(path: &std::path::Path) -> bool {
    !path.exists() || path.read_dir().is_ok_and(|mut entries| entries.next().is_none())
}

/// None if the library has no such volume, or the drive that a person feeds has a blank in it.
fn existing_in_library(args: &CartridgeArgs) -> Result<Option<Set>> {
    let library = args.library()?;
    let is_blank = library.hand_fed().map_or(Ok(false), Set::is_blank_in);
    match is_blank.map_err(|error| explain_volume(&args.path, error))? {
        true => Ok(None),
        false => args.set_in(&library),
    }
}

/// Makes the volume ready for writing. Returns why it cannot be, if it cannot.
pub fn resume(args: &CartridgeArgs, set: &mut Set, loaded: &mut Loaded) -> Option<String> {
    use tapefs_index::Error::{LoneMember, NeedsRepair, NewestMissing, NoBlank, ReadOnlyLtfs};
    let shown = args.path.display();
    set.resume(loaded).err().map(|error| match error {
        NeedsRepair => format!("{error}; if it cannot be found, `tapefs check --repair {shown}` accepts the loss"),
        LoneMember if args.is_device() => format!("{error}, or with --span"),
        NoBlank if args.person.is_some() => "its cartridge is full, and no blank has come".to_owned(),
        ReadOnlyLtfs => format!("{error}; `tapefs copy` makes a writable copy"),
        NewestMissing(barcode) if args.person.is_some() => format!(
            "it lacks {barcode}; if that is lost for good or was never started, mount with --abandon-newest"
        ),
        NewestMissing(barcode) => format!(
            "it lacks {barcode}; put that back with `tapefs library insert`, or if it is lost for good, mount with --abandon-newest"
        ),
        error => error.to_string(),
    })
}
