//! QIC-3220 frames: 108 blocks of 512 bytes and 20 of ECC, each with a control field and a CRC.
//!
//! To the rest of the drive a QIC frame is a data set in which every object has the same length, so
//! no object spans two. One host record is one block. The DSIT is stored in the blocks' control
//! fields, one byte in each.
//!
//! Blocks that fail their CRC are erasures, and the Reed-Solomon ECC rebuilds any 20 of them.

use bytes::BufMut;

use super::data_set::Decoded;
use super::dsit::{DSIT_BYTES, Dsit};
use super::frame::{Frame, FrameHeader, FrameKind, HEADER_BYTES};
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

/// The length of one record or filemark in the stream.
pub const OBJECT_BYTES: usize = HEADER_BYTES + BLOCK_BYTES;
pub const PAYLOAD_BYTES: usize = DSIT_BYTES + DATA_BLOCKS * OBJECT_BYTES;
pub const RECORDED_BYTES: usize = (BLOCKS * RECORDED_BLOCK_BYTES).next_multiple_of(SECTOR_BYTES);

static RANDOMIZER_SEQUENCE: [u8; RECORDED_BLOCK_BYTES] = randomizer::sequence();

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

fn block(kind: BlockType, dsit_byte: u8, logical: u64, data: &[u8]) -> Block {
    let mut block = BLANK;
    let mut fields = block.as_flattened_mut();
    fields.put_slice(&[kind as u8, dsit_byte]);
    fields.put_u16(logical as u16);
    fields.put_slice(data);
    block
}

fn has_type(kind: BlockType, block: &Block) -> bool {
    block[0][0] == kind as u8
}

fn data_of(block: &Block) -> &[u8] {
    &block.as_flattened()[COVERED_CONTROL_BYTES..COVERED_BYTES]
}

/// The partition is in the top bit, and the frame's number above the block's seven bits.
fn physical_address(address: Address, index: usize) -> [u8; ADDRESS_BYTES] {
    (u32::from(address.partition & 1) << 31 | address.data_set << 7 | index as u32).to_be_bytes()
}

/// A block's CRC. It is seeded with the cartridge's serial number, so a block from another
/// cartridge fails it.
fn crc(address: Address, checked: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(address.cartridge as u32);
    hasher.update(checked);
    hasher.finalize().to_be_bytes()
}

/// Adds the ECC blocks, gives each block its address and CRC, and randomizes it.
fn encode_blocks(address: Address, mut blocks: Vec<Block>) -> AlignedBytes {
    blocks.resize(BLOCKS, BLANK);
    let (data, ecc) = blocks.split_at_mut(DATA_BLOCKS);
    for column in 0..data[0].len() {
        let checks = ECC.parity(data.iter().map(|block| &block[column]));
        for (block, check) in ecc.iter_mut().zip(checks) {
            block[column] = check;
        }
    }
    let mut recorded = AlignedBytes::zeroed(RECORDED_BYTES);
    for (index, (target, block)) in
        recorded.chunks_mut(RECORDED_BLOCK_BYTES).zip(&blocks).enumerate()
    {
        let (checked, check) = target.split_at_mut(ADDRESS_BYTES + COVERED_BYTES);
        checked[..ADDRESS_BYTES].copy_from_slice(&physical_address(address, index));
        checked[ADDRESS_BYTES..].copy_from_slice(&block.as_flattened()[..COVERED_BYTES]);
        check.copy_from_slice(&crc(address, checked));
        randomizer::apply(target, &RANDOMIZER_SEQUENCE);
    }
    recorded
}

