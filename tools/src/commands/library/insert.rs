//! `tapefs library insert`.

use std::path::PathBuf;

use anyhow::{Error, Result, anyhow, ensure};
use serde_json::json;
use tapecore::{Drive, LibraryError, Tape};
use tapefs_index::Volume;

use crate::cartridge::{self, DriveArgs, device, library};
use crate::output::Output;

#[derive(clap::Args)]
pub struct Insert {
    /// The library's folder, or its changer
    #[arg(value_name = "LIB")]
    library: PathBuf,
    /// The cartridge's folder, which is moved; for a changer, a barcode [default: all that is in the mail slots]
    #[arg(value_name = "CART")]
    cartridge: Option<PathBuf>,
}

impl Insert {
    pub fn run(self, output: &mut Output) -> Result<()> {
        match self.cartridge {
            Some(cartridge) if !device::is_device(&self.library) => {
                FolderInsert { library: self.library, cartridge }.run(output)
            }
            _ => self.import(output),
        }
    }

    fn import(&self, output: &mut Output) -> Result<()> {
        let shown = self.library.display();
        let explain = |error| library::explain(&self.library, error);
        let robot = library::open_robot(&self.library)?;
        let names = robot.locations().map_err(explain)?.into_keys();
        let wanted = self
            .cartridge
            .as_ref()
            .map(|typed| library::full_name(&typed.to_string_lossy(), names));
        let mut imported = Vec::new();
        let outcome = loop {
            match robot.import(wanted.as_deref()) {
                Ok(Some(arrival)) => imported.push(arrival),
                ended => break ended.map_err(explain),
            }
        };
        let barcodes: Vec<_> = imported.iter().map(|(barcode, _)| barcode).collect();
        if let Some(first) = barcodes.first() {
            output.report(&json!({ "barcode": first, "barcodes": barcodes }), |output| {
                imported.iter().try_for_each(|(barcode, slot)| {
                    output.line(format_args!("{barcode} is now in {slot}"))
                })
            })?;
        }
        outcome?;
        let what = wanted.as_deref().unwrap_or("a cartridge");
        ensure!(!imported.is_empty(), "no mail slot of {shown} has {what} in it");
        Ok(())
    }
}

/// Moving a cartridge's folder into an emulated library.
struct FolderInsert {
    library: PathBuf,
    cartridge: PathBuf,
}

impl FolderInsert {
    fn run(self, output: &mut Output) -> Result<()> {
        let shown = self.cartridge.display();
        let library = library::open_folder(&self.library, &DriveArgs::default())?;
        ensure!(!library::is_library(&self.cartridge), "{shown} is a library, not a cartridge");
        let (labelled, note) = self.examine()?;
        let barcode = library
            .insert(&self.cartridge, labelled.as_deref(), note.as_deref())
            .map_err(|error| self.explain(error))?;
        Ok(output.report(&json!({ "barcode": barcode }), |output| {
            output.line(format_args!("{shown} is now {barcode} in {}", self.library.display()))
        })?)
    }

    /// The barcode that the cartridge's volume was formatted with, if it has a volume, and the note
    /// that saves the library from loading it to see what it holds.
    fn examine(&self) -> Result<(Option<String>, Option<Vec<u8>>)> {
        let tape = Tape::open(Drive::new(cartridge::open(&self.cartridge)?)).ok();
        let barcode = match tape.map(Volume::open) {
            Some(Ok(volume)) => Some(volume.label().barcode.clone()),
            // A failure of the drive says nothing lasting about the cartridge, so it gets no note.
            None | Some(Err(tapefs_index::Error::Tape(_))) => return Ok((None, None)),
            Some(Err(_)) => None,
        };
        Ok((barcode, library::note_for(&self.cartridge).ok()))
    }

    fn explain(&self, error: LibraryError) -> Error {
        let shown = self.cartridge.display();
        match error {
            LibraryError::Cartridge(error) => cartridge::explain(&self.cartridge, error),
            LibraryError::Duplicate(_) => anyhow!(
                "{shown}: {error}, so one may be a copy of the other; remove that one first, or \
                 delete {} to have this one given a new barcode",
                self.cartridge.join("barcode").display()
            ),
            LibraryError::Io(error) => {
                anyhow!("cannot move {shown} into {}: {error}", self.library.display())
            }
            error => library::explain(&self.library, error),
        }
    }
}
