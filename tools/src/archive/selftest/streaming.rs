//! The trials that write a great deal: how fast the drive streams, and where it warns.

use std::fmt;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde::Serialize;
use tapecore::{Block, Capacity, Found, Partition, Tape};

use super::{Verdict, incompressible};
use crate::output::{self, size};

const FIRST: Partition = Partition(0);
const BLOCK_BYTES: usize = 512 << 10;
/// The records repeat after this many, which is far more than any drive's compressor remembers.
const DISTINCT_RECORDS: u64 = 16;
/// The report says that the position checks slow the drive if they leave less than this share of
/// its rate.
const ACCEPTABLE_SHARE: f64 = 0.9;

/// The measured rates, in bytes a second of wall-clock time, flushes included.
#[derive(Clone, Copy, Serialize)]
pub struct Rates {
    /// How much each pass wrote.
    bytes: u64,
    write_unchecked: f64,
    write_checked: f64,
    read: f64,
    #[serde(skip)]
    capacity_before: Capacity,
    #[serde(skip)]
    capacity_after: Capacity,
}

/// Records that do not compress, of the size that a volume uses.
struct Records(Vec<Vec<u8>>);

impl Records {
    fn new(tape: &Tape) -> Self {
        let length = BLOCK_BYTES.min(tape.max_record_bytes());
        Self((0..DISTINCT_RECORDS).map(|seed| incompressible(seed, length)).collect())
    }

    fn at(&self, block: u64) -> &[u8] {
        &self.0[(block % DISTINCT_RECORDS) as usize]
    }

    fn bytes_each(&self) -> u64 {
        self.at(0).len() as u64
    }
}

/// Erases the tape, writes `wanted_bytes` plainly and as much again with a mount's checks, and
/// reads it all back.
pub fn measure(tape: &mut Tape, wanted_bytes: u64) -> Result<Rates> {
    tape.erase_and_partition(1, 0.0)?;
    tape.set_compression(false)?;
    tape.locate(FIRST, Block(0))?;
    let records = Records::new(tape);
    let capacity_before = tape.capacity(FIRST)?;
    let count = (wanted_bytes.min(capacity_before.total_bytes / 4) / records.bytes_each()).max(1);
    let bytes = count * records.bytes_each();
    let bar = output::progress("Streaming", 4 * bytes);

    let start = Instant::now();
    for block in 0..count {
        tape.write(records.at(block))?;
        bar.inc(records.bytes_each());
    }
    tape.flush()?;
    let write_unchecked = bytes as f64 / start.elapsed().as_secs_f64();

    let start = Instant::now();
    for block in count..2 * count {
        let found = tape.position()?.block;
        ensure!(found == Block(block), "the drive says that it is at block {found}, not {block}");
        tape.write(records.at(block))?;
        tape.capacity(FIRST)?;
        tape.statistics()?;
        tape.poll_alerts()?;
        bar.inc(records.bytes_each());
    }
    tape.flush()?;
    let write_checked = bytes as f64 / start.elapsed().as_secs_f64();
    let capacity_after = tape.capacity(FIRST)?;

    tape.locate(FIRST, Block(0))?;
    let start = Instant::now();
    for block in 0..2 * count {
        let expected = records.at(block);
        let found = tape.read_at(FIRST, Block(block), expected.len())?;
        ensure!(
            matches!(found, Found::Record(record) if record == expected),
            "block {block} does not come back as it was written"
        );
        bar.inc(records.bytes_each());
    }
    let read = 2.0 * bytes as f64 / start.elapsed().as_secs_f64();
    Ok(Rates { bytes, write_unchecked, write_checked, read, capacity_before, capacity_after })
}

impl Rates {
    /// Checks that the drive's remaining capacity fell by what was written, which confirms the unit
    /// that it reports in.
    pub(super) fn check_room(&self) -> Result<Verdict> {
        if self.capacity_before.total_bytes == Capacity::UNKNOWN_BYTES {
            return Ok(Verdict::Absent("the drive does not say, so df shows a pebibyte"));
        }
        let written = 2 * self.bytes;
        let fall = self
            .capacity_before
            .remaining_with_zone()
            .saturating_sub(self.capacity_after.remaining_with_zone());
        let figures = format!("by {} for {}", size::show(fall), size::show(written));
        let tolerance = written / 8 + 2 * self.capacity_before.flush_bytes;
        ensure!(fall.abs_diff(written) <= tolerance, "it fell {figures}");
        Ok(Verdict::Holds(figures))
    }
}

impl fmt::Display for Rates {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "writes {:.0} MB/s without position checks and {:.0} MB/s with them, and reads {:.0} MB/s",
            self.write_unchecked / 1e6,
            self.write_checked / 1e6,
            self.read / 1e6
        )?;
        if self.write_checked < ACCEPTABLE_SHARE * self.write_unchecked {
            write!(formatter, "; the checks slow this drive")?;
        }
        Ok(())
    }
}

/// Writes until early warning, and then checks that a commit still fits.
pub fn fill(tape: &mut Tape) -> Result<Verdict> {
    const COMMIT_BYTES: usize = 4096;
    let records = Records::new(tape);
    let mut block = tape.locate_end(FIRST)?.0;
    let mut room = tape.capacity(FIRST)?;
    let promised = room.remaining_bytes;
    let bar = output::progress("Filling", promised);
    let mut written = 0;
    // The emulator counts its room exactly, up to the warning.
    let is_used_up =
        |room: Capacity| room.remaining_bytes < records.bytes_each() && room.zone_bytes == 0;
    while !room.past_early_warning && !is_used_up(room) {
        tape.write(records.at(block))?;
        block += 1;
        written += records.bytes_each();
        bar.inc(records.bytes_each());
        room = tape.capacity(FIRST)?;
    }
    tape.flush()?;
    let zone_bytes = tape.capacity(FIRST)?.zone_bytes;
    tape.write(&incompressible(block, COMMIT_BYTES))?;
    tape.write_filemark()?;
    tape.flush()?;
    let found = tape.read_at(FIRST, Block(block), COMMIT_BYTES)?;
    ensure!(
        found == Found::Record(incompressible(block, COMMIT_BYTES)),
        "the record after it is lost"
    );
    Ok(Verdict::Holds(format!(
        "it came after {}, where {} was expected, with {} more counted",
        size::show(written),
        size::show(promised),
        size::show(zone_bytes)
    )))
}
