//! A sweep reads along a route, and checks each file against its digest on the way.
//!
//! Each block is read once. The sweep keeps a list of the extents that cover the current block, and
//! hands the caller each one's piece of it. It counts down every file's remaining bytes, and
//! reports a verdict when the count reaches zero or a piece cannot be read. Files may be
//! interleaved on tape, so several can be in progress at once, and a file's pieces may come in any
//! order.
//!
//! Reading is kept apart from delivering, so that several drives can feed one sweep: `read_legs`
//! moves a tape, and [`Sweep`] does the accounting.

use std::collections::HashMap;
use std::iter::Peekable;
use std::slice;

use tapecore::Block;

use super::members::{Members, if_available};
use super::route::{Leg, Route};
use crate::digest::ScatteredDigester;
use crate::{Error, Extent, File, Format, InodeNumber, Piece, Result, Tree, Volume};

/// What a sweep reports to its caller.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// A block, or None if it cannot be read. A filemark is empty.
    Block(Block, Option<&'a [u8]>),
    /// A file's bytes at an offset. They come in the route's order, which may not be the file's.
    Piece(InodeNumber, u64, &'a [u8]),
    /// The last event for a file. Every file of the route gets exactly one.
    End(InodeNumber, Verdict),
}

/// The result of reading a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Whole, and it matches its digest.
    Matched,
    /// Whole by the drive's checks. It has no digest, or only part of it was on the route.
    Whole,
    /// Part of it cannot be read or is on a member that is not at hand, or it does not match.
    Damaged,
}

/// An extent that the sweep has reached.
struct Active {
    /// The part of it that is still to come.
    rest: Extent,
    number: InodeNumber,
    /// The offset of that part in the file.
    offset: u64,
}

/// How far the reading of a leg has got.
pub struct LegCursor<'a> {
    block: Block,
    waiting: Peekable<slice::Iter<'a, (Extent, InodeNumber, u64)>>,
    active: Vec<Active>,
}

impl LegCursor<'_> {
    /// The start of its block, as far as any file needs it.
    fn needed(&self, block_bytes: u32) -> Piece {
        let starting = self.waiting.clone().map(|(extent, ..)| *extent);
        let extents = starting.take_while(|extent| extent.block <= self.block);
        let extents = extents.chain(self.active.iter().map(|active| active.rest));
        let pieces = extents.filter_map(|extent| extent.pieces(block_bytes).next());
        let end = pieces.map(|piece| piece.range.end).max().unwrap_or(0);
        Piece { block: self.block, range: 0..end }
    }
}

/// The files of a route, and how much of each has been delivered to `visit`.
pub struct Sweep<'a, F> {
    tree: &'a Tree,
    route: &'a Route,
    /// The files that have not ended, and how many of their bytes are to come.
    remaining_bytes: HashMap<InodeNumber, u64>,
    /// The files that are partly read, each with its digest so far.
    begun: HashMap<InodeNumber, (File, Option<ScatteredDigester>)>,
    visit: F,
}

impl<'a, E: From<Error>, F: FnMut(Event<'_>) -> Result<(), E>> Sweep<'a, F> {
    /// Starts a sweep, and ends the files that need no reading.
    pub fn start(tree: &'a Tree, route: &'a Route, visit: F) -> Result<Self, E> {
        let remaining_bytes = route.files.iter().copied().collect();
        let mut sweep = Self { tree, route, remaining_bytes, begun: HashMap::new(), visit };
        for &(number, bytes) in &route.files {
            if tree.inode(number)?.file().is_none_or(|file| file.damaged) {
                sweep.end(number, Verdict::Damaged)?;
            } else if bytes == 0 {
                sweep.end(number, Verdict::Whole)?;
            }
        }
        Ok(sweep)
    }

    /// Ends the files that are left. Each reaches beyond the end of a tape, or onto a member that
    /// could not be had.
    pub fn finish(mut self) -> Result<(), E> {
        self.route.files.iter().try_for_each(|&(number, _)| self.end(number, Verdict::Damaged))
    }

    fn end(&mut self, number: InodeNumber, verdict: Verdict) -> Result<(), E> {
        self.begun.remove(&number);
        if self.remaining_bytes.remove(&number).is_some() {
            (self.visit)(Event::End(number, verdict))?;
        }
        Ok(())
    }

    /// Takes the next piece of a file, or None if it cannot be read.
    fn take_piece(
        &mut self,
        number: InodeNumber,
        offset: u64,
        bytes: Option<&[u8]>,
    ) -> Result<(), E> {
        let (Some(bytes), Some(left)) = (bytes, self.remaining_bytes.get_mut(&number)) else {
            return self.end(number, Verdict::Damaged);
        };
        *left -= bytes.len() as u64;
        let (file, mut digester) = match self.begun.remove(&number) {
            Some(begun) => begun,
            None => {
                let file = self.tree.inode(number)?.file().cloned().unwrap_or_default();
                let is_whole = !self.route.partial_files.contains(&number);
                let digester =
                    file.digest.filter(|_| is_whole).map(|_| ScatteredDigester::new(file.size));
                (file, digester)
            }
        };
        if let Some(digester) = &mut digester {
            digester.update(offset, bytes);
        }
        (self.visit)(Event::Piece(number, offset, bytes))?;
        if *left > 0 {
            self.begun.insert(number, (file, digester));
            return Ok(());
        }
        let verdict = match digester.and_then(ScatteredDigester::finish) {
            None => Verdict::Whole,
            digest if digest == file.digest => Verdict::Matched,
            Some(_) => Verdict::Damaged,
        };
        self.end(number, verdict)
    }

    /// Hands out the block that `cursor` is at, which is None if it cannot be read.
    pub fn deliver(&mut self, cursor: &mut LegCursor<'_>, record: Option<&[u8]>) -> Result<(), E> {
        let block = cursor.block;
        let block_bytes = self.tree.block_bytes();
        (self.visit)(Event::Block(block, record))?;
        while let Some(&(rest, number, offset)) =
            cursor.waiting.next_if(|(extent, ..)| extent.block <= block)
        {
            cursor.active.push(Active { rest, number, offset });
        }
        for active in &mut cursor.active {
            let next = active.rest.pieces(block_bytes).next();
            let Some(Piece { range, .. }) = next.filter(|piece| piece.block == block) else {
                continue;
            };
            let length = range.len() as u64;
            self.take_piece(
                active.number,
                active.offset,
                record.and_then(|record| record.get(range)),
            )?;
            active.rest = active.rest.slice(length, active.rest.length - length, block_bytes);
            active.offset += length;
        }
        cursor.active.retain(|active| {
            active.rest.length > 0 && self.remaining_bytes.contains_key(&active.number)
        });
        Ok(())
    }
}

