//! Finding and reading log entries on the tape.
//!
//! A log entry starts with a filemark, and a drive can space to the next or previous filemark at
//! high speed, without transferring the file data between. On a dual volume a log entry starts with
//! a mark record instead, which `marks` finds.

use std::ops::Range;

use tapecore::{Block, Found, Partition, Position, Tape};

use super::marks;
use crate::log::{BodyReader, Header, MARK};
use crate::tree::page::PackedPage;
use crate::{Digest, Label, Result};

/// The buffer size for reading a header or a label.
pub const MAX_HEADER_BYTES: usize = 16 << 10;

/// A log entry whose header has been read.
pub struct LogEntry {
    pub header: Header,
    /// The digest of the header.
    pub digest: Digest,
}

/// The outcome of reading part of a log entry.
pub enum ReadOutcome<T> {
    Whole(T),
    /// A crash stopped the writing here, before anybody was told that the log entry was safe.
    Torn,
    /// The log entry may have been complete once, but cannot be read now.
    Unreadable,
}

/// Reads the header of the log entry whose filemark or mark is at `block`.
pub fn header_at(
    tape: &mut Tape,
    partition: Partition,
    block: Block,
) -> Result<ReadOutcome<LogEntry>> {
    Ok(match tape.read_at(partition, block + 1, MAX_HEADER_BYTES)? {
        Found::Record(record) if record == MARK => ReadOutcome::Torn,
        Found::Record(record) => match Header::parse(&record, Position { partition, block })? {
            Some((header, digest)) => ReadOutcome::Whole(LogEntry { header, digest }),
            None => ReadOutcome::Unreadable,
        },
        Found::Filemark | Found::EndOfData => ReadOutcome::Torn,
        Found::Damage => ReadOutcome::Unreadable,
    })
}

/// Reads the pages that follow `header`, and checks them against its digest.
pub fn read_body(tape: &mut Tape, header: &Header) -> Result<ReadOutcome<Vec<PackedPage>>> {
    let mut body = BodyReader::default();
    for block in header.block.0 + 2..header.end().0 {
        match tape.read_at(header.partition, Block(block), header.label.block_bytes as usize)? {
            Found::Record(record) if header.label.ltfs && record == MARK => {
                return Ok(ReadOutcome::Torn);
            }
            Found::Record(record) if body.push(&record)? => {}
            Found::Filemark | Found::EndOfData => return Ok(ReadOutcome::Torn),
            Found::Record(_) | Found::Damage => return Ok(ReadOutcome::Unreadable),
        }
    }
    Ok(body.finish(header).map_or(ReadOutcome::Unreadable, ReadOutcome::Whole))
}

/// Spaces back from `from`, which is not block 0, to a filemark. Returns what stopped the tape, and
/// where. That is always before `from`, so a search gets past damage wherever the drive stops.
pub fn filemark_before(
    tape: &mut Tape,
    partition: Partition,
    from: Block,
) -> Result<(Found, Block)> {
    let previous = Block(from.0 - 1);
    match tape.go_to(partition, from) {
        Ok(true) => Ok((tape.previous_filemark()?, tape.position()?.block.min(previous))),
        Ok(false) => Ok((Found::EndOfData, Block(0))),
        Err(error) if error.is_damage() => Ok((Found::Damage, previous)),
        Err(error) => Err(error.into()),
    }
}

/// As [`filemark_before`], but forward. The tape stops just past a filemark.
fn filemark_after(tape: &mut Tape, partition: Partition, from: Block) -> Result<(Found, Block)> {
    let found = match tape.go_to(partition, from) {
        Ok(true) => tape.next_filemark()?,
        Ok(false) => Found::EndOfData,
        Err(error) if error.is_damage() => return Ok((Found::Damage, from + 1)),
        Err(error) => return Err(error.into()),
    };
    Ok(match tape.position()?.block {
        Block::UNKNOWN if found != Found::EndOfData => (Found::Damage, from + 1),
        stop => (found, stop.max(from + 1)),
    })
}

