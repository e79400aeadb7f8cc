//! The read path: data sets are read ahead and checked on workers, and their frames are indexed.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use tracing::debug;

use super::read_errors::ReadErrors;
use super::workers::Pending;
use crate::cartridge::image::FoundDataSet;
use crate::cartridge::{Cartridge, Store};
use crate::mechanics::Mechanism;
use crate::recording::AlignedBytes;
use crate::recording::data_set::Decoded;
use crate::recording::dsit::{DSIT_BYTES, Dsit, Tally};
use crate::recording::frame::{FrameHeader, FrameKind, HEADER_BYTES};
use crate::recording::head::Head;

const BUFFERED_DATA_SETS: NonZeroUsize = NonZeroUsize::new(8).unwrap();
const READ_AHEAD_DATA_SETS: usize = 4;
/// How much of a data set's records a worker decompresses before they are asked for.
const RESTORED_BYTES: usize = 8 << 20;
/// Limits the memory that counting the data sets of one gap can take.
const MAX_COUNTED_GAP_DATA_SETS: usize = 1024;

/// A partition, and a data set in it.
type Key = (u8, u32);

/// A frame that begins in a data set.
#[derive(Clone, Copy)]
pub struct Located {
    pub header: FrameHeader,
    /// Everything before it in the partition.
    pub before: Tally,
    /// Where its header starts in the data set's stream.
    pub offset: usize,
}

/// A data set that has been read whole.
pub struct Contents {
    pub known: FoundDataSet,
    payload: AlignedBytes,
    frames: Vec<Located>,
    /// Records that are checked and ready, by their frames' offsets. Each is taken once.
    restored: Mutex<HashMap<usize, Vec<u8>>>,
}

/// What came of reading a data set, with its payload moved into its contents.
type Read = io::Result<(Decoded, Option<Contents>)>;

impl Contents {
    fn read(known: FoundDataSet, store: &dyn Store, head: &Head) -> Read {
        let mut decoded = known.extent.read(store, head)?;
        let contents = decoded.payload.take().and_then(|payload| Self::index(known, payload));
        Ok((decoded, contents))
    }

    /// Decompresses the records that lie wholly in it, so that the drive's own thread need not.
    fn restore_ahead(&self) {
        let (mut restored, mut bytes) = (self.restored.lock(), 0);
        for &Located { header, offset, .. } in
            self.frames.iter().filter(|frame| frame.header.kind == FrameKind::Sldc)
        {
            bytes += header.host_bytes;
            let body = self.stream()[offset + HEADER_BYTES..].get(..header.stored_bytes);
            let Some(body) = body.filter(|_| bytes <= RESTORED_BYTES) else { break };
            let mut record = vec![0; header.host_bytes];
            restored.extend(header.unpack(body, &mut record).then_some((offset, record)));
        }
    }

    fn index(known: FoundDataSet, payload: AlignedBytes) -> Option<Self> {
        let stream = payload.get(DSIT_BYTES..DSIT_BYTES + known.dsit.length as usize)?;
        let (mut frames, mut before, mut offset) =
            (Vec::new(), known.dsit.begun, known.dsit.access_point as usize);
        while offset < stream.len() {
            let header = FrameHeader::parse(&stream[offset..])?;
            frames.push(Located { header, before, offset });
            before = header.added_to(before);
            offset += HEADER_BYTES + header.stored_bytes;
        }
        (Dsit::parse(&payload) == Some(known.dsit)).then_some(Self {
            known,
            payload,
            frames,
            restored: Mutex::default(),
        })
    }

    /// The first frame after which the tally is no longer `is_before_target`.
    fn frame_ending(&self, is_before_target: impl Fn(&Tally) -> bool) -> Option<Located> {
        self.frames
            .get(
                self.frames.partition_point(|frame| {
                    is_before_target(&frame.header.added_to(frame.before))
                }),
            )
            .copied()
    }

    fn stream(&self) -> &[u8] {
        &self.payload[DSIT_BYTES..][..self.known.dsit.length as usize]
    }
}

/// What a search of the tape came to.
pub enum Spot {
    Object(Arc<Contents>, Located),
    /// The object lies among these, which cannot be read.
    Gap {
        start: Tally,
        end: Tally,
    },
}

pub struct Player {
    buffer: LruCache<Key, Option<Arc<Contents>>>,
    ahead: VecDeque<(Key, Pending<Read>)>,
    last_read: Option<Key>,
    /// Where the last search ended, and the tally at which the next data set takes over.
    current: Option<(Arc<Contents>, Tally)>,
}

impl Player {
    pub fn new() -> Self {
        Self {
            buffer: LruCache::new(BUFFERED_DATA_SETS),
            ahead: VecDeque::new(),
            last_read: None,
            current: None,
        }
    }

    /// Drops what has been read, because the tape is about to change.
    pub fn empty(&mut self) {
        self.buffer.clear();
        self.current = None;
        self.ahead.drain(..).for_each(|(_, pending)| drop(pending.wait()));
    }
}

impl Drop for Player {
    /// A read-ahead holds the store, and with it the cartridge's lock.
    fn drop(&mut self) {
        self.empty();
    }
}

/// The parts of a drive that reading one partition needs.
pub struct Playback<'a> {
    pub player: &'a mut Player,
    pub errors: &'a mut ReadErrors,
    pub cartridge: &'a mut Cartridge,
    pub mechanism: &'a mut Mechanism,
    pub head: Head,
    pub partition: u8,
}

