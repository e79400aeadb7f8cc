//! The read path: finds an object on the tape, and decodes it.
//!
//! A seek does a binary search over the DSITs for the data set in which the object begins. That
//! data set is decoded, its frames are indexed, and it is kept in a small cache. Once two
//! consecutive data sets have been read, workers decode and decompress the next few ahead of the
//! host.

use std::borrow::Cow;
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
use crate::recording::frame::{Flaw, FrameHeader, FrameKind, HEADER_BYTES};
use crate::recording::head::Head;
use crate::recording::seal::DriveKey;

const BUFFERED_DATA_SETS: NonZeroUsize = NonZeroUsize::new(8).unwrap();
const READ_AHEAD_DATA_SETS: usize = 4;
/// How much of a data set's records a worker decompresses before they are asked for.
const MAX_UNPACKED_BYTES: usize = 8 << 20;
/// Limits the memory that counting the data sets of one gap can take.
const MAX_COUNTED_GAP_DATA_SETS: usize = 1024;

/// A partition, and the number of a data set in it.
type DataSetKey = (u8, u32);

/// A frame that begins in a data set.
#[derive(Clone, Copy)]
pub struct IndexedFrame {
    pub header: FrameHeader,
    /// The tally of everything before it in the partition.
    pub before: Tally,
    /// Where its header starts in the data set's stream.
    pub offset: usize,
}

/// A data set that has been read and corrected, with its frames indexed.
pub struct DecodedDataSet {
    pub found: FoundDataSet,
    payload: AlignedBytes,
    frames: Vec<IndexedFrame>,
    /// Records that are checked and ready, by their frames' offsets. Each is taken once.
    unpacked: Mutex<HashMap<usize, Vec<u8>>>,
}

/// The result of reading a data set. The payload has been moved from the first part to the second.
type ReadResult = io::Result<(Decoded, Option<DecodedDataSet>)>;

impl DecodedDataSet {
    fn read(found: FoundDataSet, store: &dyn Store, head: &Head) -> ReadResult {
        let mut decoded = found.extent.read(store, head)?;
        let data_set = decoded.payload.take().and_then(|payload| Self::index(found, payload));
        Ok((decoded, data_set))
    }

    /// Decrypts and decompresses the records that lie wholly in it, so that the drive's own thread need
    /// not.
    fn unpack_ahead(&self, key: Option<&DriveKey>) {
        let mut unpacked = self.unpacked.lock();
        let mut bytes = 0;
        for &IndexedFrame { header, offset, .. } in self
            .frames
            .iter()
            .filter(|frame| frame.header.kind == FrameKind::Sldc || frame.header.is_encrypted)
        {
            bytes += header.host_bytes;
            let body = self.stream()[offset + HEADER_BYTES..].get(..header.stored_bytes);
            let Some(body) = body.filter(|_| bytes <= MAX_UNPACKED_BYTES) else { break };
            let mut record = vec![0; header.host_bytes];
            if header.unpack(body.into(), key, &mut record).is_ok() {
                unpacked.insert(offset, record);
            }
        }
    }

    fn index(found: FoundDataSet, payload: AlignedBytes) -> Option<Self> {
        let stream = payload.get(DSIT_BYTES..DSIT_BYTES + found.dsit.length as usize)?;
        let mut frames = Vec::new();
        let mut before = found.dsit.begun;
        let mut offset = found.dsit.access_point as usize;
        while offset < stream.len() {
            let header = FrameHeader::parse(&stream[offset..])?;
            frames.push(IndexedFrame { header, before, offset });
            before = header.added_to(before);
            offset += HEADER_BYTES + header.stored_bytes;
        }
        (Dsit::parse(&payload) == Some(found.dsit)).then_some(Self {
            found,
            payload,
            frames,
            unpacked: Mutex::default(),
        })
    }

    /// The first frame whose tally, counting the frame itself, fails `is_before_target`.
    fn find_frame(&self, is_before_target: impl Fn(&Tally) -> bool) -> Option<IndexedFrame> {
        self.frames
            .get(
                self.frames.partition_point(|frame| {
                    is_before_target(&frame.header.added_to(frame.before))
                }),
            )
            .copied()
    }

    fn stream(&self) -> &[u8] {
        &self.payload[DSIT_BYTES..][..self.found.dsit.length as usize]
    }
}

