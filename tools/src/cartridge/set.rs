//! Opening what a command names as a [`Set`], whether that is a library, a cartridge or a drive, and
//! loading the generation that was asked for.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Error, Result, anyhow, ensure};
use tapecore::{CartridgeType, Library, LibraryError, Tape};
use tapefs_index::{Contents, Loaded, Set};
use uuid::Uuid;

use super::generations::load_at;
use super::{
    CartridgeArgs, CartridgeInfo, KeyError, explain_volume, holders, library, mirror_args,
    print_findings, span_args,
};
use crate::host::passwords;
use crate::input::moment::Moment;
use crate::output::printable;

impl CartridgeArgs {
    /// Whether it names a library, or a drive that a person makes into one.
    pub fn is_library(&self) -> bool {
        self.person.is_some() || library::is_library(&self.path)
    }

    pub fn library(&self) -> Result<Arc<dyn Library>> {
        match &self.person {
            Some(person) => Ok(Arc::new(span_args::open(self, person.clone())?)),
            None => library::open(&self.path, &self.drive),
        }
    }

    /// The same library or cartridge, with `volume` chosen by its label or its id.
    pub fn with_volume(&self, volume: String) -> Self {
        Self { volume: Some(volume), ..self.clone() }
    }

    /// The volume, and the facts of its newest cartridge.
    pub fn set(&self) -> Result<(Set, CartridgeInfo)> {
        if self.is_library() {
            let library = self.library()?;
            let set = self.set_in(&library)?;
            return self.with_info(set.ok_or_else(|| self.explain_choice(&*library))?);
        }
        let (tape, info) = self.tape()?;
        Ok((self.set_on(tape)?, info))
    }

    /// The volume on a cartridge that is in no library. It must be the one that `--volume` names.
    pub fn set_on(&self, tape: Tape) -> Result<Set> {
        self.require_expected_encryption(self.require_chosen(Set::from(self.volume_on(tape)?))?)
    }

    /// Whoever gives a password expects an encrypted volume. A plain cartridge that has been put in its place
    /// must be neither believed nor written to.
    fn require_expected_encryption(&self, set: Set) -> Result<Set> {
        if set.is_encrypted() || !passwords::expects_encryption() {
            return Ok(set);
        }
        let shown = self.path.display();
        let advice = "leave out the password if it is the volume that you meant";
        Err(KeyError(format!("{shown} is not encrypted; {advice}")).into())
    }

    /// Fails if `--volume` names another volume than `set`.
    pub fn require_chosen(&self, set: Set) -> Result<Set> {
        if let Some(wanted) = &self.volume {
            let name = &set.label().name;
            ensure!(
                wanted == name || *wanted == set.membership().set.to_string(),
                "{} holds the volume {name:?}, not {wanted:?}",
                self.path.display()
            );
        }
        Ok(set)
    }

    /// The volume of `library` that `--volume` chooses. None if it has no such volume.
    pub fn set_in(&self, library: &Arc<dyn Library>) -> Result<Option<Set>> {
        let Some(mut set) = self.locked_set_in(library)? else { return Ok(None) };
        set.unlock(passwords::keyring()).map_err(|error| explain_volume(&self.path, error))?;
        self.require_expected_encryption(set).map(Some)
    }

    /// As [`CartridgeArgs::set_in`], but one that is encrypted is not unlocked.
    pub fn locked_set_in(&self, library: &Arc<dyn Library>) -> Result<Option<Set>> {
        use tapefs_index::Error::{InUse, NoSuchVolume, SeveralVolumes};
        holders::wait_for(&self.path, || match Set::open(library.clone(), self.volume.as_deref()) {
            Ok(set) => Ok(Some(Some(set))),
            Err(NoSuchVolume) => Ok(Some(None)),
            Err(SeveralVolumes) => Err(self.explain_choice(&**library)),
            Err(InUse) => Ok(None),
            Err(error) if is_busy(&error) => Ok(None),
            Err(error) => Err(explain_volume(&self.path, error)),
        })
    }

    /// Adds the facts of the newest cartridge to a set that is in a library.
    pub fn with_info(&self, mut set: Set) -> Result<(Set, CartridgeInfo)> {
        let newest = set.newest().map_err(|error| explain_volume(&self.path, error))?;
        let mut info = CartridgeInfo::in_drive(newest.tape())
            .with_context(|| self.path.display().to_string())?;
        if info.write_refusal.is_some() {
            info.write_refusal =
                Some(format!("its newest cartridge, {}, is write-protected", set.barcode()));
        }
        Ok((set, info))
    }

    /// Says why `--volume`, or the lack of it, does not choose exactly one volume of `library`.
    pub fn explain_choice(&self, library: &dyn Library) -> Error {
        let shown = self.path.display();
        let names = volume_names(library);
        let is_unique = |name: &String| names.values().filter(|other| *other == name).count() == 1;
        let choices: Vec<_> = names
            .iter()
            .map(|(id, name)| match printable(name.as_bytes()) {
                printed if !name.is_empty() && is_unique(name) => printed,
                _ => id.to_string(),
            })
            .collect();
        let choices = choices.join(", ");
        let doubt = match self.is_device() {
            true => format!(
                "; if another host or user has written to it, run `tapefs library status --rescan {shown}`"
            ),
            false => String::new(),
        };
        match &self.volume {
            _ if names.is_empty() => {
                anyhow!("{shown} has no volume yet; `tapefs format {shown}` makes one{doubt}")
            }
            Some(wanted) if !names.values().any(|name| name == wanted) => {
                anyhow!("{shown} has no volume {wanted:?}; it has {choices}{doubt}")
            }
            _ => anyhow!("{shown} has several volumes; choose one with --volume: {choices}"),
        }
    }

    /// Loads the newest generation, or the one `at` a moment, and prints the findings. The result
    /// keeps only the losses that affect the generation that was asked for.
    pub fn load_set(&self, set: &mut Set, at: Option<Moment>) -> Result<Loaded> {
        let path = &self.path;
        let loaded = self.load_newest(set)?;
        let is_worm = set.medium().cartridge_type == CartridgeType::Worm;
        print_findings(path, &loaded.findings, is_worm);
        match at {
            Some(moment) => load_at(path, set, &loaded, moment),
            None => Ok(loaded),
        }
    }

    /// Loads the newest generation, with any twin. It prints nothing.
    pub fn load_newest(&self, set: &mut Set) -> Result<Loaded> {
        match &self.mirror {
            Some(twin) => mirror_args::load_with_twin(self, set, twin),
            None => set.load().map_err(|error| explain_volume(&self.path, error)),
        }
    }

    /// Opens and loads the volume, for a command that only reads.
    pub fn read_set(&self, at: Option<Moment>) -> Result<(Set, Loaded)> {
        let mut set = self.set()?.0;
        let loaded = self.load_set(&mut set, at)?;
        Ok((set, loaded))
    }
}

/// The name of each volume that `library` is known to hold, by its id.
pub(super) fn volume_names(library: &dyn Library) -> BTreeMap<Uuid, String> {
    let mut names = BTreeMap::new();
    for holding in library.inventory().unwrap_or_default() {
        if let Some(Contents::Labelled(labelled)) = Contents::noted(&holding) {
            names.insert(labelled.membership.set, labelled.name);
        }
    }
    names
}

/// Whether another process has the drive or the cartridge that was needed.
pub(super) fn is_busy(error: &tapefs_index::Error) -> bool {
    matches!(
        error,
        tapefs_index::Error::Library(LibraryError::NoFreeDrive | LibraryError::InUse(_))
    )
}
