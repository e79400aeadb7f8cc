//! Inputs for the drive: the payloads of data sets, and command blocks.

use std::sync::{Arc, LazyLock};

use tapecore::recording::data_set::{self, Shape};
use tapecore::recording::{Address, AlignedBytes};
use tapecore::scsi::{Code, opcode};
use tapecore::{
    Block, Cartridge, CartridgeType, Completion, Device, Drive, Found, Partition, Specification,
    Store, Tape, Transfer,
};
use tapefs_tests::disk::Disk;

use crate::{SEPARATOR, parts};

const SEGMENT: &str = "p0-000000.tape";
const DATA_SETS: usize = 3;

/// A small cartridge of three short data sets, and its serial number.
static WRITTEN: LazyLock<(Arc<Disk>, u64)> = LazyLock::new(|| {
    let disk = Arc::new(Disk::default());
    let specification =
        Specification { capacity_bytes: 4 << 20, ..Specification::new("lto9".parse().unwrap()) };
    let cartridge = Cartridge::create(disk.clone(), specification).unwrap();
    let serial = u64::from_str_radix(&cartridge.serial(), 16).unwrap();
    let mut tape = Tape::open(Drive::new(cartridge)).unwrap();
    for number in 0..DATA_SETS {
        tape.set_compression(number != 1).unwrap();
        tape.write(b"a record, a record").unwrap();
        tape.write_filemark().unwrap();
        tape.flush().unwrap();
    }
    (disk, serial)
});

fn address(data_set: u32) -> Address {
    Address { cartridge: WRITTEN.1, partition: 0, data_set }
}

/// The cartridge's UCI, which opens every payload, and what follows it in each.
static PAYLOADS: LazyLock<(Vec<u8>, Vec<Vec<u8>>)> = LazyLock::new(|| {
    let shape = Shape::new(1).unwrap();
    let read = |number: u32| {
        let mut recorded = AlignedBytes::zeroed(shape.recorded_bytes());
        WRITTEN.0.read(SEGMENT, u64::from(number) * recorded.len() as u64, &mut recorded).unwrap();
        data_set::decode(address(number), shape, recorded).payload.unwrap()
    };
    (
        read(0)[..28].to_vec(),
        (0..DATA_SETS as u32).map(|number| read(number)[28..200].to_vec()).collect(),
    )
});

pub fn data_set_seeds() -> Vec<Vec<u8>> {
    [0, 1].map(|memory_lost| [&[memory_lost], &PAYLOADS.1.join(SEPARATOR)[..]].concat()).into()
}

/// A byte that says whether memory is lost too, then each data set's payload after its UCI.
pub fn data_sets(input: &[u8]) -> bool {
    let Some((memory_lost, payloads)) = input.split_first() else { return false };
    let disk = WRITTEN.0.copy();
    let encode =
        |(number, payload)| data_set::encode(address(number), &[&PAYLOADS.0[..], payload]).to_vec();
    disk.edit(SEGMENT, |bytes| *bytes = (0..5).zip(parts(payloads)).flat_map(encode).collect());
    if memory_lost & 1 == 1 {
        for name in ["memory.a", "memory.b"] {
            disk.remove(name).unwrap();
        }
    }
    let mut tape = Tape::open(disk.drive().unwrap()).unwrap();
    // A frame may say that it is encrypted, which is the one reason for a read to fail.
    let mut read = || match tape.read(1000) {
        Err(error) if error.sense().is_some_and(|sense| sense.code == Code::ENCRYPTED) => {
            Found::Damage
        }
        found => found.unwrap(),
    };
    let found: Vec<_> = (0..8).map(|_| read()).collect();
    for _ in 0..4 {
        tape.previous_filemark().unwrap();
        tape.position().unwrap();
    }
    tape.next_filemark().unwrap();
    tape.locate(Partition(0), Block(3)).unwrap();
    drop(tape.write(b"over").and_then(|()| tape.flush()));
    !found.contains(&Found::Damage)
}

pub fn command_seeds() -> Vec<Vec<u8>> {
    let sequences = [
        "1100000001 1101ffffff 1103 0800000012:",
        "2b0000000000020000: 0a00000003:616263 1000000001 3406 3400 01 19",
        "1a003f00ff 1510000010:00001000110a0101380309000001ffff 040001 92020001",
        "c500000000000000000200:6120 4400000000000000ff 5a003fff00000000ff 4c02 1e 150000000c:000010080000000000000002 0a01000001:6162",
        "4d006e00000000ff 4d007100000000ff 12000000ff 03000000ff 05 1b 1b00000001",
        concat!(
            "b5200010000000000040:0010003c4004020301000200000000000000",
            "00200707070707070707070707070707070707070707070707070707070707070707000000026162010000026364 ",
            "0a00000003:616263 01 a2200021000000000100 0800000003 a2200020000000000100 a2200010000000000100"
        ),
        "8d0000000000000000000000000a:00000006140001000141 8c0000000000000000000000ff",
    ];
    let bytes = |hex: &str| {
        (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect::<Vec<_>>()
    };
    let command = |text: &str| {
        let (block, data) = text.split_once(':').unwrap_or((text, ""));
        let length = if block.starts_with(['8', '9']) { 16 } else { 12 };
        let mut part = [vec![length], bytes(block)].concat();
        part.resize(usize::from(length) + 1, 0);
        [part, bytes(data)].concat()
    };
    sequences
        .map(|sequence| sequence.split(' ').map(command).collect::<Vec<_>>().join(SEPARATOR))
        .into()
}

/// Each part is the length of a command block, the block, and any data that goes out with it.
pub fn commands(input: &[u8]) -> bool {
    static OTHERS: LazyLock<[Arc<Disk>; 2]> = LazyLock::new(|| {
        ["t10000c", "tr5"].map(|media| Disk::formatted(media, 8 << 20, CartridgeType::Rewritable))
    });
    for disk in OTHERS.iter() {
        _ = commands_on(disk, input);
    }
    commands_on(&WRITTEN.0, input)
}

fn commands_on(disk: &Disk, input: &[u8]) -> bool {
    let mut drive = disk.copy().drive().unwrap();
    let mut all_good = true;
    for (&length, rest) in parts(input).into_iter().filter_map(<[u8]>::split_first).take(32) {
        let (block, data) = rest.split_at(rest.len().min(length.into()));
        // Millions of filemarks are legal, and only slow.
        if matches!(block, [opcode::WRITE_FILEMARKS, _, high, middle, ..] if high | middle != 0) {
            continue;
        }
        let mut buffer = [0; 2048];
        let transfer =
            if data.is_empty() { Transfer::In(&mut buffer) } else { Transfer::Out(data) };
        let completion = drive.execute(block, transfer).unwrap();
        assert_eq!(completion.status == Completion::GOOD, completion.sense.is_empty());
        all_good &= completion.sense.get(2).is_none_or(|key| key & 0x0f != 5);
    }
    all_good
}
