//! The files being written, and when each one's staged bytes go to tape.
//!
//! The file that spilled last keeps streaming, a block at a time. Any other must first gather a
//! long run, so files written side by side do not end up interleaved.

use std::collections::BTreeMap;
use std::ops::Range;

use tapefs_index::{Digest, InodeNumber};

use super::hashing::{FileHasher, HashThread, LateDigest};
use super::staging::Staging;
use crate::Result;
use crate::state::{Phase, State};

const RUN_BYTES: u64 = 32 << 20;
const STAGED_BYTES: u64 = 128 << 20;

#[derive(Default)]
struct Writer {
    handles: u64,
    staging: Staging,
    /// Has seen everything spilled, for as long as that was in order.
    hasher: Option<FileHasher>,
    /// Whether the file has changed since its digest was last stored.
    unfinished: bool,
}

#[derive(Default)]
pub struct Writers {
    files: BTreeMap<InodeNumber, Writer>,
    /// The weight of all staging.
    pub staged_bytes: u64,
    streaming: Option<InodeNumber>,
    hash_thread: HashThread,
    /// For files that are closed, and have not changed since.
    late_digests: BTreeMap<InodeNumber, LateDigest>,
}

/// Whether more may be written through the handles that a file has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writing {
    MayGoOn,
    Over,
}

impl Writers {
    pub fn open(&mut self, number: InodeNumber) {
        self.files.entry(number).or_default().handles += 1;
    }

    pub fn staging(&self, number: InodeNumber) -> Option<&Staging> {
        self.files.get(&number).map(|writer| &writer.staging)
    }

    pub fn segments(&self) -> impl Iterator<Item = (InodeNumber, u64)> {
        self.files
            .iter()
            .map(|(&number, writer)| (number, writer.staging.segments()))
            .filter(|&(_, count)| count > 0)
    }

    /// Drops all that is known of a file that no longer exists.
    pub fn remove(&mut self, number: InodeNumber) {
        self.cancel_late_digest(number);
        self.remove_writer(number);
    }

    /// For a file whose bytes have changed.
    pub fn cancel_late_digest(&mut self, number: InodeNumber) {
        self.late_digests.remove(&number);
    }

    pub fn late_digests(&self) -> Vec<LateDigest> {
        self.late_digests.values().cloned().collect()
    }

    /// The thread to wait for, if whoever writes this file has run too far ahead of its digest.
    pub fn backlogged_thread(&self, number: InodeNumber) -> Option<HashThread> {
        let hasher = self.files.get(&number)?.hasher.as_ref()?;
        (hasher.is_behind() && self.hash_thread.is_backlogged()).then(|| self.hash_thread.clone())
    }

    fn remove_writer(&mut self, number: InodeNumber) {
        self.staged_bytes -= self.files.remove(&number).map_or(0, |writer| writer.staging.weight());
    }

    fn change<T>(
        &mut self,
        number: InodeNumber,
        change: impl FnOnce(&mut Writer) -> T,
    ) -> Option<T> {
        let writer = self.files.get_mut(&number)?;
        self.staged_bytes -= writer.staging.weight();
        let result = change(writer);
        self.staged_bytes += writer.staging.weight();
        Some(result)
    }
}

impl State {
    /// Stages bytes in what is now a hole, or already staged. `stored_bytes` are in the extents.
    pub(super) fn stage(
        &mut self,
        number: InodeNumber,
        offset: u64,
        bytes: &[u8],
        stored_bytes: u64,
    ) {
        let block_bytes = self.tree.block_bytes() as usize;
        self.writers.files.entry(number).or_default();
        self.writers.change(number, |writer| {
            if stored_bytes == 0 && writer.staging.bytes() == 0 {
                writer.hasher = Some(FileHasher::new());
            }
            writer.unfinished = true;
            writer.staging.write(offset, bytes, block_bytes);
        });
    }

    /// Makes `range` of a file a hole. An empty range at its end only says that it has grown.
    pub(super) fn discard(&mut self, number: InodeNumber, range: Range<u64>) -> Result<()> {
        self.require_room_to_unmap(number, range.clone())?;
        self.writers.change(number, |writer| {
            writer.unfinished = true;
            writer.hasher.take_if(|hasher| range.start < hasher.offset());
            writer.staging.discard(range.clone());
        });
        Ok(self.tree.unmap(number, range)?)
    }

    /// For a file that has got bytes other than by staging.
    pub(super) fn stop_digesting(&mut self, number: InodeNumber) {
        self.writers.change(number, |writer| writer.hasher = None);
    }