impl Playback<'_> {
    /// Finds the last object before which the tally is still `is_before_target`. The caller has seen that
    /// the end of data is not.
    pub fn seek(&mut self, is_before_target: impl Fn(&Tally) -> bool) -> io::Result<Spot> {
        if let Some((contents, next)) = &self.player.current
            && contents.known.extent.address.partition == self.partition
            && is_before_target(&contents.known.dsit.begun)
            && !is_before_target(next)
            && let Some(frame) = contents.frame_ending(&is_before_target)
        {
            return Ok(Spot::Object(contents.clone(), frame));
        }
        let (image, end) =
            (&mut self.cartridge.image, self.cartridge.memory.ends[usize::from(self.partition)]);
        let found = image
            .last_found(self.partition, end.data_sets, |dsit| is_before_target(&dsit.begun))?;
        let after = found.map_or(0, |known| known.number() + 1);
        let (next_number, next_tally, next_passes) =
            match image.first_found(self.partition, after..end.data_sets)? {
                Some(next) => (next.number(), next.dsit.begun, next.dsit.passes),
                None => (end.data_sets, end.tally, end.passes),
            };
        let mut start = found.map_or_else(Tally::default, |known| known.dsit.begun);
        // An overwrite among unreadable data sets may have superseded any of this one's objects.
        let current = found
            .filter(|known| next_number == after || next_passes.splits == known.dsit.passes.splits);
        if let Some(contents) = current.map_or(Ok(None), |known| self.load(known))? {
            if let Some(frame) = contents.frame_ending(&is_before_target) {
                self.player.current = Some((contents.clone(), next_tally));
                return Ok(Spot::Object(contents, frame));
            }
            start = contents.frames.last().map_or(start, |last| last.header.added_to(last.before));
        }
        for number in (after..next_number).take(MAX_COUNTED_GAP_DATA_SETS) {
            self.errors.note_uncorrectable(self.partition, number);
        }
        Ok(Spot::Gap { start, end: next_tally })
    }

    /// Fills `record` from `frame` and any data sets that it runs on into. False if it is damaged.
    pub fn unpack(
        &mut self,
        contents: &Contents,
        frame: Located,
        record: &mut [u8],
    ) -> io::Result<bool> {
        if let Some(restored) = contents.restored.lock().remove(&frame.offset) {
            record.copy_from_slice(&restored);
            return Ok(true);
        }
        let length = frame.header.stored_bytes;
        let here = &contents.stream()[frame.offset + HEADER_BYTES..];
        if let Some(body) = here.get(..length) {
            return Ok(frame.header.unpack(body, record));
        }
        let mut body = Vec::with_capacity(length);
        body.extend_from_slice(here);
        for number in contents.known.number() + 1..self.cartridge.end(self.partition).data_sets {
            let known = self.cartridge.image.find(self.partition, number)?;
            let Some(next) = known.map_or(Ok(None), |known| self.load(known))? else { break };
            body.extend_from_slice(&next.stream()[..next.known.dsit.access_point as usize]);
            if body.len() >= length || !next.frames.is_empty() {
                break;
            }
        }
        Ok(body.len() == length && frame.header.unpack(&body, record))
    }

    fn load(&mut self, known: FoundDataSet) -> io::Result<Option<Arc<Contents>>> {
        let key = (self.partition, known.number());
        if let Some(contents) = self.player.buffer.get(&key) {
            return Ok(contents.clone());
        }
        self.mechanism.read(&self.cartridge.geometry, key.0, key.1);
        let mut started = None;
        while started.is_none()
            && let Some((ahead, pending)) = self.player.ahead.pop_front()
        {
            started = Some(pending.wait()).filter(|_| ahead == key);
        }
        if self.player.last_read.replace(key) == Some((key.0, key.1.wrapping_sub(1))) {
            self.read_ahead(key.1)?;
        }
        let (decoded, contents) =
            started.unwrap_or_else(|| Contents::read(known, &*self.cartridge.store, &self.head))?;
        self.cartridge.image.foreign |= decoded.foreign;
        self.errors.note_channel_bits(decoded.channel_bits, decoded.raw_bit_errors);
        let contents = contents.map(Arc::new);
        if contents.is_none() {
            debug!(partition = self.partition, data_set = known.number(), "uncorrectable data set");
            self.errors.note_uncorrectable(self.partition, known.number());
        } else if decoded.corrected_rows > 0 {
            debug!(
                partition = self.partition,
                data_set = known.number(),
                rows = decoded.corrected_rows,
                "corrected a data set"
            );
            self.errors.note_corrected(self.partition, known.number(), decoded.corrected_rows);
        }
        self.player.buffer.put(key, contents.clone());
        Ok(contents)
    }

    fn read_ahead(&mut self, current: u32) -> io::Result<()> {
        let from = self.player.ahead.back().map_or(current, |((_, number), _)| *number) + 1;
        let wanted = READ_AHEAD_DATA_SETS - self.player.ahead.len();
        for number in (from..self.cartridge.end(self.partition).data_sets).take(wanted) {
            let Some(known) = self.cartridge.image.find(self.partition, number)? else {
                break;
            };
            let (store, head) = (self.cartridge.store.clone(), self.head);
            let pending = Pending::start(known.extent.format.payload_bytes(), move || {
                Contents::read(known, &*store, &head)
                    .inspect(|(_, contents)| contents.iter().for_each(Contents::restore_ahead))
            });
            self.player.ahead.push_back(((self.partition, number), pending));
        }
        Ok(())
    }
}
