//! A sweep reads along a route, and checks each file against its digest on the way.
//!
//! Each block is read once. The sweep keeps a list of the extents that cover the current block, and
//! hands the caller each one's piece of it. It counts down every file's remaining bytes, and
//! reports a verdict when the count reaches zero or a piece cannot be read. Files may be
//! interleaved on tape, so several can be in progress at once.

use std::collections::HashMap;
use std::iter::Peekable;

use tapecore::Block;

use super::route::{Leg, Route};
use crate::{Digester, Error, File, Format, InodeNumber, Piece, Result, Tree, Volume};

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
    /// Whole by the drive's checks. It has no digest, or came out of order.
    Whole,
    /// Part of it cannot be read, or it does not match.
    Damaged,
}

/// An extent that the sweep has reached.
struct Active<I: Iterator> {
    pieces: Peekable<I>,
    number: InodeNumber,
    /// The offset in the file of the next piece.
    offset: u64,
}

struct Sweep<'a, F> {
    tree: &'a Tree,
    /// The files that have not ended, and how many of their bytes are to come.
    remaining_bytes: HashMap<InodeNumber, u64>,
    /// The files that are partly read, each with its digest so far.
    begun: HashMap<InodeNumber, (File, Option<Digester>)>,
    visit: F,
}

impl<E: From<Error>, F: FnMut(Event<'_>) -> Result<(), E>> Sweep<'_, F> {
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
                let digester = file.digest.map(|_| Digester::default());
                (file, digester)
            }
        };
        digester.take_if(|digester| !digester.update(offset, bytes));
        (self.visit)(Event::Piece(number, offset, bytes))?;
        if *left > 0 {
            self.begun.insert(number, (file, digester));
            return Ok(());
        }
        let verdict = match digester.and_then(|digester| digester.digest(file.size)) {
            None => Verdict::Whole,
            digest if digest == file.digest => Verdict::Matched,
            Some(_) => Verdict::Damaged,
        };
        self.end(number, verdict)
    }

    fn follow(&mut self, volume: &mut Volume, route: &Route, leg: &Leg) -> Result<(), E> {
        let mut waiting = route.extents[leg.extents.clone()].iter().peekable();
        let mut active = Vec::new();
        let mut block = leg.blocks.start;
        loop {
            if active.is_empty() && !route.reads_every_block {
                block = waiting.peek().map_or(leg.blocks.end, |(extent, ..)| extent.block);
            }
            // The extents of a foreign LTFS index may be in either partition, and were checked
            // against the partitions' ends when the index was read.
            if block >= leg.blocks.end || block >= volume.end() && volume.kind() != Format::Ltfs {
                return Ok(());
            }
            let record = match volume.read_block(block) {
                Err(Error::Unreadable(_)) => None,
                result => Some(result?.unwrap_or_default()),
            };
            (self.visit)(Event::Block(block, record.as_deref()))?;
            while let Some(&(extent, number, offset)) =
                waiting.next_if(|(extent, ..)| extent.block <= block)
            {
                active.push(Active {
                    pieces: extent.pieces(self.tree.block_bytes()).peekable(),
                    number,
                    offset,
                });
            }
            for extent in &mut active {
                if let Some(Piece { range, .. }) =
                    extent.pieces.next_if(|piece| piece.block == block)
                {
                    let bytes = record.as_ref().and_then(|record| record.get(range.clone()));
                    self.take_piece(extent.number, extent.offset, bytes)?;
                    extent.offset += range.len() as u64;
                }
            }
            active.retain_mut(|extent| {
                extent.pieces.peek().is_some() && self.remaining_bytes.contains_key(&extent.number)
            });
            block = block + 1;
        }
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
        let remaining_bytes = route.files.iter().copied().collect();
        let mut sweep = Sweep { tree, remaining_bytes, begun: HashMap::new(), visit };
        for &(number, bytes) in &route.files {
            if tree.inode(number)?.file().is_none_or(|file| file.damaged) {
                sweep.end(number, Verdict::Damaged)?;
            } else if bytes == 0 {
                sweep.end(number, Verdict::Whole)?;
            }
        }
        route.legs.iter().try_for_each(|leg| sweep.follow(self, route, leg))?;
        // Whatever is left reaches beyond the end of the tape.
        route.files.iter().try_for_each(|&(number, _)| sweep.end(number, Verdict::Damaged))
    }
}
