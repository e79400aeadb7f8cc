//! A data set: rows of payload, then rows of C2 parity computed across them.
//!
//! Reading checks each row with its CRC and C1. A row that fails is an erasure, and C2 rebuilds up
//! to 10 of them in a sub data set of 64 rows.
//!
//! A long data set is several sub data sets, each with its own C2 codewords. Their rows are
//! interleaved, so that a burst of damage is shared between them. A data set cut short by a flush
//! stores fewer payload rows but all of its parity, so it is at least as well protected.

use super::head::Head;
use super::row::{
    self, Address, PAYLOAD, PAYLOAD_BYTES, PAYLOAD_VECTORS, ROW_BYTES, Row, RowHeader,
};
use super::{AlignedBytes, SECTOR_BYTES};
use crate::codec::galois::{self, Factor, LANES};
use crate::codec::reed_solomon::{ReedSolomon, erasure_weights};

/// Payload rows in a full sub data set.
pub(crate) const C2_DATA: usize = 54;
const C2_PARITY: usize = 10;
const C2: ReedSolomon<C2_PARITY> = ReedSolomon::new();
const MAX_SUB_DATA_SETS: usize = 6;
const MAX_REWRITES: usize = 128;

/// The dimensions of one data set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    data_rows: usize,
    rewrites: usize,
}

impl Shape {
    /// The shape with so many payload rows, if the format has one.
    pub fn new(data_rows: usize) -> Option<Self> {
        (1..=C2_DATA * MAX_SUB_DATA_SETS)
            .contains(&data_rows)
            .then_some(Self { data_rows, rewrites: 0 })
    }

    /// The smallest shape that holds `length` bytes, if any does.
    pub fn holding(length: usize) -> Option<Self> {
        Self::new(length.div_ceil(PAYLOAD_BYTES))
    }

    /// The bytes of payload that it holds.
    pub fn payload_bytes(self) -> usize {
        self.data_rows * PAYLOAD_BYTES
    }

    /// The bytes that it takes on disk.
    pub fn recorded_bytes(self) -> usize {
        (self.slots() * ROW_BYTES).next_multiple_of(SECTOR_BYTES)
    }

    /// Payload rows and C2 parity rows.
    pub(crate) fn rows(self) -> usize {
        self.data_rows + self.sub_data_sets() * C2_PARITY
    }

    /// This shape with spare slots for so many rewritten rows. None if the format does not allow
    /// that many.
    pub(crate) fn with_rewrites(self, rewrites: usize) -> Option<Self> {
        (rewrites <= MAX_REWRITES).then_some(Self { rewrites, ..self })
    }

    /// Its rows, and the spare slots after them.
    pub(crate) fn slots(self) -> usize {
        self.rows() + self.rewrites
    }

    pub(crate) fn sub_data_sets(self) -> usize {
        self.data_rows.div_ceil(C2_DATA)
    }

    /// The rows of each sub data set, in codeword order.
    fn codewords(self) -> impl Iterator<Item = Vec<usize>> {
        let step = self.sub_data_sets();
        (0..step).map(move |first| (first..self.rows()).step_by(step).collect())
    }

    fn header(self, address: Address, row: usize, slot: usize) -> RowHeader {
        let [row, data_rows, rewrites, slot] =
            [row, self.data_rows, self.rewrites, slot].map(|count| count as u16);
        RowHeader { address, row, data_rows, rewrites, slot }
    }
}

/// Records `pieces`, end to end, as a data set.
///
/// # Panics
/// If they are empty or more than any shape holds.
pub fn encode(address: Address, pieces: &[impl AsRef<[u8]>]) -> AlignedBytes {
    encode_with(&Head::FLAWLESS, &[], address, pieces)
}

