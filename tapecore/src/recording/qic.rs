//! QIC-3220 frames: 108 blocks of 512 bytes and 20 of ECC, each with a control field and a CRC.
//!
//! To the rest of the drive a frame is a data set in which every object has the same length, so
//! none spans two. One host record is one block. The DSIT rides in the control fields, a byte each.

use bytes::BufMut;

use super::data_set::Decoded;
use super::dsit::{DSIT_BYTES, Dsit};
use super::frame::{Frame, FrameHeader, HEADER_BYTES, Kind};
use super::{Address, AlignedBytes, SECTOR_BYTES};
use crate::codec::galois::{self, Factor, LANES, Vector};
use crate::codec::randomizer;
use crate::codec::reed_solomon::{ReedSolomon, erasure_weights};

pub const BLOCK_BYTES: usize = 512;
pub const DATA_BLOCKS: usize = 108;
const ECC_BLOCKS: usize = 20;
pub const BLOCKS: usize = DATA_BLOCKS + ECC_BLOCKS;
const ECC: ReedSolomon<ECC_BLOCKS> = ReedSolomon::new();

/// The control field is the physical address, and then four bytes that the ECC covers too: the
/// block's type, a byte of the DSIT, and the low half of its logical number.
const ADDRESS_BYTES: usize = 4;
const COVERED_CONTROL_BYTES: usize = 4;
const COVERED_BYTES: usize = COVERED_CONTROL_BYTES + BLOCK_BYTES;
pub const RECORDED_BLOCK_BYTES: usize = ADDRESS_BYTES + COVERED_BYTES + 4;

pub const OBJECT_BYTES: usize = HEADER_BYTES + BLOCK_BYTES;
pub const PAYLOAD_BYTES: usize = DSIT_BYTES + DATA_BLOCKS * OBJECT_BYTES;
pub const RECORDED_BYTES: usize = (BLOCKS * RECORDED_BLOCK_BYTES).next_multiple_of(SECTOR_BYTES);

static NOISE: [u8; RECORDED_BLOCK_BYTES] = randomizer::sequence();

#[derive(Clone, Copy, PartialEq, Eq)]
enum BlockType {
    Data = 1,
    Filemark = 2,
    Filler = 3,
    EndOfData = 4,
    MediaHeader = 5,
}

/// What the ECC covers of one block, padded to whole vectors.
type Block = [Vector; COVERED_BYTES.div_ceil(LANES)];
const BLANK: Block = [[0; LANES]; _];

fn block(kind: BlockType, table_byte: u8, logical: u64, data: &[u8]) -> Block {
    let mut block = BLANK;
    let mut fields = block.as_flattened_mut();
    fields.put_slice(&[kind as u8, table_byte]);
    fields.put_u16(logical as u16);
    fields.put_slice(data);
    block
}

fn is(kind: BlockType, block: &Block) -> bool {
    block[0][0] == kind as u8
}

fn data_of(block: &Block) -> &[u8] {
    &block.as_flattened()[COVERED_CONTROL_BYTES..COVERED_BYTES]
}

/// The partition is in the top bit, and the frame's number above the block's seven bits.
fn physical_address(address: Address, index: usize) -> [u8; ADDRESS_BYTES] {
    (u32::from(address.partition & 1) << 31 | address.data_set << 7 | index as u32).to_be_bytes()
}

/// It starts from the cartridge's serial number, so a block from another one fails it.
fn crc(address: Address, checked: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(address.cartridge as u32);
    hasher.update(checked);
    hasher.finalize().to_be_bytes()
}

