//! The calls that change a file's bytes.
//!
//! A write takes four steps, the first three under the state's lock:
//!
//! 1. Admit. The write is refused if the volume is closed, read-only, failed or full. It is cut
//!    short if only part of it fits. In a library, what does not fit waits for the next cartridge.
//! 2. Stage. The bytes are copied to memory, in place of any extents that they overwrite, and the
//!    file's size and times are updated. Reads see the new bytes from here on.
//! 3. Queue. If the file has staged enough, it is spilled: its bytes are packed into blocks, which
//!    join the streamer's queue. While all files together have staged more than [`STAGED_BYTES`],
//!    the one with the most is spilled too. See [`crate::writers`].
//! 4. Make the writer wait. The reply is held back until the queue is down to [`QUEUED_BYTES`], and
//!    for the hash thread if the file has run too far ahead of it. This slows a writer to the speed
//!    of the tape. The reply is a callback, so no lock is held meanwhile.
//!
//! Both limits shrink as the tape fills. The bytes are safe on tape only after the next commit.

use std::ops::Range;
use std::sync::Arc;

use tapefs_index::{File, Growth, InodeNumber, Timestamp};

use crate::regular_file::{regular_file, undamaged_file};
use crate::space::Need;
use crate::state::{Phase, Shared, State};
use crate::threads::wait;
use crate::writers::Writing;
use crate::{Error, Filesystem, Result};

/// How much all files together may have staged.
const STAGED_BYTES: u64 = 128 << 20;
/// How much may be queued for the drive before writers are made to wait.
pub const QUEUED_BYTES: u64 = 32 << 20;
/// A write that leaves a shorter gap after the end of a file has it filled with zeros. A hole costs
/// an extent, and `rsync -S` skips even single zero bytes.
const MIN_HOLE_BYTES: usize = 4096;
/// The most extents that one call shares, so that it adds no more to a commit than other changes
/// do.
const MAX_SHARED_EXTENTS: usize = 1024;

/// What a handle may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only read.
    Read,
    /// Write, and perhaps read.
    Write,
}

/// What `fallocate` is asked to do to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    /// Make it read as zeros, by making it a hole.
    pub zero: bool,
    /// Grow the file to include it.
    pub extend: bool,
}

/// A write, which takes several steps if a cartridge fills in the middle of it.
#[derive(Clone, Copy)]
struct Write {
    number: InodeNumber,
    /// Where the bytes that are still to be written go.
    offset: u64,
    /// How many were accepted before those.
    accepted: usize,
    /// Whether it may wait for another cartridge.
    may_wait: bool,
}

impl Write {
    fn go_on(
        self,
        shared: &Arc<Shared>,
        bytes: &[u8],
        done: Box<dyn FnOnce(Result<usize>) + Send>,
    ) {
        let Self { number, offset, accepted, may_wait } = self;
        let (staged, attempts) = shared.change_now(Need::Data, |state| {
            let count = state.room().available(Need::Data).min(bytes.len() as u64) as usize;
            state.write(number, offset, &bytes[..count])?;
            state.holds_own_cartridge |= offset == 0 && shared.disk.is_own_file(bytes);
            let hash_thread = state.writers.backlogged_thread(number);
            let queue_limit = state.room().buffer_limit(QUEUED_BYTES);
            Ok((count, state.streamer.clone(), queue_limit, hash_thread))
        });
        let count = staged.as_ref().map_or(0, |(count, ..)| *count);
        if let Some(refused_at) = attempts.filter(|_| may_wait && count < bytes.len())
            && matches!(staged, Ok(_) | Err(Error::Full))
        {
            let rest = bytes[count..].to_vec();
            let next = Self { offset: offset + count as u64, accepted: accepted + count, ..self };
            let for_later = shared.clone();
            return shared.after_new_member(refused_at, move |may_wait| {
                Self { may_wait, ..next }.go_on(&for_later, &rest, done);
            });
        }
        match staged {
            Ok((_, streamer, queue_limit, hash_thread)) => {
                streamer.drain_then(queue_limit, move |drained| {
                    let written = drained.map(|()| accepted + count);
                    match hash_thread {
                        Some(thread) => thread.then(move || done(written)),
                        None => done(written),
                    }
                })
            }
            Err(Error::Full) if accepted > 0 => done(Ok(accepted)),
            Err(error) => done(Err(error)),
        }
    }
}

/// The range of `length` bytes from `offset`. Fails if it ends beyond the largest file size.
fn range_of(offset: u64, length: u64) -> Result<Range<u64>> {
    offset
        .checked_add(length)
        .filter(|&end| end <= File::MAX_BYTES)
        .map(|end| offset..end)
        .ok_or(Error::TooLarge)
}

impl Filesystem {
    /// Opens a regular file. Each call that succeeds must be matched by a [`Filesystem::release`].
    pub fn open(&self, number: InodeNumber, access: Access) -> Result<()> {
        if access == Access::Read {
            return Ok(());
        }
        self.change(Need::Metadata, |state| {
            state.worm.allow_new_writer(number, &regular_file(&state.tree, number)?.0)?;
            state.writers.open(number);
            Ok(())
        })
    }

