//! Checking, repairing and verifying a volume, all of which report damage in one form.
//!
//! A file on an offline member of a set is not damaged. It is listed apart, and never repaired.

mod report;

use std::path::PathBuf;

use anyhow::{Context, Result};
use tapecore::scsi::TapeAlert;
use tapecore::{Cartridge, CartridgeType};
use tapefs_index::{Finding, Format, Loaded, MemberNumber, Reading, Set};

pub use report::Report;

use crate::archive::catalog::{Copy, Verification};
use crate::cartridge::{
    self, CartridgeArgs, CartridgeInfo, DriveArgs, explain, explain_volume, library,
};
use crate::host::mount_table::source_name;
use report::copy_advice;

/// A check of a volume's structure.
pub struct CheckJob {
    pub cartridge: CartridgeArgs,
    /// Whether to mend what can be mended.
    pub repair: bool,
    /// Whether to leave the files' data unread.
    pub quick: bool,
}

impl CheckJob {
    pub fn run(&self) -> Result<Report> {
        let path = &self.cartridge.path;
        let mut report = Report::default();
        let memory_was_rebuilt =
            self.repair && !self.cartridge.is_device() && self.rebuild_records(&mut report)?;
        let (mut set, info) = self.cartridge.set()?;
        let mut checked = set.check().map_err(|error| explain_volume(path, error))?;
        let refusal = self.refusal(&mut set, &info, &checked)?;
        let is_repairable = set.kind() != Format::Ltfs
            && (memory_was_rebuilt || checked.findings.iter().any(Finding::is_repairable));
        if self.repair && is_repairable && refusal.is_none() {
            set.repair(&mut checked)
                .with_context(|| format!("cannot repair {}", path.display()))?;
            let before = std::mem::replace(&mut checked, set.check()?).findings;
            report.repaired.extend(
                before
                    .iter()
                    .filter(|&finding| !checked.findings.contains(finding))
                    .map(Finding::to_string),
            );
        }
        let needs_repair =
            |finding: &Finding| finding.is_repairable() && (self.repair || finding.is_damage());
        let advice = match refusal {
            refusal if self.repair && set.is_incomplete() => refusal,
            _ if !is_repairable || !checked.findings.iter().any(needs_repair) => None,
            None if !self.repair => {
                Some(format!("`tapefs check --repair {}` mends what can be", path.display()))
            }
            refusal => refusal,
        };
        if self.quick {
            report.list_unread(&mut set, &checked)?;
        } else {
            report.read_all(&self.cartridge, &mut set, &mut checked)?;
        }
        report.finish(&self.cartridge, &mut set, &checked)?;
        match advice {
            // Reading the files may have shown only now that the cartridge is failing.
            _ if !self.repair && set.newest()?.is_failing() => {}
            Some(refusal) if self.repair => report.problems.push(refusal),
            advice => report.notes.extend(advice),
        }
        Ok(report)
    }

    /// Rewrites an emulated cartridge's memory, servo and FID files if any is flawed. True if its
    /// memory had been lost.
    fn rebuild_records(&self, report: &mut Report) -> Result<bool> {
        let Some(folder) = self.folder_to_rebuild()? else { return Ok(false) };
        let mut cartridge = cartridge::open(&folder)?;
        let lost = cartridge.has_lost_memory();
        if !can_rebuild_records(&cartridge) {
            return Ok(false);
        }
        cartridge.rebuild_records().map_err(|error| explain(&folder, error))?;
        report.repaired.push(if lost {
            "cartridge memory was lost, and has been rebuilt from the tape".into()
        } else {
            "flawed copies of cartridge memory, the servo track or the FID were written afresh"
                .into()
        });
        Ok(lost)
    }

