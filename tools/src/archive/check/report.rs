//! The report of a check or a verify: the files that are damaged or offline, findings and advice.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Serialize;
use tapefs_index::{
    Availability, Format, Generation, Loaded, MemberNumber, Reading, Set, Verification,
};

use crate::archive::members::{MemberTable, needs_advice, with_missing_newest};
use crate::cartridge::mirror_args::twin_note;
use crate::cartridge::{CartridgeArgs, explain_volume};
use crate::output::{self, alerts, counted, problems, text_of};

#[derive(Default, Serialize)]
pub struct Report {
    pub generation: Generation,
    pub files: u64,
    /// How many of the files were compared with a digest.
    pub digests: u64,
    pub bytes: u64,
    pub damaged: Vec<String>,
    /// The paths of the files that have a part on an offline member.
    pub offline: Vec<String>,
    /// The barcodes of the cartridges without which the result is not whole.
    pub needs: Vec<String>,
    pub unreadable_blocks: u64,
    /// How many blocks had to be read from the twin that `--mirror` names.
    pub mirror_blocks: u64,
    /// How many cartridges the robot has loaded.
    pub loads: u64,
    pub corrected: u64,
    pub tape_seconds: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raw_bit_error_rate: Option<f64>,
    pub problems: Vec<String>,
    pub repaired: Vec<String>,
    pub notes: Vec<String>,
}

impl Report {
    /// Whether all that was read is as it should be, dead data too.
    pub fn is_sound(&self) -> bool {
        self.damaged.is_empty() && self.problems.is_empty() && self.unreadable_blocks == 0
    }

    /// Returns what reading took on each member.
    pub(super) fn read_all(
        &mut self,
        cartridge: &CartridgeArgs,
        set: &mut Set,
        loaded: &mut Loaded,
    ) -> Result<BTreeMap<MemberNumber, Reading>> {
        let bar = output::progress("Reading", set.recorded_bytes(&loaded.tree)?);
        let mut verified = set
            .verify(&loaded.tree, |bytes| bar.inc(bytes))
            .map_err(|error| explain_volume(&cartridge.path, error))?;
        if !cartridge.drive.simulates_read_faults() {
            self.forget_damage(set, loaded, &verified);
        }
        verified.findings.retain(|finding| !loaded.findings.contains(finding));
        loaded.findings.append(&mut verified.findings);
        self.files = verified.files;
        self.digests = verified.digests;
        self.bytes = verified.bytes;
        self.damaged = verified.damaged.iter().map(|path| text_of(path)).collect();
        self.offline = verified.offline.iter().map(|path| text_of(path)).collect();
        self.needs = verified.needs;
        self.problems.extend(verified.mismatched.iter().map(|path| problems::mismatch(path)));
        self.unreadable_blocks = verified.unreadable_blocks;
        Ok(verified.readings)
    }

    /// Keeps later backups from sharing what was found to be damaged, and says how that went.
    fn forget_damage(&mut self, set: &mut Set, loaded: &mut Loaded, verified: &Verification) {
        match set.forget_damage(loaded, verified) {
            Ok(false) => {}
            Ok(true) => self.notes.push(format!(
                "generation {} records the damage, so that later backups write those bytes afresh",
                loaded.tree.generation()
            )),
            Err(error) => self.problems.push(format!(
                "a later backup may share the damaged bytes, since the damage cannot be recorded: \
                 {error}; run this again before the next one, once the volume can be written to"
            )),
        }
    }

    /// Lists the files that the index alone shows to be damaged or offline.
    pub(super) fn list_unread(&mut self, set: &mut Set, loaded: &Loaded) -> Result<()> {
        let tree = &loaded.tree;
        let unreadable = set.known_unreadable()?;
        let damaged;
        (self.files, damaged) = tree.damaged_paths(|file| {
            !unreadable.is_empty()
                && tree.members_of(file).is_ok_and(|members| !members.is_disjoint(&unreadable))
        })?;
        self.damaged = damaged.iter().map(|path| text_of(path)).collect();
        if tree.is_set() {
            let reach = set.reach(tree, tree.files()?)?;
            let offline = tree.paths_of(&reach.offline.into_iter().collect())?;
            self.offline = offline.iter().map(|path| text_of(path)).collect();
            self.needs = reach.needs;
        }
        Ok(())
    }

    /// Says which members of a set were not read, and what to do about them.
    fn add_offline_members(
        &mut self,
        cartridge: &CartridgeArgs,
        set: &mut Set,
        loaded: &Loaded,
    ) -> Result<()> {
        self.needs = with_missing_newest(std::mem::take(&mut self.needs), &loaded.findings);
        self.notes.extend(needs_advice(&self.needs, cartridge, set.is_in_library()));
        if set.is_in_library() {
            let table = MemberTable::of(set)?;
            let mut others = table.barcodes(&table.filter(&table.numbers(), Availability::Offline));
            others.retain(|barcode| !self.needs.contains(barcode));
            if !others.is_empty() {
                let others = others.join(" ");
                self.notes.push(format!("offline and not read, but with no part of any file of this generation: {others}"));
            }
        }
        Ok(())
    }

    /// Adds the drive's counters, the load's findings, and advice.
    pub(super) fn finish(
        &mut self,
        cartridge: &CartridgeArgs,
        set: &mut Set,
        loaded: &Loaded,
    ) -> Result<()> {
        self.generation = loaded.tree.generation();
        let is_failing = set.newest()?.is_failing();
        let drive = set.statistics()?;
        self.loads = set.loads();
        self.mirror_blocks = set.blocks_from_twin();
        self.notes.extend(twin_note(set));
        self.corrected = drive.corrected;
        self.tape_seconds = drive.tape_seconds;
        self.raw_bit_error_rate = drive.raw_bit_error_rate;
        for finding in &loaded.findings {
            let list = if finding.is_damage() { &mut self.problems } else { &mut self.notes };
            list.push(finding.to_string());
        }
        self.add_offline_members(cartridge, set, loaded)?;
        if self.unreadable_blocks > 0 {
            let blocks = counted(self.unreadable_blocks, "block");
            self.notes
                .push(format!("{blocks} cannot be read; earlier generations may miss files too"));
        }
        if !self.damaged.is_empty() && set.kind() != Format::Ltfs {
            self.notes.push(
                "remove the damaged files before copying them in again, or rsync will skip them"
                    .into(),
            );
        }
        let advice = copy_advice(set);
        if is_failing && set.is_in_library() {
            self.notes.push(format!("cartridge {} is failing; {advice}", set.barcode()));
        } else if is_failing {
            self.notes.push(format!("the cartridge is failing; {advice}"));
        } else if let Some(rate) = self.raw_bit_error_rate {
            self.notes
                .push(format!("the simulated read channel's raw bit error rate was {rate:.1e}"));
        } else if self.corrected + self.unreadable_blocks > 0 {
            let what = if set.is_in_library() { "a cartridge" } else { "the tape" };
            self.notes.push(format!("{what} is no longer flawless; {advice}"));
        }
        Ok(())
    }
}

pub(super) fn copy_advice(set: &Set) -> &'static str {
    if set.is_in_library() || set.is_incomplete() {
        "`tapefs copy` moves the set's files to new cartridges"
    } else {
        alerts::COPY_ADVICE
    }
}
