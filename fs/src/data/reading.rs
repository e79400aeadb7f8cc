//! The calls that read a file's bytes, or ask where they are.

use tapecore::Block;
use tapefs_index::{File, InodeNumber, Piece, Tree};

use crate::regular_file::{regular_file, undamaged_file};
use crate::state::State;
use crate::streamer::{LargeRead, PendingRead, Source};
use crate::threads::wait;
use crate::{Error, Filesystem, Result};

/// What `lseek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// The next byte that is not in a hole.
    Data,
    /// The next hole. The end of the file is one.
    Hole,
}

impl Filesystem {
    /// Says which process is listing a directory. A process that lists its way down a directory
    /// tree is expected to read all of it.
    pub fn note_lister(&self, directory: InodeNumber, process: u32) {
        self.shared.lock().walks.note_lister(directory, process);
    }

    /// Says which process is opening a file.
    pub fn note_opener(&self, process: u32) {
        self.shared.lock().walks.note_opener(process);
    }

    /// Calls `done` with `length` bytes from `offset`, or fewer at the end of the file.
    pub fn read_then(
        &self,
        number: InodeNumber,
        offset: u64,
        length: usize,
        done: impl FnOnce(Result<&[u8]>) + Send + 'static,
    ) {
        let mut state = self.shared.lock();
        let plan = state.plan_read(number, offset, length);
        let streamer = state.streamer.clone();
        let (length, parts) = match plan {
            Ok(plan) => plan,
            Err(error) => {
                drop(state);
                return done(Err(error));
            }
        };
        state.follow_reader(number, offset, length, &parts);
        let size = state.tree.inode(number).map_or(0, |inode| inode.size());
        drop(state);
        let mut read = PendingRead::new(length, parts, Box::new(done));
        read.large = LargeRead::new(number, offset + length as u64, size);
        streamer.read(read);
    }

    /// As [`Filesystem::read_then`], but blocks until the bytes are read.
    pub fn read(&self, number: InodeNumber, offset: u64, length: usize) -> Result<Vec<u8>> {
        wait(|done| {
            self.read_then(number, offset, length, |result| done(result.map(<[u8]>::to_vec)))
        })
    }

    /// The offset of the first data, or the first hole, at or after `offset`.
    pub fn seek(&self, number: InodeNumber, offset: u64, wanted: Seek) -> Result<u64> {
        let state = self.shared.lock();
        let (_, file) = regular_file(&state.tree, number)?;
        seek_among(&file, offset, wanted, |at| state.next_run(number, at))
    }
}

/// As [`Filesystem::seek`]. `next_run` gives the offset and length of the first data from an offset on.
pub fn seek_among(
    file: &File,
    offset: u64,
    wanted: Seek,
    next_run: impl Fn(u64) -> Result<Option<(u64, u64)>>,
) -> Result<u64> {
    if offset >= file.size {
        return Err(Error::PastEnd);
    }
    if file.damaged {
        // Report it all as data. As a hole, it would be copied as zeros with no error.
        return Ok(if wanted == Seek::Data { offset } else { file.size });
    }
    let mut at = offset;
    while let Some((start, length)) = next_run(at)? {
        match wanted {
            Seek::Data => return Ok(start),
            Seek::Hole if start > at => break,
            Seek::Hole => at = start + length,
        }
    }
    if wanted == Seek::Hole { Ok(at) } else { Err(Error::PastEnd) }
}

impl State {
    /// Records a read. If it needs a seek, and is part of a walk or of a run through its file, gives
    /// the streamer a forecast.
    fn follow_reader(
        &mut self,
        file: InodeNumber,
        offset: u64,
        length: usize,
        parts: &[(usize, Source)],
    ) {
        let directory = self.holds.directory_of(file);
        if directory.is_some_and(|directory| self.walks.note_read(file, directory, length)) {
            self.streamer.set_forecast(None);
        }
        self.file_readers.note_read(&self.tree, file, offset, length as u64);
        if !self.streamer.would_seek(parts.iter().filter_map(|(_, source)| source.missing_block()))
        {
            return;
        }
        // An error is ignored: the directory may be gone, and the read needs no forecast.
        if let Some(directory) = directory
            && let Ok(Some(forecast)) = self.walks.forecast(&self.tree, file, directory)
        {
            self.streamer.set_forecast(Some(forecast));
        } else if let Some(forecast) = self.file_readers.forecast(&self.tree, file, offset) {
            self.streamer.set_file_forecast(forecast);
        }
    }

    /// The offset and length of the first staged or stored bytes from `offset` on.
    fn next_run(&self, number: InodeNumber, offset: u64) -> Result<Option<(u64, u64)>> {
        let stored = self.tree.extents(number, offset..u64::MAX)?.next().transpose()?;
        let staged = self
            .writers
            .staging(number)
            .and_then(|staging| staging.within(offset..u64::MAX).next());
        let stored = stored.map(|(start, extent)| (start, extent.length));
        let staged = staged.map(|(start, run)| (start, run.len() as u64));
        Ok(staged.into_iter().chain(stored).min())
    }

    /// How many bytes a read returns, and its parts: each with its offset in the result and its
    /// source. Bytes that the streamer does not have yet are copied now, under the lock.
    fn plan_read(
        &self,
        number: InodeNumber,
        offset: u64,
        length: usize,
    ) -> Result<(usize, Vec<(usize, Source)>)> {
        let (length, mut parts) =
            stored_parts(&self.tree, number, offset, length, self.writers.filling())?;
        if let Some(staging) = self.writers.staging(number) {
            for (start, run) in staging.within(offset..offset + length as u64) {
                parts.push(((start - offset) as usize, Source::copy_of(run)));
            }
        }
        Ok((length, parts))
    }
}

/// As [`State::plan_read`], for the bytes that have extents. `filling` is the block that the packer is
/// filling, with its bytes so far.
pub fn stored_parts(
    tree: &Tree,
    number: InodeNumber,
    offset: u64,
    length: usize,
    filling: (Block, &[u8]),
) -> Result<(usize, Vec<(usize, Source)>)> {
    let file = undamaged_file(tree, number)?;
    let length = file.size.saturating_sub(offset).min(length as u64);
    if offset + length >= file.size {
        tree.require_finished(number)?;
    }
    let mut parts = Vec::new();
    for row in tree.extents(number, offset..offset + length)? {
        let (start, extent) = row?;
        let mut at = (start - offset) as usize;
        for piece in extent.pieces(tree.block_bytes()) {
            let piece_bytes = piece.range.len();
            parts.push((at, source_of(piece, filling)));
            at += piece_bytes;
        }
    }
    Ok((length as usize, parts))
}

/// A copy of `piece` if it is in the block that is being filled, which the streamer does not have yet.
pub fn source_of(piece: Piece, (filling_block, filling): (Block, &[u8])) -> Source {
    match filling.get(piece.range.clone()).filter(|_| piece.block == filling_block) {
        Some(bytes) => Source::copy_of(bytes),
        None => Source::Tape(piece),
    }
}
