//! The catalog: an SQLite file that says which cartridge holds a file, so that a search needs no
//! cartridge to be loaded.

mod adding;
mod copies;
mod members;
mod store;

use std::path::Path;

use anyhow::{Result, bail};

use crate::host::mount_table::source_name;

pub use adding::add;
use copies::Copy;
pub use store::{CatalogCartridge, Query, Store};

/// What [`remove`] has forgotten.
pub enum Removed {
    Volume(CatalogCartridge),
    /// Some cartridges of this volume, which is still known on others.
    Copy(CatalogCartridge),
}

/// Forgets the one volume whose id or label is `name`, or that has a cartridge with that path, serial number
/// or barcode. If the volume has a twin, only the copy that is named is forgotten. It is an error if there
/// is no such volume, or several.
pub fn remove(store: &mut Store, name: &str) -> Result<Removed> {
    let source = source_name(Path::new(name));
    let is_named = |own: &String| !name.is_empty() && own.eq_ignore_ascii_case(name);
    let is_named_copy = |copy: &Copy| {
        !name.is_empty() && copy.path == source || is_named(&copy.serial) || is_named(&copy.barcode)
    };
    let is_named_source = |known: &CatalogCartridge| {
        !name.is_empty() && known.cartridge == source
            || is_named(&known.serial)
            || known.barcodes.iter().any(is_named)
    };
    let is_named_whole =
        |known: &CatalogCartridge| is_named(&known.volume) || is_named(&known.label);
    let mut matches = store.cartridges()?;
    matches.retain(|known| {
        is_named_whole(known)
            || is_named_source(known)
            || known.all_copies.iter().any(is_named_copy)
    });
    let known = match &matches[..] {
        [] => bail!("{name} is not in the catalog; `tapefs catalog list` shows what is"),
        [only] => only.clone(),
        several => {
            let volumes: Vec<_> = several.iter().map(|known| &*known.volume).collect();
            bail!("{name} could be any of these volumes; name one: {}", volumes.join(", "))
        }
    };
    let (named, others): (Vec<_>, Vec<_>) =
        known.all_copies.iter().cloned().partition(is_named_copy);
    let loses_source =
        is_named_source(&known) && !others.iter().any(|copy| copy.is_source_of(&known));
    // Only a place with the same generation can stand for the files that the catalog has.
    let heir = known.also_at.iter().find(|place| {
        place.generation == known.generation
            && others.iter().any(|copy| copy.path == place.cartridge)
    });
    if is_named_whole(&known)
        || known.also_at.is_empty()
        || named.is_empty()
        || loses_source && heir.is_none()
    {
        store.remove(known.id)?;
        return Ok(Removed::Volume(known));
    }
    store.remove_copies(known.id, &named, heir.filter(|_| loses_source))?;
    Ok(Removed::Copy(known))
}
