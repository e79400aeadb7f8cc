//! Getting a tree from a volume: by the index partition if that is current, and otherwise by
//! recovery from the data partition. Loading writes nothing.

use tapecore::scsi::TapeAlert;
use tapecore::{Block, Partition, TapeError};
use tracing::{debug, info};

use super::replay::Replayed;
use super::scan::{LogEntry, ReadOutcome};
use super::{Finding, Volume, marks, scan};
use crate::log::Kind;
use crate::{Digest, Error, Format, Generation, Reason, Result, Tree};

/// A tree of up to this many rows is checked whole when it is loaded. In a larger one, for the
/// sake of a quick mount, each page is checked when it is first used.
const CHECKED_AT_LOAD_ROWS: u64 = 16_384;

/// A tree, and what was met in getting it.
pub struct Loaded {
    /// The volume's files.
    pub tree: Tree,
    /// Empty for a volume that was closed and is whole.
    pub findings: Vec<Finding>,
}

impl Volume {
    /// Loads the newest generation that can be read.
    pub fn load(&mut self) -> Result<Loaded> {
        let loaded = self.load_unchecked()?;
        // One that was built from XML has been checked on the way.
        if self.kind() == Format::Ltfs { Ok(loaded) } else { loaded.checked() }
    }

    /// Loads an earlier generation, given the newest.
    pub fn load_generation(&mut self, newest: &Tree, generation: Generation) -> Result<Loaded> {
        info!(%generation, newest = %newest.generation(), "loading a generation");
        self.data_end.leave();
        match self.kind() {
            Format::Ltfs if generation != newest.generation() => {
                self.load_foreign_generation(generation)
            }
            _ => self.load_own_generation(newest, generation),
        }
    }

    pub(crate) fn load_own_generation(
        &mut self,
        newest: &Tree,
        generation: Generation,
    ) -> Result<Loaded> {
        let history = newest.history()?;
        let index = history.binary_search_by_key(&generation, |(known, _)| *known);
        let index = index.map_err(|_| Error::NoSuchGeneration(generation))?;
        let mut findings = Vec::new();
        if generation == newest.generation() {
            return Ok(Loaded { tree: newest.clone(), findings });
        }
        // If a snapshot restates this very generation, it is the next one's base.
        let start = self.newest_snapshot_from(history[index + 1].1.base, Block(0))?;
        let mut tree = self.replay(start, Some(history[index]), &mut findings)?.tree;
        if tree.generation() != generation {
            return Err(Error::NoSuchGeneration(generation));
        }
        tree.drop_orphans()?;
        Loaded { tree, findings }.checked()
    }

    /// Readies a loaded volume for appending. After a crash, that means committing the state that
    /// was recovered, so that file data never follows a torn entry. A volume that has lost part of
    /// its log is refused: the part may yet turn up, and going on without it is the owner's choice.
    pub fn resume(&mut self, loaded: &mut Loaded) -> Result<()> {
        self.require_own_format()?;
        if self.is_failing() {
            return Err(Error::Failing);
        }
        if self.tape.has_unmarked_end() {
            return Err(TapeError::Unterminated.into());
        }
        if loaded.needs_commit() {
            return Err(Error::NeedsRepair);
        }
        if self.pending.has_unfinished_tail() {
            self.commit(&mut loaded.tree, Reason::Recovery)?;
            self.pending.set_unfinished_tail(false);
        }
        Ok(())
    }

    pub(super) fn load_unchecked(&mut self) -> Result<Loaded> {
        self.data_end.leave();
        let closed_as = self.read_closing_note()?;
        let is_standard =
            self.label.ltfs && (!self.ltfs.is_dual() || self.survey_dual(closed_as.is_some())?);
        let mut loaded = if is_standard { self.load_foreign()? } else { self.load_log(closed_as)? };
        loaded.findings.extend(self.state_alerts()?);
        info!(
            volume = %self.label.id,
            format = ?self.kind(),
            generation = %loaded.tree.generation(),
            inodes = loaded.tree.inode_count(),
            end = %self.end(),
            "loaded the volume"
        );
        for finding in &loaded.findings {
            info!(%finding, "found in loading");
        }
        Ok(loaded)
    }

