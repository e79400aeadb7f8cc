//! Finding and reading entries, by their filemarks or their marks.

use tapecore::{Block, Found, Partition, Position, Tape};

use std::ops::Range;

use super::marks;
use crate::log::{BodyReader, Header, MARK};
use crate::tree::page::PackedPage;
use crate::{Digest, Label, Result};

pub const MAX_HEADER_BYTES: usize = 16 << 10;

pub struct Entry {
    pub header: Header,
    /// Of the header.
    pub digest: Digest,
}

/// The three ways that reading part of an entry can go.
pub enum Reading<T> {
    Whole(T),
    /// The writing stopped here: a crash, before anybody was told that the entry was safe.
    Torn,
    /// It may have been whole, and cannot be read now.
    Ruined,
}

/// The header after the filemark at `block`.
pub fn header_at(tape: &mut Tape, partition: Partition, block: Block) -> Result<Reading<Entry>> {
    Ok(match tape.read_at(partition, block + 1, MAX_HEADER_BYTES)? {
        Found::Record(record) if record == MARK => Reading::Torn,
        Found::Record(record) => match Header::parse(&record, Position { partition, block })? {
            Some((header, digest)) => Reading::Whole(Entry { header, digest }),
            None => Reading::Ruined,
        },
        Found::Filemark | Found::EndOfData => Reading::Torn,
        Found::Damage => Reading::Ruined,
    })
}

pub fn body_of(tape: &mut Tape, header: &Header) -> Result<Reading<Vec<PackedPage>>> {
    let mut body = BodyReader::default();
    for block in header.block.0 + 2..header.end().0 {
        match tape.read_at(header.partition, Block(block), header.label.block_bytes as usize)? {
            Found::Record(record) if header.label.ltfs && record == MARK => {
                return Ok(Reading::Torn);
            }
            Found::Record(record) if body.push(&record)? => {}
            Found::Filemark | Found::EndOfData => return Ok(Reading::Torn),
            Found::Record(_) | Found::Damage => return Ok(Reading::Ruined),
        }
    }
    Ok(body.finish(header).map_or(Reading::Ruined, Reading::Whole))
}

/// The last header of a partition that can be read, and whether there is damage after it.
pub fn newest_header(tape: &mut Tape, partition: Partition) -> Result<(Option<Entry>, bool)> {
    let (mut before, mut damaged) = (tape.locate_end(partition)?, false);
    while before > Label::BLOCK + 1 && tape.go_to(partition, before)? {
        let found = tape.previous_filemark()?;
        // Damage leaves the tape where it likes, but the search must always move back.
        before = tape.position()?.block.min(Block(before.0 - 1));
        match found {
            Found::Filemark if before > Label::BLOCK => match header_at(tape, partition, before)? {
                Reading::Whole(entry) => return Ok((Some(entry), damaged)),
                Reading::Ruined => damaged = true,
                Reading::Torn => {}
            },
            Found::Damage => damaged = true,
            _ => break,
        }
    }
    Ok((None, damaged))
}

/// A walk forward through the entries of the data partition.
pub struct Entries {
    label: Label,
    /// What is still to be searched. Only marks need its end.
    blocks: Range<Block>,
    /// The marks in that, once they have been traced.
    marks: Option<Vec<Option<Block>>>,
}

/// What the walk met next.
pub enum Step {
    Entry(Box<Entry>, Vec<PackedPage>),
    /// With its header, if that much can be read.
    Ruined(Option<Box<Header>>),
}

impl Entries {
    pub fn new(label: &Label, blocks: Range<Block>) -> Self {
        Self { label: label.clone(), blocks, marks: None }
    }

    fn next_header(&mut self, tape: &mut Tape) -> Result<Option<Reading<Entry>>> {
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
                block.map_or(Ok(Reading::Ruined), |block| header_at(tape, partition, block))
            })
            .transpose()
    }

    /// Steps over file data and torn entries. None at the end of data.
    pub fn step(&mut self, tape: &mut Tape) -> Result<Option<Step>> {
        while let Some(header) = self.next_header(tape)? {
            match header {
                Reading::Whole(entry) if entry.header.label == self.label => {
                    match body_of(tape, &entry.header)? {
                        Reading::Whole(pages) => {
                            self.blocks.start = entry.header.end();
                            return Ok(Some(Step::Entry(entry.into(), pages)));
                        }
                        Reading::Ruined => {
                            return Ok(Some(Step::Ruined(Some(entry.header.into()))));
                        }
                        Reading::Torn => {}
                    }
                }
                Reading::Torn => {}
                _ => return Ok(Some(Step::Ruined(None))),
            }
        }
        Ok(None)
    }
}
