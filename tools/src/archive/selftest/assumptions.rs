//! What tapefs assumes of a drive, each as a trial that sets up the tape it needs.

use anyhow::{Result, ensure};
use tapecore::scsi::attribute::{self, Attribute};
use tapecore::{Block, Found, Partition, Position, Tape};

use super::Verdict::{self, Absent, Holds, Measured};
use super::incompressible;
use crate::output::size;

type Trial = fn(&mut Tape) -> Result<Verdict>;

/// The trials that use little tape, in the order that they run.
pub const ALL: [(&str, Trial); 14] = [
    ("the drive", description),
    ("persistent reservation", reservation),
    ("block protection", protection),
    ("an erased tape reads as blank", erasing),
    ("records come back at their own lengths", records),
    ("the position counts what is still buffered", buffered_position),
    ("spacing stops at filemarks, both ways", filemarks),
    ("locating reaches any block, and stops at the end of data", locating),
    ("a write discards all that follows it", overwriting),
    ("a flush wastes no more tape than is allowed for", flushing),
    ("cartridge memory keeps a barcode", barcode),
    ("cartridge memory keeps a vendor's attribute", vendor_attribute),
    ("the volume change reference moves with writes only", change_reference),
    ("two partitions hold separate data", partitions),
];

const FIRST: Partition = Partition(0);
const RECORD_BYTES: usize = 1000;

/// The layout that several trials write: these blocks are filemarks, and the others records.
const FILEMARKS: [u64; 2] = [3, 7];
const LAYOUT_OBJECTS: u64 = 10;

fn object_at(block: u64) -> Found {
    if FILEMARKS.contains(&block) {
        Found::Filemark
    } else {
        Found::Record(incompressible(block, RECORD_BYTES))
    }
}

/// Writes the layout from the beginning of the tape, and leaves it unflushed.
fn write_layout(tape: &mut Tape) -> Result<()> {
    tape.locate(FIRST, Block(0))?;
    for block in 0..LAYOUT_OBJECTS {
        match object_at(block) {
            Found::Record(record) => tape.write(&record)?,
            _ => tape.write_filemark()?,
        }
    }
    Ok(())
}

fn require_position(tape: &mut Tape, block: u64, after: &str) -> Result<()> {
    let found = tape.position()?;
    ensure!(
        found == Position { partition: FIRST, block: Block(block) },
        "after {after} the drive is at block {} of partition {}, not at block {block}",
        found.block,
        found.partition.0
    );
    Ok(())
}

fn description(tape: &mut Tape) -> Result<Verdict> {
    let media = tape.media()?.map_or("unknown media", |media| media.name);
    let modes = tape.write_modes();
    let total_bytes = tape.total_bytes()?;
    let max_partitions = tape.medium()?.max_partitions;
    let mut text = format!(
        "{}, with {media} of {}; up to {max_partitions} partitions, and records of {} bytes",
        tape.identity(),
        size::show_room(total_bytes),
        tape.max_record_bytes(),
    );
    if modes.append_only {
        text += "; in append-only mode";
    }
    if modes.programmable_warning_bytes > 0 {
        text += &format!("; warns {} early", size::show(modes.programmable_warning_bytes));
    }
    Ok(Measured(text))
}

fn reservation(tape: &mut Tape) -> Result<Verdict> {
    Ok(if tape.is_reserved() {
        Holds("exclusive access was granted".into())
    } else {
        Absent("other hosts are not kept out")
    })
}

fn protection(tape: &mut Tape) -> Result<Verdict> {
    Ok(if tape.protects_blocks() {
        Holds("the records of the trials below carry a CRC".into())
    } else {
        Absent("records travel without a CRC")
    })
}

fn erasing(tape: &mut Tape) -> Result<Verdict> {
    tape.erase_and_partition(1, 0.0)?;
    ensure!(tape.medium()?.partitions == 1, "the tape still has several partitions");
    Ok(if tape.is_blank()? {
        Holds("in one partition".into())
    } else {
        Absent("the drive cannot erase, so a format writes over what is there")
    })
}

fn records(tape: &mut Tape) -> Result<Verdict> {
    let longest = tape.max_record_bytes().min(512 << 10);
    let lengths = [1, 3, 80, 4097, longest - 1, longest].map(|length| length.min(longest));
    tape.locate(FIRST, Block(0))?;
    for length in lengths {
        tape.write(&incompressible(length as u64, length))?;
    }
    tape.flush()?;
    tape.locate(FIRST, Block(0))?;
    for length in lengths {
        // Asking for the largest transfer tests the host adapter's limit too.
        let found = tape.read(tape.max_record_bytes())?;
        ensure!(
            found == Found::Record(incompressible(length as u64, length)),
            "a record of {length} bytes does not come back as it was written"
        );
    }
    ensure!(tape.read(longest)? == Found::EndOfData, "the end of data is not reported");
    let truncated = tape.read_at(FIRST, Block(2), 40)?;
    ensure!(
        truncated == Found::Damage,
        "a record that is longer than was asked for is not reported"
    );
    Ok(Holds(format!("from 1 to {longest} bytes")))
}