fn record(address: Address, mut blocks: Vec<Block>) -> AlignedBytes {
    blocks.resize(BLOCKS, BLANK);
    let (data, ecc) = blocks.split_at_mut(DATA_BLOCKS);
    for column in 0..data[0].len() {
        let checks = ECC.parity(data.iter().map(|block| &block[column]));
        ecc.iter_mut().zip(checks).for_each(|(block, check)| block[column] = check);
    }
    let mut recorded = AlignedBytes::zeroed(RECORDED_BYTES);
    for (index, (target, block)) in
        recorded.chunks_mut(RECORDED_BLOCK_BYTES).zip(&blocks).enumerate()
    {
        let (checked, check) = target.split_at_mut(ADDRESS_BYTES + COVERED_BYTES);
        checked[..ADDRESS_BYTES].copy_from_slice(&physical_address(address, index));
        checked[ADDRESS_BYTES..].copy_from_slice(&block.as_flattened()[..COVERED_BYTES]);
        check.copy_from_slice(&crc(address, checked));
        randomizer::apply(target, &NOISE);
    }
    recorded
}

/// The 108 blocks, and how many of the 128 were lost. None if that is more than 20.
fn recover(address: Address, recorded: &mut [u8]) -> Option<(Vec<Block>, u64)> {
    let (mut blocks, mut erased) = (vec![BLANK; BLOCKS], Vec::new());
    for (index, (source, block)) in
        recorded.chunks_mut(RECORDED_BLOCK_BYTES).zip(&mut blocks).enumerate()
    {
        randomizer::apply(source, &NOISE);
        let (checked, check) = source.split_at(ADDRESS_BYTES + COVERED_BYTES);
        match checked
            .strip_prefix(&physical_address(address, index))
            .filter(|_| check == crc(address, checked))
        {
            Some(covered) => block.as_flattened_mut()[..COVERED_BYTES].copy_from_slice(covered),
            None => erased.push(index),
        }
    }
    if erased.len() > ECC_BLOCKS {
        return None;
    }
    for &wanted in erased.iter().filter(|&&index| index < DATA_BLOCKS) {
        let mut sum = BLANK;
        for (index, weight) in erasure_weights(BLOCKS, &erased, wanted) {
            galois::add_product(&mut sum, &blocks[index], &Factor::new(weight));
        }
        blocks[wanted] = sum;
    }
    blocks.truncate(DATA_BLOCKS);
    Some((blocks, erased.len() as u64))
}

/// Records a DSIT and up to 108 objects as a data frame, made up with filler.
pub fn encode(address: Address, payload: &[u8]) -> AlignedBytes {
    let first = Dsit::parse(payload).expect("a payload opens with its DSIT").begun.objects;
    let mut objects = payload[DSIT_BYTES..].chunks(OBJECT_BYTES);
    let blocks = (first..).zip(&payload[..DATA_BLOCKS]).map(|(logical, &table_byte)| match objects
        .next()
    {
        None => block(BlockType::Filler, table_byte, 0, &[]),
        Some(object)
            if FrameHeader::parse(object).is_some_and(|header| header.kind == Kind::Filemark) =>
        {
            block(BlockType::Filemark, table_byte, logical, &[])
        }
        Some(object) => block(BlockType::Data, table_byte, logical, &object[HEADER_BYTES..]),
    });
    record(address, blocks.collect())
}

/// Turns a frame's worth of any bytes into a payload, whose records keep their data.
pub fn make_records_of(payload: &mut [u8]) -> &[u8] {
    let (table, stream) = payload.split_at_mut(DSIT_BYTES);
    table.fill(0);
    for object in stream.chunks_mut(OBJECT_BYTES) {
        let header = Frame::new(Kind::Plain, object[HEADER_BYTES..].to_vec()).header;
        object[..HEADER_BYTES].copy_from_slice(&header.to_bytes());
    }
    payload
}

/// Undoes [`encode`]. An EOD frame has no payload.
pub fn decode(address: Address, mut recorded: AlignedBytes) -> Decoded {
    let recovered =
        recover(address, &mut recorded).filter(|(blocks, _)| !is(BlockType::EndOfData, &blocks[0]));
    let Some((blocks, corrected_rows)) = recovered else { return Decoded::default() };
    let mut payload = AlignedBytes::zeroed(PAYLOAD_BYTES);
    let (table, stream) = payload.split_at_mut(DSIT_BYTES);
    for ((block, table_byte), mut object) in
        blocks.iter().zip(table).zip(stream.chunks_mut(OBJECT_BYTES))
    {
        *table_byte = block[0][1];
        if !is(BlockType::Filler, block) {
            let kind = if is(BlockType::Filemark, block) { Kind::Filemark } else { Kind::Plain };
            let frame = Frame::new(kind, data_of(block).to_vec());
            object.put_slice(&frame.header.to_bytes());
            object.put_slice(&frame.body);
        }
    }
    Decoded { payload: Some(payload), corrected_rows, ..Decoded::default() }
}