    /// What `close` returns: an error if any write has failed.
    pub fn flush(&self) -> Result<()> {
        self.shared.lock().streamer.failure().map_or(Ok(()), Err)
    }

    /// Closes a handle. When a file's last writing handle closes, its staged data is queued for the
    /// tape.
    pub fn release(&self, number: InodeNumber, access: Access) -> Result<()> {
        if access == Access::Read {
            return Ok(());
        }
        let mut state = self.shared.lock();
        let had_uncommitted = state.commits.has_uncommitted();
        let State { writers, tree, commits, .. } = &mut *state;
        let result = writers.release(tree, commits, number);
        if !had_uncommitted {
            // Finishing the file may have stored its digest, which needs a commit.
            let changed_bytes = state.tree.changed_bytes();
            state.commits.note_change(changed_bytes);
            self.shared.wake_committer.notify_one();
        }
        state.fail_on_index_error(result)
    }

    /// Writes `bytes` at `offset`, and calls `done` with the count once the writer may continue.
    /// The count is short only when the volume is about to be full. The data is not safe on tape
    /// until the next commit.
    pub fn write_then(
        &self,
        number: InodeNumber,
        offset: u64,
        bytes: &[u8],
        done: impl FnOnce(Result<usize>) + Send + 'static,
    ) {
        let write = Write { number, offset, accepted: 0, may_wait: true };
        write.go_on(&self.shared, bytes, Box::new(done));
    }

    /// As [`Filesystem::write_then`], for pages that were changed through `mmap`. The kernel treats
    /// a short count as a full one, and the program that stored the bytes cannot be told. So
    /// whatever is refused is counted as lost.
    pub(crate) fn write_back_then(
        &self,
        number: InodeNumber,
        offset: u64,
        bytes: &[u8],
        done: impl FnOnce(Result<usize>) + Send + 'static,
    ) {
        let shared = self.shared.clone();
        let length = bytes.len();
        self.write_then(number, offset, bytes, move |written| {
            let lost_bytes = length - *written.as_ref().unwrap_or(&0);
            if lost_bytes == 0 {
                return done(written);
            }
            shared.lock().lost_mapped_bytes += lost_bytes as u64;
            done(written.and(Err(Error::Full)));
        });
    }

    /// As [`Filesystem::write_then`], but blocks until the writer may continue.
    pub fn write(&self, number: InodeNumber, offset: u64, bytes: &[u8]) -> Result<usize> {
        wait(|done| self.write_then(number, offset, bytes, done))
    }

    /// `fallocate`. Tape cannot be set aside for a range, so a plain allocation only checks that
    /// there is room now.
    pub fn allocate(
        &self,
        number: InodeNumber,
        offset: u64,
        length: u64,
        how: Allocation,
    ) -> Result<()> {
        self.shared.count_blanks();
        // A refusal of the allocation itself is no reason to change cartridges.
        let fits = self.change(Need::Metadata, |state| {
            let range = range_of(offset, length)?;
            let (_, file) = regular_file(&state.tree, number)?;
            let room_bytes = match state.spanning {
                Some(_) => state.space().free_bytes,
                None => state.room().available(Need::Data),
            };
            if !how.zero && range.end.saturating_sub(file.size.max(offset)) > room_bytes {
                return Ok(false);
            }
            if how.zero {
                state.require_room_to_grow(number, Growth::Extents(1), Need::Metadata)?;
                state.discard(number, range.clone())?;
                state.modify(number, |_| {})?;
            }
            if how.extend && range.end > file.size {
                state.resize(number, range.end)?;
            }
            Ok(true)
        })?;
        if fits { Ok(()) } else { Err(Error::Full) }
    }

    /// Copies a range from one file to another by giving both the same extents, so that no data
    /// moves. `from` and `to` are each an inode and an offset. Returns how many bytes were copied,
    /// which may be fewer than `length`.
    pub fn share_range(
        &self,
        from: (InodeNumber, u64),
        to: (InodeNumber, u64),
        length: u64,
    ) -> Result<u64> {
        self.change(Need::Growth, |state| state.share_range(from, to, length))
    }
}

impl State {
    pub(crate) fn write(&mut self, number: InodeNumber, offset: u64, bytes: &[u8]) -> Result<()> {
        let range = range_of(offset, bytes.len() as u64)?;
        let file = undamaged_file(&self.tree, number)?;
        if range.is_empty() {
            return Ok(());
        }
        // Allow an extent for each block, and two for each end: an end may fall in a block of its
        // own, and may split an existing extent.
        let length = bytes.len() as u64;
        let blocks = length / u64::from(self.tree.block_bytes());
        let extents = Growth::Extents(blocks + self.writers.cuts_in(length) + 4);
        self.require_room_to_grow(number, extents, Need::Data)?;
        if offset < file.size {
            self.require_room_to_unmap(number, range.clone())?;
            self.tree.unmap(number, range.clone())?;
        } else if offset - file.size < MIN_HOLE_BYTES as u64 {
            let zeros = &[0; MIN_HOLE_BYTES][..(offset - file.size) as usize];
            self.writers.stage(&self.tree, number, file.size, zeros, file.stored_bytes);
        }
        self.writers.stage(&self.tree, number, offset, bytes, file.stored_bytes);
        self.modify(number, |file| file.size = file.size.max(range.end))?;
        self.writers.spill_if_ready(&mut self.tree, number)?;
        let min_bytes = self.writers.min_staged_bytes();
        while self.writers.staged_bytes() > self.room().buffer_limit_from(min_bytes, STAGED_BYTES) {
            self.writers.spill_largest(&mut self.tree)?;
        }
        Ok(())
    }