/// As [`encode`], through a head with flaws. `rewrites` is what [`Head::rewrites`] gave for this
/// data set.
pub(crate) fn encode_with(
    head: &Head,
    rewrites: &[usize],
    address: Address,
    pieces: &[impl AsRef<[u8]>],
) -> AlignedBytes {
    let length = pieces.iter().map(|piece| piece.as_ref().len()).sum();
    let shape = Shape::holding(length).and_then(|shape| shape.with_rewrites(rewrites.len()));
    let shape = shape.expect("the payload fits a data set");
    let mut recorded = AlignedBytes::zeroed(shape.recorded_bytes());
    let rows = &mut row::rows_mut(&mut recorded)[..shape.slots()];
    fill_payload(pieces, rows);
    add_c2(shape, rows);
    for (slot, &row) in (shape.rows()..).zip(rewrites) {
        rows[slot] = rows[row];
    }
    for (slot, row) in (0..shape.rows()).chain(rewrites.iter().copied()).enumerate() {
        if head.fails_at(address, shape, slot) {
            rows[slot].as_flattened_mut().fill(0);
        } else {
            row::seal(&mut rows[slot], shape.header(address, row, slot));
        }
    }
    recorded
}

pub(super) fn add_c2(shape: Shape, rows: &mut [Row]) {
    for members in shape.codewords() {
        let (data, parity) = members.split_at(members.len() - C2_PARITY);
        for column in PAYLOAD_VECTORS {
            let checks = C2.parity(data.iter().map(|&member| &rows[member][column]));
            for (&member, check) in parity.iter().zip(checks) {
                rows[member][column] = check;
            }
        }
    }
}

/// Zeroes the rows of a recorded data set that are under the dead channel of `head`.
pub(crate) fn erase_dead_channel(head: &Head, shape: Shape, recorded: &mut [u8]) {
    for (slot, row) in recorded.chunks_mut(ROW_BYTES).enumerate() {
        if head.is_on_dead_channel(shape, slot) {
            row.fill(0);
        }
    }
}

/// Copies `pieces`, end to end, into the payload of `rows`.
fn fill_payload(pieces: &[impl AsRef<[u8]>], rows: &mut [Row]) {
    let mut filled = 0;
    for piece in pieces {
        let mut rest = piece.as_ref();
        while !rest.is_empty() {
            let payload = &mut rows[filled / PAYLOAD_BYTES].as_flattened_mut()[PAYLOAD];
            let room = &mut payload[filled % PAYLOAD_BYTES..];
            let count = room.len().min(rest.len());
            room[..count].copy_from_slice(&rest[..count]);
            rest = &rest[count..];
            filled += count;
        }
    }
}

/// The result of reading a data set.
#[derive(Default)]
#[non_exhaustive]
pub struct Decoded {
    /// The payload, padded to whole rows. None if C1 and C2 cannot correct the damage.
    pub payload: Option<AlignedBytes>,
    /// Rows that C1 or C2 had to correct.
    pub corrected_rows: u64,
    /// Whether any row was recorded on another cartridge.
    pub foreign: bool,
    /// How many bits came through a noisy read channel.
    pub channel_bits: u64,
    /// How many of those it got wrong.
    pub raw_bit_errors: u64,
}

/// Checks and, where needed, corrects the [`Shape::recorded_bytes`] of a data set.
pub fn decode(address: Address, shape: Shape, mut recorded: AlignedBytes) -> Decoded {
    let mut decoded = Decoded::default();
    let rows = &mut row::rows_mut(&mut recorded)[..shape.slots()];
    let mut lost = vec![true; shape.rows()];
    for slot in 0..shape.slots() {
        let Some(row::CheckedRow { header, corrected }) = row::open(&mut rows[slot]) else {
            continue;
        };
        decoded.foreign |= header.address.cartridge != address.cartridge;
        let number = if slot < shape.rows() { slot } else { header.row.into() };
        if header == shape.header(address, number, slot) && lost.get(number) == Some(&true) {
            if number != slot {
                rows[number] = rows[slot];
            }
            lost[number] = false;
            decoded.corrected_rows += u64::from(corrected);
        }
    }
    decoded.corrected_rows += lost.iter().filter(|&&lost| lost).count() as u64;
    if lost.contains(&true)
        && !shape.codewords().all(|members| rebuild_lost_rows(rows, &members, &lost))
    {
        return Decoded { corrected_rows: 0, ..decoded };
    }
    for number in 0..shape.data_rows {
        let start = number * ROW_BYTES + PAYLOAD.start;
        recorded.copy_within(start..start + PAYLOAD_BYTES, number * PAYLOAD_BYTES);
    }
    recorded.truncate(shape.payload_bytes());
    Decoded { payload: Some(recorded), ..decoded }
}

