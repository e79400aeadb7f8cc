//! Moving the live data of one member to the end of the log.
//!
//! The data goes in tape order, a batch at a time:
//!
//! 1. Blocks are read, and their live bytes are put in the spool. Bytes that several files share
//!    are put there once, so those files still share them afterwards.
//! 2. As much of the spool as the newest member has room for is appended. A copy of the tree is
//!    pointed at the new places, and so are the rows of its chunk table.
//! 3. What was appended is read back. It must match what was read, and each file that lies wholly in
//!    it must match its digest.
//! 4. Only then is the copy committed, and takes the place of the tree.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::ops::Range;

use tapecore::Block;
use tracing::info;

use super::{Reclaim, Spared};
use crate::dedup::Moves;
use crate::{
    Digest, Error, Event, Extent, Growth, InodeNumber, MemberNumber, Object, Reason, Result, Route,
    Set, Stored, Tree, Verdict,
};

/// A batch ends at this many pieces, which keeps its commit and the memory for it small.
const MAX_BATCH_PIECES: usize = 1 << 18;
/// Room in the LTFS index is asked for in steps of at least this much.
const LTFS_STEP_BYTES: u64 = 64 << 10;

/// The extents that are still to be read, lowest first. Each has its file and its offset there.
type Unread = BinaryHeap<Reverse<(Extent, InodeNumber, u64)>>;

/// Part of a file that lies in one block.
struct FilePiece {
    file: InodeNumber,
    offset: u64,
    /// Its bytes in the block.
    range: Range<usize>,
}

/// Live bytes that lie together in one block, and are in the spool.
struct Run {
    block: Block,
    /// Its bytes in the block.
    range: Range<usize>,
    pieces: Vec<FilePiece>,
    spooled: Stored,
}

impl Set {
    /// Moves everything that `tree` has on the member `number`. Returns what kept some of it there.
    pub(super) fn move_live_data(
        &mut self,
        tree: &mut Tree,
        number: MemberNumber,
        job: &mut Reclaim<'_>,
        moved_bytes: &mut u64,
    ) -> Result<Option<Spared>> {
        let mut unread: Unread = tree.extents_on(number)?.into_iter().map(Reverse).collect();
        let mut is_damaged = false;
        while !unread.is_empty() {
            let mut runs = self.fill_spool(&mut unread, job, &mut is_damaged)?;
            let mut is_member_new = false;
            while !runs.is_empty() {
                let before = runs.len();
                match self.move_batch(tree, &mut runs, job)? {
                    Some(bytes) => *moved_bytes += bytes,
                    None => is_damaged = true,
                }
                let is_stuck = is_member_new && runs.len() == before;
                is_member_new = true;
                if !runs.is_empty() && (is_stuck || !self.try_change_member(tree)?) {
                    return Ok(Some(Spared::NoRoom));
                }
            }
        }
        Ok(is_damaged.then_some(Spared::Damaged))
    }

    /// Reads the next blocks until the spool is full. What cannot be read is left where it is.
    fn fill_spool(
        &mut self,
        unread: &mut Unread,
        job: &Reclaim<'_>,
        is_damaged: &mut bool,
    ) -> Result<VecDeque<Run>> {
        let block_bytes = self.label().block_bytes;
        let mut runs = VecDeque::new();
        let mut spooled_bytes = 0;
        let mut piece_count = 0;
        while let Some(&Reverse((Extent { block, .. }, ..))) = unread.peek() {
            let is_full = spooled_bytes + u64::from(block_bytes) > job.spool_bytes
                || piece_count >= MAX_BATCH_PIECES;
            if is_full && !runs.is_empty() {
                break;
            }
            let record = match self.read_block(block) {
                Err(Error::Unreadable(_)) => None,
                record => record?,
            };
            for (range, pieces) in overlapping_runs(take_pieces(unread, block, block_bytes)) {
                let Some(bytes) = record.as_ref().and_then(|record| record.get(range.clone()))
                else {
                    info!(%block, "live data cannot be read, and is not moved");
                    *is_damaged = true;
                    continue;
                };
                let spooled = job.spool.write(spooled_bytes, bytes).map_err(Error::Spool)?;
                piece_count += pieces.len();
                runs.push_back(Run { block, range, pieces, spooled });
                spooled_bytes += bytes.len() as u64;
            }
        }
        Ok(runs)
    }

