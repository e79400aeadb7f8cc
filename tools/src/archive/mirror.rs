//! Making a twin of a volume, on a cartridge or in a library, or bringing one up to date.

use anyhow::{Error, Result, anyhow};
use serde::Serialize;
use tapecore::{CartridgeType, Specification, Tape};
use tapefs_index::{Generation, Mirrored, Set};
use uuid::Uuid;

use crate::cartridge::media_args::MediaArgs;
use crate::cartridge::{CartridgeArgs, CartridgeInfo, explain_volume, library};
use crate::input::usage;
use crate::output;
use crate::output::problems::Problems;

pub struct MirrorJob {
    /// What to make, if the twin's cartridge does not exist yet.
    pub media_args: MediaArgs,
    /// Whether to make a member's twin again if it is not in the twin's library.
    pub replaces_missing: bool,
}

#[derive(Serialize)]
pub struct Report {
    pub volume: Uuid,
    pub generation: Generation,
    /// How much was written and read back.
    pub bytes: u64,
    /// In a library, each member that has a twin there.
    pub members: Vec<Pair>,
    /// The barcodes of the twins that were erased, since their members have been reclaimed.
    pub freed: Vec<String>,
    /// The barcodes of the members whose twins were made before, and are not in the library.
    pub elsewhere: Vec<String>,
    /// The barcodes of the offline members without which the twin is not whole.
    pub needs: Vec<String>,
    /// What the original has lost, and so the twin too.
    pub problems: Problems,
}

#[derive(Serialize)]
pub struct Pair {
    pub barcode: String,
    pub twin: String,
}

impl MirrorJob {
    pub fn run(mut self, original: &CartridgeArgs, twin: &CartridgeArgs) -> Result<Report> {
        if twin.is_library() || twin.is_device() {
            self.media_args.require_unset(&twin.path)?;
        }
        if self.replaces_missing && !twin.is_library() {
            return Err(usage("--replace-missing is for a twin in a library"));
        }
        let (mut set, info) = original.set()?;
        let loaded = original.load_set(&mut set, None)?;
        let bar = output::progress_without_total("Mirroring");
        let progress = |bytes| bar.inc(bytes);
        let mirrored = if twin.is_library() {
            set.mirror_to_library(&loaded.tree, &twin.library()?, self.replaces_missing, progress)
        } else {
            require_one_cartridge(&set, original)?;
            set.mirror_to(self.open_twin(&info, twin)?, progress)
        };
        let Mirrored { bytes, pairs, freed, elsewhere, needs, .. } =
            mirrored.map_err(|error| explain(original, twin, error))?;
        Ok(Report {
            volume: set.membership().set,
            generation: loaded.tree.generation(),
            bytes,
            members: pairs.into_iter().map(|(barcode, twin)| Pair { barcode, twin }).collect(),
            freed,
            elsewhere,
            needs,
            problems: Problems::of(&loaded),
        })
    }

    /// Loads the twin's cartridge. A missing one is made as the flags say, or else as the original is.
    fn open_twin(&mut self, original: &CartridgeInfo, twin: &CartridgeArgs) -> Result<Tape> {
        if twin.is_device() {
            return Ok(twin.tape()?.0);
        }
        // WORM cannot be taken back, so it is made only when asked for.
        let rewritable = original.specification.map(|specification| Specification {
            cartridge_type: CartridgeType::Rewritable,
            ..specification
        });
        let wanted = self.media_args.specification(rewritable)?;
        self.media_args.set_specification(wanted);
        Ok(twin.insert(self.media_args.open_or_create(twin)?)?.0)
    }
}

/// Refuses a set for one cartridge, before that is made.
fn require_one_cartridge(set: &Set, original: &CartridgeArgs) -> Result<()> {
    anyhow::ensure!(
        set.fits_one_twin(),
        "{} is on several cartridges, so its twin needs a library; `tapefs library create` makes one",
        original.path.display()
    );
    Ok(())
}

fn explain(original: &CartridgeArgs, twin: &CartridgeArgs, error: tapefs_index::Error) -> Error {
    use tapefs_index::Error::{
        Library, LoneMember, NameTaken, NewestMissing, NoBlank, NotTwin, TwinAhead, TwinDamaged,
        TwinDiverged, Unreadable,
    };
    let (from, to) = (original.path.display(), twin.path.display());
    match error {
        NotTwin => anyhow!(
            "{to}: {error}, and is left as it is; name a blank cartridge, or erase this one with `tapefs format --blank --force {to}`"
        ),
        TwinDiverged => anyhow!(
            "{to}: {error}, and is left as it is; `tapefs history` shows what each has, and a new twin needs blank cartridges"
        ),
        TwinAhead => anyhow!(
            "{to}: {error}, and is left as it is; `tapefs mirror {to} {from}` brings {from} up to date"
        ),
        TwinDamaged(_) => anyhow!("{to}: {error}; do not rely on it, and make a new twin"),
        Unreadable(_) => anyhow!(
            "{from}: {error}, so the twin ends before that; `tapefs copy` moves what can be read to a new volume"
        ),
        NameTaken => anyhow!(
            "{to} has another volume with the same label, so the twin could not be told from it"
        ),
        LoneMember | NewestMissing(_) => explain_volume(&original.path, error),
        NoBlank => explain_volume(&twin.path, error),
        Library(error) if twin.is_library() && !original.is_library() => {
            library::explain(&twin.path, error)
        }
        error => anyhow!("cannot mirror {from} to {to}: {error}"),
    }
}
