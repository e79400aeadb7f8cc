//! `tapefs library remove`.

use std::path::{Path, PathBuf};

use anyhow::{Error, Result, anyhow};
use serde_json::json;
use tapecore::LibraryError;

use crate::cartridge::{DriveArgs, device, library};
use crate::input::usage;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Remove {
    /// The library's folder, or its changer
    #[arg(value_name = "LIB")]
    library: PathBuf,
    /// The cartridge's barcode, such as ABC001L9
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    barcode: String,
    /// The new name of the cartridge's folder, which must not exist yet [default: it goes to a mail slot]
    path: Option<PathBuf>,
}

impl Remove {
    pub fn run(self, output: &mut Output) -> Result<()> {
        if self.path.is_some() && device::is_device(&self.library) {
            return Err(usage("a real library's cartridge goes to a mail slot; leave out PATH"));
        }
        let explain = |error| library::explain(&self.library, error);
        let robot = library::open_robot(&self.library)?;
        let barcode =
            library::full_name(&self.barcode, robot.locations().map_err(explain)?.into_keys());
        let Some(path) = &self.path else {
            let mail_slot = robot.export(&barcode).map_err(explain)?.to_string();
            return Ok(output
                .report(&json!({ "barcode": barcode, "location": mail_slot }), |output| {
                    output.line(format_args!("{barcode} is now in {mail_slot}"))
                })?);
        };
        let library = library::open_folder(&self.library, &DriveArgs::default())?;
        library.remove(&barcode, path).map_err(|error| self.explain(path, error))?;
        let report = json!({ "barcode": barcode, "path": path.to_string_lossy() });
        Ok(output.report(&report, |output| {
            output.line(format_args!("{barcode} is now {}", path.display()))
        })?)
    }

    fn explain(&self, path: &Path, error: LibraryError) -> Error {
        let shown = path.display();
        match error {
            LibraryError::Occupied(_) if path.is_dir() => anyhow!(
                "{error}; name a folder that does not, such as {}",
                path.join(&self.barcode).display()
            ),
            LibraryError::Occupied(_) => anyhow!("{error}; name a folder that does not"),
            LibraryError::Io(error) => anyhow!("cannot move {} to {shown}: {error}", self.barcode),
            error => library::explain(&self.library, error),
        }
    }
}
