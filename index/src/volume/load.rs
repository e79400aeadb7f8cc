//! Getting a tree from a volume: by the index partition if that is current, and otherwise by
//! recovery from the data partition. Loading writes nothing.

use tapecore::Block;
use tapecore::scsi::TapeAlert;

use super::entries::Reading;
use super::replay::Replayed;
use super::{Finding, Volume, entries, read_label};
use crate::log::Kind;
use crate::{Error, Generation, Reason, Result, Tree};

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
        self.load_unchecked()?.checked()
    }

    /// Loads an earlier generation, given the newest.
    pub fn load_generation(&mut self, newest: &Tree, generation: Generation) -> Result<Loaded> {
        self.appending = false;
        let history = newest.history()?;
        let index = history.binary_search_by_key(&generation, |(known, _)| *known);
        let index = index.map_err(|_| Error::NoSuchGeneration(generation))?;
        let mut findings = Vec::new();
        if generation == newest.generation() {
            return Ok(Loaded { tree: newest.clone(), findings });
        }
        // If a snapshot restates this very generation, it is the next one's base.
        let start = self.snapshot_from(history[index + 1].1.base, Block(0))?;
        let mut tree = self.replay(start, Some(generation), &mut findings)?.tree;
        if tree.generation() != generation {
            return Err(Error::NoSuchGeneration(generation));
        }
        tree.reap_all()?;
        Loaded { tree, findings }.checked()
    }

    /// Readies a loaded volume for appending. After a crash or damage, that means committing the
    /// state that was recovered, so that file data never follows a torn entry.
    pub fn resume(&mut self, loaded: &mut Loaded) -> Result<()> {
        let altered = loaded.findings.iter().any(Finding::alters_tree);
        if altered || self.unfinished_tail {
            self.commit(&mut loaded.tree, Reason::Recovery)?;
            self.unfinished_tail = false;
        }
        if altered { self.append_snapshot(&mut loaded.tree) } else { Ok(()) }
    }

    pub(super) fn load_unchecked(&mut self) -> Result<Loaded> {
        self.appending = false;
        let mut findings = Vec::new();
        let closed_as = self.read_closing_note()?;
        let copy = self.read_index_partition()?;
        if self.index_damaged {
            findings.push(Finding::IndexPartitionDamaged);
        }
        let mut tree = match copy {
            Some(copy) if closed_as == Some(copy.tree.head()) => {
                self.end = copy.end;
                copy.tree
            }
            copy => {
                let Replayed { tree, end } = self.recover(copy, &mut findings)?;
                self.unfinished_tail = end != self.end;
                let crashed = closed_as.is_none() && (self.unfinished_tail || self.has_memory()?);
                if crashed {
                    let uncommitted_blocks = self.end.0.saturating_sub(end.0);
                    findings.insert(
                        0,
                        Finding::Recovered { generation: tree.generation(), uncommitted_blocks },
                    );
                }
                tree
            }
        };
        tree.reap_all()?;
        self.closed = findings.is_empty();
        findings.extend(self.state_alerts()?);
        Ok(Loaded { tree, findings })
    }

    /// The alerts that describe the cartridge, as opposed to a single failed command.
    pub(super) fn state_alerts(&mut self) -> Result<impl Iterator<Item = Finding> + use<>> {
        let of_state = [TapeAlert::MEDIA, TapeAlert::MEMORY_FAILURE, TapeAlert::WORM_INTEGRITY];
        Ok(self
            .tape
            .alerts()?
            .into_iter()
            .filter(move |alert| of_state.contains(alert))
            .map(Finding::Alert))
    }

    /// The newest snapshot in the index partition, however old that is.
    fn read_index_partition(&mut self) -> Result<Option<Replayed>> {
        let Some(partition) = self.label.index_partition else { return Ok(None) };
        let labelled = read_label(&mut self.tape, partition)?.as_ref() == Some(&self.label);
        let (entry, damaged) = entries::newest_header(&mut self.tape, partition)?;
        // The label of a WORM tape cannot be written again, and nothing needs it.
        self.index_damaged = damaged || !labelled && !self.is_worm();
        let Some(entry) = entry else { return Ok(None) };
        let Kind::Snapshot { data_end: Some(end) } = entry.header.kind else { return Ok(None) };
        match self.tree_of(&entry)? {
            Reading::Whole(tree) => return Ok(Some(Replayed { tree, end })),
            Reading::Ruined => self.index_damaged = true,
            Reading::Torn => {}
        }
        Ok(None)
    }

    /// Replays from the newest snapshot in either partition.
    fn recover(&mut self, copy: Option<Replayed>, findings: &mut Vec<Finding>) -> Result<Replayed> {
        let partition = self.label.data_partition;
        self.end = self.tape.locate_end(partition)?;
        // The blocks that such a copy speaks of are gone, and their numbers will be used again.
        let outrun =
            copy.as_ref().filter(|copy| copy.end > self.end).map(|copy| copy.tree.generation());
        let copy = copy.filter(|_| outrun.is_none());

        let base =
            entries::newest_header(&mut self.tape, partition)?.0.and_then(|entry| {
                match entry.header.kind {
                    Kind::Snapshot { .. } => Some(entry.header.block),
                    Kind::Commit { .. } => entry.header.chain.base,
                }
            });
        let floor = copy.as_ref().map_or(Block(0), |copy| copy.end);
        let start = self.snapshot_from(base, floor)?.or(copy);
        let mut replayed = self.replay(start, None, findings)?;
        if let Some(lost) = outrun.filter(|&lost| lost > replayed.tree.generation()) {
            findings.push(Finding::DamagedAfter(replayed.tree.generation()));
            findings.dedup();
            replayed.tree.mark_lost(lost)?;
        }
        Ok(replayed)
    }
}

impl Loaded {
    fn checked(self) -> Result<Self> {
        if self.tree.rows() <= CHECKED_AT_LOAD_ROWS
            && let Some(fault) = self.tree.clone().mend()?.into_iter().next()
        {
            return Err(Error::Malformed(fault));
        }
        Ok(self)
    }
}
