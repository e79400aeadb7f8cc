//! Working out the changes that bring a volume's entries up to date, from the commits that the catalog has not
//! seen.
//!
//! The generation that the catalog has is loaded, and the later ones are replayed on it. Each step costs only
//! what it changed. The changes wait in a temporary file, so that the catalog is not locked while a tape moves.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::io::{BufReader, BufWriter, Seek, Write};
use std::mem;

use anyhow::{Context, Error, Result};
use indicatif::ProgressBar;
use serde_bytes::ByteBuf;
use tapefs_index::{
    Availability, Format, Gap, GapCause, Generation, Inode, InodeNumber, Loaded, LogReplay,
    MemberNumber, Set, Timestamp, Tree,
};

use super::entries::{Change, Version};
use super::volumes::CatalogVolume;
use crate::output;

/// The most paths in one statement, and in one bulk insertion.
const BATCH_PATHS: usize = 500;
const BATCH_ADDITIONS: usize = 20_000;
const NO_ROOM: &str = "cannot write a temporary file; set TMPDIR to a disk with room";

/// Which earlier generations to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum History {
    /// All that the catalog lacks.
    All,
    /// Those since the volume was last added.
    New,
    None,
}

/// The changes for one volume, and what its row says after them.
pub struct Update {
    changes: BufWriter<File>,
    /// How many paths and inodes they are about.
    pub count: u64,
    pub files: i64,
    pub bytes: i128,
    pub has_history: bool,
    /// The generations that could not be read.
    pub gaps: Vec<Gap>,
}

impl Update {
    pub fn changes(mut self) -> Result<impl Iterator<Item = Result<Change>>> {
        self.changes.flush().context(NO_ROOM)?;
        let mut file = self.changes.into_parts().0;
        file.rewind()?;
        let changes = serde_cbor::Deserializer::from_reader(BufReader::new(file)).into_iter();
        Ok(changes.map(|change| change.context("cannot read a temporary file back")))
    }

    fn push(&mut self, change: Change) -> Result<()> {
        self.count += change.count() as u64;
        self.changes.write_all(&serde_cbor::ser::to_vec_packed(&change)?).context(NO_ROOM)
    }

    /// Counts `paths` more, or fewer, that lead to `inode`.
    fn tally(&mut self, inode: &Inode, paths: i64) {
        if let Some(file) = inode.file() {
            self.files += paths;
            self.bytes += i128::from(file.size) * i128::from(paths);
        }
    }
}

struct CatchUp {
    update: Update,
    /// The generation that the entries stand for so far. None while there are none.
    current: Option<Tree>,
    /// When each generation was committed that does not show a job half done.
    finished: BTreeMap<Generation, Timestamp>,
    reclaimed: BTreeSet<u32>,
    bar: ProgressBar,
}

/// The changes from `known`, which is what the catalog has of the volume, to `newest`.
pub fn catch_up(
    set: &mut Set,
    newest: &Loaded,
    known: Option<&CatalogVolume>,
    history: History,
) -> Result<Update> {
    let records = set.records(&newest.tree)?;
    let members = set.locate_members()?;
    let with =
        |wanted| members.iter().filter(move |(_, it)| it.1 == wanted).map(|(number, _)| number.0);
    let changes = BufWriter::new(tempfile::tempfile().context(NO_ROOM)?);
    let mut work = CatchUp {
        update: Update {
            changes,
            count: 0,
            files: 0,
            bytes: 0,
            has_history: true,
            gaps: Vec::new(),
        },
        current: None,
        finished: records
            .iter()
            .filter(|it| it.is_finished)
            .map(|it| (it.generation, it.landmark.time))
            .collect(),
        reclaimed: with(Availability::Reclaimed).collect(),
        bar: output::progress_in_generations("Reading", records.len() as u64),
    };
    let can_complete = history == History::All && with(Availability::Offline).next().is_none();
    let seen = match known {
        Some(known) if can_complete && !known.has_history => work.clear()?,
        Some(known) => work.start_from(known, set, &newest.tree)?,
        None => None,
    };
    let is_starting_again = seen.is_some() && work.current.is_none();

    let unread = records.iter().filter(|it| Some(it.generation) > seen).count();
    if history == History::None {
        // A volume's first generation is empty.
        work.update.has_history &= unread <= if seen.is_none() { 2 } else { 1 };
    } else if unread > 0 {
        work.replay(set, &newest.tree, seen)?;
    }
    let is_there =
        work.current.as_ref().is_some_and(|it| it.generation() == newest.tree.generation());
    if !is_there || newest.losses().next().is_some() {
        work.step_to(newest.tree.clone())?;
    }

    if let Some((known, seen)) = known.zip(seen) {
        if is_starting_again {
            work.update.push(Change::DropUnchanged { kept_until: seen.0 as i64 })?;
        }
        // A member before the catalog's last one and not among its members was dealt with before.
        let last_known = known.members.last().map_or(0, |member| member.number);
        let is_news = |number: &&u32| {
            **number >= last_known || known.members.iter().any(|it| it.number == **number)
        };
        for &member in work.reclaimed.iter().rev().filter(is_news) {
            let own = records.iter().filter(|it| MemberNumber::of(it.landmark.block).0 == member);
            let own: Vec<_> = own.map(|record| record.generation.0 as i64).collect();
            let (first, last) =
                (own.first().copied().unwrap_or(1), own.last().copied().unwrap_or(0));
            work.update.push(Change::Reclaim { member, first, last })?;
        }
    }
    Ok(work.update)
}