/// Reads the `legs` of `route`, which lie on `volume`, and gives each block to `deliver`.
pub fn read_legs<E: From<Error>>(
    volume: &mut Volume,
    route: &Route,
    legs: &[Leg],
    deliver: impl FnMut(&mut LegCursor<'_>, Option<&[u8]>) -> Result<(), E>,
) -> Result<(), E> {
    let mut legs = legs.to_vec();
    if route.is_ordered_on_load {
        volume.schedule(&mut legs)?;
    }
    // The extents of a foreign LTFS index may be in either partition, and were checked against the
    // partitions' ends when the index was read.
    let end = if volume.kind() == Format::Ltfs { Block::UNKNOWN } else { volume.end() };
    let read = |cursor: &LegCursor<'_>| match volume.read_block(cursor.block) {
        Err(Error::Unreadable(_)) => Ok(None),
        result => Ok(Some(result?.unwrap_or_default())),
    };
    follow_legs(route, legs, end, read, deliver)
}

/// As [`read_legs`], for a member that either of two twins may give, block by block.
fn read_legs_of_twins<E: From<Error>>(
    members: &mut dyn Members,
    route: &Route,
    legs: &[Leg],
    deliver: impl FnMut(&mut LegCursor<'_>, Option<&[u8]>) -> Result<(), E>,
) -> Result<(), E> {
    let mut is_on_neither = false;
    let read = |cursor: &LegCursor<'_>| {
        if is_on_neither {
            return Ok(None);
        }
        let record = match members.read_any_block(cursor.block) {
            Err(Error::Unreadable(_)) => return Ok(None),
            record => if_available(record)?,
        };
        is_on_neither = record.is_none();
        Ok(record.map(Option::unwrap_or_default))
    };
    follow_legs(route, legs.to_vec(), Block::UNKNOWN, read, deliver)
}

/// Goes along `legs`, but not past `end`. `read` returns the block that the cursor is at, or None if
/// that cannot be read.
fn follow_legs<E>(
    route: &Route,
    legs: Vec<Leg>,
    end: Block,
    mut read: impl FnMut(&LegCursor<'_>) -> Result<Option<Vec<u8>>, E>,
    mut deliver: impl FnMut(&mut LegCursor<'_>, Option<&[u8]>) -> Result<(), E>,
) -> Result<(), E> {
    for leg in legs {
        let waiting = route.extents[leg.extents].iter().peekable();
        let mut cursor = LegCursor { block: leg.blocks.start, waiting, active: Vec::new() };
        loop {
            if cursor.active.is_empty() && !route.reads_every_block {
                cursor.block =
                    cursor.waiting.peek().map_or(leg.blocks.end, |(next, ..)| next.block);
            }
            if cursor.block >= leg.blocks.end.min(end) {
                break;
            }
            let record = read(&cursor)?;
            deliver(&mut cursor, record.as_deref())?;
            cursor.block = cursor.block + 1;
        }
    }
    Ok(())
}

/// Reads along `route` with one drive at a time.
pub fn sweep<E: From<Error>>(
    members: &mut dyn Members,
    tree: &Tree,
    route: &Route,
    visit: impl FnMut(Event<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let mut sweep = Sweep::start(tree, route, visit)?;
    for (number, legs) in route.legs_by_member() {
        let deliver =
            |cursor: &mut LegCursor<'_>, record: Option<&[u8]>| sweep.deliver(cursor, record);
        if members.has_twin() {
            read_legs_of_twins(members, route, legs, deliver)?;
        } else if let Some(volume) = if_available(members.member(number))? {
            read_legs(volume, route, legs, deliver)?;
        }
    }
    sweep.finish()
}

impl Route {
    /// As [`Volume::sweep`], for a caller that has no drive of its own. `read` returns the start of a
    /// block, or None if that cannot be read.
    pub fn sweep_with<E: From<Error>>(
        &self,
        tree: &Tree,
        mut read: impl FnMut(Piece) -> Result<Option<Vec<u8>>, E>,
        visit: impl FnMut(Event<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut sweep = Sweep::start(tree, self, visit)?;
        follow_legs(
            self,
            self.legs.clone(),
            Block::UNKNOWN,
            |cursor| read(cursor.needed(tree.block_bytes())),
            |cursor, record| sweep.deliver(cursor, record),
        )?;
        sweep.finish()
    }
}

impl Volume {
    /// Reads along `route`, and calls `visit` with each event. Damage ends a file, but not the
    /// sweep.
    pub fn sweep<E: From<Error>>(
        &mut self,
        tree: &Tree,
        route: &Route,
        visit: impl FnMut(Event<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        sweep(self, tree, route, visit)
    }
}
