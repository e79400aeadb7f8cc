//! The recorded tape: every partition's segment files, and the way to a data set in them.

use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;

use super::Store;
use super::identity::Identity;
use super::memory::End;
use super::segment::{self, DATA_SETS_PER_SEGMENT, Entry, Segment, Slot};
use crate::media::Recording;
use crate::recording::Address;
use crate::recording::dsit::{Dsit, UCI_BYTES};
use crate::recording::head::Head;

const REMEMBERED_SEGMENTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// A data set whose DSIT can be read.
#[derive(Clone, Copy)]
pub struct Known {
    pub slot: Slot,
    pub dsit: Dsit,
}

impl Known {
    pub fn number(&self) -> u32 {
        self.slot.address.data_set
    }

    /// The end of data, if this is the last data set.
    pub fn as_end(&self) -> End {
        End {
            data_sets: self.number() + 1,
            segment_bytes: self.slot.end(),
            tally: self.dsit.finished,
            passes: self.dsit.passes,
        }
    }
}

/// How much of a data set beyond the recorded end must be intact for it to count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tail {
    /// It was never flushed, so a flaw is a torn write, and nothing may be built on it.
    Unflushed,
    /// It may have been flushed, with the memory that said so lost. A flaw may be damage.
    MaybeFlushed,
}

pub struct Image {
    store: Arc<dyn Store>,
    recording: Recording,
    serial: u64,
    uci: [u8; UCI_BYTES],
    /// The segment files there are, so that a search steps over missing ones at once.
    files: BTreeSet<(u8, u32)>,
    segments: LruCache<(u8, u32), Segment>,
    /// Whether anything recorded on another cartridge has been met.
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
            segments: LruCache::new(REMEMBERED_SEGMENTS),
            foreign: false,
        })
    }

    /// Forgets what it knows of the files, and lists them again.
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

    /// None if the data set is missing, beyond correction or not this cartridge's.
    pub fn find(&mut self, partition: u8, data_set: u32) -> io::Result<Option<Known>> {
        let number = data_set / DATA_SETS_PER_SEGMENT;
        let first = self.address(partition, number * DATA_SETS_PER_SEGMENT);
        let segment = self
            .segments
            .try_get_or_insert_mut((partition, number), || Segment::open(&*self.store, first))?;
        let entry = match self.recording {
            Recording::DataSets(_) => segment.find(&*self.store, data_set)?,
            Recording::Frames => segment.find_frame(&*self.store, data_set)?,
        };
        self.foreign |= segment.foreign;
        let Some(Entry { slot, dsit: Some(dsit) }) = entry else { return Ok(None) };
        self.foreign |= dsit.uci != self.uci;
        Ok((dsit.uci == self.uci).then_some(Known { slot, dsit }))
    }

    /// The first data set in `range` that [`Image::find`] finds.
    pub fn first_known(&mut self, partition: u8, range: Range<u32>) -> io::Result<Option<Known>> {
        let mut data_set = range.start;
        while let Some(&(found, number)) =
            self.files.range((partition, data_set / DATA_SETS_PER_SEGMENT)..).next()
        {
            data_set = data_set.max(number.saturating_mul(DATA_SETS_PER_SEGMENT));
            if found != partition || data_set >= range.end {
                break;
            }
            if let Some(known) = self.find(partition, data_set)? {
                return Ok(Some(known));
            }
            data_set += 1;
        }
        Ok(None)
    }

    /// Of the first `count` data sets, the last known one that is `early`; early ones come first.
    /// Probing at powers of two looks only at the first data set of all segments but one.
    pub fn last_known(
        &mut self,
        partition: u8,
        count: u32,
        early: impl Fn(&Dsit) -> bool,
    ) -> io::Result<Option<Known>> {
        let (mut best, mut base) = (None::<Known>, 0);
        for bit in (0..u32::BITS).rev() {
            let probe: u32 = base | 1 << bit;
            let span = probe..count.min(probe.saturating_add(1 << bit));
            if let Some(known) =
                self.first_known(partition, span)?.filter(|known| early(&known.dsit))
            {
                (best, base) = (Some(known), probe);
            }
        }
        match best {
            Some(best) => Ok(Some(best)),
            None => {
                Ok(self.first_known(partition, 0..count.min(1))?.filter(|known| early(&known.dsit)))
            }
        }
    }

    /// Follows the tape past the end that memory recorded, for as long as it is unbroken.
    pub fn extend(
        &mut self,
        partition: u8,
        recorded: End,
        limit: u32,
        tail: Tail,
    ) -> io::Result<End> {
        let mut end = recorded;
        for data_set in recorded.data_sets..limit {
            let Some(known) = self.find(partition, data_set)? else { break };
            let decoded = known.slot.read(&*self.store, &Head::FLAWLESS)?;
            let flawless =
                decoded.corrected_rows == 0 && !self.is_cut_short(partition, &known.as_end())?;
            let accepted = decoded.payload.is_some() && (flawless || tail == Tail::MaybeFlushed);
            if !accepted || known.dsit.passes != recorded.passes {
                break;
            }
            if known.dsit.reaches_object_boundary() {
                end = known.as_end();
            }
        }
        Ok(end)
    }

    /// Finds the end of data from the tape alone.
    pub fn find_end(&mut self, partition: u8, limit: u32) -> io::Result<End> {
        let mut count = limit;
        while let Some(last) = self.last_known(partition, count, |_| true)? {
            if last.dsit.reaches_object_boundary() {
                return Ok(last.as_end());
            }
            count = last.number();
        }
        Ok(End::default())
    }

    /// Whether the files stop before `end`.
    pub fn is_cut_short(&self, partition: u8, end: &End) -> io::Result<bool> {
        Ok(self.last_segment_bytes(partition, end)? < end.segment_bytes)
    }

    /// Whether the files hold anything after `end`.
    pub fn goes_beyond(&self, partition: u8, end: &End) -> io::Result<bool> {
        let later = self.segments_of(partition, end.data_sets.div_ceil(DATA_SETS_PER_SEGMENT));
        Ok(!later.is_empty() || self.last_segment_bytes(partition, end)? > end.segment_bytes)
    }

    fn last_segment_bytes(&self, partition: u8, end: &End) -> io::Result<u64> {
        let Some(last) = end.data_sets.checked_sub(1) else { return Ok(0) };
        Ok(self
            .store
            .length(&segment::file_name(partition, last / DATA_SETS_PER_SEGMENT))?
            .unwrap_or(0))
    }

    /// Durably removes whatever lies beyond `end`, last first, so a crash leaves a prefix.
    pub fn trim(&mut self, partition: u8, end: &End) -> io::Result<()> {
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