/// The result of a seek.
pub enum SeekResult {
    Object(Arc<DecodedDataSet>, IndexedFrame),
    /// The object is in an unreadable part of the tape, between these two tallies.
    Gap {
        start: Tally,
        end: Tally,
    },
}

pub struct ReadBuffer {
    /// The data sets read lately. None is one that is uncorrectable.
    buffer: LruCache<DataSetKey, Option<Arc<DecodedDataSet>>>,
    ahead: VecDeque<(DataSetKey, Pending<ReadResult>)>,
    last_read: Option<DataSetKey>,
    /// The data set in which the last seek ended, and the tally at which the next data set begins.
    current: Option<(Arc<DecodedDataSet>, Tally)>,
    /// What encrypted records are decrypted with.
    key: Option<Arc<DriveKey>>,
}

impl ReadBuffer {
    pub fn new() -> Self {
        Self {
            buffer: LruCache::new(BUFFERED_DATA_SETS),
            ahead: VecDeque::new(),
            last_read: None,
            current: None,
            key: None,
        }
    }

    /// Decrypts with `key` from now on. Whatever another key has decrypted is dropped.
    pub fn set_key(&mut self, key: Option<Arc<DriveKey>>) {
        if self.key.as_ref().map(Arc::as_ptr) != key.as_ref().map(Arc::as_ptr) {
            self.clear();
            self.key = key;
        }
    }

    /// Drops what has been read, because the tape is about to change.
    pub fn clear(&mut self) {
        self.buffer.clear();
        self.current = None;
        for (_, pending) in self.ahead.drain(..) {
            drop(pending.wait());
        }
    }
}

impl Drop for ReadBuffer {
    /// Waits for any read-ahead, which holds the store and with it the cartridge's lock.
    fn drop(&mut self) {
        self.clear();
    }
}

/// The parts of a drive that reading one partition needs.
pub struct PartitionReader<'a> {
    pub read_buffer: &'a mut ReadBuffer,
    pub errors: &'a mut ReadErrors,
    pub cartridge: &'a mut Cartridge,
    pub mechanism: &'a mut Mechanism,
    pub head: Head,
    pub partition: u8,
}

