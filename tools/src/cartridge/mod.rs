//! Finding and opening a cartridge: from a path on the command line to a loaded volume, with an
//! explanation for each way that fails.

pub mod cache_args;
pub mod description;
pub mod device;
mod drive_args;
mod drive_quirks;
mod generations;
mod holders;
pub mod interrupt;
pub mod key_choice;
pub mod library;
pub mod media_args;
pub mod mirror_args;
pub mod mount_args;
mod mounted;
mod questions;
pub mod robot_quirks;
mod set;
pub mod span_args;
pub mod view;
pub mod volume_args;
pub mod writing;

use std::fmt;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Error, Result, anyhow, ensure};
use tapecore::scsi::{TapeAlert, attribute, trim_padding};
use tapecore::{
    Cartridge, CartridgeError, CartridgeType, Device, Folder, Partition, ScsiLibrary,
    Specification, Tape,
};
use tapefs_index::{Finding, Volume};

use crate::host::passwords;
use crate::host::person::Person;
use crate::output::{alerts, note, printable};
pub use drive_args::DriveArgs;

/// The cartridge that a command names, and the flags for the drive that it goes in.
#[derive(clap::Args, Clone)]
pub struct CartridgeArgs {
    /// The cartridge's folder, a library's, or a drive or changer such as /dev/sg0
    #[arg(id = "cartridge", value_name = "CART")]
    pub path: PathBuf,
    /// Which volume, in a library that has several: its label or its id
    #[arg(long, value_name = "LABEL")]
    pub volume: Option<String>,
    #[command(flatten)]
    pub drive: DriveArgs,
    /// Whoever feeds the drive, with `--span`.
    #[arg(skip)]
    pub person: Option<Arc<Person>>,
    /// The twin that `--mirror` names.
    #[arg(skip)]
    pub mirror: Option<PathBuf>,
}

/// The physical facts of a cartridge, apart from what is recorded on it.
#[derive(Clone)]
pub struct CartridgeInfo {
    /// None for a real cartridge of a kind that the emulator does not model.
    pub specification: Option<Specification>,
    pub serial: String,
    pub capacity_bytes: u64,
    pub is_worm: bool,
    /// Why the drive refuses to write to it. None if it can be written, or is in no drive.
    pub write_refusal: Option<String>,
}

impl CartridgeInfo {
    pub fn of(cartridge: &Cartridge) -> Self {
        let specification = cartridge.specification();
        Self {
            specification: Some(specification),
            serial: cartridge.serial(),
            capacity_bytes: specification.capacity_bytes,
            is_worm: specification.cartridge_type == CartridgeType::Worm,
            write_refusal: None,
        }
    }

    fn in_drive(tape: &mut Tape) -> Result<Self> {
        let medium = tape.medium()?;
        let serial = tape.attribute(Partition(0), attribute::SERIAL_NUMBER)?.unwrap_or_default();
        Ok(Self {
            specification: tape.media()?.map(Specification::new),
            serial: printable(trim_padding(&serial)),
            capacity_bytes: tape.total_bytes()?,
            is_worm: medium.cartridge_type == CartridgeType::Worm,
            write_refusal: medium.write_protected.then(|| "it is write-protected".to_owned()),
        })
    }

    pub fn media_name(&self) -> &'static str {
        self.specification.map_or("unknown media", |specification| specification.media.name)
    }
}

impl CartridgeArgs {
    /// The cartridge at `path`, in the default drive for its medium.
    pub fn at(path: PathBuf) -> Self {
        Self { path, volume: None, drive: DriveArgs::default(), person: None, mirror: None }
    }

    pub fn is_device(&self) -> bool {
        device::is_device(&self.path)
    }

    /// The drive, real or emulated, for raw commands.
    pub fn device(&self) -> Result<Box<dyn Device>> {
        if !self.is_device() {
            return Ok(Box::new(self.drive.load(self.open()?)?));
        }
        self.drive.require_defaults(&self.path)?;
        Ok(Box::new(device::open(&self.path)?))
    }

    /// The drive, real or emulated, with its cartridge loaded.
    pub fn tape(&self) -> Result<(Tape, CartridgeInfo)> {
        if !self.is_device() {
            return self.insert(self.open()?);
        }
        self.drive.require_defaults(&self.path)?;
        let mut tape = device::tape(&self.path)?;
        let info =
            CartridgeInfo::in_drive(&mut tape).with_context(|| self.path.display().to_string())?;
        Ok((tape, info))
    }

    pub fn open(&self) -> Result<Cartridge> {
        open(&self.path)
    }

    /// Loads an emulated cartridge into its drive. It is an error if that model does not accept it.
    pub fn insert(&self, cartridge: Cartridge) -> Result<(Tape, CartridgeInfo)> {
        let specification = cartridge.specification();
        let info = CartridgeInfo::of(&cartridge);
        let drive = self.drive.load(cartridge)?;
        let info = CartridgeInfo { write_refusal: drive.write_refusal(), ..info };
        Tape::open(drive).map(|tape| (tape, info)).map_err(|error| {
            let worm =
                if specification.cartridge_type == CartridgeType::Worm { " WORM" } else { "" };
            anyhow!(
                "{} is {}{worm}: {error}; leave out --drive to use its own",
                self.path.display(),
                specification.media
            )
        })
    }

    /// The volume on `tape`, unlocked if it is encrypted.
    pub fn volume_on(&self, tape: Tape) -> Result<Volume> {
        let opened = Volume::open(tape)
            .and_then(|mut volume| volume.unlock(passwords::keyring()).map(|()| volume));
        opened.map_err(|error| explain_volume(&self.path, error))
    }
}