fn buffered_position(tape: &mut Tape) -> Result<Verdict> {
    write_layout(tape)?;
    require_position(tape, LAYOUT_OBJECTS, "writing")?;
    tape.flush()?;
    require_position(tape, LAYOUT_OBJECTS, "a flush")?;
    Ok(Holds("filemarks included".into()))
}

fn filemarks(tape: &mut Tape) -> Result<Verdict> {
    write_layout(tape)?;
    tape.flush()?;
    for block in FILEMARKS.into_iter().rev() {
        ensure!(tape.previous_filemark()? == Found::Filemark, "spacing back misses a filemark");
        require_position(tape, block, "spacing back")?;
    }
    ensure!(tape.previous_filemark()? == Found::EndOfData, "the beginning is not reported");
    for block in FILEMARKS {
        ensure!(tape.next_filemark()? == Found::Filemark, "spacing on misses a filemark");
        require_position(tape, block + 1, "spacing on")?;
    }
    ensure!(tape.next_filemark()? == Found::EndOfData, "the end of data is not reported");
    Ok(Holds("and at both ends".into()))
}

fn locating(tape: &mut Tape) -> Result<Verdict> {
    write_layout(tape)?;
    tape.flush()?;
    for block in [8, 0, 3, 9, 4] {
        let found = tape.read_at(FIRST, Block(block), RECORD_BYTES)?;
        ensure!(found == object_at(block), "block {block} is not what was written there");
    }
    ensure!(
        tape.locate(FIRST, Block(LAYOUT_OBJECTS))?,
        "the end of data cannot be located by number"
    );
    ensure!(!tape.locate(FIRST, Block(LAYOUT_OBJECTS + 5))?, "a block beyond the end was found");
    require_position(tape, LAYOUT_OBJECTS, "locating beyond the end")?;
    tape.locate(FIRST, Block(0))?;
    let end = tape.locate_end(FIRST)?;
    ensure!(end == Block(LAYOUT_OBJECTS), "the data ends at block {end}, not {LAYOUT_OBJECTS}");
    Ok(Holds("forwards and backwards".into()))
}

fn overwriting(tape: &mut Tape) -> Result<Verdict> {
    write_layout(tape)?;
    tape.flush()?;
    tape.locate(FIRST, Block(5))?;
    tape.write(b"over")?;
    tape.flush()?;
    ensure!(
        tape.read_at(FIRST, Block(4), RECORD_BYTES)? == object_at(4),
        "the block before is lost"
    );
    let end = tape.locate_end(FIRST)?;
    ensure!(end == Block(6), "the data ends at block {end}, not 6");
    Ok(Holds("and nothing before it".into()))
}

fn flushing(tape: &mut Tape) -> Result<Verdict> {
    const FLUSHES: u64 = 8;
    write_layout(tape)?;
    tape.flush()?;
    let before = tape.capacity(FIRST)?;
    for _ in 0..FLUSHES {
        tape.write(b"flushed")?;
        tape.flush()?;
    }
    let after = tape.capacity(FIRST)?;
    let bytes_per_flush =
        before.remaining_with_zone().saturating_sub(after.remaining_with_zone()) / FLUSHES;
    let figures =
        format!("{} each, of {}", size::show(bytes_per_flush), size::show(before.flush_bytes));
    ensure!(bytes_per_flush <= before.flush_bytes, "{figures}");
    Ok(Holds(figures))
}

/// Writes an attribute, reads it back, and puts back what was there. False if the drive refuses it.
fn attribute_round_trips(tape: &mut Tape, trial: Attribute) -> Result<bool> {
    let original = tape.attribute(FIRST, trial.identifier)?;
    if !tape.try_set_attributes(FIRST, std::slice::from_ref(&trial))? {
        return Ok(false);
    }
    let found = tape.attribute(FIRST, trial.identifier)?;
    let restored = Attribute { value: original.unwrap_or_default(), ..trial };
    tape.try_set_attributes(FIRST, &[restored])?;
    // Some virtual drives take any attribute, and keep only those that they know.
    let Some(found) = found else { return Ok(false) };
    let trimmed = tapecore::scsi::trim_padding;
    ensure!(trimmed(&found) == trimmed(&trial.value), "it reads back changed");
    Ok(true)
}

