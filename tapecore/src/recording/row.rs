//! A row: the unit that one channel records, protected along its length by the code C1.
//!
//! A row is 32 interleaved Reed-Solomon codewords, so that vector instructions encode them
//! together. Its header has a CRC and the row's address, so any one row that survives is enough to
//! find its data set.

use std::ops::Range;

use bytes::{Buf, BufMut};

use crate::codec::galois::{Kernels, LANES, Vector};
use crate::codec::randomizer;
use crate::codec::reed_solomon::ReedSolomon;

const C1_LENGTH: usize = 240;
const C1_PARITY: usize = 6;
const C1: ReedSolomon<C1_PARITY> = ReedSolomon::new();

pub const ROW_BYTES: usize = C1_LENGTH * LANES;
/// The vectors of a row that carry payload: after the header, before C1's parity.
pub const PAYLOAD_VECTORS: Range<usize> = 1..C1_LENGTH - C1_PARITY;
/// The same, as a range of bytes.
pub const PAYLOAD: Range<usize> = PAYLOAD_VECTORS.start * LANES..PAYLOAD_VECTORS.end * LANES;
pub const PAYLOAD_BYTES: usize = PAYLOAD.end - PAYLOAD.start;
const CRC_BYTES: usize = 4;
/// The bytes of the header that are always zero.
const RESERVED: Range<usize> = 25..LANES;

static RANDOMIZER_SEQUENCE: [u8; ROW_BYTES] = randomizer::sequence();

/// [`LANES`] interleaved C1 codewords.
pub type Row = [Vector; C1_LENGTH];

/// Views `bytes` as rows, leaving out any partial row at the end.
pub fn rows_mut(bytes: &mut [u8]) -> &mut [Row] {
    bytes.as_chunks_mut::<LANES>().0.as_chunks_mut().0
}

/// Identifies one data set of one cartridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    /// The cartridge's serial number.
    pub cartridge: u64,
    /// The partition's number.
    pub partition: u8,
    /// Counted from the beginning of the partition.
    pub data_set: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowHeader {
    pub address: Address,
    /// The row's number in its data set.
    pub row: u16,
    /// How many rows of the data set are not C2 parity.
    pub data_rows: u16,
    /// How many spare slots follow the data set's own rows, for rows that were written again.
    pub rewrites: u16,
    /// The slot that this copy of the row is in. It differs from `row` only for a rewrite.
    pub slot: u16,
}

/// A row that has passed its CRC.
pub struct CheckedRow {
    pub header: RowHeader,
    /// Whether C1 had to correct it.
    pub corrected: bool,
}

/// Prepares a row for recording: adds the header, the CRC and C1 parity to its payload, and
/// randomizes it.
pub fn seal(row: &mut Row, header: RowHeader) {
    row[0] = [0; LANES];
    let mut fields = &mut row[0][CRC_BYTES..];
    fields.put_u64(header.address.cartridge);
    fields.put_u8(header.address.partition);
    fields.put_u32(header.address.data_set);
    fields.put_u16(header.row);
    fields.put_u16(header.data_rows);
    fields.put_u16(header.rewrites);
    fields.put_u16(header.slot);
    let crc = crc(row);
    row[0][..CRC_BYTES].copy_from_slice(&crc);

    add_c1(row);
    randomize(row);
}

pub fn add_c1(row: &mut Row) {
    add_c1_with(Kernels::fastest(), row);
}

pub fn add_c1_with(kernels: Kernels, row: &mut Row) {
    let (data, parity) = row.split_at_mut(PAYLOAD_VECTORS.end);
    parity.copy_from_slice(&C1.parity_with(kernels, data.iter()));
}

pub fn randomize(row: &mut Row) {
    randomizer::apply(row.as_flattened_mut(), &RANDOMIZER_SEQUENCE);
}

/// Undoes [`seal`] in place. C1 is decoded only if the CRC fails. None if C1 cannot correct the
/// row.
pub fn open(row: &mut Row) -> Option<CheckedRow> {
    randomize(row);
    let intact = |row: &Row| row[0][..CRC_BYTES] == crc(row);
    let corrected = !intact(row);
    if corrected && !((0..LANES).all(|lane| correct_lane(row, lane)) && intact(row)) {
        return None;
    }
    let mut fields = &row[0][CRC_BYTES..];
    let address = Address {
        cartridge: fields.get_u64(),
        partition: fields.get_u8(),
        data_set: fields.get_u32(),
    };
    let [row, data_rows, rewrites, slot] = [(); 4].map(|()| fields.get_u16());
    let header = RowHeader { address, row, data_rows, rewrites, slot };
    Some(CheckedRow { header, corrected })
}

/// Whether `recorded` could be the start of a row, because most of the header's reserved bytes are
/// zero. It is a quick filter for searching through damage.
pub fn may_start(recorded: &[u8]) -> bool {
    RESERVED.filter(|&at| recorded[at] == RANDOMIZER_SEQUENCE[at]).count() > RESERVED.len() / 2
}

/// The cartridge serial number that `recorded` would have if it were the start of a row. Nothing is
/// checked.
pub fn unchecked_serial(recorded: &[u8]) -> Option<u64> {
    let mut start: [u8; 12] = *recorded.first_chunk()?;
    randomizer::apply(&mut start, &RANDOMIZER_SEQUENCE);
    start.last_chunk().copied().map(u64::from_be_bytes)
}

fn crc(row: &Row) -> [u8; CRC_BYTES] {
    crc32fast::hash(&row.as_flattened()[CRC_BYTES..PAYLOAD.end]).to_be_bytes()
}

fn correct_lane(row: &mut Row, lane: usize) -> bool {
    let mut codeword = row.each_ref().map(|vector| vector[lane]);
    let corrected = C1.correct(&mut codeword);
    for (vector, symbol) in row.iter_mut().zip(codeword) {
        vector[lane] = symbol;
    }
    corrected
}
