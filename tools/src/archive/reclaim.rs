//! Reclaiming the cartridges of a library's volume, and reporting what went.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use serde::Serialize;
use tapefs_index::{Generation, Landmark, Reclaim, ReclaimPlan, Set, Spared, Tree};

use crate::cartridge::cache_args::CacheArgs;
use crate::cartridge::{CartridgeArgs, explain_volume};
use crate::output::problems::Problems;
use crate::output::{self, time};

#[derive(Default, Serialize)]
pub struct Report {
    pub dry_run: bool,
    /// The barcodes of the cartridges that are blank again, or would be.
    pub freed: Vec<String>,
    pub spared: Vec<SparedMember>,
    pub moved_bytes: u64,
    /// The runs of generations that lose files by this reclaim.
    pub history_lost: Vec<LostHistory>,
    /// It and all later generations stay whole.
    pub oldest_kept: Generation,
    pub problems: Problems,
    pub loads: u64,
    pub tape_seconds: f64,
}

/// A member that is mostly dead, and is not erased.
#[derive(Serialize)]
pub struct SparedMember {
    pub barcode: String,
    pub reason: Spared,
}

#[derive(Serialize)]
pub struct LostHistory {
    pub first: Generation,
    pub last: Generation,
    /// When those two were committed.
    pub from: String,
    pub until: String,
    #[serde(skip)]
    pub landmarks: [Landmark; 2],
}

pub struct ReclaimJob<'a> {
    pub cartridge: &'a CartridgeArgs,
    /// Generations younger than this stay whole.
    pub keep: Duration,
    pub dry_run: bool,
    pub spool: &'a CacheArgs,
}

impl Report {
    /// Whether everything that was to be reclaimed has been.
    pub fn is_complete(&self) -> bool {
        let has_failed =
            |reason| matches!(reason, Spared::Unreadable | Spared::Damaged | Spared::NoRoom);
        !self.spared.iter().any(|member| has_failed(member.reason))
    }
}

impl ReclaimJob<'_> {
    pub fn run(&self) -> Result<Report> {
        let path = &self.cartridge.path;
        let shown = path.display();
        let explain = |error| explain_volume(path, error);
        let (mut set, info) = self.cartridge.set()?;
        if !set.is_in_library() {
            bail!(
                "{shown} is not a library; `tapefs copy` moves one cartridge's live files to another"
            );
        }
        let mut loaded = self.cartridge.load_set(&mut set, None)?;
        if let Some(barcode) = set.missing_newest() {
            return Err(explain(tapefs_index::Error::NewestMissing(barcode.to_owned())));
        }
        // An age that reaches back before the clock's start keeps everything.
        let since = SystemTime::now().checked_sub(self.keep).unwrap_or(SystemTime::UNIX_EPOCH);
        let keep_after = (!self.keep.is_zero()).then(|| since.into());
        let plan = set.plan_reclaim(&loaded.tree, keep_after).map_err(explain)?;
        let whole_before = whole_generations(&set, &loaded.tree)?;
        let mut report = Report {
            dry_run: self.dry_run,
            oldest_kept: plan.oldest_kept,
            problems: Problems::of(&loaded),
            ..Report::default()
        };
        let spared = if self.dry_run || plan.steps.is_empty() {
            report.foresee(&plan, set.room_left_for_copy(&loaded.tree).map_err(explain)?)
        } else {
            if let Some(cause) = info.write_refusal {
                bail!("{shown} cannot be reclaimed: {cause}");
            }
            set.resume(&mut loaded).map_err(explain)?;
            let spool = self.spool.file()?;
            let spool = spool.context("reclaiming needs a spool file; give --cache a folder, and --cache-size more than 0")?;
            let bar =
                output::progress("Moving", plan.steps.iter().map(|step| step.live_bytes).sum());
            let mut progress = |bytes| bar.inc(bytes);
            let scratch = tapefs_index::Scratch::new(spool.file);
            let job = Reclaim::new(&scratch, spool.bytes, &mut progress);
            let done = set.reclaim(&mut loaded.tree, &plan, job).map_err(explain)?;
            report.freed = done.freed;
            report.moved_bytes = done.moved_bytes;
            done.spared
        };
        report.spared =
            spared.into_iter().map(|(barcode, reason)| SparedMember { barcode, reason }).collect();
        let is_spared = |barcode| report.spared.iter().any(|member| member.barcode == barcode);
        let freed = plan.steps.iter().filter(|step| !is_spared(step.barcode.as_str()));
        let lost: Vec<_> = freed.filter_map(|step| step.history.clone()).collect();
        report.history_lost = runs_within(&whole_before, &lost);
        report.loads = set.loads();
        report.tape_seconds = set.statistics()?.tape_seconds;
        Ok(report)
    }
}

impl Report {
    /// Fills in what `plan` would free and move if there is `room_bytes` to start with, and returns
    /// what it would spare. This is an estimate: it takes no data to compress.
    fn foresee(&mut self, plan: &ReclaimPlan, mut room_bytes: u64) -> Vec<(String, Spared)> {
        let mut spared = plan.spared.clone();
        for step in &plan.steps {
            let moved_bytes = step.live_bytes.min(room_bytes);
            self.moved_bytes += moved_bytes;
            room_bytes -= moved_bytes;
            if moved_bytes < step.live_bytes {
                spared.push((step.barcode.clone(), Spared::NoRoom));
            } else if step.erases {
                self.freed.push(step.barcode.clone());
                room_bytes = room_bytes.saturating_add(step.used_bytes);
            } else {
                spared.push((step.barcode.clone(), Spared::Kept));
            }
        }
        spared
    }
}

/// The generations that no earlier reclaim has made incomplete.
fn whole_generations(set: &Set, tree: &Tree) -> Result<Vec<(Generation, Landmark)>> {
    let mut history = tree.history()?;
    history.retain(|(generation, landmark)| !set.lacks_reclaimed(*generation, landmark));
    Ok(history)
}

/// The runs of consecutive generations of `history` that lie in one of `ranges`.
fn runs_within(
    history: &[(Generation, Landmark)],
    ranges: &[RangeInclusive<Generation>],
) -> Vec<LostHistory> {
    let is_within = |(generation, _): &&(Generation, Landmark)| {
        ranges.iter().any(|range| range.contains(generation))
    };
    let lost: Vec<_> = history.iter().filter(is_within).collect();
    let runs = lost.chunk_by(|one, next| one.0.0 + 1 == next.0.0);
    runs.map(|run| {
        let (&(first, start), &(last, end)) = (run[0], run[run.len() - 1]);
        LostHistory {
            first,
            last,
            from: time::exact(start.time),
            until: time::exact(end.time),
            landmarks: [start, end],
        }
    })
    .collect()
}
