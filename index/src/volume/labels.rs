//! Telling what kind of volume a tape holds, by its labels.

use tapecore::scsi::Code;
use tapecore::{Block, Found, Medium, Partition, Tape};

use super::{encryption, marks, scan};
use crate::log::{Header, LabelRecord};
use crate::ltfs::LtfsState;
use crate::ltfs::StandardLabel;
use crate::{Error, Label, Membership, Result};

fn label_in(header: Header) -> LabelRecord {
    let membership = header.membership();
    LabelRecord::plain(header.label, membership)
}

fn partitions(medium: Medium) -> impl DoubleEndedIterator<Item = Partition> {
    (0..medium.partitions.min(2)).map(Partition)
}

/// Finds the volume's label. It tries the start of each partition, and then the copy in the newest
/// header. The headers of an encrypted volume are of no use without its label, so that has further copies.
pub fn find(tape: &mut Tape, medium: Medium) -> Result<(LabelRecord, LtfsState)> {
    let mut used = Vec::new();
    for partition in partitions(medium) {
        let found = tape.read_at(partition, Label::BLOCK, scan::MAX_HEADER_BYTES)?;
        used.extend((found != Found::EndOfData).then_some(partition));
        let Found::Record(record) = found else { continue };
        if let Some(own) = LabelRecord::parse(&record)?.filter(|own| !own.label.ltfs) {
            return Ok((own, LtfsState::default()));
        }
        if let Some(standard) = StandardLabel::parse(&record, partition)? {
            return choose_label(tape, partition, standard);
        }
    }
    for partition in used {
        if let Some(own) =
            read(tape, partition, Label::SECOND_BLOCK)?.filter(|own| own.key_slots.is_some())
        {
            return Ok((own, LtfsState::default()));
        }
    }
    match find_in_headers(tape, medium) {
        Err(Error::Tape(error))
            if error.sense().is_some_and(|sense| sense.code == Code::ENCRYPTED) =>
        {
            Ok((
                encryption::label_in_memory(tape)?.ok_or(Error::KeyUnreadable)?,
                LtfsState::default(),
            ))
        }
        found => found,
    }
}

fn find_in_headers(tape: &mut Tape, medium: Medium) -> Result<(LabelRecord, LtfsState)> {
    let mut blank = true;
    for partition in partitions(medium).rev() {
        if let Some(own) = read(tape, partition, Label::BLOCK_IN_LTFS)?.filter(|own| own.label.ltfs)
        {
            return Ok((own, LtfsState::dual()));
        }
        blank &= tape.locate_end(partition)? == Block(0) && !tape.has_unmarked_end();
        if let Some(entry) =
            scan::newest_header(tape, partition)?.0.filter(|entry| !entry.header.label.ltfs)
        {
            return Ok((label_in(entry.header), LtfsState::default()));
        }
    }
    Err(if blank { Error::Blank } else { Error::Foreign })
}

/// Given an LTFS label, returns the tapefs label if the volume is dual and a copy of that can be
/// read. Otherwise it returns the LTFS label, with the barcode from the ANSI label.
fn choose_label(
    tape: &mut Tape,
    found_in: Partition,
    standard: StandardLabel,
) -> Result<(LabelRecord, LtfsState)> {
    let StandardLabel { mut label, letters, is_ours } = standard;
    let agrees = |own: &LabelRecord| own.label.ltfs && own.label.id == label.id;
    if is_ours {
        for partition in [found_in, label.data_partition] {
            if let Some(own) = read(tape, partition, Label::BLOCK_IN_LTFS)?.filter(agrees) {
                return Ok((own, LtfsState::dual()));
            }
        }
        let blocks = label.end()..tape.locate_end(label.data_partition)?;
        let newest = marks::newest_header(tape, label.data_partition, blocks, label.block_bytes)?.0;
        if let Some(own) = newest.map(|entry| label_in(entry.header)).filter(agrees) {
            return Ok((own, LtfsState::dual()));
        }
    }
    if let Found::Record(ansi) = tape.read_at(found_in, Block(0), scan::MAX_HEADER_BYTES)? {
        let serial = ansi.iter().skip(4).take(6).filter(|byte| byte.is_ascii_graphic());
        label.barcode = serial.map(|&byte| char::from(byte)).collect();
    }
    let membership = Membership::first(&label);
    Ok((LabelRecord::plain(label, membership), LtfsState::standard(letters)))
}

/// Reads a tapefs label at `block`. None if something else is there.
pub fn read(tape: &mut Tape, partition: Partition, block: Block) -> Result<Option<LabelRecord>> {
    match tape.read_at(partition, block, scan::MAX_HEADER_BYTES)? {
        Found::Record(record) => LabelRecord::parse(&record),
        _ => Ok(None),
    }
}
