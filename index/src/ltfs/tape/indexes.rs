//! Finding LTFS indexes by their filemarks, and reading one as a stream.
//!
//! An index lies between two filemarks, but so may file data. The scanner spaces back one filemark
//! at a time and parses what follows. An index states its own position and volume, so a file that
//! merely contains an index is not mistaken for one.

use std::io::{self, BufRead, Read};

use tapecore::{Block, Found, Partition, Position, Tape};

use crate::log::{MARK, OPENING};
use crate::ltfs::xml::{self, IndexHeader, IndexKind};
use crate::volume::Volume;
use crate::volume::scan::filemark_before;
use crate::{Digest, Error, Generation, Label, Result};

/// Finds the full indexes of a partition, newest first.
pub struct IndexScanner {
    partition: Partition,
    pub end: Block,
    /// The filemark that was last passed.
    before: Option<Block>,
    /// The incremental indexes that the last step passed, newest first.
    pub increments: Vec<IndexHeader>,
    /// The generation of the partition's last index, if no filemark closes it. Its writer crashed
    /// before it could tell anybody that the index was safe.
    pub torn: Option<Generation>,
    /// Whether the scan has passed damage, or a complete index whose header cannot be read.
    pub has_passed_unreadable: bool,
}

/// A full index that an [`IndexScanner`] found.
#[derive(Clone, Copy)]
pub struct FoundIndex {
    pub header: IndexHeader,
    /// The filemark that closes it, unless it is torn.
    pub closing_filemark: Option<Block>,
    /// Whether that is the last thing in the partition.
    pub is_last: bool,
}

impl IndexScanner {
    pub fn from_end(tape: &mut Tape, partition: Partition) -> Result<Self> {
        Ok(Self::ending_at(Position { partition, block: tape.locate_end(partition)? }))
    }

    pub fn ending_at(Position { partition, block }: Position) -> Self {
        Self {
            partition,
            end: block,
            before: None,
            increments: Vec::new(),
            torn: None,
            has_passed_unreadable: false,
        }
    }

    /// Finds the next older full index whose header names this volume and its own position.
    pub fn previous(&mut self, volume: &mut Volume) -> Result<Option<FoundIndex>> {
        let partition = self.partition;
        let first = Label::BLOCK_IN_LTFS;
        self.increments.clear();
        loop {
            let from = self.before.unwrap_or(self.end);
            if from <= first {
                return Ok(None);
            }
            let (found, filemark) = filemark_before(volume.tape(), partition, from)?;
            let next = self.before.replace(filemark);
            self.has_passed_unreadable |= found == Found::Damage;
            if found == Found::Filemark && filemark >= first && filemark + 1 < from {
                let start = Position { partition, block: filemark + 1 };
                let Some(header) = volume.index_header_at(start)? else {
                    self.has_passed_unreadable |= next.is_some() && volume.may_be_index(start)?;
                    continue;
                };
                if next.is_none() {
                    self.torn = Some(header.generation);
                }
                if header.kind == IndexKind::Incremental {
                    self.increments.push(header);
                    continue;
                }
                let closing_filemark = match next {
                    Some(next) if !header.is_ours || volume.ends_own_index(partition, next)? => {
                        Some(next)
                    }
                    _ => None,
                };
                return Ok(Some(FoundIndex {
                    header,
                    closing_filemark,
                    is_last: closing_filemark
                        .is_some_and(|closing_filemark| closing_filemark + 1 == self.end),
                }));
            }
        }
    }
}

/// Whether the last indexes of the two partitions are as a clean unmount leaves them.
pub fn are_consistent(index: Option<FoundIndex>, data: Option<FoundIndex>) -> bool {
    index.zip(data).is_some_and(|(index, data)| {
        index.is_last
            && data.is_last
            && index.header.previous == Some(data.header.location)
            && index.header.generation >= data.header.generation
    })
}

impl Volume {
    /// Reads the header of the index at `position`. None if no index of this volume starts there.
    pub(super) fn index_header_at(&mut self, position: Position) -> Result<Option<IndexHeader>> {
        let letters = self.ltfs.letters();
        match self.parse(position, |records| xml::read_header(records, letters)) {
            Err(Error::Malformed(_)) => Ok(None),
            result => Ok(Some(result?.0)
                .filter(|header| header.location == position && header.volume == self.label().id)),
        }
    }

