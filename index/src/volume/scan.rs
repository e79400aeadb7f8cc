//! Finding and reading entries, by their filemarks or their marks.

use tapecore::{Block, Found, Partition, Position, Tape};

use std::ops::Range;

use super::marks;
use crate::log::{BodyReader, Header, MARK};
use crate::tree::page::PackedPage;
use crate::{Digest, Label, Result};

pub const MAX_HEADER_BYTES: usize = 16 << 10;

pub struct LogEntry {
    pub header: Header,
    /// Of the header.
    pub digest: Digest,
}

/// The three ways that reading part of an entry can go.
pub enum ReadOutcome<T> {
    Whole(T),
    /// The writing stopped here: a crash, before anybody was told that the entry was safe.
    Torn,
    /// It may have been whole, and cannot be read now.
    Unreadable,
}

/// The header after the filemark at `block`.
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

/// The last header of a partition that can be read, and whether there is damage after it.
pub fn newest_header(tape: &mut Tape, partition: Partition) -> Result<(Option<LogEntry>, bool)> {
    let (mut before, mut damaged) = (tape.locate_end(partition)?, false);
    while before > Label::BLOCK + 1 && tape.go_to(partition, before)? {
        let found = tape.previous_filemark()?;
        // Damage leaves the tape where it likes, but the search must always move back.
        before = tape.position()?.block.min(Block(before.0 - 1));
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

/// A walk forward through the entries of the data partition.
pub struct LogScanner {
    label: Label,
    /// What is still to be searched. Only marks need its end.
    blocks: Range<Block>,
    /// The marks in that, once they have been traced.
    marks: Option<Vec<Option<Block>>>,
}

/// What the walk met next.
pub enum Step {
    Whole(Box<LogEntry>, Vec<PackedPage>),
    /// With its header, if that much can be read.
    Unreadable(Option<Box<Header>>),
}

impl LogScanner {
    pub fn new(label: &Label, blocks: Range<Block>) -> Self {
        Self { label: label.clone(), blocks, marks: None }
    }

    fn next_header(&mut self, tape: &mut Tape) -> Result<Option<ReadOutcome<LogEntry>>> {
        let Label { data_partition: partition, block_bytes, .. } = self.label;
        let start = if self.label.ltfs {
            let marks = match &mut self.marks {
                Some(marks) => marks,
                none => {
                    none.insert(marks::trace(tape, partition, self.blocks.clone(), block_bytes)?)
                }
            };
            marks.pop()
        } else if tape.go_to(partition, self.blocks.start)? {
            let found = tape.next_filemark()?;
            self.blocks.start = tape.position()?.block.max(self.blocks.start + 1);
            match found {
                Found::Filemark => Some(Some(Block(self.blocks.start.0 - 1))),
                Found::Damage => Some(None),
                _ => None,
            }
        } else {
            None
        };
        start
            .map(|block| {
                block.map_or(Ok(ReadOutcome::Unreadable), |block| header_at(tape, partition, block))
            })
            .transpose()
    }

    /// Steps over file data and torn entries. None at the end of data.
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