    /// Makes `range` of a file a hole. An empty range at the file's end only records that the file
    /// has grown.
    fn discard(&mut self, number: InodeNumber, range: Range<u64>) -> Result<()> {
        self.require_room_to_unmap(number, range.clone())?;
        self.writers.discard(number, range.clone());
        Ok(self.tree.unmap(number, range)?)
    }

    /// Puts all staged data and all ready digests into the tree, for a commit.
    pub(crate) fn finish_writers(&mut self) -> Result<()> {
        let writing =
            if self.phase == Phase::Closed { Writing::Ended } else { Writing::MayContinue };
        self.writers.finish_all(&mut self.tree, &mut self.commits, writing)
    }

    /// Truncates or extends a file. A damaged file becomes sound when it is emptied.
    pub(crate) fn resize(&mut self, number: InodeNumber, size: u64) -> Result<()> {
        let old_size = regular_file(&self.tree, number)?.1.size;
        range_of(size, 0)?;
        if size == old_size {
            return self.modify_keeping_digest(number, |_| {});
        }
        if size < old_size && self.tree.is_set() {
            // A file that loses its last extent on another member enters this one's LTFS index.
            self.require_room_to_grow(number, Growth::Extents(1), Need::Metadata)?;
        }
        self.discard(number, size.min(old_size)..old_size)?;
        self.modify(number, |file| {
            file.size = size;
            file.damaged = file.damaged && size > 0;
        })
    }

    fn share_range(
        &mut self,
        (source, from): (InodeNumber, u64),
        (target, to): (InodeNumber, u64),
        length: u64,
    ) -> Result<u64> {
        undamaged_file(&self.tree, target)?;
        self.writers.finish(&mut self.tree, &mut self.commits, source, Writing::MayContinue)?;
        self.writers.spill_all(&mut self.tree, source)?;
        let original = undamaged_file(&self.tree, source)?;
        let mut length = length.min(original.size.saturating_sub(from));
        range_of(to, length)?;
        if length == 0 {
            return Ok(0);
        }
        let extents = self.tree.extents(source, from..from + length)?.take(MAX_SHARED_EXTENTS + 1);
        let mut extents = extents.collect::<Result<Vec<_>, _>>()?;
        if extents.len() > MAX_SHARED_EXTENTS {
            length = extents.pop().map_or(length, |(offset, _)| offset - from);
        }
        self.require_room_to_share(target, &extents)?;
        self.discard(target, to..to + length)?;
        self.writers.stop_hashing(target);
        for (offset, extent) in extents {
            self.tree.map(target, to + (offset - from), extent)?;
        }
        self.modify(target, |file| file.size = file.size.max(to + length))?;
        if from + length == original.size && self.are_identical(source, target)? {
            self.modify_keeping_digest(target, |file| file.digest = original.digest)?;
        }
        Ok(length)
    }

    /// Whether two different files have the same size and the same extents.
    fn are_identical(&self, one: InodeNumber, other: InodeNumber) -> Result<bool> {
        let extents =
            |number| self.tree.extents(number, 0..u64::MAX)?.collect::<Result<Vec<_>, _>>();
        let unstaged = self.writers.staging(other).is_none_or(|staging| staging.bytes() == 0);
        let same_size =
            regular_file(&self.tree, one)?.1.size == regular_file(&self.tree, other)?.1.size;
        Ok(one != other && unstaged && same_size && extents(one)? == extents(other)?)
    }

    /// Applies `change` to a file whose bytes have changed, and drops its digest.
    fn modify(&mut self, number: InodeNumber, change: impl FnOnce(&mut File)) -> Result<()> {
        self.writers.cancel_late_digest(number);
        self.modify_keeping_digest(number, |file| {
            file.digest = None;
            change(file);
        })
    }

    /// Applies `change` to a file, sets its times to now and drops its capabilities.
    fn modify_keeping_digest(
        &mut self,
        number: InodeNumber,
        change: impl FnOnce(&mut File),
    ) -> Result<()> {
        let mut inode = self.tree.inode(number)?;
        change(inode.file_mut().ok_or(Error::Invalid)?);
        inode.modified = Timestamp::coarse_now();
        inode.changed = inode.modified;
        self.drop_capabilities(number)?;
        Ok(self.tree.put_inode(number, inode)?)
    }
}