    /// Whether what is at `start` may have been an index, although no header can be read from it.
    fn may_be_index(&mut self, start: Position) -> Result<bool> {
        const OPENING_TAGS: [&[u8]; 2] = [b"<ltfsindex", b"<ltfsincrementalindex"];
        const WITHIN_BYTES: usize = 1024;
        let limit = self.label().block_bytes as usize;
        let record = match self.tape().read_at(start.partition, start.block, limit)? {
            Found::Record(record) => record,
            found => return Ok(found == Found::Damage),
        };
        let opening = &record[..record.len().min(WITHIN_BYTES)];
        // A header that parses names some other place or volume, and is a file's data.
        Ok(OPENING_TAGS.iter().any(|tag| memchr::memmem::find(opening, tag).is_some())
            && xml::read_header(&record[..], self.ltfs.letters()).is_err())
    }

    /// Whether the record before `filemark` ends an index that tapefs wrote. tapefs goes on
    /// appending after a torn index, so the next filemark may open another index and not close this
    /// one.
    fn ends_own_index(&mut self, partition: Partition, filemark: Block) -> Result<bool> {
        let limit = self.label().block_bytes as usize;
        let end = xml::INDEX_END.as_bytes();
        let last = self.tape().read_at(partition, Block(filemark.0 - 1), limit)?;
        Ok(matches!(last, Found::Record(record) if record.ends_with(end) || end.ends_with(&record)))
    }

    /// Whether another implementation wrote the object that follows an index of ours.
    pub(super) fn is_followed_by_foreign_data(&mut self, index: FoundIndex) -> Result<bool> {
        let Some(closing_filemark) = index.closing_filemark.filter(|_| !index.is_last) else {
            return Ok(false);
        };
        let partition = self.label().data_partition;
        let limit = self.label().block_bytes as usize;
        Ok(match self.tape().read_at(partition, closing_filemark + 1, limit)? {
            Found::Record(record) => record != OPENING && record != MARK,
            found => found == Found::Filemark,
        })
    }

    /// Runs `parser` on the records from `start` to the next filemark. Also returns their digest.
    pub(super) fn parse<T>(
        &mut self,
        start: Position,
        parser: impl FnOnce(&mut RecordStream<'_>) -> Result<T>,
    ) -> Result<(T, Digest)> {
        let limit = self.label().block_bytes as usize;
        let mut records = RecordStream {
            tape: self.tape(),
            next: Some(start),
            limit,
            record: Vec::new(),
            used: 0,
            hasher: Default::default(),
            failure: None,
        };
        let parsed = parser(&mut records);
        // Report a drive failure as such. As a parse error, it would make an older index be loaded.
        records.failure.map_or(parsed, Err).map(|parsed| (parsed, records.hasher.finalize().into()))
    }
}

/// The records up to the next filemark, as one stream of bytes.
pub struct RecordStream<'a> {
    tape: &'a mut Tape,
    next: Option<Position>,
    limit: usize,
    record: Vec<u8>,
    used: usize,
    hasher: blake3::Hasher,
    failure: Option<Error>,
}

impl BufRead for RecordStream<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.used == self.record.len()
            && let Some(Position { partition, block }) = self.next.take()
        {
            match self.tape.read_at(partition, block, self.limit) {
                Ok(Found::Record(record)) => {
                    self.hasher.update(&record);
                    self.record = record;
                    self.used = 0;
                    self.next = Some(Position { partition, block: block + 1 });
                }
                Ok(Found::Filemark | Found::EndOfData) => {}
                Ok(Found::Damage) => return Err(io::Error::other(Error::Unreadable(block))),
                Err(failure) => self.failure = Some(failure.into()),
            }
        }
        Ok(&self.record[self.used..])
    }

    fn consume(&mut self, count: usize) {
        self.used += count;
    }
}

impl Read for RecordStream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&count| self.consume(count))
    }
}
