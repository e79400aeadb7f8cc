//! The flags that leave out part of a folder on the host.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use crate::archive::source::walk::Filter;
use crate::cartridge::CartridgeArgs;
use crate::input::exclusions::Exclusions;

#[derive(clap::Args)]
pub struct FilterArgs {
    /// Leave out what matches, as rsync does: '*.tmp', cache/ or /photos/raw; may be repeated
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<OsString>,
    /// Do not go into folders on other filesystems
    #[arg(long, short = 'x')]
    one_file_system: bool,
}

impl FilterArgs {
    pub fn filter(&self, cartridge: &CartridgeArgs) -> Filter {
        Filter {
            exclusions: Exclusions::new(self.exclude.iter().map(|pattern| pattern.as_bytes())),
            above: Vec::new(),
            one_file_system: self.one_file_system,
            cartridge: cartridge.path.clone(),
        }
    }
}
