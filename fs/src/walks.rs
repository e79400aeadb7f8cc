//! Noticing that somebody is reading through a tree, and guessing which files come next.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use tapecore::Block;
use tapefs_index::{Content, InodeNumber, Result, Tree};
use tracing::debug;

/// A walk is over when nothing has been read for this long.
const PAUSE: Duration = Duration::from_secs(120);
/// How many files make a walk, if the process that opens them has listed their folder and if not.
const FILES_TO_START: (usize, usize) = (2, 4);
const RECENT_FILES: usize = 6;
const LISTED_DIRECTORIES: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();
/// What the first plan may fetch, and the least. It grows while plans turn out to be of use.
const BUDGET_BYTES: (u64, u64) = (2 << 30, 32 << 20);
/// A plan looks no further than this many entries.
const MOST_ENTRIES: usize = 1 << 20;

pub struct Walks {
    /// Who last listed each directory.
    listers: LruCache<InodeNumber, u32>,
    last_opener: u32,
    cache_bytes: u64,
    current: Option<Walk>,
}

struct Walk {
    last_read: Instant,
    read: HashSet<InodeNumber>,
    /// The last few of those, each with its directory.
    recent: VecDeque<(InodeNumber, InodeNumber)>,
    /// The file that the last plan was made for, and how much has been read since.
    planned_for: Option<InodeNumber>,
    bytes_since: u64,
    budget_bytes: u64,
}

/// All that it takes to work out what a walk will want, away from any lock.
pub struct Forecast {
    tree: Tree,
    /// From the top of the walk down to the file that is being read.
    path: Vec<InodeNumber>,
    /// Whether the reader goes in order of listing, as `cp` and `tar` do, or by name as `rsync` does.
    as_listed: bool,
    read: HashSet<InodeNumber>,
    budget_bytes: u64,
}

impl Walks {
    pub fn new(cache_bytes: u64) -> Self {
        Self {
            listers: LruCache::new(LISTED_DIRECTORIES),
            last_opener: 0,
            cache_bytes,
            current: None,
        }
    }

    /// Records that `process` is listing `directory`.
    pub fn note_lister(&mut self, directory: InodeNumber, process: u32) {
        self.listers.put(directory, process);
    }

    /// Records that `process` is opening a file.
    pub fn note_opener(&mut self, process: u32) {
        self.last_opener = process;
    }

    /// Notes a read of `file`, which is in `directory`. True if it ends the last walk.
    pub fn note_read(&mut self, file: InodeNumber, directory: InodeNumber, bytes: usize) -> bool {
        let ended = self.current.take_if(|walk| walk.last_read.elapsed() > PAUSE).is_some();
        let walk = self.current.get_or_insert_with(|| Walk {
            last_read: Instant::now(),
            read: HashSet::new(),
            recent: VecDeque::new(),
            planned_for: None,
            bytes_since: 0,
            budget_bytes: BUDGET_BYTES.0.min(self.cache_bytes),
        });
        (walk.last_read, walk.bytes_since) = (Instant::now(), walk.bytes_since + bytes as u64);
        if walk.read.insert(file) {
            walk.recent.push_front((file, directory));
            walk.recent.truncate(RECENT_FILES);
        }
        ended
    }

