//! What `tapefs info` says of a library.

use anyhow::Result;
use serde::Serialize;
use tapefs_index::Contents;

use crate::cartridge::{CartridgeArgs, library};
use crate::output::{Output, Written, counted};

#[derive(Serialize)]
pub struct LibraryDescription {
    slots: usize,
    drives: usize,
    cartridges: usize,
    /// How many of the cartridges have nothing on them.
    blanks: usize,
}

impl LibraryDescription {
    /// Describes a library whose cartridges have all been looked at. It loads nothing. `has_spare`
    /// says that one is labelled as a volume's next member, and so counts as blank.
    pub fn of(args: &CartridgeArgs, has_spare: bool) -> Result<Self> {
        let explain = |error| library::explain(&args.path, error);
        let library = library::open(&args.path, &args.drive)?;
        let size = library.size().map_err(explain)?;
        let inventory = library.inventory().map_err(explain)?;
        let noted = inventory.iter().filter_map(Contents::noted);
        Ok(Self {
            slots: size.slots,
            drives: size.drives,
            cartridges: inventory.len(),
            blanks: noted.filter(|contents| matches!(contents, Contents::Blank(_))).count()
                + usize::from(has_spare),
        })
    }

    pub fn print(&self, output: &mut Output) -> Written {
        output.field(
            "Library",
            format_args!(
                "{}, {}, {}, {} blank",
                counted(self.drives as u64, "drive"),
                counted(self.slots as u64, "slot"),
                counted(self.cartridges as u64, "cartridge"),
                self.blanks
            ),
        )
    }
}
