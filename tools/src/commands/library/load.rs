//! `tapefs library load`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use crate::cartridge::library;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Load {
    /// The library's folder, or its changer
    #[arg(value_name = "LIB")]
    library: PathBuf,
    /// The cartridge's barcode, such as ABC001L9
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    barcode: String,
}

impl Load {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let explain = |error| library::explain(&self.library, error);
        let robot = library::open_robot(&self.library)?;
        let barcode =
            library::full_name(&self.barcode, robot.locations().map_err(explain)?.into_keys());
        robot.load_first_drive(&barcode).map_err(explain)?;
        Ok(output.report(&json!({ "barcode": barcode, "location": "drive 0" }), |output| {
            output.line(format_args!("{barcode} is now in drive 0"))
        })?)
    }
}
