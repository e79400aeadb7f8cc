//! A segment file: up to 256 data sets of one partition, end to end.
//!
//! No table of contents is stored, and data sets differ in length on disk. A scan reads the first
//! row of a data set, whose header gives the length, and skips to the next data set. If that row is
//! damaged, the scan searches forwards for any intact row. Its header says where its data set
//! begins.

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
/// More than 256 of the longest data sets take. Anything beyond this in a file is ignored.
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
    let partition = partition.parse().ok()?;
    let segment = segment.parse().ok()?;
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

/// Reads into a zeroed buffer. A bad sector of the disk is left as zeros, for error correction to
/// treat as damage. Other errors say nothing about the tape, and are returned.
pub fn read_around_errors(
    store: &dyn Store,
    name: &str,
    offset: u64,
    buffer: &mut [u8],
) -> io::Result<()> {
    match store.read(name, offset, buffer) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => {}
        result => return result,
    }
    if buffer.len() > SECTOR_BYTES {
        let offsets = (offset..).step_by(SECTOR_BYTES);
        for (offset, sector) in offsets.zip(buffer.chunks_mut(SECTOR_BYTES)) {
            read_around_errors(store, name, offset, sector)?;
        }
    }
    Ok(())
}

/// The bytes that a data set takes in its segment file.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub address: Address,
    pub offset: u64,
    pub format: DataSetFormat,
}

impl Extent {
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

/// A data set that the scan has located.
#[derive(Clone, Copy)]
pub struct ScannedDataSet {
    pub extent: Extent,
    /// None if the data set is uncorrectable.
    pub dsit: Option<Dsit>,
}

/// What is known so far of one segment file.
pub struct Segment {
    first: Address,
    name: String,
    length: u64,
    scanned_to: u64,
    data_sets: Vec<Option<ScannedDataSet>>,
    /// Whether the scan has met rows from another cartridge.
    pub foreign: bool,
}

impl Segment {
    /// The segment whose first data set is `first`.
    pub fn open(store: &dyn Store, first: Address) -> io::Result<Self> {
        let name = file_name(first.partition, first.data_set / DATA_SETS_PER_SEGMENT);
        let length = store.length(&name)?.unwrap_or(0).min(MAX_SEGMENT_BYTES);
        let data_sets =
            if length == 0 { Vec::new() } else { vec![None; DATA_SETS_PER_SEGMENT as usize] };
        Ok(Self { first, name, length, scanned_to: 0, data_sets, foreign: false })
    }

    /// Lets the scan continue into what has been appended to the file.
    pub fn refresh(&mut self, store: &dyn Store) -> io::Result<()> {
        self.length = store.length(&self.name)?.unwrap_or(0).min(MAX_SEGMENT_BYTES);
        self.data_sets.resize(DATA_SETS_PER_SEGMENT as usize, None);
        Ok(())
    }

    /// As [`Segment::find`], for QIC frames, which are all of one length.
    pub fn find_frame(
        &mut self,
        store: &dyn Store,
        data_set: u32,
    ) -> io::Result<Option<ScannedDataSet>> {
        let index = (data_set - self.first.data_set) as usize;
        let offset = (index * DataSetFormat::QicFrame.recorded_bytes()) as u64;
        if offset < self.length && self.data_sets[index].is_none() {
            let extent = Extent {
                address: Address { data_set, ..self.first },
                offset,
                format: DataSetFormat::QicFrame,
            };
            self.data_sets[index] =
                extent.read_dsit(store)?.map(|dsit| ScannedDataSet { extent, dsit: Some(dsit) });
        }
        Ok(self.data_sets.get(index).copied().flatten())
    }

    /// Scans as far as `data_set`. None if no row of it is intact.
    pub fn find(&mut self, store: &dyn Store, data_set: u32) -> io::Result<Option<ScannedDataSet>> {
        let index = (data_set - self.first.data_set) as usize;
        while self.scanned_to < self.length && self.data_sets[index].is_none() {
            self.scan_next(store)?;
        }
        Ok(self.data_sets.get(index).copied().flatten())
    }

    /// Scans past the next data set, or past one window of damage.
    fn scan_next(&mut self, store: &dyn Store) -> io::Result<()> {
        let mut bytes = vec![0; ROW_BYTES];
        read_around_errors(store, &self.name, self.scanned_to, &mut bytes)?;
        if self.accept_row(store, self.scanned_to, &bytes)? {
            return Ok(());
        }
        let start = self.scanned_to;
        bytes = vec![0; SEARCH_WINDOW_BYTES + ROW_BYTES];
        read_around_errors(store, &self.name, start, &mut bytes)?;
        for at in (0..SEARCH_WINDOW_BYTES).step_by(SEARCH_STEP_BYTES) {
            let candidate = &bytes[at..at + ROW_BYTES];
            if row::may_start(candidate) && self.accept_row(store, start + at as u64, candidate)? {
                return Ok(());
            }
        }
        self.scanned_to = self.length.min(start + SEARCH_WINDOW_BYTES as u64);
        Ok(())
    }

    /// If `recorded` is a row of a data set that belongs here and has not been seen, notes that
    /// data set, moves the scan to its end and returns true.
    fn accept_row(&mut self, store: &dyn Store, offset: u64, recorded: &[u8]) -> io::Result<bool> {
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
        let is_unseen = matches!(self.data_sets.get(index), Some(None));
        if !ours || !is_unseen {
            return Ok(false);
        }
        let (Some(shape), Some(start)) = (shape, start) else { return Ok(false) };
        let extent =
            Extent { address: header.address, offset: start, format: DataSetFormat::Rows(shape) };
        let dsit = match header.row {
            0 => Dsit::parse(&bytes[PAYLOAD]),
            _ => extent.read_dsit(store)?,
        };
        self.data_sets[index] = Some(ScannedDataSet { extent, dsit });
        self.scanned_to = extent.end();
        Ok(true)
    }
}