    /// For a read that would make the tape seek: what else to fetch, if this is a walk.
    pub fn forecast(
        &mut self,
        tree: &Tree,
        file: InodeNumber,
        directory: InodeNumber,
    ) -> Result<Option<Forecast>> {
        let least = if self.listers.peek(&directory) == Some(&self.last_opener) {
            FILES_TO_START.0
        } else {
            FILES_TO_START.1
        };
        let Some(walk) = self.current.as_mut().filter(|walk| {
            self.cache_bytes > 0 && walk.read.len() >= least && walk.planned_for != Some(file)
        }) else {
            return Ok(None);
        };
        // The top is above all the recent files, and as high as the same process has listed.
        let mut path = ancestry(tree, directory)?;
        let lister = self.listers.peek(&directory);
        let mut top = path
            .iter()
            .skip(1)
            .take_while(|above| lister.is_some() && self.listers.peek(above) == lister)
            .count();
        for &(_, other) in &walk.recent {
            let above: HashSet<_> = ancestry(tree, other).unwrap_or_default().into_iter().collect();
            top = top.max(path.iter().position(|directory| above.contains(directory)).unwrap_or(0));
        }
        path.truncate(top + 1);
        path.reverse();
        path.push(file);

        if walk.planned_for.replace(file).is_some() {
            let of_use = walk.bytes_since >= walk.budget_bytes / 8;
            let next = if of_use { walk.budget_bytes * 2 } else { walk.budget_bytes / 2 };
            walk.budget_bytes = next.max(BUDGET_BYTES.1).min(self.cache_bytes);
        }
        walk.bytes_since = 0;
        debug!(
            top = %path[0],
            files_read = walk.read.len(),
            budget_bytes = walk.budget_bytes,
            "detected a directory walk"
        );
        let beside = walk.recent.iter().filter(|(_, other)| *other == directory);
        Ok(Some(Forecast {
            tree: tree.clone(),
            path,
            as_listed: beside.clone().count() > 2 && beside.rev().is_sorted(),
            read: walk.read.clone(),
            budget_bytes: walk.budget_bytes,
        }))
    }
}

/// A directory and those above it, up to the root.
fn ancestry(tree: &Tree, directory: InodeNumber) -> Result<Vec<InodeNumber>> {
    let (mut path, mut seen) = (vec![directory], HashSet::from([directory]));
    while let Content::Directory(parent) = tree.inode(path[path.len() - 1])?.content
        && seen.insert(parent)
    {
        path.push(parent);
    }
    Ok(path)
}

impl Forecast {
    /// The blocks of the files that have not been read, from the present one on and then round to
    /// those before it, as far as the budget goes.
    pub fn blocks(&self) -> Result<BTreeSet<Block>> {
        let (tree, file) = (&self.tree, self.path[self.path.len() - 1]);
        let most_blocks = usize::try_from(self.budget_bytes / u64::from(tree.block_bytes()))
            .unwrap_or(usize::MAX);
        let (mut before, mut stack) = (Vec::new(), Vec::new());
        for step in self.path.windows(2) {
            let mut entries = self.entries(step[0])?;
            let at = entries.iter().position(|&(_, number)| number == step[1]).unwrap_or(0);
            stack.extend(entries.drain(at..).skip(1).rev());
            before.extend(entries);
        }
        stack.splice(0..0, before);
        stack.push((self.path[self.path.len() - 2], file));

        let mut blocks = BTreeSet::new();
        for _ in 0..MOST_ENTRIES {
            let Some((directory, number)) = stack.pop().filter(|_| blocks.len() < most_blocks)
            else {
                break;
            };
            match tree.child(directory, number)?.content {
                Content::Directory(_) => stack.extend(self.entries(number)?.into_iter().rev()),
                // A file that is a large part of the budget is worth a seek of its own.
                Content::File(found)
                    if found.stored_bytes <= self.budget_bytes / 8
                        && (number == file || !self.read.contains(&number)) =>
                {
                    for row in tree.extents(number, 0..found.size)? {
                        let pieces = row?.1.pieces(tree.block_bytes());
                        blocks.extend(
                            pieces.map(|piece| piece.block).take(most_blocks - blocks.len()),
                        );
                    }
                }
                _ => {}
            }
        }
        Ok(blocks)
    }

    /// Each with its directory, in the order that the reader takes them.
    fn entries(&self, directory: InodeNumber) -> Result<Vec<(InodeNumber, InodeNumber)>> {
        let rows =
            self.tree.entries(directory).map(|row| row.map(|(_, number)| (directory, number)));
        let mut entries = rows.collect::<Result<Vec<_>>>()?;
        if self.as_listed {
            entries.sort_unstable();
        }
        Ok(entries)
    }
}
