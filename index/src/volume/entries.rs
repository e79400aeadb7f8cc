//! Finding and reading entries, by their filemarks.

use tapecore::{Block, Found, Partition, Position, Tape};

use super::{go_to, read_at};
use crate::log::{BodyReader, Header};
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
    Ok(match read_at(tape, partition, block + 1, MAX_HEADER_BYTES)? {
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
        match read_at(tape, header.partition, Block(block), header.label.block_bytes as usize)? {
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
    while before > Label::END && go_to(tape, partition, before)? {
        let found = tape.previous_filemark()?;
        // Damage leaves the tape where it likes, but the search must always move back.
        before = tape.position()?.block.min(Block(before.0 - 1));
        match found {
            Found::Filemark if before >= Label::END => match header_at(tape, partition, before)? {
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
    /// Where the search for the next filemark starts.
    pub next: Block,
}

/// What the walk met next.
pub enum Step {
    Entry(Box<Entry>, Vec<PackedPage>),
    /// With its header, if that much can be read.
    Ruined(Option<Box<Header>>),
}

impl Entries {
    pub fn new(label: &Label, from: Block) -> Self {
        Self { label: label.clone(), next: from.max(Label::END) }
    }

    /// Steps over file data and torn entries. None at the end of data.
    pub fn step(&mut self, tape: &mut Tape) -> Result<Option<Step>> {
        let partition = self.label.data_partition;
        while go_to(tape, partition, self.next)? {
            let found = tape.next_filemark()?;
            self.next = tape.position()?.block.max(self.next + 1);
            let header = match found {
                Found::Filemark => header_at(tape, partition, Block(self.next.0 - 1))?,
                Found::Damage => Reading::Ruined,
                _ => break,
            };
            match header {
                Reading::Whole(entry) if entry.header.label == self.label => {
                    match body_of(tape, &entry.header)? {
                        Reading::Whole(pages) => {
                            self.next = entry.header.end();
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
