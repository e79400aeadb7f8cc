//! Copies the live files of one generation to another cartridge, and verifies the copy.
//!
//! The new cartridge is like the original unless flags say otherwise. It is erased only once the
//! files are expected to fit, though a real tape can still prove too small once it is partitioned.
//! A copy that was cut short after its last write is finished, not repeated.

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tapecore::{Capacity, CartridgeType, Specification};
use tapefs_index::{Copied, Finding, Format, Generation, Loaded, Tree, Volume};

use crate::cartridge::volume_args::VolumeArgs;
use crate::cartridge::{CartridgeArgs, media_args};
use crate::input::moment::Moment;
use crate::output::problems::Problems;
use crate::output::{self, note, printable, size, text_of};

/// A copy that is yet to be made.
pub struct CopyJob {
    /// How to format the new cartridge.
    pub volume_args: VolumeArgs,
    pub at: Option<Moment>,
    /// Whether the new cartridge may be erased even if it has files.
    pub force: bool,
}

#[derive(Serialize)]
pub struct Report {
    pub generation: Generation,
    pub files: u64,
    pub bytes: u64,
    /// The paths that could not be read, and are not in the copy.
    pub damaged: Vec<String>,
    pub problems: Problems,
    /// Whether the copy reads back, and the original had no damage or problems.
    pub verified: bool,
    /// What the original has that the copy does not carry over.
    pub dropped: Vec<String>,
    /// The new volume's id.
    pub volume: uuid::Uuid,
    pub tape_seconds: f64,
}

impl CopyJob {
    pub fn run(mut self, cartridge: &CartridgeArgs, new: &CartridgeArgs) -> Result<Report> {
        let shown = new.path.display();
        let (mut source, original) = cartridge.volume()?;
        let loaded = cartridge.load(&mut source, self.at)?;
        let mut problems = Problems::of(&loaded);
        let Loaded { tree, findings } = loaded;
        for finding in findings.iter().filter(|_| self.at.is_none()) {
            if let Finding::CommitsUnseenByLtfs(own) = finding {
                bail!(
                    "no one generation has all the files; copy ours with --at {own}, and LTFS's with --at {}",
                    tree.generation()
                );
            }
        }

        let copied = match self.finish_earlier_copy(new, &tree)? {
            Some(copied) => copied,
            None => self.copy(&mut source, original.specification, &tree, new)?,
        };
        for path in &copied.damaged {
            note(format_args!("{}: damaged on tape, and not copied", printable(path)));
        }
        problems.add_mismatches(&copied.mismatched);

        let (mut target, loaded) = new.read(None)?;
        let mut dropped = source.lost_to_ltfs_by_copy(&tree, target.kind())?;
        for what in &dropped {
            note(format_args!("{shown}: not carried over: {what}"));
        }
        // The load has printed these already.
        let is_change =
            |finding: &&Finding| matches!(finding, Finding::OddLtfsField(_) | Finding::Adjusted(_));
        dropped.extend(findings.iter().filter(is_change).map(Finding::to_string));
        let bar = output::progress("Verifying", copied.bytes);
        ensure!(
            copied.verify(&mut target, &loaded.tree, |bytes| bar.inc(bytes))?,
            "{shown} does not read back as it was written; do not rely on it, and copy to another cartridge"
        );
        drop(bar);
        target.note_verified_copy().with_context(|| shown.to_string())?;
        Ok(Report {
            generation: tree.generation(),
            files: copied.files,
            bytes: copied.bytes,
            damaged: copied.damaged.iter().map(|path| text_of(path)).collect(),
            verified: problems.is_empty() && copied.damaged.is_empty(),
            problems,
            dropped,
            volume: target.label().id,
            tape_seconds: source.tape().statistics()?.tape_seconds,
        })
    }

    /// Finishes a copy of `tree` on `new` that an earlier run wrote in full before it was
    /// interrupted. None if there is no such copy.
    fn finish_earlier_copy(&self, new: &CartridgeArgs, tree: &Tree) -> Result<Option<Copied>> {
        if self.force {
            return Ok(None);
        }
        let existing = new.volume().ok();
        let as_asked =
            existing.filter(|(volume, info)| self.volume_args.are_met_by(info, volume.label()));
        let Some((mut volume, _)) = as_asked else { return Ok(None) };
        let Ok(loaded) = volume.load() else { return Ok(None) };
        let finished = volume.finish_copy_of(tree, loaded);
        finished.with_context(|| format!("cannot finish the copy on {}", new.path.display()))
    }