pub fn open(path: &Path) -> Result<Cartridge> {
    Cartridge::open(lock(path)?).map_err(|error| explain(path, error))
}

/// Opens and locks a cartridge's folder. It waits for a daemon that is still closing it.
pub fn lock(path: &Path) -> Result<Arc<Folder>> {
    ensure!(
        !device::is_device(path),
        "{} is a device, and this works only on a cartridge's folder",
        path.display()
    );
    ensure!(
        !library::is_library(path),
        "{0} is a library, and this works on one cartridge; name one of the cartridge folders in it, or take one out with `tapefs library remove {0}`",
        path.display()
    );
    holders::wait_for(path, || match Folder::open(path) {
        Err(CartridgeError::InUse) => Ok(None),
        result => result.map(|folder| Some(Arc::new(folder))).map_err(|error| explain(path, error)),
    })
}

/// Adds the path and advice to a cartridge's error.
pub fn explain(path: &Path, error: CartridgeError) -> Error {
    let shown = path.display();
    match error {
        CartridgeError::Io(error) if error.kind() == ErrorKind::NotFound => {
            anyhow!(
                "{shown}: no such cartridge; check the path, or make one with `tapefs format {shown}`"
            )
        }
        CartridgeError::Io(error) if error.kind() == ErrorKind::NotADirectory => {
            anyhow!("{shown} is not a cartridge, which is a folder; check the path")
        }
        CartridgeError::Empty => anyhow!(
            "{shown} is an empty folder, not a cartridge; `tapefs format {shown}` makes one there"
        ),
        CartridgeError::Unrelated if path.join("0_0_R").exists() => anyhow!(
            "{shown} is a tape of LTFS's file backend; `tapefs import {shown} CART` makes a cartridge of it"
        ),
        CartridgeError::Unrelated => {
            anyhow!("{shown} is a folder of other files, not a cartridge; check the path")
        }
        error => anyhow!("{shown}: {error}"),
    }
}

/// A volume and the password do not go together. Nothing may then be concluded of it, or done to it.
#[derive(Debug)]
pub struct KeyError(String);

impl fmt::Display for KeyError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for KeyError {}

/// Adds the path and advice to a volume's error.
pub fn explain_volume(path: &Path, error: tapefs_index::Error) -> Error {
    use tapefs_index::Error::{
        Blank, KeyUnreadable, Library, LoneMember, Malformed, NewestMissing, NoBlank, NoPassword,
        NoSuchGeneration, Offline, Reclaimed,
    };
    let shown = path.display();
    match error {
        Blank => anyhow!("{shown}: {error}; `tapefs format {shown}` puts a volume on it"),
        NoPassword => {
            KeyError(format!("{shown}: {error}; give it with {}", passwords::WAYS)).into()
        }
        error if error.is_about_password() || matches!(error, KeyUnreadable) => {
            KeyError(format!("{shown}: {error}")).into()
        }
        Malformed(_) => {
            anyhow!("{shown}: {error}; `tapefs check --repair {shown}` keeps what it can")
        }
        Library(error) if library::is_library(path) => library::explain(path, error),
        Offline(_) | NewestMissing(_) | NoBlank if ScsiLibrary::is_changer(path) => anyhow!(
            "{shown}: {error}; put one in a mail slot, and run `tapefs library insert {shown}`"
        ),
        Offline(_) | NewestMissing(_) if library::is_library(path) => {
            anyhow!("{shown}: {error}; `tapefs library insert {shown} CART` puts it back")
        }
        Offline(_) | LoneMember if device::is_device(path) => {
            anyhow!("{shown}: {error}; with --span, tapefs asks for each cartridge of a set")
        }
        NoBlank if device::is_device(path) => anyhow!("{shown}: no blank cartridge has come"),
        Offline(_) | LoneMember => {
            anyhow!("{shown}: {error}; `tapefs library insert` puts cartridges in a library")
        }
        NoBlank => anyhow!(
            "{shown}: {error}; make one with `tapefs format --blank CART`, and add it with `tapefs library insert {shown} CART`"
        ),
        Reclaimed(_) => {
            anyhow!("{shown}: {error}; `tapefs history {shown}` shows which generations are whole")
        }
        NoSuchGeneration(_) => {
            anyhow!("{shown}: {error}; `tapefs history {shown}` lists those that are")
        }
        error => anyhow!("{shown}: {error}"),
    }
}

/// Prints the first findings of a load on standard error.
pub fn print_findings(path: &Path, findings: &[Finding], worm: bool) {
    const MAX_PRINTED: usize = 10;
    let shown = path.display();
    for finding in findings.iter().take(MAX_PRINTED) {
        match finding {
            // A real drive's alerts are logged as they are read.
            Finding::Alert(_) if device::is_device(path) => {}
            Finding::Alert(TapeAlert::MEMORY_FAILURE) if !worm => {
                note(format_args!(
                    "{shown}: {finding}; the tape is read-only until `tapefs check --repair {shown}`"
                ));
            }
            Finding::Alert(alert) => note(format_args!("{shown}: {}", alerts::describe(*alert))),
            _ => note(format_args!("{shown}: {finding}")),
        }
    }
    if findings.len() > MAX_PRINTED {
        note(format_args!(
            "{shown}: and {} more, which `tapefs check {shown}` lists",
            findings.len() - MAX_PRINTED
        ));
    }
}