    /// `closed_as` is what the closing note names, if the tape has not changed since.
    fn load_log(&mut self, closed_as: Option<Digest>) -> Result<Loaded> {
        let mut findings = Vec::new();
        let copy = self.read_index_partition()?;
        let is_current = copy.as_ref().is_some_and(|copy| closed_as == Some(copy.tree.head()));
        if self.label.ltfs && closed_as.is_some() && !is_current {
            // The survey took the index partition's word for where our log ends.
            self.survey_dual(false)?;
        }
        let ltfs_behind = self.label.ltfs && !self.ltfs.is_consistent();
        if ltfs_behind && closed_as.is_some() {
            self.pending.set_index_damaged(true);
        }
        if self.pending.is_index_damaged() {
            findings.push(Finding::IndexPartitionDamaged);
        }
        let mut tree = match copy {
            Some(copy) if is_current => {
                debug!("using the index partition's snapshot: the closing note names it");
                self.assume_end(copy.end);
                copy.tree
            }
            copy => {
                let copied = copy.as_ref().map(|copy| copy.tree.generation());
                debug!(
                    index_generation = ?copied,
                    closing_note_is_current = closed_as.is_some(),
                    index_damaged = self.pending.is_index_damaged(),
                    "reading the log: the index partition is not known to be current"
                );
                let Replayed { tree, end } = self.recover(copy, &mut findings)?;
                let unfinished_tail = end != self.end() && end != self.log_end();
                self.pending.set_unfinished_tail(unfinished_tail);
                let stale = copied.is_some_and(|copied| copied < tree.generation());
                // Another LTFS outdates the note by merely reading, so there the indexes must tell.
                let unclosed = if self.label.ltfs { ltfs_behind } else { self.has_closing_note()? };
                let crashed = closed_as.is_none()
                    && (unfinished_tail || stale && !self.ltfs.is_consistent() || unclosed);
                if crashed {
                    let uncommitted_blocks = self.log_end().0.saturating_sub(end.0);
                    info!(generation = %tree.generation(), uncommitted_blocks, "recovered");
                    findings.insert(
                        0,
                        Finding::Recovered { generation: tree.generation(), uncommitted_blocks },
                    );
                }
                tree
            }
        };
        tree.drop_orphans()?;
        if findings.is_empty() {
            self.pending.mark_closed();
        } else {
            self.pending.mark_open();
        }
        Ok(Loaded { tree, findings })
    }

    /// The alerts that describe the cartridge, as opposed to a single failed command.
    pub(crate) fn state_alerts(&mut self) -> Result<impl Iterator<Item = Finding> + use<>> {
        let of_state = [TapeAlert::MEDIA, TapeAlert::MEMORY_FAILURE, TapeAlert::WORM_INTEGRITY];
        self.tape.alerts()?;
        let damaged_files = self.tape.has_damaged_files()?.then_some(Finding::FilesDamaged);
        let alerts = self.tape.alerts_seen().into_iter();
        let alerts = alerts.filter(move |alert| of_state.contains(alert)).map(Finding::Alert);
        Ok(damaged_files.into_iter().chain(alerts))
    }

    /// Whether the drive has said that the cartridge is failing. Nothing is then resumed or repaired.
    pub fn is_failing(&self) -> bool {
        self.tape.alerts_seen().contains(&TapeAlert::MEDIA)
    }

    /// The newest snapshot in the index partition, however old that is.
    fn read_index_partition(&mut self) -> Result<Option<Replayed>> {
        let Some(partition) = self.label.index_partition else { return Ok(None) };
        let labelled = self.has_own_label(partition)?;
        let (entry, damaged) = self.newest_header(partition)?;
        // Nothing needs this label. On WORM it cannot be written again; on Travan it is at every close.
        let needs_label = !(labelled || self.is_worm() || self.medium.has_directory_track);
        self.pending.set_index_damaged(damaged || needs_label);
        let Some(entry) = entry else { return Ok(None) };
        let Kind::Snapshot { data_end: Some(end) } = entry.header.kind else { return Ok(None) };
        match self.read_snapshot(&entry)? {
            ReadOutcome::Whole(tree) => return Ok(Some(Replayed { tree, end })),
            ReadOutcome::Unreadable => self.pending.set_index_damaged(true),
            ReadOutcome::Torn => {}
        }
        Ok(None)
    }

