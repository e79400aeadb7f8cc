//! Finding the files that contain some bytes: the drive names blocks, and the index names files.
//!
//! The drive cannot match across records, so it is asked for the pattern's two halves, a pass each:
//! one boundary cuts at most one of them. Where an extent ends, and so the next bytes are elsewhere,
//! the host looks for itself. Every match is confirmed against the file, so dead data and packed
//! neighbours give none.

use std::collections::{BTreeSet, HashSet};

use memchr::memmem::Finder;
use tapecore::scsi::opcode::search::MAX_PATTERN_BYTES;
use tapecore::{Block, Search};
use tracing::debug;

use super::reader::Reader;
use crate::{Error, Extent, InodeNumber, Label, Result, Tree, Volume};

/// What a search found. Each list has every path of its files, in order of name.
#[derive(Debug)]
#[non_exhaustive]
pub struct Matches {
    /// The files that contain the pattern.
    pub found: Vec<Vec<u8>>,
    /// Those that do not as far as they can be read, which is not whole.
    pub unreadable: Vec<Vec<u8>>,
    /// Whether the drive did the looking.
    pub accelerated: bool,
}

/// An extent, its file, and its offset there.
type Placed = (Extent, InodeNumber, u64);

struct Searcher<'a> {
    reader: Reader<'a>,
    pattern: &'a [u8],
    finder: Finder<'a>,
    /// In tape order.
    extents: Vec<Placed>,
    found: HashSet<InodeNumber>,
    unreadable: HashSet<InodeNumber>,
}

/// A walk along the tape that knows which extents reach the block it is at.
#[derive(Default)]
struct Sweep {
    next: usize,
    active: Vec<Placed>,
}

impl Volume {
    /// Searches the files of `tree`. `progress` is told the share of the work that is done.
    pub fn search(
        &mut self,
        tree: &Tree,
        pattern: &[u8],
        mut progress: impl FnMut(f64),
    ) -> Result<Matches> {
        if pattern.is_empty() {
            return Err(Error::Invalid("there is nothing to search for"));
        }
        self.leave_end();
        let end = self.end().0 as f64;
        let mut searcher = Searcher {
            reader: Reader::new(self, tree),
            pattern,
            finder: Finder::new(pattern),
            extents: tree.extents_in_tape_order()?,
            found: HashSet::new(),
            unreadable: HashSet::new(),
        };
        let half = half_of(pattern);
        let in_one_partition =
            searcher.extents.last().is_none_or(|(extent, ..)| extent.block < Label::INDEX_BLOCKS);
        let accelerated = in_one_partition
            && pattern.len() <= tree.block_bytes() as usize
            && searcher.pass(
                |_| true,
                Some(&pattern[..half]),
                |block| progress(block.0 as f64 / end / 2.0),
            )?;
        debug!(by_drive = accelerated, "chose how to search");
        if accelerated {
            let crosses =
                |extent: &Extent| half > 1 && extent.last_block(tree.block_bytes()) > extent.block;
            searcher.pass(crosses, Some(&pattern[pattern.len() - half..]), |block| {
                progress(0.5 + block.0 as f64 / end / 2.0)
            })?;
            searcher.seams()?;
        } else {
            searcher.pass(|_| true, None, |block| progress(block.0 as f64 / end))?;
        }
        searcher.holes()?;

        let mut matches = Matches { found: Vec::new(), unreadable: Vec::new(), accelerated };
        tree.walk(InodeNumber::ROOT, |path, number, inode| {
            if searcher.found.contains(&number) {
                matches.found.push(path.to_vec());
            } else if searcher.unreadable.contains(&number)
                || inode.file().is_some_and(|file| file.damaged)
            {
                matches.unreadable.push(path.to_vec());
            }
            Ok::<_, Error>(true)
        })?;
        Ok(matches)
    }
}

