//! Checking, repairing and verifying a volume, all of which report damage in one form.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use tapecore::CartridgeType;
use tapecore::scsi::TapeAlert;
use tapefs_index::{Finding, Format, Generation, Loaded, Volume};

use crate::cartridge::{CartridgeArgs, CartridgeInfo, explain, explain_volume};
use crate::output::{self, alerts, counted, problems, text_of};

#[derive(Default, Serialize)]
pub struct Report {
    pub generation: Generation,
    pub files: u64,
    /// How many of the files were compared with a digest.
    pub digests: u64,
    pub bytes: u64,
    pub damaged: Vec<String>,
    pub unreadable_blocks: u64,
    pub corrected: u64,
    pub tape_seconds: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raw_bit_error_rate: Option<f64>,
    pub problems: Vec<String>,
    pub repaired: Vec<String>,
    pub notes: Vec<String>,
}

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
        let (mut volume, info) = self.cartridge.volume()?;
        let mut checked = volume.check().map_err(|error| explain_volume(path, error))?;
        let refusal = self.refusal(&volume, &info, &checked);
        let is_repairable = volume.kind() != Format::Ltfs
            && (memory_was_rebuilt || checked.findings.iter().any(Finding::is_repairable));
        if self.repair && is_repairable && refusal.is_none() {
            volume
                .repair(&mut checked)
                .with_context(|| format!("cannot repair {}", path.display()))?;
            let before = std::mem::replace(&mut checked, volume.check()?).findings;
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
            _ if !is_repairable || !checked.findings.iter().any(needs_repair) => None,
            None if !self.repair => {
                Some(format!("`tapefs check --repair {}` mends what can be", path.display()))
            }
            refusal => refusal,
        };
        if self.quick {
            let damaged;
            (report.files, damaged) = checked.tree.damaged_paths(|_| false)?;
            report.damaged = damaged.iter().map(|path| text_of(path)).collect();
        } else {
            report.read_all(path, &mut volume, &mut checked)?;
        }
        report.finish(&mut volume, &checked)?;
        match advice {
            // Reading the files may have shown only now that the cartridge is failing.
            _ if volume.is_failing() && !self.repair => {}
            Some(refusal) if self.repair => report.problems.push(refusal),
            advice => report.notes.extend(advice),
        }
        Ok(report)
    }

    /// Rewrites an emulated cartridge's memory, servo and FID files if any is flawed. True if its
    /// memory had been lost.
    fn rebuild_records(&self, report: &mut Report) -> Result<bool> {
        let mut cartridge = self.cartridge.open()?;
        let lost = cartridge.has_lost_memory();
        if !cartridge.has_flawed_records()
            || cartridge.specification().cartridge_type == CartridgeType::Worm
        {
            return Ok(false);
        }
        cartridge.rebuild_records().map_err(|error| explain(&self.cartridge.path, error))?;
        report.repaired.push(if lost {
            "cartridge memory was lost, and has been rebuilt from the tape".into()
        } else {
            "flawed copies of cartridge memory, the servo track or the FID were written afresh"
                .into()
        });
        Ok(lost)
    }

    /// Why a repair cannot be written, if that is so.
    fn refusal(&self, volume: &Volume, info: &CartridgeInfo, checked: &Loaded) -> Option<String> {
        let has = |alert| checked.findings.contains(&Finding::Alert(alert));
        if volume.is_failing() {
            Some(format!("a failing cartridge is not repaired; {}", alerts::COPY_ADVICE))
        } else if volume.is_worm()
            && (has(TapeAlert::MEMORY_FAILURE) || has(TapeAlert::WORM_INTEGRITY))
        {
            Some("no drive writes to a WORM cartridge in this state; `tapefs copy` moves its files to a new one".into())
        } else {
            let cause = info.write_refusal.as_ref().filter(|_| self.repair)?;
            Some(format!("the tape was not repaired: {cause}"))
        }
    }
}

/// Reads the whole tape once, and compares each file with its stored digest.
pub fn verify(cartridge: &CartridgeArgs) -> Result<Report> {
    let path = &cartridge.path;
    let (mut volume, _) = cartridge.volume()?;
    let mut loaded = volume.load().map_err(|error| explain_volume(path, error))?;
    let mut report = Report::default();
    report.read_all(path, &mut volume, &mut loaded)?;
    report.finish(&mut volume, &loaded)?;
    Ok(report)
}

impl Report {
    fn read_all(&mut self, path: &Path, volume: &mut Volume, loaded: &mut Loaded) -> Result<()> {
        let bar = output::progress("Reading", volume.recorded_bytes()?);
        let mut verified = volume
            .verify(&loaded.tree, |bytes| bar.inc(bytes))
            .map_err(|error| explain_volume(path, error))?;
        verified.findings.retain(|finding| !loaded.findings.contains(finding));
        loaded.findings.append(&mut verified.findings);
        self.files = verified.files;
        self.digests = verified.digests;
        self.bytes = verified.bytes;
        self.damaged = verified.damaged.iter().map(|path| text_of(path)).collect();
        self.problems.extend(verified.mismatched.iter().map(|path| problems::mismatch(path)));
        self.unreadable_blocks = verified.unreadable_blocks;
        Ok(())
    }

    /// Adds the drive's counters, the load's findings, and advice.
    fn finish(&mut self, volume: &mut Volume, loaded: &Loaded) -> Result<()> {
        self.generation = loaded.tree.generation();
        let drive = volume.tape().statistics()?;
        self.corrected = drive.corrected;
        self.tape_seconds = drive.tape_seconds;
        self.raw_bit_error_rate = drive.raw_bit_error_rate;
        for finding in &loaded.findings {
            let list = if finding.is_damage() { &mut self.problems } else { &mut self.notes };
            list.push(finding.to_string());
        }
        if self.unreadable_blocks > 0 {
            let blocks = counted(self.unreadable_blocks, "block");
            self.notes
                .push(format!("{blocks} cannot be read; earlier generations may miss files too"));
        }
        if !self.damaged.is_empty() && volume.kind() != Format::Ltfs {
            self.notes.push(
                "remove the damaged files before copying them in again, or rsync will skip them"
                    .into(),
            );
        }
        if volume.is_failing() {
            self.notes.push(format!("the cartridge is failing; {}", alerts::COPY_ADVICE));
        } else if let Some(rate) = self.raw_bit_error_rate {
            self.notes
                .push(format!("the simulated read channel's raw bit error rate was {rate:.1e}"));
        } else if self.corrected + self.unreadable_blocks > 0 {
            self.notes.push(
                "the tape is no longer flawless; `tapefs copy` moves its files to a new cartridge"
                    .into(),
            );
        }
        Ok(())
    }
}