/// Whether an earlier generation loads with the head that it had as the newest. Another LTFS's does not: its
/// index is then read from the other partition, where it differs.
pub fn has_lasting_heads(set: &Set) -> bool {
    set.kind() != Format::Ltfs
}

impl CatchUp {
    fn clear(&mut self) -> Result<Option<Generation>> {
        self.update.push(Change::Clear).map(|()| None)
    }

    /// Returns the last generation that need not be read, if any.
    fn start_from(
        &mut self,
        known: &CatalogVolume,
        set: &mut Set,
        newest: &Tree,
    ) -> Result<Option<Generation>> {
        let generation = Generation(known.generation as u64);
        // If it cannot be had, the entries still stand for it. All that is lost is the short way.
        let is_comparable =
            !known.head.is_empty() && (has_lasting_heads(set) || generation == newest.generation());
        let loaded = is_comparable.then(|| set.load_generation(newest, generation).ok());
        let loaded = loaded.flatten().filter(|loaded| loaded.losses().next().is_none());
        let has_other_history =
            loaded.as_ref().is_some_and(|it| it.tree.head().to_string() != known.head);
        if has_other_history || generation > newest.generation() {
            return self.clear();
        }
        self.update.has_history = known.has_history;
        match loaded {
            Some(loaded) => {
                self.update.files = known.files;
                self.update.bytes = known.bytes.into();
                self.current = Some(loaded.tree);
            }
            None => self.update.push(Change::RemoveAll { kept_until: known.generation })?,
        }
        Ok(Some(generation))
    }

    fn replay(&mut self, set: &mut Set, newest: &Tree, seen: Option<Generation>) -> Result<()> {
        let mut replay = LogReplay::new(set, newest.clone())?;
        if let Some(seen) = seen {
            replay.skip_to(seen, self.current.clone());
        }
        while !replay.is_done() {
            let mut trees = Vec::new();
            replay.advance(set, 1, |tree| {
                trees.push(tree.clone());
                Ok(())
            })?;
            for tree in trees.into_iter().filter(|_| replay.is_whole()) {
                self.bar.set_position(tree.generation().0);
                self.step_to(tree)?;
            }
        }
        self.update.gaps = replay.gaps().to_vec();
        self.update.has_history &=
            !replay.gaps().iter().any(|it| matches!(it.cause, GapCause::Offline(_)));
        Ok(())
    }

    fn step_to(&mut self, after: Tree) -> Result<()> {
        let generation = after.generation().0 as i64;
        let mut additions = Additions { entries: Vec::new(), generation };
        match self.current.replace(after.clone()) {
            None => after.walk(InodeNumber::ROOT, |path, number, inode| {
                additions.add(&mut self.update, &after, path, number, inode).map(|()| true)
            })?,
            Some(before) => {
                let delta = before.delta(&after)?;
                self.remove_and_update(&before, &after, &delta)?;
                delta.added(|path, number, inode| {
                    additions.add(&mut self.update, &after, path, number, inode)
                })?;
            }
        }
        additions.flush(&mut self.update)
    }