/// The last header of a partition that can be read, and whether there is damage after it.
pub fn newest_header(tape: &mut Tape, partition: Partition) -> Result<(Option<LogEntry>, bool)> {
    let mut before = tape.locate_end(partition)?;
    let mut damaged = false;
    while before > Label::BLOCK + 1 {
        let found;
        (found, before) = filemark_before(tape, partition, before)?;
        match found {
            Found::Filemark if before > Label::BLOCK => match header_at(tape, partition, before)? {
                ReadOutcome::Whole(entry) => return Ok((Some(entry), damaged)),
                ReadOutcome::Unreadable => damaged = true,
                ReadOutcome::Torn => {}
            },
            Found::Damage => damaged = true,
            _ => break,
        }
    }
    Ok((None, damaged))
}

/// Reads the log entries of the data partition, oldest first.
pub struct LogScanner {
    label: Label,
    /// The blocks still to be searched. The end matters only on a dual volume.
    blocks: Range<Block>,
    /// On a dual volume, the result of [`marks::trace`] for those blocks.
    marks: Option<Vec<Option<Block>>>,
    /// Asked of the drive only once there is damage, since that moves the tape a long way.
    end_of_data: Option<Block>,
}

/// What a [`LogScanner`] found next.
pub enum Step {
    Whole(Box<LogEntry>, Vec<PackedPage>),
    /// A damaged log entry, with its header if that can be read.
    Unreadable(Option<Box<Header>>),
}

impl LogScanner {
    pub fn new(label: &Label, blocks: Range<Block>) -> Self {
        Self { label: label.clone(), blocks, marks: None, end_of_data: None }
    }

    /// Where the data ends. A drive may report damage for ever beyond that, and not the end.
    fn end_of_data(&mut self, tape: &mut Tape) -> Result<Block> {
        match self.end_of_data {
            Some(end) => Ok(end),
            None => Ok(*self.end_of_data.insert(tape.locate_end(self.label.data_partition)?)),
        }
    }

    fn next_header(&mut self, tape: &mut Tape) -> Result<Option<ReadOutcome<LogEntry>>> {
        let Label { data_partition: partition, block_bytes, .. } = self.label;
        // None at the end of the log, and Some(None) for damage.
        let start = if self.label.ltfs {
            let marks = match &mut self.marks {
                Some(marks) => marks,
                none => {
                    none.insert(marks::trace(tape, partition, self.blocks.clone(), block_bytes)?)
                }
            };
            marks.pop()
        } else {
            let from = self.blocks.start;
            let found;
            (found, self.blocks.start) = filemark_after(tape, partition, from)?;
            match found {
                Found::Filemark => Some(Some(Block(self.blocks.start.0 - 1))),
                Found::Damage if from < self.end_of_data(tape)? => Some(None),
                _ => None,
            }
        };
        match start {
            Some(Some(block)) => header_at(tape, partition, block).map(Some),
            Some(None) => Ok(Some(ReadOutcome::Unreadable)),
            None => Ok(None),
        }
    }

    /// Reads the next log entry, skipping file data and torn log entries. None at the end of data.
    pub fn step(&mut self, tape: &mut Tape) -> Result<Option<Step>> {
        while let Some(header) = self.next_header(tape)? {
            match header {
                ReadOutcome::Whole(entry) if entry.header.label == self.label => {
                    match read_body(tape, &entry.header)? {
                        ReadOutcome::Whole(pages) => {
                            self.blocks.start = entry.header.end();
                            return Ok(Some(Step::Whole(entry.into(), pages)));
                        }
                        ReadOutcome::Unreadable => {
                            return Ok(Some(Step::Unreadable(Some(entry.header.into()))));
                        }
                        ReadOutcome::Torn => {}
                    }
                }
                ReadOutcome::Torn => {}
                _ => return Ok(Some(Step::Unreadable(None))),
            }
        }
        Ok(None)
    }
}
