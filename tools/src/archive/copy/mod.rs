//! Copies the live files of one generation to another cartridge or into a library, and verifies the
//! copy.
//!
//! The new volume is like the original unless flags say otherwise. A copy that was cut short after
//! its last write is finished, not repeated.

mod encryption;
mod into_library;
mod onto_cartridge;
mod original;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tapefs_index::{Copied, Finding, Generation, Loaded, Set, Tree};
use uuid::Uuid;

use crate::archive::members::with_missing_newest;
use crate::cartridge::CartridgeArgs;
use crate::cartridge::mirror_args::twin_note;
use crate::cartridge::volume_args::VolumeArgs;
use crate::host::mount_table::absolute;
use crate::host::passwords;
use crate::input::moment::Moment;
use crate::output::problems::{Problems, note_damage_may_be_shared};
use crate::output::{self, note, printable, text_of};
pub use encryption::EncryptionArgs;
use original::{Original, Prepared};

/// A copy that is yet to be made.
pub struct CopyJob {
    /// How to format the new volume.
    pub volume_args: VolumeArgs,
    pub encryption: EncryptionArgs,
    pub at: Option<Moment>,
    /// Whether a new cartridge that is in no library may be erased even if it has files.
    pub force: bool,
}

pub enum Outcome {
    Copied(Report),
    Refused(Refusal),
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
    pub volume: Uuid,
    pub encrypted: bool,
    /// The cartridges that the copy is on, if it is in a library.
    pub barcodes: Vec<String>,
    pub tape_seconds: f64,
    /// How many blocks had to be read from the twin that `--mirror` names.
    pub mirror_blocks: u64,
    /// Both are empty, since a copy that needs an offline member is a [`Refusal`].
    pub offline: Vec<String>,
    pub needs: Vec<String>,
}

/// A copy that was not started, because part of the original is offline.
#[derive(Serialize)]
pub struct Refusal {
    pub generation: Generation,
    /// The paths that have data on an offline member.
    pub offline: Vec<String>,
    /// The barcodes of those members.
    pub needs: Vec<String>,
    pub problems: Problems,
}

impl CopyJob {
    pub fn run(mut self, cartridge: &CartridgeArgs, new: &CartridgeArgs) -> Result<Outcome> {
        passwords::allow_plain_volumes();
        let (mut source, info) = cartridge.set()?;
        let loaded = cartridge.load_set(&mut source, self.at)?;
        let mut problems = Problems::of(&loaded);
        let Loaded { tree, findings } = loaded;
        self.require_one_generation(&tree, &findings)?;
        if let Some(refusal) = Refusal::of(&mut source, &tree, &findings, &problems)? {
            return Ok(Outcome::Refused(refusal));
        }

        self.volume_args.key = self.encryption.choose(&self.volume_args, source.key())?;
        self.volume_args.dedup |= tree.deduplicates();
        let original = Original::of(&mut source, &info, &tree)?;
        if absolute(&new.path) == absolute(&cartridge.path) {
            into_library::share_drives(&mut source, new)?;
        }
        let prepared = if new.is_library() {
            into_library::prepare(&mut self.volume_args, &original, new)?
        } else {
            onto_cartridge::prepare(&mut self.volume_args, &original, new, self.force)?
        };
        let (Prepared::Finished(target, _) | Prepared::Empty(target)) = &prepared;
        let encrypted = target.is_encrypted();
        assert!(
            encrypted || self.volume_args.key.key().is_none(),
            "encryption is never dropped unasked"
        );
        let (copied, volume, format) = match prepared {
            Prepared::Finished(target, copied) => (copied, target.membership().set, target.kind()),
            Prepared::Empty(mut target) => {
                let copied =
                    write(&mut source, &original, &mut target, self.volume_args.dedup, new)?;
                (copied, target.membership().set, target.kind())
            }
        };
        for path in &copied.damaged {
            note(format_args!("{}: damaged on tape, and not copied", printable(path)));
        }
        if !copied.damaged.is_empty() {
            note_damage_may_be_shared(&tree);
        }
        problems.add_mismatches(&copied.mismatched);

        let mut dropped = Vec::new();
        if source.label().ltfs {
            dropped = source.newest()?.lost_to_ltfs_by_copy(&tree, format)?;
        }
        for what in &dropped {
            note(format_args!("{}: not carried over: {what}", new.path.display()));
        }
        // The load has printed these already.
        let is_change =
            |finding: &&Finding| matches!(finding, Finding::OddLtfsField(_) | Finding::Adjusted(_));
        dropped.extend(findings.iter().filter(is_change).map(Finding::to_string));
        let tape_seconds = source.statistics()?.tape_seconds;
        let mirror_blocks = source.blocks_from_twin();
        if let Some(text) = twin_note(&source) {
            note(text);
        }
        drop(source);
        Ok(Outcome::Copied(Report {
            barcodes: read_back(&copied, new, volume)?,
            generation: tree.generation(),
            files: copied.files,
            bytes: copied.bytes,
            damaged: copied.damaged.iter().map(|path| text_of(path)).collect(),
            verified: problems.is_empty() && copied.damaged.is_empty(),
            problems,
            dropped,
            volume,
            encrypted,
            tape_seconds,
            mirror_blocks,
            offline: Vec::new(),
            needs: Vec::new(),
        }))
    }

