//! The image: the recorded tape, as the segment files of every partition.
//!
//! It finds a data set by its number, or by a binary search over DSITs. A search skips data sets
//! that are missing or unreadable, so damage in one place does not hide what lies after it.

use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;

use super::Store;
use super::identity::Identity;
use super::memory::EndOfData;
use super::segment::{self, DATA_SETS_PER_SEGMENT, Extent, ScannedDataSet, Segment};
use crate::media::Recording;
use crate::recording::Address;
use crate::recording::dsit::{Dsit, UCI_BYTES};
use crate::recording::head::Head;

const CACHED_SEGMENTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// A data set whose DSIT can be read.
#[derive(Clone, Copy)]
pub struct FoundDataSet {
    pub extent: Extent,
    pub dsit: Dsit,
}

impl FoundDataSet {
    pub fn number(&self) -> u32 {
        self.extent.address.data_set
    }

    /// The end of data, if this is the last data set.
    pub fn as_end(&self) -> EndOfData {
        EndOfData {
            data_sets: self.number() + 1,
            segment_bytes: self.extent.end(),
            tally: self.dsit.finished,
            passes: self.dsit.passes,
        }
    }
}

/// How much of a data set beyond the recorded end must be intact for it to count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tail {
    /// The tail was never flushed, so any flaw is a torn write, and the data ends before it.
    Unflushed,
    /// The tail may have been flushed, and the copy of memory that said so lost. A correctable flaw
    /// is accepted as damage.
    MaybeFlushed,
}

pub struct Image {
    store: Arc<dyn Store>,
    recording: Recording,
    serial: u64,
    uci: [u8; UCI_BYTES],
    /// The partition and number of every segment file, so that a search skips missing ones at once.
    files: BTreeSet<(u8, u32)>,
    segments: LruCache<(u8, u32), Segment>,
    /// Whether any data from another cartridge has been seen.
    pub foreign: bool,
}

impl Image {
    pub fn open(
        store: Arc<dyn Store>,
        identity: &Identity,
        recording: Recording,
    ) -> io::Result<Self> {
        Ok(Self {
            files: segment_files(&*store)?,
            store,
            recording,
            serial: identity.serial,
            uci: identity.uci(),
            segments: LruCache::new(CACHED_SEGMENTS),
            foreign: false,
        })
    }

    /// Drops the cached segments, and lists the files again.
    pub fn rescan(&mut self) -> io::Result<()> {
        self.segments.clear();
        self.files = segment_files(&*self.store)?;
        Ok(())
    }

    pub fn address(&self, partition: u8, data_set: u32) -> Address {
        Address { cartridge: self.serial, partition, data_set }
    }

    /// How many partitions have anything recorded, counting empty ones before them.
    pub fn recorded_partitions(&self) -> u8 {
        self.files.last().map_or(0, |&(partition, _)| partition.saturating_add(1))
    }

    fn segments_of(&self, partition: u8, from: u32) -> Vec<u32> {
        self.files
            .range((partition, from)..=(partition, u32::MAX))
            .map(|&(_, number)| number)
            .collect()
    }

    /// None if the data set is missing, uncorrectable or from another cartridge.
    pub fn find(&mut self, partition: u8, data_set: u32) -> io::Result<Option<FoundDataSet>> {
        let number = data_set / DATA_SETS_PER_SEGMENT;
        let first = self.address(partition, number * DATA_SETS_PER_SEGMENT);
        let segment = self
            .segments
            .try_get_or_insert_mut((partition, number), || Segment::open(&*self.store, first))?;
        let scanned = match self.recording {
            Recording::DataSets(_) => segment.find(&*self.store, data_set)?,
            Recording::Frames => segment.find_frame(&*self.store, data_set)?,
        };
        self.foreign |= segment.foreign;
        let Some(ScannedDataSet { extent, dsit: Some(dsit) }) = scanned else { return Ok(None) };
        self.foreign |= dsit.uci != self.uci;
        Ok((dsit.uci == self.uci).then_some(FoundDataSet { extent, dsit }))
    }

    /// The first data set in `range` that [`Image::find`] finds.
    pub fn first_found(
        &mut self,
        partition: u8,
        range: Range<u32>,
    ) -> io::Result<Option<FoundDataSet>> {
        let mut data_set = range.start;
        while let Some(&(file_partition, number)) =
            self.files.range((partition, data_set / DATA_SETS_PER_SEGMENT)..).next()
        {
            data_set = data_set.max(number.saturating_mul(DATA_SETS_PER_SEGMENT));
            if file_partition != partition || data_set >= range.end {
                break;
            }
            if let Some(found) = self.find(partition, data_set)? {
                return Ok(Some(found));
            }
            data_set += 1;
        }
        Ok(None)
    }

