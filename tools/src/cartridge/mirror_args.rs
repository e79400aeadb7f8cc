//! `--mirror`: the flag that names a twin to read from, and loading a volume with that.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use tapefs_index::{Error, Loaded, Set};

use super::{CartridgeArgs, explain_volume};
use crate::host::mount_table::absolute;
use crate::input::usage;
use crate::output::counted;

#[derive(clap::Args)]
pub struct MirrorArgs {
    /// Read whatever is damaged or offline from this twin, which `tapefs mirror` has made
    #[arg(long, value_name = "OTHER")]
    mirror: Option<PathBuf>,
}

impl MirrorArgs {
    /// Gives `args` the twin, if one is named.
    pub fn apply(&self, args: &mut CartridgeArgs) -> Result<()> {
        if let Some(path) =
            self.mirror.as_ref().filter(|path| absolute(path) == absolute(&args.path))
        {
            return Err(usage(format_args!(
                "--mirror: {} is the volume itself; name its twin",
                path.display()
            )));
        }
        args.mirror.clone_from(&self.mirror);
        Ok(())
    }
}

/// Loads the newest generation of `set`, which `args` name, with its twin at `path`.
pub fn load_with_twin(args: &CartridgeArgs, set: &mut Set, path: &Path) -> Result<Loaded> {
    let shown = path.display();
    let mut twin = CartridgeArgs::at(path.to_owned());
    if twin.is_library() {
        twin.volume = Some(set.membership().set.to_string());
    }
    let twin = twin.set().context("--mirror")?.0;
    set.load_with_twin(twin).map_err(|error| match error {
        Error::NotTwin | Error::OtherKey => {
            anyhow!("--mirror: {shown} holds another volume, and is no twin of this one")
        }
        Error::TwinDiverged => anyhow!(
            "--mirror: {shown} has diverged from {}, so it may have other data in the same places",
            args.path.display()
        ),
        error => explain_volume(&args.path, error),
    })
}

/// What to say if a command has needed the twin.
pub fn twin_note(set: &Set) -> Option<String> {
    let blocks = set.blocks_from_twin();
    (blocks > 0)
        .then(|| format!("{} could be read on only one of the twins", counted(blocks, "block")))
}