    /// Moves the first of `runs`, as many as the newest member has room for. Returns their bytes, or
    /// None if they did not read back right, in which case `tree` keeps their old places.
    fn move_batch(
        &mut self,
        tree: &mut Tree,
        runs: &mut VecDeque<Run>,
        job: &mut Reclaim<'_>,
    ) -> Result<Option<u64>> {
        let block_bytes = tree.block_bytes();
        let mut moved = tree.clone();
        let mut packer = self.packer()?;
        let start = packer.filling().0;
        let mut written = blake3::Hasher::new();
        let mut files = BTreeSet::new();
        let mut moved_bytes = 0;
        let mut moves = Moves::new(block_bytes, block_bytes);
        let first = runs.front().map_or(Block(0), |run| run.block);
        let mut old_blocks = first..first;
        // The room is asked for again whenever a block's worth has been placed.
        let mut allowed_bytes = 0;
        let mut allowed_ltfs_bytes = 0;
        while let Some(run) = runs.front() {
            let length = run.range.len() as u64;
            let ltfs_bytes = ltfs_growth(&moved, run)?;
            if length > allowed_bytes || ltfs_bytes > allowed_ltfs_bytes {
                allowed_bytes = block_bytes.into();
                allowed_ltfs_bytes =
                    if ltfs_bytes > 0 { ltfs_bytes.max(LTFS_STEP_BYTES) } else { 0 };
                let data_bytes = allowed_bytes + packer.filling().1.len() as u64;
                if !self.has_room_to_grow(&moved, data_bytes, allowed_ltfs_bytes)? {
                    break;
                }
            }
            allowed_ltfs_bytes -= ltfs_bytes;
            let placed =
                packer.push_adjoining(&job.spool.read(&run.spooled).map_err(Error::Spool)?);
            moves.add(Extent { block: run.block, offset: run.range.start as u32, length }, placed);
            old_blocks.end = run.block + 1;
            moved.totals.data_bytes += length;
            for FilePiece { file, offset, range } in &run.pieces {
                let piece_bytes = range.len() as u64;
                let skipped = (range.start - run.range.start) as u64;
                moved.unmap(*file, *offset..offset + piece_bytes)?;
                moved.map(*file, *offset, placed.slice(skipped, piece_bytes, block_bytes))?;
                files.insert(*file);
            }
            // Each piece also adds to the commit, by less than this.
            const PIECE_WEIGHT: u64 = 512;
            allowed_bytes =
                allowed_bytes.saturating_sub(length + PIECE_WEIGHT * run.pieces.len() as u64);
            self.append_hashed(packer.take_ready(), &mut written)?;
            (job.progress)(length);
            moved_bytes += length;
            runs.pop_front();
        }
        if moved_bytes == 0 {
            return Ok(Some(0));
        }
        for row in tree.chunks_in(old_blocks) {
            let (old, id) = row?;
            if let Some(new) = moves.whole(old) {
                moved.remove_chunk(old)?;
                moved.put_chunk(new, id)?;
            }
        }
        let end = packer.close();
        self.append_hashed(packer.take_ready(), &mut written)?;
        self.flush()?;
        if self.read_back(&moved, files, start..end)? != Some(written.finalize().into()) {
            info!(%start, %end, "moved data did not read back right, and is not committed");
            return Ok(None);
        }
        self.commit(&mut moved, Reason::Automatic)?;
        *tree = moved;
        Ok(Some(moved_bytes))
    }

    fn append_hashed(
        &mut self,
        objects: Vec<(Block, Object)>,
        hasher: &mut blake3::Hasher,
    ) -> Result<()> {
        for (block, object) in objects {
            if let Object::Record(record) = &object {
                hasher.update(record);
            }
            self.append(block, &object)?;
        }
        Ok(())
    }

    /// The digest of `blocks` as they are on tape. None if one of `files` is damaged there.
    fn read_back(
        &mut self,
        tree: &Tree,
        files: BTreeSet<InodeNumber>,
        blocks: Range<Block>,
    ) -> Result<Option<Digest>> {
        let route = Route::of_parts(tree, files, |_, extent| blocks.contains(&extent.block))?;
        let mut hasher = blake3::Hasher::new();
        let mut is_intact = true;
        self.sweep(tree, &route.through(tree, [blocks.clone()]), |event| {
            match event {
                Event::Block(_, Some(record)) => _ = hasher.update(record),
                Event::Block(_, None) | Event::End(_, Verdict::Damaged) => is_intact = false,
                _ => {}
            }
            Ok::<_, Error>(())
        })?;
        Ok(is_intact.then(|| hasher.finalize().into()))
    }
}

/// The most that moving `run` adds to the LTFS index. Every name of its files enters that.
fn ltfs_growth(tree: &Tree, run: &Run) -> Result<u64> {
    if tree.ltfs_bytes().is_none() {
        return Ok(0);
    }
    // A piece gets an extent, and may split the one that it leaves.
    run.pieces.iter().map(|piece| tree.ltfs_growth(piece.file, Growth::Extents(2))).sum()
}

/// Takes the part that lies in `block` from each of the lowest extents, in order of offset there.
fn take_pieces(unread: &mut Unread, block: Block, block_bytes: u32) -> Vec<FilePiece> {
    let mut pieces = Vec::new();
    while let Some(&Reverse((extent, file, offset))) =
        unread.peek().filter(|next| next.0.0.block == block)
    {
        unread.pop();
        let range = extent.pieces(block_bytes).next().expect("an extent is not empty").range;
        let length = range.len() as u64;
        if length < extent.length {
            let rest = extent.slice(length, extent.length - length, block_bytes);
            unread.push(Reverse((rest, file, offset + length)));
        }
        pieces.push(FilePiece { file, offset, range });
    }
    pieces
}

/// Groups the pieces of one block, which are in order, into ranges in which they overlap.
fn overlapping_runs(pieces: Vec<FilePiece>) -> Vec<(Range<usize>, Vec<FilePiece>)> {
    let mut runs: Vec<(Range<usize>, Vec<FilePiece>)> = Vec::new();
    for piece in pieces {
        match runs.last_mut() {
            Some((range, members)) if piece.range.start < range.end => {
                range.end = range.end.max(piece.range.end);
                members.push(piece);
            }
            _ => runs.push((piece.range.clone(), vec![piece])),
        }
    }
    runs
}