/// The frame that follows the last one of data, until an append writes over it.
pub fn encode_end_of_data(address: Address) -> AlignedBytes {
    record(address, vec![block(BlockType::EndOfData, 0, 0, &[]); DATA_BLOCKS])
}

/// The first frame of the directory track.
pub fn encode_media_header(address: Address, contents: &[u8]) -> AlignedBytes {
    let mut pieces = contents.chunks(BLOCK_BYTES);
    record(
        address,
        (0..DATA_BLOCKS)
            .map(|_| block(BlockType::MediaHeader, 0, 0, pieces.next().unwrap_or_default()))
            .collect(),
    )
}

/// Its contents, and how many blocks were corrected.
pub fn decode_media_header(address: Address, recorded: &mut [u8]) -> Option<(Vec<u8>, u64)> {
    let (blocks, corrected) =
        recover(address, recorded).filter(|(blocks, _)| is(BlockType::MediaHeader, &blocks[0]))?;
    Some((blocks.iter().flat_map(data_of).copied().collect(), corrected))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: Address = Address { cartridge: 3, partition: 0, data_set: 9 };

    fn payload(random: &mut fastrand::Rng, objects: usize) -> Vec<u8> {
        let length = (objects * OBJECT_BYTES) as u32;
        let (passes, tally) = Default::default();
        let dsit =
            Dsit { uci: [7; _], passes, begun: tally, finished: tally, access_point: 0, length };
        let mut payload = dsit.to_bytes();
        for index in 0..objects {
            let kind = if index == 1 { Kind::Filemark } else { Kind::Plain };
            let frame = Frame::new(
                kind,
                (0..BLOCK_BYTES).map(|_| if index == 1 { 0 } else { random.u8(..) }).collect(),
            );
            payload.extend(frame.header.to_bytes().iter().chain(&frame.body));
        }
        payload
    }

    #[test]
    fn any_20_lost_blocks_are_recovered_and_21_are_not() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let payload = payload(&mut random, 108 - seed as usize % 109);
            let lost = if seed % 10 == 9 { 21 } else { 20 };
            let mut recorded = encode(ADDRESS, &payload);
            for index in random.choose_multiple(0..BLOCKS, lost) {
                recorded[index * RECORDED_BLOCK_BYTES + random.usize(..RECORDED_BLOCK_BYTES)] ^=
                    random.u8(1..);
            }
            let decoded = decode(ADDRESS, recorded);
            let read = decoded.payload.map(|read| read[..payload.len()] == payload);
            assert_eq!(
                (read, decoded.corrected_rows),
                if lost == 20 { (Some(true), 20) } else { (None, 0) }
            );
        }
    }

    #[test]
    fn a_short_frame_is_data_a_filemark_and_filler_each_with_its_address() {
        let mut recorded = encode(ADDRESS, &payload(&mut fastrand::Rng::with_seed(1), 3));
        recorded
            .chunks_mut(RECORDED_BLOCK_BYTES)
            .for_each(|block| randomizer::apply(block, &NOISE));
        let controls: Vec<_> =
            recorded.chunks(RECORDED_BLOCK_BYTES).map(|block| &block[..8]).take(4).collect();
        let expected = [
            [0, 0, 4, 0x80, 1, 7, 0, 0],
            [0, 0, 4, 0x81, 2, 7, 0, 1],
            [0, 0, 4, 0x82, 1, 7, 0, 2],
            [0, 0, 4, 0x83, 3, 7, 0, 0],
        ];
        assert_eq!(controls, expected);
    }

    #[test]
    fn an_eod_frame_is_not_data() {
        assert!(decode(ADDRESS, encode_end_of_data(ADDRESS)).payload.is_none());
    }
}