fn barcode(tape: &mut Tape) -> Result<Verdict> {
    Ok(if attribute_round_trips(tape, Attribute::ascii(attribute::BARCODE, "TEST00", 32))? {
        Holds("it reads back".into())
    } else {
        Absent("the barcode is only in the volume's label")
    })
}

fn keeps_vendor_attribute(tape: &mut Tape) -> Result<bool> {
    const UNUSED_VENDOR_ATTRIBUTE: u16 = 0x1475;
    attribute_round_trips(tape, Attribute::binary(UNUSED_VENDOR_ATTRIBUTE, [0x5a; 52]))
}

fn vendor_attribute(tape: &mut Tape) -> Result<Verdict> {
    Ok(if keeps_vendor_attribute(tape)? {
        Holds("it reads back".into())
    } else {
        Absent("each mount goes to the end of the data partition")
    })
}

/// A mount trusts a closed volume's attributes while the volume change reference is unchanged. So
/// every write must change it, and no read may.
fn change_reference(tape: &mut Tape) -> Result<Verdict> {
    if !keeps_vendor_attribute(tape)? {
        return Ok(Absent("it is not relied on where a vendor's attribute is not kept"));
    }
    let read = |tape: &mut Tape| tape.attribute(FIRST, attribute::VOLUME_CHANGE_REFERENCE);
    write_layout(tape)?;
    tape.flush()?;
    let is_usable =
        |bytes: &Vec<u8>| [0, 0xff].iter().all(|fill| bytes.iter().any(|byte| byte != fill));
    let Some(written) = read(tape)?.filter(is_usable) else {
        return Ok(Absent("each mount goes to the end of the data partition"));
    };
    tape.read_at(FIRST, Block(0), RECORD_BYTES)?;
    ensure!(read(tape)?.as_ref() == Some(&written), "it changed with a read");
    tape.locate_end(FIRST)?;
    tape.write(b"more")?;
    tape.flush()?;
    ensure!(read(tape)?.as_ref() != Some(&written), "it did not change with a write");
    Ok(Holds("within one load".into()))
}

fn partitions(tape: &mut Tape) -> Result<Verdict> {
    if tape.medium()?.max_partitions < 2 {
        return Ok(Absent("volumes have one partition, and cannot be LTFS"));
    }
    tape.erase_and_partition(2, 0.0)?;
    ensure!(tape.medium()?.partitions == 2, "the tape was not divided");
    for number in [1, 0] {
        tape.locate(Partition(number), Block(0))?;
        tape.write(&[number; 100])?;
        tape.flush()?;
    }
    let mut sizes = Vec::new();
    for number in [0, 1] {
        let found = tape.read_at(Partition(number), Block(0), 100)?;
        ensure!(found == Found::Record(vec![number; 100]), "partition {number} lost its record");
        sizes.push(size::show_room(tape.capacity(Partition(number))?.total_bytes));
    }
    Ok(Holds(sizes.join(" and ")))
}

/// Asks for an order of blocks spread over what the streaming trials have written.
pub fn access_order(tape: &mut Tape) -> Result<Verdict> {
    const SEGMENTS: u64 = 10;
    let end = tape.locate_end(FIRST)?.0;
    ensure!(end >= 2, "streaming failed, so there is nothing to order");
    let starts = (0..SEGMENTS).map(|index| Block((end - 2) * index / SEGMENTS));
    let segments: Vec<_> = starts.map(|start| (FIRST, start..start + 2)).collect();
    Ok(match tape.recommended_order(&segments)? {
        Some(order) => Holds(format!("from the end of data, {order:?}")),
        None => Absent("restores go by the ends of wraps"),
    })
}

pub fn wrap_ends(tape: &mut Tape) -> Result<Verdict> {
    let end = tape.locate_end(FIRST)?;
    let place = match (tape.wrap_map()?, tape.media()?) {
        (Some(map), Some(media)) => map.place_of(media, FIRST, end),
        _ => None,
    };
    Ok(match place {
        Some(place) => {
            Holds(format!("the data ends on wrap {}, at {:.0} m", place.wrap, place.metres))
        }
        None => Absent("the drive does not give them, or less than a wrap was written; see --fill"),
    })
}

pub fn alerts(tape: &mut Tape) -> Result<Verdict> {
    tape.alerts()?;
    let alerts: Vec<_> = tape.alerts_seen().iter().map(ToString::to_string).collect();
    Ok(Measured(if alerts.is_empty() { "none".into() } else { alerts.join("; ") }))
}