    fn copy(
        &mut self,
        source: &mut Volume,
        original: Option<Specification>,
        tree: &Tree,
        new: &CartridgeArgs,
    ) -> Result<Copied> {
        let usage = tree.usage()?;
        let live_bytes = usage.live_bytes;
        let ratio = tape_per_byte(source.capacity()?, live_bytes + usage.dead_bytes);
        let mut target = self.target(new, original, source, (live_bytes, ratio))?;
        let bar = output::progress("Copying", live_bytes);
        let shown = new.path.display();
        match source.copy_to(tree, &mut target, |bytes| bar.inc(bytes)) {
            Err(error @ tapefs_index::Error::NoRoomForLtfs) => bail!("{shown}: {error}"),
            result => result.with_context(|| {
                format!("cannot copy to {shown}, which is left without the files")
            }),
        }
    }

    /// Prepares an empty volume on `new` with room for `live_bytes`, which compress to `ratio` of
    /// their size.
    fn target(
        &mut self,
        new: &CartridgeArgs,
        original: Option<Specification>,
        source: &Volume,
        (live_bytes, ratio): (u64, f64),
    ) -> Result<Volume> {
        let shown = new.path.display();
        let (mut tape, info) =
            if new.is_device() { Some(new.tape()?) } else { new.tape().ok() }.unzip();
        let existing = info.as_ref().and_then(|info| info.specification);
        let (room_bytes, media, unchanged) = match &info {
            Some(info) if new.is_device() => {
                (info.capacity_bytes, existing.map(|kind| kind.media), true)
            }
            _ => {
                let rewritable = original.map(|original| Specification {
                    cartridge_type: CartridgeType::Rewritable,
                    ..original
                });
                let wanted = self.volume_args.media_args.specification(existing.or(rewritable))?;
                self.volume_args.media_args.set_specification(wanted);
                (wanted.data_bytes(), Some(wanted.media), existing == Some(wanted))
            }
        };
        let can_partition = match &mut tape {
            Some(tape) if new.is_device() => tape.medium()?.max_partitions > 1,
            _ => media.is_some_and(media_args::can_be_partitioned),
        };
        let empty_volume = tape.and_then(|tape| Volume::open(tape).ok()).and_then(|mut volume| {
            let loaded = volume.load().ok()?;
            // A volume may seem empty only because its log is damaged. Erasing that needs --force.
            let sound =
                !loaded.findings.iter().any(Finding::is_damage) && volume.kind() != Format::Ltfs;
            (sound && loaded.tree.is_unused()).then_some(volume)
        });
        let template = empty_volume.as_ref().unwrap_or(source).label();
        self.volume_args.inherit(template, empty_volume.is_some());
        self.volume_args.ltfs |= template.ltfs && can_partition;
        if template.ltfs && !self.volume_args.ltfs {
            note(format_args!("{shown} cannot be partitioned, so the copy will not be LTFS"));
        }
        let compresses =
            self.volume_args.compresses() && media.is_none_or(|media| media.compresses());
        let needed = (live_bytes as f64 * if compresses { ratio } else { 1.0 }) as u64;
        let require_room = |room_bytes: u64| {
            ensure!(
                needed <= room_bytes,
                "the files take about {}, and {shown} would hold {}; choose a larger --media or --capacity",
                size::show(needed),
                size::show(room_bytes)
            );
            Ok(())
        };
        require_room(room_bytes)?;
        let mut target = match empty_volume {
            Some(volume)
                if volume.is_worm()
                    && unchanged
                    && volume.label().ltfs == self.volume_args.ltfs =>
            {
                volume
            }
            empty_volume => {
                let force = self.force || empty_volume.is_some();
                drop(empty_volume);
                self.volume_args.format(new, force)?.0
            }
        };
        // Only now is it known what partitioning costs on a real tape. Failing here saves the hours
        // that the copy would take to reach the end.
        if new.is_device() {
            require_room(target.capacity()?.remaining_with_zone())?;
        }
        Ok(target)
    }
}

/// Estimates the tape that one byte of file data takes, from what the source's `data_bytes` take.
/// It errs high, since the source also holds flushes and indexes that a copy leaves behind.
fn tape_per_byte(source: Capacity, data_bytes: u64) -> f64 {
    let used_bytes = source.compression.map_or(source.used_bytes(), |(_, stored)| stored);
    (used_bytes as f64 / data_bytes.max(1) as f64).min(1.0)
}