    /// After a write to `number`: spills what is ripe, and what there is no room to keep.
    pub(super) fn spill_as_needed(&mut self, number: InodeNumber) -> Result<()> {
        let block_bytes = self.tree.block_bytes();
        let ripe =
            if self.writers.streaming == Some(number) { block_bytes.into() } else { RUN_BYTES };
        if self.writers.staging(number).is_some_and(|staging| staging.bytes() >= ripe) {
            self.spill(number, block_bytes as usize)?;
        }
        while self.writers.staged_bytes > self.room().buffer_limit(STAGED_BYTES) {
            let largest =
                self.writers.files.iter().max_by_key(|(_, writer)| writer.staging.weight());
            self.spill(*largest.expect("something is staged").0, 0)?;
        }
        Ok(())
    }

    /// Gives a file's staged bytes their places in the log, but for a last segment shorter than
    /// `least_last`.
    pub(super) fn spill(&mut self, number: InodeNumber, least_last: usize) -> Result<()> {
        let thread = self.writers.hash_thread.clone();
        let pop = |writer: &mut Writer| {
            let (offset, segment) = writer.staging.pop(least_last)?;
            writer.hasher.take_if(|hasher| !hasher.update(offset, &segment, &thread));
            Some((offset, segment))
        };
        while let Some((offset, segment)) = self.writers.change(number, pop).flatten() {
            let extent = self.packer.push(segment);
            self.ship();
            self.tree.map_new(number, offset, extent)?;
            self.writers.streaming = Some(number);
        }
        Ok(())
    }

    /// Spills all of a file and stores its digest, so that its inode and extents are whole.
    /// Nothing is done for a file with no name, which no commit keeps.
    ///
    /// A digest that would take long is left out while writing may go on, since a file that was
    /// given its size first would have the same hole hashed at every commit.
    pub(super) fn finish(&mut self, number: InodeNumber, writing: Writing) -> Result<()> {
        if !self.writers.files.get(&number).is_some_and(|writer| writer.unfinished)
            || self.tree.inode(number)?.links == 0
        {
            return Ok(());
        }
        self.spill(number, 0)?;
        let (_, file) = self.regular(number)?;
        let Writers { files, hash_thread, late_digests, .. } = &mut self.writers;
        let writer = files.get_mut(&number).expect("it was found above");
        let digest = match writer.hasher.as_ref().filter(|_| file.stored_bytes > 0) {
            None => None,
            Some(hasher) if hasher.is_near(file.size) => hasher.digest(file.size),
            Some(_) if writing == Writing::MayGoOn => return Ok(()),
            Some(hasher) => {
                late_digests.insert(number, hasher.late_digest(file.size, hash_thread));
                self.commits.start_timer();
                None
            }
        };
        writer.unfinished = false;
        digest.map_or(Ok(()), |digest| self.store_digest(number, digest))
    }

    fn store_digest(&mut self, number: InodeNumber, digest: Digest) -> Result<()> {
        let mut inode = self.tree.inode(number)?;
        if let Some(file) = inode.file_mut() {
            file.digest = Some(digest);
        }
        Ok(self.tree.put_inode(number, inode)?)
    }

    /// Readies every file for a commit.
    pub(crate) fn finish_writers(&mut self) -> Result<()> {
        let writing = if self.phase == Phase::Closed { Writing::Over } else { Writing::MayGoOn };
        // The one that is streaming goes first, to keep its run unbroken.
        let numbers: Vec<_> =
            self.writers.streaming.into_iter().chain(self.writers.files.keys().copied()).collect();
        for number in numbers {
            self.finish(number, writing)?;
        }
        for (number, late) in std::mem::take(&mut self.writers.late_digests) {
            match late.get() {
                Some(Some(digest)) => self.store_digest(number, *digest)?,
                Some(None) => {}
                None => {
                    self.writers.late_digests.insert(number, late);
                    self.commits.start_timer();
                }
            }
        }
        Ok(())
    }

    /// One handle that could write has been closed.
    pub(super) fn release_writer(&mut self, number: InodeNumber) -> Result<()> {
        let last = self.writers.change(number, |writer| {
            writer.handles = writer.handles.saturating_sub(1);
            writer.handles == 0
        });
        if last == Some(true) {
            self.finish(number, Writing::Over)?;
            if self.writers.staging(number).is_some_and(|staging| staging.bytes() == 0) {
                self.writers.remove_writer(number);
            }
        }
        Ok(())
    }
}