    pub(super) fn newest_header(
        &mut self,
        partition: Partition,
    ) -> Result<(Option<LogEntry>, bool)> {
        if !self.label.ltfs {
            return scan::newest_header(&mut self.tape, partition);
        }
        let end = match self.ltfs.index_start() {
            _ if partition == self.label.data_partition => self.log_end(),
            Some(start) => start,
            None => self.tape.locate_end(partition)?,
        };
        marks::newest_header(
            &mut self.tape,
            partition,
            self.label.end()..end,
            self.label.block_bytes,
        )
    }

    /// Replays from the newest snapshot in either partition.
    pub(crate) fn recover(
        &mut self,
        copy: Option<Replayed>,
        findings: &mut Vec<Finding>,
    ) -> Result<Replayed> {
        let partition = self.label.data_partition;
        let end = self.tape.locate_end(partition)?;
        self.assume_end(end);
        let (outrunning, copy) = if copy.as_ref().is_some_and(|copy| copy.end > self.end()) {
            (copy, None)
        } else {
            (None, copy)
        };

        let base = self.newest_header(partition)?.0.and_then(|entry| match entry.header.kind {
            Kind::Snapshot { .. } => Some(entry.header.block),
            Kind::Commit { .. } => entry.header.chain.base,
        });
        let floor = copy.as_ref().map_or(Block(0), |copy| copy.end);
        let start = self.newest_snapshot_from(base, floor)?.or(copy);
        let mut replay_findings = Vec::new();
        let replayed = self.replay(start, None, &mut replay_findings);
        let is_newer = |copy: &Replayed| {
            !replayed
                .as_ref()
                .is_ok_and(|replayed| replayed.tree.generation() >= copy.tree.generation())
        };
        let Some(Replayed { mut tree, .. }) = outrunning.filter(is_newer) else {
            findings.append(&mut replay_findings);
            return replayed;
        };
        debug!("using the index partition's snapshot: it is newer than what is left of the log");
        findings.push(Finding::CutShort(self.end()));
        tree.cut_at(self.end())?;
        Ok(Replayed { tree, end: self.end() })
    }
}

impl Loaded {
    /// The findings by which the tree is not, or may not be, all that was committed. A crash is
    /// not among them, and nor is damage that another copy made good.
    pub fn losses(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| {
            (finding.is_tampering() || finding.is_loss_within() || finding.is_loss_after())
                && !self.is_only_the_index_partition(finding)
        })
    }

    /// Those of [`Loaded::losses`] that matter to somebody who asks for `generation` itself. Loading
    /// an earlier one finds its own.
    pub fn losses_in(&self, generation: Generation) -> impl Iterator<Item = &Finding> {
        let is_this_tree = generation == self.tree.generation();
        self.losses().filter(move |finding| {
            finding.is_tampering() || is_this_tree && finding.is_loss_within()
        })
    }

    /// Whether part of the log is lost.
    pub(super) fn needs_commit(&self) -> bool {
        self.findings
            .iter()
            .any(|finding| finding.needs_commit() && !self.is_only_the_index_partition(finding))
    }

    /// The drive does not say which partition is cut short. With the index partition damaged the
    /// log has been replayed to its end, so a cut there has a finding of its own.
    fn is_only_the_index_partition(&self, finding: &Finding) -> bool {
        *finding == Finding::FilesDamaged && self.findings.contains(&Finding::IndexPartitionDamaged)
    }

    fn checked(self) -> Result<Self> {
        if self.tree.rows() <= CHECKED_AT_LOAD_ROWS
            && let Some(fault) = self.tree.clone().mend()?.into_iter().next()
        {
            return Err(Error::Malformed(fault));
        }
        Ok(self)
    }
}