    /// Fails if tapefs and another LTFS have each added files that the other has not seen.
    fn require_one_generation(&self, tree: &Tree, findings: &[Finding]) -> Result<()> {
        for finding in findings.iter().filter(|_| self.at.is_none()) {
            if let Finding::CommitsUnseenByLtfs(own) = finding {
                bail!(
                    "no one generation has all the files; copy ours with --at {own}, and LTFS's with --at {}",
                    tree.generation()
                );
            }
        }
        Ok(())
    }
}

impl Refusal {
    /// None if every file of `tree` is at hand.
    fn of(
        source: &mut Set,
        tree: &Tree,
        findings: &[Finding],
        problems: &Problems,
    ) -> Result<Option<Self>> {
        let reach = source.reach(tree, tree.files()?)?;
        // Without the newest member, nobody knows what the newest generation has.
        let needs = with_missing_newest(reach.needs, findings);
        if needs.is_empty() {
            return Ok(None);
        }
        let offline = tree.paths_of(&reach.offline.into_iter().collect())?;
        Ok(Some(Self {
            generation: tree.generation(),
            offline: offline.iter().map(|path| text_of(path)).collect(),
            needs,
            problems: problems.clone(),
        }))
    }
}

fn write(
    source: &mut Set,
    original: &Original<'_>,
    target: &mut Set,
    deduplicates: bool,
    new: &CartridgeArgs,
) -> Result<Copied> {
    use tapefs_index::Error::{NoBlank, NoRoomForLtfs};
    let shown = new.path.display();
    let bar = output::progress("Copying", original.live_bytes);
    let copy = if deduplicates { Set::copy_deduplicating_to } else { Set::copy_to };
    match copy(source, original.tree, target, |bytes| bar.inc(bytes)) {
        Err(error @ NoRoomForLtfs) => bail!("{shown}: {error}"),
        Err(NoBlank) if new.person.is_some() => bail!(
            "cannot copy to {shown}, which is left without the files: no blank cartridge has come"
        ),
        Err(error @ NoBlank) => bail!(
            "cannot copy to {shown}, which is left without the files: {error}; add some with `tapefs library insert`, and copy again"
        ),
        result => result
            .with_context(|| format!("cannot copy to {shown}, which is left without the files")),
    }
}

/// Loads the new `volume` afresh, and reads all of it. Returns its barcodes if it is in a library.
fn read_back(copied: &Copied, new: &CartridgeArgs, volume: Uuid) -> Result<Vec<String>> {
    let shown = new.path.display();
    let (mut target, Loaded { tree, .. }) = new.with_volume(volume.to_string()).read_set(None)?;
    let bar = output::progress("Verifying", copied.bytes);
    ensure!(
        target.verify_copy(copied, &tree, |bytes| bar.inc(bytes))?,
        "{shown} does not read back as it was written; do not rely on it, and copy to another cartridge"
    );
    drop(bar);
    target.newest()?.note_verified_copy().with_context(|| shown.to_string())?;
    let members = if target.is_in_library() { target.members(&tree)? } else { Vec::new() };
    Ok(members.into_iter().map(|status| status.member.barcode).collect())
}