    fn remove_and_update(
        &mut self,
        before: &Tree,
        after: &Tree,
        delta: &tapefs_index::Delta<'_>,
    ) -> Result<()> {
        let until = before.generation().0 as i64;
        // Whether an inode was last changed by a job that `before` shows half done.
        let last_finished = self.finished.range(..=before.generation()).next_back();
        let job_start = last_finished.filter(|it| *it.0 != before.generation()).map(|it| *it.1);
        let is_in_the_making =
            |inode: &Inode| job_start.is_some_and(|start| inode.changed >= start);
        let is_restorable =
            |old: &Version| !old.members.iter().any(|it| self.reclaimed.contains(it));
        // How many of each changed inode's old paths are left.
        let mut paths_left: HashMap<_, _> =
            delta.inodes.iter().map(|(number, [old, _])| (*number, i64::from(old.links))).collect();

        // Those that are not kept, and those that are.
        let mut removed: [Vec<ByteBuf>; 2] = Default::default();
        let removal =
            |paths, is_kept: bool| Change::Remove { paths, kept_until: is_kept.then_some(until) };
        delta.removed(|path, number, inode| {
            self.update.tally(inode, -1);
            paths_left.entry(number).and_modify(|paths| *paths -= 1);
            let old = version_of(before, number, inode)?;
            let is_unchanged =
                match after.resolve_stored(path)?.filter(|(stored, ..)| stored == path) {
                    Some((_, number, inode)) => {
                        old.has_contents_of(&version_of(after, number, &inode)?)
                    }
                    None => false,
                };
            let was_draft =
                is_in_the_making(inode) && is_rsync_temporary(path) && after.inode(number).is_ok();
            let is_kept = !is_unchanged && !was_draft && is_restorable(&old);
            let batch = &mut removed[usize::from(is_kept)];
            batch.push(path.to_vec().into());
            if batch.len() == BATCH_PATHS {
                self.update.push(removal(mem::take(batch), is_kept))?;
            }
            Ok::<_, Error>(())
        })?;
        for (paths, is_kept) in removed.into_iter().zip([false, true]).filter(|it| !it.0.is_empty())
        {
            self.update.push(removal(paths, is_kept))?;
        }

        let mut updated: [Vec<(i64, Version)>; 2] = Default::default();
        for (number, [old_inode, new_inode]) in &delta.inodes {
            let old = version_of(before, *number, old_inode)?;
            let new = version_of(after, *number, new_inode)?;
            if old != new && paths_left[number] > 0 && *number != InodeNumber::ROOT {
                self.update.tally(old_inode, -paths_left[number]);
                self.update.tally(new_inode, paths_left[number]);
                let was_draft =
                    is_in_the_making(old_inode) && has_only_grown(before, after, *number)?;
                let is_kept = !old.has_contents_of(&new) && !was_draft && is_restorable(&old);
                updated[usize::from(is_kept)].push((number.0 as i64, new));
            }
        }
        let generation = after.generation().0 as i64;
        for (inodes, kept_until) in updated.iter().zip([None, Some(until)]) {
            for batch in inodes.chunks(BATCH_PATHS) {
                self.update.push(Change::Update {
                    inodes: batch.to_vec(),
                    generation,
                    kept_until,
                })?;
            }
        }
        Ok(())
    }
}

/// The paths of one generation that are still to be written to the temporary file.
struct Additions {
    entries: Vec<(ByteBuf, i64, Version)>,
    generation: i64,
}

impl Additions {
    fn add(
        &mut self,
        update: &mut Update,
        tree: &Tree,
        path: &[u8],
        number: InodeNumber,
        inode: &Inode,
    ) -> Result<()> {
        update.tally(inode, 1);
        self.entries.push((
            path.to_vec().into(),
            number.0 as i64,
            version_of(tree, number, inode)?,
        ));
        if self.entries.len() == BATCH_ADDITIONS { self.flush(update) } else { Ok(()) }
    }

    fn flush(&mut self, update: &mut Update) -> Result<()> {
        update.push(Change::Add {
            entries: mem::take(&mut self.entries),
            generation: self.generation,
        })
    }
}

fn version_of(tree: &Tree, number: InodeNumber, inode: &Inode) -> Result<Version> {
    let members = match inode.file() {
        Some(_) if tree.is_set() => {
            tree.members_of(number)?.iter().map(|member| member.0).collect()
        }
        Some(file) if file.stored_bytes > 0 => vec![MemberNumber::FIRST.0],
        _ => Vec::new(),
    };
    Ok(Version {
        kind: inode.kind().1.to_owned(),
        size: inode.size() as i64,
        modified: inode.modified.seconds(),
        blake3: inode.file().and_then(|file| file.known_digest()).map(|it| it.0.to_vec().into()),
        members,
    })
}

/// Whether a file still has every byte that it had, in the same place.
fn has_only_grown(before: &Tree, after: &Tree, number: InodeNumber) -> Result<bool> {
    for row in before.extents(number, 0..u64::MAX)? {
        let (offset, extent) = row?;
        if after.extents(number, offset..offset + extent.length)?.next().transpose()?
            != Some((offset, extent))
        {
            return Ok(false);
        }
    }
    Ok(after.inode(number)?.file().is_some())
}

/// Whether a path ends in `.NAME.XXXXXX`, under which rsync writes a file until it is whole.
fn is_rsync_temporary(path: &[u8]) -> bool {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    matches!(name.split_last_chunk::<6>(), Some(([b'.', .., b'.'], end)) if end.iter().all(u8::is_ascii_alphanumeric))
}