/// Rebuilds the lost payload rows of the sub data set whose rows are `members`. Returns false if
/// too many are lost.
fn rebuild_lost_rows(rows: &mut [Row], members: &[usize], lost: &[bool]) -> bool {
    let erased: Vec<usize> = (0..members.len()).filter(|&index| lost[members[index]]).collect();
    if erased.len() > C2_PARITY {
        return false;
    }
    for &wanted in erased.iter().filter(|&&index| index < members.len() - C2_PARITY) {
        let mut sum: Row = [[0; LANES]; _];
        for (index, weight) in erasure_weights(members.len(), &erased, wanted) {
            galois::add_product(&mut sum, &rows[members[index]], &Factor::new(weight));
        }
        rows[members[wanted]] = sum;
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: Address = Address { cartridge: 7, partition: 1, data_set: 42 };

    /// Encodes a payload of seeded length, damages it, and decodes it.
    fn after(seed: u64, damage: impl Fn(&mut [u8], Shape, &mut fastrand::Rng)) -> Decoded {
        let mut random = fastrand::Rng::with_seed(seed);
        let longest = [3, 54, 324][seed as usize % 3] * PAYLOAD_BYTES;
        let mut payload = vec![0; random.usize(1..=longest)];
        random.fill(&mut payload);
        let shape = Shape::holding(payload.len()).unwrap();
        let (head, tail) = payload.split_at(random.usize(..payload.len()));
        let mut recorded = encode(ADDRESS, &[head, tail]);
        damage(&mut recorded[..shape.rows() * ROW_BYTES], shape, &mut random);
        let decoded = decode(ADDRESS, shape, recorded);
        if let Some(read) = &decoded.payload {
            assert!(read[..payload.len()] == payload, "seed {seed} read wrong bytes");
        }
        decoded
    }

    fn assert_corrected(damage: impl Fn(&mut [u8], Shape, &mut fastrand::Rng)) {
        for seed in 0..60 {
            let decoded = after(seed, &damage);
            assert!(decoded.payload.is_some() && decoded.corrected_rows > 0, "seed {seed}");
        }
    }

    #[test]
    fn a_clean_data_set_needs_no_correction() {
        for seed in 0..30 {
            let decoded = after(seed, |_, _, _| {});
            assert!(decoded.payload.is_some() && decoded.corrected_rows == 0);
        }
    }

    #[test]
    fn c1_corrects_errors_scattered_over_every_row() {
        assert_corrected(|recorded, _, random| {
            for row in recorded.chunks_mut(ROW_BYTES) {
                for _ in 0..3 {
                    row[random.usize(..PAYLOAD.end)] ^= random.u8(1..);
                }
            }
        });
    }

    #[test]
    fn c2_corrects_a_burst_of_64_kib_for_each_sub_data_set() {
        assert_corrected(|recorded, shape, random| {
            let length = 65536 * shape.sub_data_sets();
            let start = random.usize(..=recorded.len() - length);
            random.fill(&mut recorded[start..start + length]);
        });
    }

    #[test]
    fn one_lost_row_too_many_is_unreadable_not_wrong() {
        for seed in 0..30 {
            let decoded = after(seed, |recorded, shape, _| {
                recorded[..(C2_PARITY * shape.sub_data_sets() + 1) * ROW_BYTES].fill(0);
            });
            assert!(decoded.payload.is_none());
        }
    }

    #[test]
    fn rows_of_another_cartridge_are_noticed_and_not_believed() {
        let recorded = encode(Address { cartridge: 8, ..ADDRESS }, &[b"spliced"]);
        let decoded = decode(ADDRESS, Shape::new(1).unwrap(), recorded);
        assert!(decoded.foreign && decoded.payload.is_none());
    }
}