/// Returns the 108 data blocks, and how many of all 128 were lost. None if more than 20 were, or
/// if the blocks are not all of one frame.
fn decode_blocks(address: Address, recorded: &mut [u8]) -> Option<(Vec<Block>, u64)> {
    let mut blocks = vec![BLANK; BLOCKS];
    let mut erased = Vec::new();
    for (index, (source, block)) in
        recorded.chunks_mut(RECORDED_BLOCK_BYTES).zip(&mut blocks).enumerate()
    {
        randomizer::apply(source, &RANDOMIZER_SEQUENCE);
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
    if !erased.is_empty() && !agrees_with_ecc(&blocks, &erased) {
        return None;
    }
    blocks.truncate(DATA_BLOCKS);
    Some((blocks, erased.len() as u64))
}

/// Whether the data blocks give the ECC blocks that were read. A write that a crash tore can leave
/// blocks of two frames at one address. Each passes its CRC, but together they rebuild nonsense.
fn agrees_with_ecc(blocks: &[Block], erased: &[usize]) -> bool {
    let (data, ecc) = blocks.split_at(DATA_BLOCKS);
    (0..BLANK.len()).all(|column| {
        let checks = ECC.parity(data.iter().map(|block| &block[column]));
        (DATA_BLOCKS..)
            .zip(ecc.iter().zip(checks))
            .all(|(index, (block, check))| block[column] == check || erased.contains(&index))
    })
}

/// Records a DSIT and up to 108 objects as a data frame, padded with filler blocks.
pub fn encode(address: Address, payload: &[u8]) -> AlignedBytes {
    let first = Dsit::parse(payload).expect("a payload opens with its DSIT").begun.objects;
    let mut objects = payload[DSIT_BYTES..].chunks(OBJECT_BYTES);
    let mut blocks = Vec::with_capacity(BLOCKS);
    for (logical, &dsit_byte) in (first..).zip(&payload[..DATA_BLOCKS]) {
        blocks.push(match objects.next() {
            None => block(BlockType::Filler, dsit_byte, 0, &[]),
            Some(object) if is_filemark(object) => {
                block(BlockType::Filemark, dsit_byte, logical, &[])
            }
            Some(object) => block(BlockType::Data, dsit_byte, logical, &object[HEADER_BYTES..]),
        });
    }
    assert!(objects.next().is_none(), "a QIC frame holds at most {DATA_BLOCKS} objects");
    encode_blocks(address, blocks)
}

fn is_filemark(object: &[u8]) -> bool {
    FrameHeader::parse(object).is_some_and(|header| header.kind == FrameKind::Filemark)
}

/// Makes arbitrary bytes a valid payload for [`encode`], by writing an empty DSIT and a header
/// before each record. The records' data is kept.
pub fn make_valid_payload(payload: &mut [u8]) -> &[u8] {
    let (dsit, stream) = payload.split_at_mut(DSIT_BYTES);
    dsit.fill(0);
    for object in stream.chunks_mut(OBJECT_BYTES) {
        let header = Frame::new(FrameKind::Plain, object[HEADER_BYTES..].to_vec(), None).header;
        object[..HEADER_BYTES].copy_from_slice(&header.to_bytes());
    }
    payload
}

/// Undoes [`encode`]. An EOD frame has no payload, even if an append has overwritten part of it.
pub fn decode(address: Address, mut recorded: AlignedBytes) -> Decoded {
    let recovered = decode_blocks(address, &mut recorded)
        .filter(|(blocks, _)| !blocks.iter().any(|block| has_type(BlockType::EndOfData, block)));
    let Some((blocks, corrected_rows)) = recovered else { return Decoded::default() };
    let mut payload = AlignedBytes::zeroed(PAYLOAD_BYTES);
    let (dsit, stream) = payload.split_at_mut(DSIT_BYTES);
    for ((block, dsit_byte), mut object) in
        blocks.iter().zip(dsit).zip(stream.chunks_mut(OBJECT_BYTES))
    {
        *dsit_byte = block[0][1];
        if !has_type(BlockType::Filler, block) {
            let kind = if has_type(BlockType::Filemark, block) {
                FrameKind::Filemark
            } else {
                FrameKind::Plain
            };
            let frame = Frame::new(kind, data_of(block).to_vec(), None);
            object.put_slice(&frame.header.to_bytes());
            object.put_slice(&frame.body);
        }
    }
    Decoded { payload: Some(payload), corrected_rows, ..Decoded::default() }
}

/// The end of data (EOD) frame, which follows the last data frame until an append overwrites it.
pub fn encode_end_of_data(address: Address) -> AlignedBytes {
    encode_blocks(address, vec![block(BlockType::EndOfData, 0, 0, &[]); DATA_BLOCKS])
}

/// The media header, which is the first frame of the directory track.
pub fn encode_media_header(address: Address, contents: &[u8]) -> AlignedBytes {
    let mut pieces = contents.chunks(BLOCK_BYTES);
    encode_blocks(
        address,
        (0..DATA_BLOCKS)
            .map(|_| block(BlockType::MediaHeader, 0, 0, pieces.next().unwrap_or_default()))
            .collect(),
    )
}

/// Returns a media header's contents, and how many blocks were corrected.
pub fn decode_media_header(address: Address, recorded: &mut [u8]) -> Option<(Vec<u8>, u64)> {
    let (blocks, corrected) = decode_blocks(address, recorded)
        .filter(|(blocks, _)| has_type(BlockType::MediaHeader, &blocks[0]))?;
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
            let kind = if index == 1 { FrameKind::Filemark } else { FrameKind::Plain };
            let frame = Frame::new(
                kind,
                (0..BLOCK_BYTES).map(|_| if index == 1 { 0 } else { random.u8(..) }).collect(),
                None,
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
    fn a_frame_torn_over_the_end_of_data_frame_is_never_read_as_other_data() {
        let payload = payload(&mut fastrand::Rng::with_seed(1), DATA_BLOCKS);
        let old = encode_end_of_data(ADDRESS);
        for first_sector in 0..RECORDED_BYTES / SECTOR_BYTES - 3 {
            let unwritten = first_sector * SECTOR_BYTES..(first_sector + 3) * SECTOR_BYTES;
            let mut recorded = encode(ADDRESS, &payload);
            recorded[unwritten.clone()].copy_from_slice(&old[unwritten]);
            // A lost data block, which must not be rebuilt from the old frame's ECC blocks.
            recorded[50 * RECORDED_BLOCK_BYTES] ^= 1;
            let read = decode(ADDRESS, recorded).payload;
            assert!(read.is_none_or(|read| read[..] == payload), "sector {first_sector}");
        }
    }

    #[test]
    fn a_short_frame_is_data_a_filemark_and_filler_each_with_its_address() {
        let mut recorded = encode(ADDRESS, &payload(&mut fastrand::Rng::with_seed(1), 3));
        recorded
            .chunks_mut(RECORDED_BLOCK_BYTES)
            .for_each(|block| randomizer::apply(block, &RANDOMIZER_SEQUENCE));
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
