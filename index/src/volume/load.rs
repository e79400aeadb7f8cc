//! Loading a volume's tree. A load writes nothing.
//!
//! 1. If another LTFS implementation wrote the newest index, the tree comes from that index.
//! 2. Otherwise the snapshot in the index partition is read. If the closing note in cartridge
//!    memory is current and names that snapshot, the load is done, and the data partition was never
//!    visited.
//! 3. Otherwise the tree is recovered from the log in the data partition: see `recover`.

use tapecore::scsi::TapeAlert;
use tapecore::{Block, Partition};
use tracing::{debug, info};

use super::replay::Replayed;
use super::scan::{LogEntry, ReadOutcome};
use super::{Finding, Loaded, Volume, marks, scan};
use crate::log::Kind;
use crate::{Digest, Error, Format, Generation, Result, Tree};

impl Volume {
    /// Loads the newest generation that can be read.
    pub fn load(&mut self) -> Result<Loaded> {
        let loaded = self.load_unchecked()?;
        // A tree that was built from an LTFS index was checked as it was built.
        if self.kind() == Format::Ltfs { Ok(loaded) } else { loaded.checked() }
    }

    /// Loads an earlier generation. `newest` is the tree that [`Volume::load`] returned.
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

    /// Loads a generation from the tapefs log, by replaying from the last snapshot before it.
    pub(crate) fn load_own_generation(
        &mut self,
        newest: &Tree,
        generation: Generation,
    ) -> Result<Loaded> {
        if generation == newest.generation() {
            return Ok(Loaded { tree: newest.clone(), findings: Vec::new() });
        }
        self.replay_generation(newest, generation)
    }

    /// As [`Volume::load_own_generation`], but it reads even the newest generation from the tape.
    pub(crate) fn replay_generation(
        &mut self,
        newest: &Tree,
        generation: Generation,
    ) -> Result<Loaded> {
        self.data_end.leave();
        let history = newest.history()?;
        let index = history.binary_search_by_key(&generation, |(known, _)| *known);
        let index = index.map_err(|_| Error::NoSuchGeneration(generation))?;
        let mut findings = Vec::new();
        // Start from the next generation's base, which may be a snapshot of the wanted one.
        let own_base = |index: usize| self.own_block(history.get(index)?.1.base?);
        let base = own_base(index + 1).or(own_base(index));
        if base.is_none() && self.own_block(history[index].1.block).is_none() {
            return Err(Error::NoSuchGeneration(generation));
        }
        let start = self.newest_snapshot_from(base, Block(0))?;
        let mut tree = self.replay(start, Some(history[index]), &mut findings)?.tree;
        if tree.generation() != generation {
            return Err(Error::NoSuchGeneration(generation));
        }
        tree.drop_orphans()?;
        Loaded { tree, findings }.checked()
    }

    pub(super) fn load_unchecked(&mut self) -> Result<Loaded> {
        self.require_unlocked()?;
        self.data_end.leave();
        let closed_as = self.read_closing_note()?;
        let is_foreign =
            self.label.ltfs && (!self.ltfs.is_dual() || self.survey_dual(closed_as.is_some())?);
        let mut loaded = if is_foreign { self.load_foreign()? } else { self.load_log(closed_as)? };
        loaded.findings.extend(self.state_alerts()?);
        self.note_writers(&loaded.tree, self.end())?;
        self.start_stint(&mut loaded.tree);
        info!(
            volume = %self.label.id,
            format = ?self.kind(),
            generation = %loaded.tree.generation(),
            inodes = loaded.tree.inode_count(),
            end = %self.end(),
            "loaded the volume"
        );
        for finding in &loaded.findings {
            info!(%finding, "the load reported a finding");
        }
        Ok(loaded)
    }

    /// Loads from the tapefs log or its snapshot. `closed_as` is the digest in the closing note, if
    /// the tape has not changed since that was written.
    fn load_log(&mut self, closed_as: Option<Digest>) -> Result<Loaded> {
        let mut findings = Vec::new();
        let snapshot = self.read_index_partition()?;
        let is_current =
            snapshot.as_ref().is_some_and(|snapshot| closed_as == Some(snapshot.tree.head()));
        if self.label.ltfs && closed_as.is_some() && !is_current {
            // The first survey trusted the index partition to say where the log ends.
            self.survey_dual(false)?;
        }
        let ltfs_behind = self.label.ltfs && !self.ltfs.is_consistent();
        if ltfs_behind && closed_as.is_some() {
            self.pending.set_index_damaged(true);
        }
        if self.pending.is_index_damaged() {
            findings.push(Finding::IndexPartitionDamaged);
        }
        let mut tree = match snapshot {
            Some(snapshot) if is_current => {
                debug!("using the index partition's snapshot: the closing note names it");
                self.assume_end(snapshot.end);
                snapshot.tree
            }
            snapshot => {
                let index_generation = snapshot.as_ref().map(|snapshot| snapshot.tree.generation());
                debug!(
                    ?index_generation,
                    closing_note_is_current = closed_as.is_some(),
                    index_damaged = self.pending.is_index_damaged(),
                    "reading the log: the index partition is not known to be current"
                );
                let Replayed { tree, end } = self.recover(snapshot, &mut findings)?;
                let unfinished_tail = end != self.partition_end() && end != self.log_end();
                self.pending.set_unfinished_tail(unfinished_tail);
                let is_index_stale =
                    index_generation.is_some_and(|indexed| indexed < tree.generation());
                // The closing note goes out of date whenever another LTFS implementation mounts
                // the volume. On a dual volume a stale note therefore does not prove a crash, and
                // the LTFS indexes are checked instead.
                let was_left_open =
                    if self.label.ltfs { ltfs_behind } else { self.has_closing_note()? };
                let crashed = closed_as.is_none()
                    && (unfinished_tail
                        || (is_index_stale && !self.ltfs.is_consistent())
                        || was_left_open);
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

    /// Findings for the alerts that describe the cartridge, and not just one failed command.
    pub(crate) fn state_alerts(&mut self) -> Result<impl Iterator<Item = Finding> + use<>> {
        let about_cartridge =
            [TapeAlert::MEDIA, TapeAlert::MEMORY_FAILURE, TapeAlert::WORM_INTEGRITY];
        self.tape.alerts()?;
        let damaged_files = self.tape.has_damaged_files()?.then_some(Finding::FilesDamaged);
        let rejected = (self.tape.rejected_records() > 0).then_some(Finding::RecordsReplaced);
        let alerts = self.tape.alerts_seen().into_iter();
        let alerts =
            alerts.filter(move |alert| about_cartridge.contains(alert)).map(Finding::Alert);
        Ok(damaged_files.into_iter().chain(rejected).chain(alerts))
    }

    /// Whether the drive has reported that the cartridge is failing. If so, [`Volume::resume`] and
    /// [`Volume::repair`] refuse to write to it.
    pub fn is_failing(&self) -> bool {
        self.tape.alerts_seen().contains(&TapeAlert::MEDIA)
    }

    /// Reads the newest snapshot in the index partition, however old that is, and records whether
    /// the partition is damaged.
    fn read_index_partition(&mut self) -> Result<Option<Replayed>> {
        let Some(partition) = self.label.index_partition else { return Ok(None) };
        let labelled = self.has_own_label(partition)?;
        let (entry, damaged) = self.newest_header(partition)?;
        // A missing label counts as damage only where rewriting it helps. On WORM it cannot be
        // rewritten, and on Travan every close rewrites it anyway.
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

    /// The last readable header of a log entry in `partition`, and whether there is damage after
    /// it.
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
}
