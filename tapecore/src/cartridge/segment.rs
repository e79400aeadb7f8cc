//! A segment file: up to 256 data sets of one partition, end to end.
//!
//! No directory is stored. Data sets differ in length on disk, so they are found by walking from
//! one's first row to the next's, and past damage by looking for any row that is whole.

use std::collections::BTreeMap;
use std::io;

use super::Store;
use crate::mechanics::Geometry;
use crate::recording::data_set::{Decoded, Shape};
use crate::recording::dsit::Dsit;
use crate::recording::format::DataSetFormat;
use crate::recording::head::Head;
use crate::recording::row::{self, PAYLOAD, ROW_BYTES};
use crate::recording::{Address, AlignedBytes, SECTOR_BYTES};

pub const DATA_SETS_PER_SEGMENT: u32 = 256;
/// More than 256 of the longest data set. Nothing beyond it in a file is looked at.
pub const MAX_SEGMENT_BYTES: u64 = 1 << 30;

/// Rows and sectors both start on multiples of this.
const SEARCH_STEP_BYTES: usize = 512;
const SEARCH_WINDOW_BYTES: usize = 1 << 20;

pub fn file_name(partition: u8, segment: u32) -> String {
    format!("p{partition}-{segment:06}.tape")
}

/// The partition and segment of a segment file.
pub fn parse_file_name(name: &str) -> Option<(u8, u32)> {
    let (partition, segment) = name.strip_prefix('p')?.strip_suffix(".tape")?.split_once('-')?;
    let (partition, segment) = (partition.parse().ok()?, segment.parse().ok()?);
    (file_name(partition, segment) == name).then_some((partition, segment))
}

/// Of a folder's `names`, the last segment file of each partition.
pub fn last_files(names: &[String]) -> Vec<String> {
    let mut last = BTreeMap::new();
    for (partition, segment) in names.iter().filter_map(|name| parse_file_name(name)) {
        let latest = last.entry(partition).or_insert(segment);
        *latest = segment.max(*latest);
    }
    last.into_iter().map(|(partition, segment)| file_name(partition, segment)).collect()
}

/// How long a segment file of full data sets is.
pub fn longest_file_bytes(geometry: &Geometry) -> u64 {
    let partitions = 0..geometry.layout.partitions();
    let data_sets = partitions.map(|partition| geometry.data_sets(partition)).max().unwrap_or(0);
    u64::from(data_sets.min(DATA_SETS_PER_SEGMENT)) * geometry.data_set().recorded_bytes() as u64
}

/// Reads into a zeroed buffer. A bad sector of the disk costs that sector, which is then damage
/// like any other. Other errors say nothing about the tape, and are passed on.
pub fn read_around_errors(
    store: &dyn Store,
    name: &str,
    offset: u64,
    buffer: &mut [u8],
) -> io::Result<()> {
    match store.read(name, offset, buffer) {
        Err(error) if error.raw_os_error() != Some(libc::EIO) => Err(error),
        Err(_) if buffer.len() > SECTOR_BYTES => (offset..)
            .step_by(SECTOR_BYTES)
            .zip(buffer.chunks_mut(SECTOR_BYTES))
            .try_for_each(|(offset, sector)| read_around_errors(store, name, offset, sector)),
        _ => Ok(()),
    }
}

/// Where a data set was found.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    pub address: Address,
    pub offset: u64,
    pub format: DataSetFormat,
}

impl Slot {
    pub fn end(&self) -> u64 {
        self.offset + self.format.recorded_bytes() as u64
    }

    pub fn read(&self, store: &dyn Store, head: &Head) -> io::Result<Decoded> {
        let mut recorded = AlignedBytes::zeroed(self.format.recorded_bytes());
        let name = file_name(self.address.partition, self.address.data_set / DATA_SETS_PER_SEGMENT);
        read_around_errors(store, &name, self.offset, &mut recorded)?;
        Ok(self.format.decode(self.address, head, recorded))
    }

    fn read_dsit(&self, store: &dyn Store) -> io::Result<Option<Dsit>> {
        Ok(self.read(store, &Head::FLAWLESS)?.payload.and_then(|payload| Dsit::parse(&payload)))
    }
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub slot: Slot,
    /// None if it is beyond correction.
    pub dsit: Option<Dsit>,
}

/// What is known so far of one segment file.
pub struct Segment {
    first: Address,
    name: String,
    length: u64,
    walked_to: u64,
    entries: Vec<Option<Entry>>,
    /// Whether the walk has met rows from another cartridge.
    pub foreign: bool,
}