    /// The folder of the cartridge on which the log ends. None if the volume must not be written to,
    /// or an ordinary cartridge needs nothing rebuilt.
    fn folder_to_rebuild(&self) -> Result<Option<PathBuf>> {
        let path = &self.cartridge.path;
        if self.cartridge.is_library() {
            let mut set = self.cartridge.set()?.0;
            if is_incomplete(&mut set) {
                return Ok(None);
            }
            let library = library::open_folder(path, &DriveArgs::default())?;
            let folder = library.cartridge_path(set.barcode());
            return folder.map(Some).map_err(|error| library::explain(path, error));
        }
        if !can_rebuild_records(&self.cartridge.open()?) {
            return Ok(None);
        }
        // A cartridge that cannot be opened as a volume may be one once it has been rebuilt.
        let is_member = match self.cartridge.set() {
            Ok((mut set, _)) => {
                set.membership().number != MemberNumber::FIRST || is_incomplete(&mut set)
            }
            Err(error) if error.is::<cartridge::KeyError>() => return Err(error),
            Err(_) => false,
        };
        Ok((!is_member).then(|| path.clone()))
    }

    /// Why a repair cannot be written, if that is so.
    fn refusal(
        &self,
        set: &mut Set,
        info: &CartridgeInfo,
        checked: &Loaded,
    ) -> Result<Option<String>> {
        let has = |alert| checked.findings.contains(&Finding::Alert(alert));
        Ok(if let Some(barcode) = set.missing_newest() {
            Some(format!(
                "a set is not repaired without its newest cartridge; put {barcode} back with `tapefs library insert`"
            ))
        } else if set.is_incomplete() {
            Some("one cartridge of a set is not repaired on its own; put it in the set's library with `tapefs library insert`".into())
        } else if set.newest()?.is_failing() {
            Some(format!("a failing cartridge is not repaired; {}", copy_advice(set)))
        } else if set.newest()?.is_worm()
            && (has(TapeAlert::MEMORY_FAILURE) || has(TapeAlert::WORM_INTEGRITY))
        {
            let advice = if set.is_in_library() {
                copy_advice(set)
            } else {
                "`tapefs copy` moves its files to a new one"
            };
            Some(format!("no drive writes to a WORM cartridge in this state; {advice}"))
        } else {
            let cause = info.write_refusal.as_ref().filter(|_| self.repair);
            cause.map(|cause| format!("the tape was not repaired: {cause}"))
        })
    }
}

fn can_rebuild_records(cartridge: &Cartridge) -> bool {
    cartridge.has_flawed_records()
        && cartridge.specification().cartridge_type != CartridgeType::Worm
}

/// As [`Set::is_incomplete`], for a set that has not been loaded and may be damaged.
fn is_incomplete(set: &mut Set) -> bool {
    if set.load().is_err() {
        // A check mends a tree that a load refuses. The check that follows reports any failure.
        drop(set.check());
    }
    set.is_incomplete()
}

/// How each cartridge of a volume has verified, for the catalog.
pub struct Readings {
    /// The volume's id.
    pub volume: String,
    pub cartridges: Vec<(Copy, Verification)>,
}

/// Reads each cartridge that is at hand once, and compares each file with its stored digest.
pub fn verify(cartridge: &CartridgeArgs) -> Result<(Report, Readings)> {
    let (mut set, info) = cartridge.set()?;
    let mut loaded = cartridge.load_newest(&mut set)?;
    let mut report = Report::default();
    let by_member = report.read_all(cartridge, &mut set, &mut loaded)?;
    report.finish(cartridge, &mut set, &loaded)?;

    let mut copies = Copy::at_hand(&mut set, &loaded.tree, &info, &source_name(&cartridge.path))?;
    // What a twin has stood in for says nothing of either.
    copies.retain(|_| cartridge.mirror.is_none());
    let unreadable = set.known_unreadable()?;
    let judge = |copy: Copy| {
        if unreadable.contains(&MemberNumber(copy.number)) {
            return Some((copy, Verification::failed()));
        }
        let Reading { bytes, corrected, unreadable_blocks, .. } =
            *by_member.get(&MemberNumber(copy.number))?;
        // Damage that shows in no one cartridge's blocks counts against them all.
        let sound = unreadable_blocks == 0
            && (report.is_sound() || report.unreadable_blocks > 0 || !unreadable.is_empty());
        Some((copy, Verification { time: jiff::Timestamp::now(), bytes, corrected, sound }))
    };
    let cartridges = copies.into_iter().filter_map(judge).collect();
    Ok((report, Readings { volume: set.membership().set.to_string(), cartridges }))
}
