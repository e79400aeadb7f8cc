//! `tapefs protect`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;

use crate::cartridge;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Protect {
    /// The cartridge's folder
    #[arg(value_name = "CART")]
    cartridge: PathBuf,
    /// Where to slide the tab
    #[arg(ignore_case = true)]
    tab: Tab,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Tab {
    /// The drive refuses every write
    On,
    /// The cartridge can be written again
    Off,
}

impl Protect {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let protected = self.tab == Tab::On;
        let shown = self.cartridge.display();
        let slid = cartridge::open(&self.cartridge)?.set_write_protected(protected);
        slid.with_context(|| format!("cannot move the tab of {shown}"))?;
        Ok(output.report(&json!({ "write_protected": protected }), |output| {
            output.line(format_args!(
                "{shown} is {}write-protected",
                if protected { "" } else { "not " }
            ))
        })?)
    }
}
