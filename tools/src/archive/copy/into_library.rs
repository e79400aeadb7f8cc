//! Preparing a library for a copy, which gets a new volume on the blanks.
//!
//! If a volume has the new one's label already, what it holds decides:
//!
//! | The volume | Then |
//! |---|---|
//! | has never had a file | The copy goes there |
//! | is an interrupted copy | It is erased, and the copy starts afresh. On WORM the copy goes there |
//! | is this copy, whole but not read back | It is read back |
//! | is anything else | The copy is refused |

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use tapecore::{CartridgeType, Library};
use tapefs_index::{Contents, Error, Finding, Set};

use super::original::{Original, Prepared};
use crate::cartridge::volume_args::VolumeArgs;
use crate::cartridge::{CartridgeArgs, explain_volume};
use crate::host::passwords;
use crate::output::{note, size};

/// Leaves a drive for the new volume, in the library that `source` is in too.
pub fn share_drives(source: &mut Set, library: &CartridgeArgs) -> Result<()> {
    ensure!(
        library.library()?.drives() > 1,
        "{} has one drive, and a copy within a library needs two; copy to another library, or to a cartridge",
        library.path.display()
    );
    Ok(source.free_drives()?)
}

pub fn prepare(
    volume_args: &mut VolumeArgs,
    original: &Original<'_>,
    new: &CartridgeArgs,
) -> Result<Prepared> {
    volume_args.inherit(&original.label, false);
    if new.person.is_some() {
        // Nothing is known of the cartridges that a person will bring.
        volume_args.ltfs |= volume_args.inherits_ltfs(&original.label);
        return Ok(Prepared::Empty(volume_args.format_library(new)?));
    }
    let worm = volume_args.worm_in_library(new)?;
    let library = new.library()?;
    match earlier_volume(volume_args, original, &library, new)? {
        Some(Prepared::Empty(mut target)) => {
            let room_bytes = target.room_left_for_copy(original.tree)?;
            require_room(
                original.needed_bytes(target.label().compression, volume_args.dedup),
                room_bytes,
                new,
            )?;
            return Ok(Prepared::Empty(target));
        }
        Some(finished) => return Ok(finished),
        None => {}
    }
    let room_for = |ltfs| {
        Set::room_for_copy(&*library, original.tree, ltfs, worm)
            .map_err(|error| explain_volume(&new.path, error))
    };
    let wants_ltfs = volume_args.ltfs || volume_args.inherits_ltfs(&original.label);
    let mut room_bytes = room_for(wants_ltfs)?;
    if wants_ltfs && !volume_args.ltfs && room_bytes == 0 {
        room_bytes = room_for(false)?;
        if room_bytes > 0 {
            let shown = new.path.display();
            note(format_args!(
                "the blanks of {shown} cannot be partitioned, so the copy will not be LTFS"
            ));
        }
    } else {
        volume_args.ltfs = wants_ltfs;
    }
    require_room(
        original.needed_bytes(volume_args.compresses(), volume_args.dedup),
        room_bytes,
        new,
    )?;
    // The handle keeps a drive, which may be the only one.
    drop(library);
    Ok(Prepared::Empty(volume_args.format_library(new)?))
}

/// Deals with the volume that has the new one's label. None if there is no such volume now.
fn earlier_volume(
    volume_args: &mut VolumeArgs,
    original: &Original<'_>,
    library: &Arc<dyn Library>,
    new: &CartridgeArgs,
) -> Result<Option<Prepared>> {
    let shown = new.path.display();
    let explain = |error| explain_volume(&new.path, error);
    let name = &volume_args.name().to_owned();
    let taken = || {
        let which =
            if name.is_empty() { "without a label".into() } else { format!("labelled {name:?}") };
        anyhow!(
            "{shown} already has a volume {which}, and `copy` erases none in a library; give the copy another --label"
        )
    };
    let cartridges = Contents::of_library(&**library).map_err(explain)?;
    let id = cartridges.iter().find_map(|(_, contents)| match contents {
        Some(Contents::Labelled(labelled)) if labelled.name == *name => {
            Some(labelled.membership.set)
        }
        _ => None,
    });
    let Some(id) = id else { return Ok(None) };
    ensure!(id != original.id, taken());
    let Some(mut set) = new.with_volume(id.to_string()).locked_set_in(library)? else {
        return Ok(None);
    };
    volume_args.key.require_stated(&new.path, set.is_encrypted())?;
    set.unlock(passwords::keyring()).map_err(explain)?;
    let (mut set, info) = new.with_info(set)?;
    let is_as_asked = volume_args.are_met_by(&info, set.label(), set.key());
    match set.load() {
        Err(Error::UnfinishedCopy) if !is_worm(&set) => {
            note(format_args!(
                "{shown}: erasing what an interrupted copy has left, and starting again"
            ));
            volume_args.key.inherit(set.key());
            set.erase_unfinished_copy().map(|()| None).map_err(explain)
        }
        Err(Error::UnfinishedCopy) if is_as_asked => Ok(Some(Prepared::Empty(set))),
        Ok(loaded) if is_as_asked && !loaded.findings.iter().any(Finding::is_damage) => {
            if loaded.tree.is_unused() {
                return Ok(Some(Prepared::Empty(set)));
            }
            let finished = set
                .finish_copy_of(original.tree, loaded)
                .with_context(|| format!("cannot finish the copy in {shown}"))?;
            Ok(Some(Prepared::Finished(set, finished.ok_or_else(taken)?)))
        }
        Ok(_) | Err(Error::UnfinishedCopy) => Err(taken()),
        Err(error) => Err(explain(error).context(taken())),
    }
}

fn is_worm(set: &Set) -> bool {
    set.medium().cartridge_type == CartridgeType::Worm
}

fn require_room(needed_bytes: u64, room_bytes: u64, new: &CartridgeArgs) -> Result<()> {
    ensure!(
        needed_bytes <= room_bytes && room_bytes > 0,
        "the files take about {}, and the blank cartridges of {} would hold {}; add some with `tapefs library insert`",
        size::show(needed_bytes),
        new.path.display(),
        size::show(room_bytes)
    );
    Ok(())
}
