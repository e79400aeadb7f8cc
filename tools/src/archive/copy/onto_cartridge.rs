//! Preparing a cartridge that is in no library for a copy.
//!
//! It is loaded once, to see what it holds. It is erased only once the files are expected to fit,
//! though a real tape can still prove too small once it is partitioned.

use anyhow::{Context, Result, ensure};
use tapecore::{CartridgeType, Media, Specification};
use tapefs_index::{Finding, Format, Loaded, Volume};

use super::original::{Original, Prepared};
use crate::cartridge::key_choice::KeyChoice;
use crate::cartridge::volume_args::VolumeArgs;
use crate::cartridge::{CartridgeArgs, CartridgeInfo, explain_volume, media_args};
use crate::host::passwords;
use crate::output::{note, size};

/// A cartridge that is there already.
struct Existing {
    info: CartridgeInfo,
    /// Whether the drive says that it can divide it.
    can_partition: bool,
    /// None if it has no volume that loads.
    volume: Option<(Volume, Loaded)>,
}

/// The cartridge as it will be.
struct Planned {
    room_bytes: u64,
    /// None for a real cartridge of a kind that the emulator does not model.
    media: Option<&'static Media>,
    can_partition: bool,
    /// Whether that is how it is now.
    is_unchanged: bool,
}

pub fn prepare(
    volume_args: &mut VolumeArgs,
    original: &Original<'_>,
    new: &CartridgeArgs,
    force: bool,
) -> Result<Prepared> {
    let mut existing = Existing::of(new, &volume_args.key, force)?;
    let mut empty_volume = None;
    if let Some(Existing { info, volume, .. }) = &mut existing
        && let Some((mut volume, loaded)) = volume.take()
    {
        let is_empty = is_empty(&volume, &loaded);
        volume_args.dedup |= is_empty && loaded.tree.deduplicates();
        if !force && volume_args.are_met_by(info, volume.label(), volume.key()) {
            let finished = volume
                .finish_copy_of(original.tree, loaded)
                .with_context(|| format!("cannot finish the copy on {}", new.path.display()))?;
            if let Some(copied) = finished {
                return Ok(Prepared::Finished(volume.into(), copied));
            }
        }
        empty_volume = is_empty.then_some(volume);
    }
    let planned = Planned::of(volume_args, original, existing.as_ref(), new)?;
    inherit(volume_args, original, empty_volume.as_ref(), &planned, new);
    let compresses =
        volume_args.compresses() && planned.media.is_none_or(|media| media.compresses());
    let needed_bytes = original.needed_bytes(compresses, volume_args.dedup);
    require_room(needed_bytes, planned.room_bytes, new)?;

    let force = force || empty_volume.is_some();
    // WORM cannot be formatted again. Any other volume must leave its drive before that is done.
    let kept = empty_volume.filter(|volume| {
        volume.is_worm()
            && planned.is_unchanged
            && volume.label().ltfs == volume_args.ltfs
            && volume_args.key.is_met_by(volume.key())
    });
    let mut target = match kept {
        Some(volume) => volume,
        None => volume_args.format(new, force)?.0,
    };
    // Only now is it known what partitioning costs on a real tape. Failing here saves the hours
    // that the copy would take to reach the end.
    if new.is_device() {
        require_room(needed_bytes, target.capacity()?.remaining_with_zone(), new)?;
    }
    Ok(Prepared::Empty(target.into()))
}

impl Existing {
    /// None for a folder that holds no cartridge yet, or none that opens. Formatting says why.
    ///
    /// Only `force` lets it do without the password of a volume that is there.
    fn of(new: &CartridgeArgs, key: &KeyChoice, force: bool) -> Result<Option<Self>> {
        let (mut tape, info) = match new.tape() {
            Err(_) if !new.is_device() => return Ok(None),
            opened => opened?,
        };
        let can_partition = tape.medium()?.max_partitions > 1;
        if force {
            passwords::never_ask();
        }
        let mut opened = Volume::open(tape).ok();
        if let Some(volume) = &mut opened {
            key.require_stated(&new.path, volume.is_encrypted())?;
            match volume.unlock(passwords::keyring()) {
                Err(error) if !force => return Err(explain_volume(&new.path, error)),
                _ => {}
            }
        }
        let volume = opened.and_then(|mut volume| {
            let loaded = volume.load().ok()?;
            Some((volume, loaded))
        });
        Ok(Some(Self { info, can_partition, volume }))
    }
}

impl Planned {
    /// An emulated cartridge is as the flags say, then as it is, then as the original is. The flags
    /// are set to say so.
    fn of(
        volume_args: &mut VolumeArgs,
        original: &Original<'_>,
        existing: Option<&Existing>,
        new: &CartridgeArgs,
    ) -> Result<Self> {
        let present = existing.and_then(|existing| existing.info.specification);
        if let Some(existing) = existing.filter(|_| new.is_device()) {
            return Ok(Self {
                room_bytes: existing.info.capacity_bytes,
                media: present.map(|kind| kind.media),
                can_partition: existing.can_partition,
                is_unchanged: true,
            });
        }
        let rewritable = original.specification.map(|original| Specification {
            cartridge_type: CartridgeType::Rewritable,
            ..original
        });
        let wanted = volume_args.media_args.specification(present.or(rewritable))?;
        volume_args.media_args.set_specification(wanted);
        Ok(Self {
            room_bytes: wanted.data_bytes(),
            media: Some(wanted.media),
            can_partition: media_args::can_be_partitioned(wanted.media),
            is_unchanged: present == Some(wanted),
        })
    }
}

/// A volume may seem empty only because its log is damaged. Erasing that needs --force.
fn is_empty(volume: &Volume, loaded: &Loaded) -> bool {
    let is_sound = !loaded.findings.iter().any(Finding::is_damage) && volume.kind() != Format::Ltfs;
    is_sound && loaded.tree.is_unused()
}

/// Fills in what the flags leave out, from the cartridge's own empty volume or else the original.
fn inherit(
    volume_args: &mut VolumeArgs,
    original: &Original<'_>,
    empty_volume: Option<&Volume>,
    planned: &Planned,
    new: &CartridgeArgs,
) {
    let template = empty_volume.map_or(&original.label, Volume::label);
    volume_args.inherit(template, empty_volume.is_some());
    volume_args.key.inherit(empty_volume.and_then(Volume::key));
    let wants_ltfs = volume_args.inherits_ltfs(template);
    volume_args.ltfs |= wants_ltfs && planned.can_partition;
    if wants_ltfs && !volume_args.ltfs {
        let shown = new.path.display();
        note(format_args!("{shown} cannot be partitioned, so the copy will not be LTFS"));
    }
}

fn require_room(needed_bytes: u64, room_bytes: u64, new: &CartridgeArgs) -> Result<()> {
    ensure!(
        needed_bytes <= room_bytes,
        "the files take about {}, and {} would hold {}; choose a larger --media or --capacity",
        size::show(needed_bytes),
        new.path.display(),
        size::show(room_bytes)
    );
    Ok(())
}
