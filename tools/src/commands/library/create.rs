//! `tapefs library create`.

use std::path::PathBuf;

use anyhow::{Error, Result, anyhow};
use serde_json::json;
use tapecore::{CartridgeType, Library, LibraryError, LibraryFolder, LibrarySize};

use crate::cartridge::media_args::MediaArgs;
use crate::cartridge::{DriveArgs, device, library};
use crate::input::{number, usage};
use crate::output::{Output, counted, note, size};

#[derive(clap::Args)]
#[command(
    mut_arg("media", |media| media.help("The kind of cartridge [default: lto9]")),
    mut_arg("worm", |worm| worm.help("Make write-once cartridges")),
)]
pub struct Create {
    /// The library's folder, which must be empty if it exists
    #[arg(value_name = "LIB")]
    library: PathBuf,
    /// How many blank cartridges to make
    #[arg(long, value_name = "N", value_parser = count_or_none, allow_hyphen_values = true)]
    cartridges: u32,
    /// How many cartridges it can hold [default: twice as many, and at least 16 more]
    #[arg(long, value_name = "N", value_parser = number::count, allow_hyphen_values = true)]
    slots: Option<u32>,
    /// How many cartridges can be in use at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = number::count, allow_hyphen_values = true)]
    drives: u32,
    /// How many places it has where the robot leaves a cartridge for a person
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count_or_none, allow_hyphen_values = true)]
    mail_slots: u32,
    /// Also make a cleaning cartridge, which takes a slot
    #[arg(long)]
    cleaning_cartridge: bool,
    #[command(flatten)]
    media_args: MediaArgs,
}

fn count_or_none(text: &str) -> Result<u32, &'static str> {
    text.trim().parse().map_err(|_| "give a whole number, with no point or comma")
}

impl Create {
    pub fn run(self, output: &mut Output) -> Result<()> {
        if device::is_device(&self.library) {
            let shown = self.library.display();
            return Err(usage(format_args!(
                "{shown} is a device, and a real library needs no making; see `tapefs library status {shown}`"
            )));
        }
        let specification = self.media_args.specification(None)?;
        let cartridges = self.cartridges as usize;
        let mut size = LibrarySize::for_cartridges(cartridges);
        size.slots = self.slots.map_or(size.slots, |slots| slots as usize);
        size.drives = self.drives as usize;
        size.mail_slots = self.mail_slots as usize;
        let barcodes = size
            .validate(cartridges + usize::from(self.cleaning_cartridge))
            .and_then(|size| LibraryFolder::create(&self.library, size, cartridges, specification))
            .map_err(|error| self.explain(error))?;
        if self.cleaning_cartridge {
            let library = library::open_folder(&self.library, &DriveArgs::default())?;
            library.add_cleaning_cartridge().map_err(|error| self.explain(error))?;
        }
        if let Err(error) = self.note_blanks(&barcodes) {
            note(format_args!(
                "each cartridge will be loaded once to see that it is blank: {error:#}"
            ));
        }

        let is_worm = specification.cartridge_type == CartridgeType::Worm;
        let report = json!({
            "barcodes": barcodes,
            "slots": size.slots,
            "drives": size.drives,
            "media": specification.media.name,
            "capacity_bytes": specification.capacity_bytes,
            "worm": is_worm,
        });
        Ok(output.report(&report, |output| {
            let worm = if is_worm { " WORM" } else { "" };
            let kind = format!("blank {}{worm} cartridge", specification.media);
            let contents = match cartridges {
                0 => "no cartridges".to_owned(),
                _ => format!(
                    "{} of {}",
                    counted(cartridges as u64, &kind),
                    size::show_room(specification.capacity_bytes)
                ),
            };
            output.line(format_args!(
                "{}: a library with {}, {} and {contents}",
                self.library.display(),
                counted(size.drives as u64, "drive"),
                counted(size.slots as u64, "slot"),
            ))
        })?)
    }

    /// Has the library remember that its new cartridges are blank. They are all alike.
    fn note_blanks(&self, barcodes: &[String]) -> Result<()> {
        let Some(first) = barcodes.first() else { return Ok(()) };
        let library = library::open_folder(&self.library, &DriveArgs::default())?;
        let note = library::note_for(&library.cartridge_path(first)?)?;
        Ok(barcodes.iter().try_for_each(|barcode| library.set_note(barcode, &note))?)
    }

    fn explain(&self, error: LibraryError) -> Error {
        let shown = self.library.display();
        match error {
            LibraryError::Impossible(problem) => usage(problem),
            LibraryError::Occupied(_) if library::is_library(&self.library) => anyhow!(
                "{shown} is already a library; `tapefs library insert {shown} CART` adds a cartridge"
            ),
            LibraryError::Occupied(_) => {
                anyhow!("{shown} exists and is not an empty folder; choose another path")
            }
            error => anyhow!("cannot make the library {shown}: {error}"),
        }
    }
}