impl Searcher<'_> {
    /// Looks at each block of the `wanted` extents in which the drive finds `anchor`, or with no
    /// anchor at every one. False if the drive cannot search.
    fn pass(
        &mut self,
        wanted: impl Fn(&Extent) -> bool,
        anchor: Option<&[u8]>,
        mut progress: impl FnMut(Block),
    ) -> Result<bool> {
        let (mut sweep, mut from) = (Sweep::default(), Block(0));
        while let Some(mut block) = self.advance(&mut sweep, from, &wanted) {
            if let Some(anchor) = anchor {
                let volume = &mut *self.reader.volume;
                let partition = volume.label().data_partition;
                volume.tape().go_to(partition, block)?;
                block = match volume.tape().search(anchor)? {
                    Search::Match => volume.tape().position()?.block.max(block),
                    Search::Damage => {
                        Block(volume.tape().position()?.block.0.saturating_sub(1)).max(block)
                    }
                    Search::EndOfData => break,
                    Search::Unsupported => return Ok(false),
                };
            }
            progress(block);
            self.examine(&mut sweep, block, &wanted)?;
            from = block + 1;
        }
        Ok(true)
    }

    /// Brings `sweep` to `block`, and returns the first block from there on that is worth a look.
    fn advance(
        &self,
        sweep: &mut Sweep,
        block: Block,
        wanted: &impl Fn(&Extent) -> bool,
    ) -> Option<Block> {
        let block_bytes = self.reader.tree.block_bytes();
        let open = |(extent, number, _): &Placed| {
            wanted(extent)
                && !self.found.contains(number)
                && extent.last_block(block_bytes) >= block
        };
        while let Some(placed) =
            self.extents.get(sweep.next).filter(|placed| placed.0.block <= block || !open(placed))
        {
            sweep.active.extend(Some(*placed).filter(open));
            sweep.next += 1;
        }
        sweep.active.retain(open);
        if sweep.active.is_empty() {
            self.extents.get(sweep.next).map(|placed| placed.0.block)
        } else {
            Some(block)
        }
    }

    /// Looks for matches that lie in a block, or run out of it either way.
    fn examine(
        &mut self,
        sweep: &mut Sweep,
        block: Block,
        wanted: &impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        if self.advance(sweep, block, wanted) != Some(block) {
            return Ok(());
        }
        let (record, block_bytes) = (self.reader.block(block)?, self.reader.tree.block_bytes());
        for &(extent, number, offset) in &sweep.active {
            let skipped = ((block.0 - extent.block.0) * u64::from(block_bytes))
                .saturating_sub(extent.offset.into());
            let piece = extent
                .slice(skipped, extent.length - skipped, block_bytes)
                .pieces(block_bytes)
                .next();
            let Some(bytes) =
                record.as_ref().zip(piece).and_then(|(record, piece)| record.get(piece.range))
            else {
                self.unreadable.insert(number);
                continue;
            };
            let (pattern, start) = (self.pattern, offset + skipped);
            if self.finder.find(bytes).is_some() {
                self.found.insert(number);
            }
            // Going back costs a reposition, and is needed only if the first half was cut.
            if skipped > 0
                && (1..half_of(pattern)).any(|cut| agree(bytes.iter(), pattern[cut..].iter()))
            {
                self.look_around(number, start)?;
            }
            if (1..pattern.len())
                .any(|length| agree(bytes.iter().rev(), pattern[..length].iter().rev()))
            {
                self.look_around(number, start + bytes.len() as u64)?;
            }
        }
        Ok(())
    }

    /// Looks for a match that includes the byte on either side of `offset`.
    fn look_around(&mut self, number: InodeNumber, offset: u64) -> Result<()> {
        let (reach, size) = (self.pattern.len() as u64, self.reader.tree.inode(number)?.size());
        if self.found.contains(&number) {
            return Ok(());
        }
        match self
            .reader
            .range(number, offset.min(size).saturating_sub(reach)..size.min(offset + reach))?
        {
            Some(bytes) => self.found.extend(self.finder.find(&bytes).map(|_| number)),
            None => _ = self.unreadable.insert(number),
        }
        Ok(())
    }

    /// Matches that run off the end of an extent.
    fn seams(&mut self) -> Result<()> {
        let mut seams = BTreeSet::new();
        for &(extent, number, offset) in &self.extents {
            if offset + extent.length < self.reader.tree.inode(number)?.size() {
                seams.insert((
                    extent.last_block(self.reader.tree.block_bytes()),
                    number,
                    offset + extent.length,
                ));
            }
        }
        seams.into_iter().try_for_each(|(_, number, offset)| self.look_around(number, offset))
    }

    /// Matches that start in a hole.
    fn holes(&mut self) -> Result<()> {
        if self.pattern[0] != 0 {
            return Ok(());
        }
        let tree = self.reader.tree;
        for row in tree.inodes.scan(InodeNumber::ROOT, |_| true) {
            let (number, inode) = row?;
            if inode.file().is_some_and(|file| file.stored_bytes < file.size && !file.damaged) {
                for row in tree.extents(number, 0..u64::MAX)? {
                    self.look_around(number, row?.0)?;
                }
                self.look_around(number, inode.size())?;
            }
        }
        Ok(())
    }
}

/// How much of each end of a pattern the drive is asked for.
fn half_of(pattern: &[u8]) -> usize {
    (pattern.len() / 2).clamp(1, MAX_PATTERN_BYTES)
}

/// Whether two runs of bytes are the same for as long as both last.
fn agree<'a>(one: impl Iterator<Item = &'a u8>, other: impl Iterator<Item = &'a u8>) -> bool {
    one.zip(other).all(|(one, other)| one == other)
}