impl PartitionReader<'_> {
    /// Finds the last object for which `is_before_target` is true of the tally before it. The
    /// caller has checked that it is false at the end of data.
    pub fn seek(&mut self, is_before_target: impl Fn(&Tally) -> bool) -> io::Result<SeekResult> {
        if let Some((data_set, next)) = &self.read_buffer.current
            && data_set.found.extent.address.partition == self.partition
            && is_before_target(&data_set.found.dsit.begun)
            && !is_before_target(next)
            && let Some(frame) = data_set.find_frame(&is_before_target)
        {
            return Ok(SeekResult::Object(data_set.clone(), frame));
        }
        let end = self.cartridge.end(self.partition);
        let image = &mut self.cartridge.image;
        let candidate = image
            .last_found(self.partition, end.data_sets, |dsit| is_before_target(&dsit.begun))?;
        let after = candidate.map_or(0, |found| found.number() + 1);
        let (next_number, next_tally, next_passes) =
            match image.first_found(self.partition, after..end.data_sets)? {
                Some(next) => (next.number(), next.dsit.begun, next.dsit.passes),
                None => (end.data_sets, end.tally, end.passes),
            };
        let mut start = candidate.map_or_else(Tally::default, |found| found.dsit.begun);
        // An overwrite among unreadable data sets may have superseded any of this one's objects.
        let current = candidate
            .filter(|found| next_number == after || next_passes.splits == found.dsit.passes.splits);
        if let Some(data_set) = current.map_or(Ok(None), |found| self.load(found))? {
            if let Some(frame) = data_set.find_frame(&is_before_target) {
                self.read_buffer.current = Some((data_set.clone(), next_tally));
                return Ok(SeekResult::Object(data_set, frame));
            }
            start = data_set.frames.last().map_or(start, |last| last.header.added_to(last.before));
        }
        for number in (after..next_number).take(MAX_COUNTED_GAP_DATA_SETS) {
            self.errors.note_uncorrectable(self.partition, number);
        }
        Ok(SeekResult::Gap { start, end: next_tally })
    }

    /// Fills `record` from `frame`.
    pub fn unpack(
        &mut self,
        data_set: &DecodedDataSet,
        frame: IndexedFrame,
        record: &mut [u8],
    ) -> io::Result<Result<(), Flaw>> {
        if let Some(unpacked) = data_set.unpacked.lock().remove(&frame.offset) {
            record.copy_from_slice(&unpacked);
            return Ok(Ok(()));
        }
        let Some(body) = self.body(data_set, frame)? else { return Ok(Err(Flaw::Damaged)) };
        Ok(frame.header.unpack(body, self.read_buffer.key.as_deref(), record))
    }

    /// The body of `frame`, with what it has in further data sets. None if any of that is lost.
    pub fn body<'a>(
        &mut self,
        data_set: &'a DecodedDataSet,
        frame: IndexedFrame,
    ) -> io::Result<Option<Cow<'a, [u8]>>> {
        let length = frame.header.stored_bytes;
        let here = &data_set.stream()[frame.offset + HEADER_BYTES..];
        if let Some(body) = here.get(..length) {
            return Ok(Some(body.into()));
        }
        let mut body = Vec::with_capacity(length);
        body.extend_from_slice(here);
        for number in data_set.found.number() + 1..self.cartridge.end(self.partition).data_sets {
            let found = self.cartridge.image.find(self.partition, number)?;
            let Some(next) = found.map_or(Ok(None), |found| self.load(found))? else { break };
            body.extend_from_slice(&next.stream()[..next.found.dsit.access_point as usize]);
            if body.len() >= length || !next.frames.is_empty() {
                break;
            }
        }
        Ok((body.len() == length).then(|| body.into()))
    }

    /// Returns a data set from the cache, the read-ahead or the image. None if it is uncorrectable.
    fn load(&mut self, found: FoundDataSet) -> io::Result<Option<Arc<DecodedDataSet>>> {
        let key = (self.partition, found.number());
        if let Some(data_set) = self.read_buffer.buffer.get(&key) {
            return Ok(data_set.clone());
        }
        self.mechanism.read(&self.cartridge.geometry, key.0, key.1);
        let mut started = None;
        while started.is_none()
            && let Some((ahead, pending)) = self.read_buffer.ahead.pop_front()
        {
            started = Some(pending.wait()).filter(|_| ahead == key);
        }
        if self.read_buffer.last_read.replace(key) == Some((key.0, key.1.wrapping_sub(1))) {
            self.read_ahead(key.1)?;
        }
        let (decoded, data_set) = started
            .unwrap_or_else(|| DecodedDataSet::read(found, &*self.cartridge.store, &self.head))?;
        self.cartridge.image.foreign |= decoded.foreign;
        self.errors.note_channel_bits(decoded.channel_bits, decoded.raw_bit_errors);
        let data_set = data_set.map(Arc::new);
        if data_set.is_none() {
            debug!(partition = self.partition, data_set = found.number(), "uncorrectable data set");
            self.errors.note_uncorrectable(self.partition, found.number());
        } else if decoded.corrected_rows > 0 {
            debug!(
                partition = self.partition,
                data_set = found.number(),
                rows = decoded.corrected_rows,
                "corrected a data set"
            );
            self.errors.note_corrected(self.partition, found.number(), decoded.corrected_rows);
        }
        self.read_buffer.buffer.put(key, data_set.clone());
        Ok(data_set)
    }

    fn read_ahead(&mut self, current: u32) -> io::Result<()> {
        let from = self.read_buffer.ahead.back().map_or(current, |((_, number), _)| *number) + 1;
        let wanted = READ_AHEAD_DATA_SETS - self.read_buffer.ahead.len();
        for number in (from..self.cartridge.end(self.partition).data_sets).take(wanted) {
            let Some(found) = self.cartridge.image.find(self.partition, number)? else {
                break;
            };
            let store = self.cartridge.store.clone();
            let (head, key) = (self.head, self.read_buffer.key.clone());
            let pending = Pending::start(found.extent.format.payload_bytes(), move || {
                let result = DecodedDataSet::read(found, &*store, &head);
                if let Ok((_, Some(data_set))) = &result {
                    data_set.unpack_ahead(key.as_deref());
                }
                result
            });
            self.read_buffer.ahead.push_back(((self.partition, number), pending));
        }
        Ok(())
    }
}
