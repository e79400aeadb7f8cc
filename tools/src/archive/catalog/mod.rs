//! The catalog: an SQLite file that says which cartridge holds a file, so that a search needs no
//! cartridge to be loaded.

mod store;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::cartridge::CartridgeArgs;
use crate::host::mount_table::source_name;
use crate::output::problems::Problems;
use crate::output::{self, note};

pub use store::{CatalogCartridge, Query, Store};

/// A cartridge that [`add`] has read, as the catalog now has it.
#[derive(serde::Serialize)]
pub struct Added {
    #[serde(flatten)]
    pub cartridge: CatalogCartridge,
    pub problems: Problems,
}

/// Enters the files of each cartridge, and returns the cartridges that could be read. The user is
/// told of any other. The store is opened only after a cartridge has loaded.
///
/// A volume that has lost commits does not replace what the catalog already knows of them.
pub fn add(open_store: impl Fn() -> Result<Store>, paths: Vec<PathBuf>) -> Result<Vec<Added>> {
    let mut added = Vec::new();
    for path in paths {
        let args = CartridgeArgs::at(path);
        let read =
            args.volume().and_then(|(mut volume, info)| Ok((info, args.load(&mut volume, None)?)));
        let (info, loaded) = match read {
            Ok(read) => read,
            Err(error) => {
                note(format_args!("{error:#}"));
                continue;
            }
        };
        let mut store = open_store()?;
        let source = source_name(&args.path);
        let tree = &loaded.tree;
        let problems = Problems::of(&loaded);
        let volume = tree.label().id.to_string();
        let is_as_recent = |known: &CatalogCartridge| {
            known.volume == volume && known.generation as u64 >= tree.generation().0
        };
        if !problems.is_empty()
            && let Some(known) = store.cartridges()?.into_iter().find(is_as_recent)
        {
            note(format_args!(
                "{source}: the catalog keeps generation {}, which it had already",
                known.generation
            ));
            added.push(Added { cartridge: known, problems });
            continue;
        }
        for known in store.cartridges()? {
            if known.volume == volume && known.serial != info.serial {
                note(format_args!(
                    "{source} is the same volume as {}, and takes its place in the catalog",
                    known.cartridge
                ));
            }
        }
        let bar = output::progress_in_files("Adding", tree.inode_count());
        let id = store.add(tree, [&source, &info.serial, info.media_name()], || bar.inc(1))?;
        drop(bar);
        for known in store.cartridges()? {
            if known.id == id {
                added.push(Added { cartridge: known, problems: problems.clone() });
            } else if known.cartridge == source {
                note(format_args!(
                    "another volume was once at {source}; if it has been erased, run `tapefs catalog remove {}`",
                    known.volume
                ));
            }
        }
    }
    Ok(added)
}

/// Removes and returns the one cartridge whose path, volume id, barcode, label or serial number is
/// `name`. It is an error if there is none, or several.
pub fn remove(store: &mut Store, name: &str) -> Result<CatalogCartridge> {
    let source = source_name(Path::new(name));
    let mut matches = store.cartridges()?;
    matches.retain(|known| {
        let names = [&known.volume, &known.barcode, &known.label, &known.serial];
        !name.is_empty()
            && (known.cartridge == source || names.iter().any(|own| own.eq_ignore_ascii_case(name)))
    });
    match &matches[..] {
        [] => bail!("{name} is not in the catalog; `tapefs catalog list` shows what is"),
        [only] => {
            store.remove(only.id)?;
            Ok(only.clone())
        }
        several => {
            let volumes: Vec<_> = several.iter().map(|known| &*known.volume).collect();
            bail!("{name} could be any of these volumes; name one: {}", volumes.join(", "))
        }
    }
}