    /// Binary search: of the first `count` data sets, the last readable one whose DSIT
    /// `is_before_target`. That must be true of a prefix of the data sets. Probes are aligned to
    /// powers of two, so in all segments but one only the first data set is read.
    pub fn last_found(
        &mut self,
        partition: u8,
        count: u32,
        is_before_target: impl Fn(&Dsit) -> bool,
    ) -> io::Result<Option<FoundDataSet>> {
        let mut best: Option<FoundDataSet> = None;
        let mut base = 0;
        for bit in (0..u32::BITS).rev() {
            let probe: u32 = base | 1 << bit;
            let span = probe..count.min(probe.saturating_add(1 << bit));
            if let Some(found) =
                self.first_found(partition, span)?.filter(|found| is_before_target(&found.dsit))
            {
                best = Some(found);
                base = probe;
            }
        }
        match best {
            Some(best) => Ok(Some(best)),
            None => Ok(self
                .first_found(partition, 0..count.min(1))?
                .filter(|found| is_before_target(&found.dsit))),
        }
    }

    /// Returns the end of the unbroken run of data sets after the end that memory `recorded`,
    /// stopping at data set `limit`.
    pub fn recover_tail(
        &mut self,
        partition: u8,
        recorded: EndOfData,
        limit: u32,
        tail: Tail,
    ) -> io::Result<EndOfData> {
        let mut end = recorded;
        for data_set in recorded.data_sets..limit {
            let Some(found) = self.find(partition, data_set)? else { break };
            let decoded = found.extent.read(&*self.store, &Head::FLAWLESS)?;
            let flawless =
                decoded.corrected_rows == 0 && !self.is_truncated(partition, &found.as_end())?;
            let accepted = decoded.payload.is_some() && (flawless || tail == Tail::MaybeFlushed);
            if !accepted || found.dsit.passes != recorded.passes {
                break;
            }
            if found.dsit.reaches_object_boundary() {
                end = found.as_end();
            }
        }
        Ok(end)
    }

    /// Finds the end of data from the tape alone.
    pub fn find_end(&mut self, partition: u8, limit: u32) -> io::Result<EndOfData> {
        let mut count = limit;
        while let Some(last) = self.last_found(partition, count, |_| true)? {
            if last.dsit.reaches_object_boundary() {
                return Ok(last.as_end());
            }
            count = last.number();
        }
        Ok(EndOfData::default())
    }

    /// Whether the files stop before `end`.
    pub fn is_truncated(&self, partition: u8, end: &EndOfData) -> io::Result<bool> {
        Ok(self.last_segment_bytes(partition, end)? < end.segment_bytes)
    }

    /// Lengthens the last file to `end`, if it is short. Recovery can accept a data set whose last
    /// rows a crash cut off, since its parity restores them. Once memory records that end, a short
    /// file would look like damage.
    pub fn pad_to(&mut self, partition: u8, end: &EndOfData) -> io::Result<()> {
        if !self.is_truncated(partition, end)? {
            return Ok(());
        }
        let last = end.data_sets.saturating_sub(1) / DATA_SETS_PER_SEGMENT;
        self.store.write(&segment::file_name(partition, last), end.segment_bytes - 1, &[0])
    }

    /// Whether the files hold anything after `end`.
    pub fn has_data_after(&self, partition: u8, end: &EndOfData) -> io::Result<bool> {
        let later = self.segments_of(partition, end.data_sets.div_ceil(DATA_SETS_PER_SEGMENT));
        Ok(!later.is_empty() || self.last_segment_bytes(partition, end)? > end.segment_bytes)
    }

    fn last_segment_bytes(&self, partition: u8, end: &EndOfData) -> io::Result<u64> {
        let Some(last) = end.data_sets.checked_sub(1) else { return Ok(0) };
        Ok(self
            .store
            .length(&segment::file_name(partition, last / DATA_SETS_PER_SEGMENT))?
            .unwrap_or(0))
    }

    /// Durably removes whatever lies beyond `end`, last first, so a crash leaves a prefix.
    pub fn trim(&mut self, partition: u8, end: &EndOfData) -> io::Result<()> {
        let kept = end.data_sets.div_ceil(DATA_SETS_PER_SEGMENT);
        for number in self.segments_of(partition, kept.saturating_sub(1)).into_iter().rev() {
            let name = segment::file_name(partition, number);
            self.segments.pop(&(partition, number));
            if number >= kept {
                self.files.remove(&(partition, number));
                self.store.remove(&name)?;
            } else if self.store.length(&name)? > Some(end.segment_bytes) {
                self.store.truncate(&name, end.segment_bytes)?;
            } else {
                continue;
            }
            self.store.sync(&name)?;
        }
        Ok(())
    }

    /// Makes newly written data sets durable, and findable.
    pub fn sync(&mut self, partition: u8, data_sets: Range<u32>) -> io::Result<()> {
        if data_sets.is_empty() {
            return Ok(());
        }
        for number in
            data_sets.start / DATA_SETS_PER_SEGMENT..data_sets.end.div_ceil(DATA_SETS_PER_SEGMENT)
        {
            let name = segment::file_name(partition, number);
            self.store.sync(&name)?;
            if self.store.length(&name)?.is_none() {
                continue;
            }
            self.files.insert((partition, number));
            if let Some(segment) = self.segments.peek_mut(&(partition, number)) {
                segment.refresh(&*self.store)?;
            }
        }
        Ok(())
    }
}

fn segment_files(store: &dyn Store) -> io::Result<BTreeSet<(u8, u32)>> {
    Ok(store.list()?.iter().filter_map(|name| segment::parse_file_name(name)).collect())
}