impl Segment {
    /// The segment whose first data set is `first`.
    pub fn open(store: &dyn Store, first: Address) -> io::Result<Self> {
        let name = file_name(first.partition, first.data_set / DATA_SETS_PER_SEGMENT);
        let length = store.length(&name)?.unwrap_or(0).min(MAX_SEGMENT_BYTES);
        let entries =
            if length == 0 { Vec::new() } else { vec![None; DATA_SETS_PER_SEGMENT as usize] };
        Ok(Self { first, name, length, walked_to: 0, entries, foreign: false })
    }

    /// Lets the walk go on into what has been appended since it began.
    pub fn refresh(&mut self, store: &dyn Store) -> io::Result<()> {
        self.length = store.length(&self.name)?.unwrap_or(0).min(MAX_SEGMENT_BYTES);
        self.entries.resize(DATA_SETS_PER_SEGMENT as usize, None);
        Ok(())
    }

    /// As [`Segment::find`], for QIC frames, which are all of one length.
    pub fn find_frame(&mut self, store: &dyn Store, data_set: u32) -> io::Result<Option<Entry>> {
        let index = (data_set - self.first.data_set) as usize;
        let offset = (index * DataSetFormat::QicFrame.recorded_bytes()) as u64;
        if offset < self.length && self.entries[index].is_none() {
            let slot = Slot {
                address: Address { data_set, ..self.first },
                offset,
                format: DataSetFormat::QicFrame,
            };
            self.entries[index] =
                slot.read_dsit(store)?.map(|dsit| Entry { slot, dsit: Some(dsit) });
        }
        Ok(self.entries.get(index).copied().flatten())
    }

    /// Walks only as far as it must. None if no row of the data set is left.
    pub fn find(&mut self, store: &dyn Store, data_set: u32) -> io::Result<Option<Entry>> {
        let index = (data_set - self.first.data_set) as usize;
        while self.walked_to < self.length && self.entries[index].is_none() {
            self.step(store)?;
        }
        Ok(self.entries.get(index).copied().flatten())
    }

    fn step(&mut self, store: &dyn Store) -> io::Result<()> {
        let mut bytes = vec![0; ROW_BYTES];
        read_around_errors(store, &self.name, self.walked_to, &mut bytes)?;
        if self.note_row(store, self.walked_to, &bytes)? {
            return Ok(());
        }
        let start = self.walked_to;
        bytes = vec![0; SEARCH_WINDOW_BYTES + ROW_BYTES];
        read_around_errors(store, &self.name, start, &mut bytes)?;
        for at in (0..SEARCH_WINDOW_BYTES).step_by(SEARCH_STEP_BYTES) {
            let candidate = &bytes[at..at + ROW_BYTES];
            if row::may_start(candidate) && self.note_row(store, start + at as u64, candidate)? {
                return Ok(());
            }
        }
        self.walked_to = self.length.min(start + SEARCH_WINDOW_BYTES as u64);
        Ok(())
    }

    /// If `recorded` is a row of this segment, notes its data set and walks to the end of it.
    fn note_row(&mut self, store: &dyn Store, offset: u64, recorded: &[u8]) -> io::Result<bool> {
        let mut bytes = recorded.to_vec();
        let Some(row::CheckedRow { header, .. }) = row::open(&mut row::rows_mut(&mut bytes)[0])
        else {
            return Ok(false);
        };
        self.foreign |= header.address.cartridge != self.first.cartridge;
        let index = header.address.data_set.wrapping_sub(self.first.data_set) as usize;
        let ours = Address { data_set: self.first.data_set, ..header.address } == self.first;
        let shape = Shape::new(header.data_rows.into())
            .and_then(|shape| shape.with_rewrites(header.rewrites.into()));
        let shape = shape.filter(|shape| shape.slots() > header.slot.into());
        let start = offset.checked_sub(u64::from(header.slot) * ROW_BYTES as u64);
        let (true, Some(None), Some(shape), Some(start)) =
            (ours, self.entries.get(index), shape, start)
        else {
            return Ok(false);
        };
        let slot =
            Slot { address: header.address, offset: start, format: DataSetFormat::Rows(shape) };
        let dsit = match header.row {
            0 => Dsit::parse(&bytes[PAYLOAD]),
            _ => slot.read_dsit(store)?,
        };
        self.entries[index] = Some(Entry { slot, dsit });
        self.walked_to = slot.end();
        Ok(true)
    }
}
