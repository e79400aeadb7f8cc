//! Inputs for encryption: a label's key slots, the drive's pages about its key, and an encrypted frame.

use std::io;
use std::sync::{Arc, LazyLock};

use tapecore::cipher::Key;
use tapecore::recording::data_set::{self, Shape};
use tapecore::recording::{Address, AlignedBytes};
use tapecore::scsi::opcode;
use tapecore::{
    Block, Cartridge, CartridgeType, Completion, Device, Drive, Encryption, Found, Partition,
    Specification, Store, Tape, TapeError, Transfer,
};
use tapefs_index::{Digest, Keyring, Password, Volume};
use tapefs_tests::disk::Disk;
use tapefs_tests::keys;

use crate::records::Records;

const LABEL_MAGIC: &[u8] = b"TAPEFSLB\0\0\0\x03";
const SEGMENT: &str = "p0-000000.tape";
const RECORD: &[u8] = b"a record, a record";
/// Where the first frame starts in a payload, after the DSIT.
const FRAME_OFFSET: usize = 128;

/// A cartridge with one encrypted record, which has no padding.
static WRITTEN: LazyLock<Arc<Disk>> = LazyLock::new(|| {
    let disk = Arc::new(Disk::default());
    let specification =
        Specification { capacity_bytes: 4 << 20, ..Specification::new("lto9".parse().unwrap()) };
    let mut tape =
        unlocked(Drive::new(Cartridge::create(disk.clone(), specification).unwrap())).unwrap();
    tape.write(RECORD).and_then(|()| tape.flush()).unwrap();
    disk
});

static PAYLOAD: LazyLock<(Address, Vec<u8>)> = LazyLock::new(|| {
    let cartridge =
        u64::from_str_radix(&Cartridge::open(WRITTEN.copy()).unwrap().serial(), 16).unwrap();
    let (address, shape) =
        (Address { cartridge, partition: 0, data_set: 0 }, Shape::new(1).unwrap());
    let mut recorded = AlignedBytes::zeroed(shape.recorded_bytes());
    WRITTEN.read(SEGMENT, 0, &mut recorded).unwrap();
    (address, data_set::decode(address, shape, recorded).payload.unwrap().to_vec())
});

fn unlocked(device: impl Device + 'static) -> Result<Tape, TapeError> {
    let [key, stamp] = [1, 2].map(|byte| Key::from_slice(&[byte; 32]).unwrap());
    let mut tape = Tape::open(device)?;
    tape.expect_encryption([Block(0); 2])?;
    tape.unlock(Encryption {
        key,
        stamp,
        name: "fuzz".into(),
        writer: 1,
        block_bytes: RECORD.len(),
    })?;
    Ok(tape)
}

/// The first byte of an input says which of the parsers it is for.
pub fn run(input: &[u8]) -> bool {
    match input {
        [0, cbor @ ..] => label(cbor),
        [1, bytes @ ..] => frame(bytes),
        [2, bytes @ ..] => trailer(bytes),
        [code, page @ ..] => drive_page(*code, page),
        [] => false,
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let disk =
        Disk::formatted_with("lto4", 64 << 20, CartridgeType::Rewritable, &keys::encrypted());
    let record = disk.volume().unwrap().read_block(Block(2)).unwrap().unwrap();
    let mut cbor = record[LABEL_MAGIC.len()..record.len() - 32].to_vec();
    // 32 KiB in place of 64 MiB, which would be most of each run's time.
    let memory = cbor.windows(6).rposition(|window| window == [0, 0x1a, 0, 1, 0, 0]).unwrap();
    cbor.splice(memory + 1..memory + 6, [0x18, 32]);

    let frame_bytes = 12 + usize::from(PAYLOAD.1[FRAME_OFFSET + 7]);
    let mut drive = keyed_drive();
    let mut ask = |command: &[u8]| {
        let mut bytes = vec![0; 200];
        let received = drive.execute(command, Transfer::In(&mut bytes)).unwrap().received;
        bytes[..received].to_vec()
    };
    let mut seeds = vec![
        [&[0], &cbor[..]].concat(),
        [&[1], &PAYLOAD.1[FRAME_OFFSET..][..frame_bytes]].concat(),
        [vec![2], ask(&[opcode::READ, 2, 0, 0, 200, 0])].concat(),
    ];
    for code in [0x10, 0x20] {
        seeds.push(
            [
                vec![code],
                ask(&[opcode::SECURITY_PROTOCOL_IN, 0x20, 0, code, 0, 0, 0, 0, 0, 200, 0, 0]),
            ]
            .concat(),
        );
    }
    seeds
}

/// A drive that has the key, as the client sets it.
fn keyed_drive() -> Drive {
    let fields = [0, 0x10, 0, 63, 0x40, 4, 2, 2, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 32];
    let page = [&fields[..], &[1; 32], &[0, 0, 0, 11], b"tapefs fuzz"].concat();
    let command =
        [opcode::SECURITY_PROTOCOL_OUT, 0x20, 0, 0x10, 0, 0, 0, 0, 0, page.len() as u8, 0, 0];
    let mut drive = WRITTEN.copy().drive().unwrap();
    assert_eq!(drive.execute(&command, Transfer::Out(&page)).unwrap().status, Completion::GOOD);
    drive
}

/// True if the label is taken, and a password is checked against it.
fn label(cbor: &[u8]) -> bool {
    let mut record = [LABEL_MAGIC, cbor].concat();
    record.extend(Digest::of(&record).0);
    let tape = Tape::open(Records::new(vec![Some(b"VOL1".to_vec()), None, Some(record)])).unwrap();
    let Ok(mut volume) = Volume::open(tape) else { return false };
    // It has the form of a recovery key, so that both slots are tried.
    let keyring = Keyring::with_password(Password::new(&"0".repeat(40)).unwrap());
    matches!(volume.unlock(&keyring), Err(tapefs_index::Error::WrongPassword))
}

/// The only record that can come out is the one that was written.
fn frame(bytes: &[u8]) -> bool {
    let (address, mut payload) = PAYLOAD.clone();
    payload[FRAME_OFFSET..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
    let disk = WRITTEN.copy();
    disk.edit(SEGMENT, |segment| *segment = data_set::encode(address, &[payload]).to_vec());
    let mut tape = unlocked(disk.drive().unwrap()).unwrap();
    let Found::Record(record) = tape.read_at(Partition(0), Block(0), 1000).unwrap() else {
        return false;
    };
    assert_eq!(record, RECORD);
    true
}

/// Gives `bytes` in place of the data of one kind of command.
struct Lying {
    drive: Drive,
    command: Vec<u8>,
    bytes: Vec<u8>,
}

impl Device for Lying {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        match data {
            Transfer::In(buffer) if command.starts_with(&self.command) => {
                let mut completion = self.drive.execute(command, Transfer::In(buffer))?;
                if command[0] != opcode::READ {
                    completion.received = self.bytes.len().min(buffer.len());
                }
                buffer.iter_mut().zip(&self.bytes).for_each(|(old, new)| *old = *new);
                Ok(completion)
            }
            data => self.drive.execute(command, data),
        }
    }
}

fn reads_despite(command: Vec<u8>, bytes: &[u8]) -> bool {
    let device = Lying { drive: WRITTEN.copy().drive().unwrap(), command, bytes: bytes.to_vec() };
    let found = unlocked(device).and_then(|mut tape| tape.read_at(Partition(0), Block(0), 1000));
    matches!(found, Ok(Found::Record(_)))
}

fn trailer(bytes: &[u8]) -> bool {
    reads_despite(vec![opcode::READ], bytes)
}

fn drive_page(code: u8, page: &[u8]) -> bool {
    reads_despite(vec![opcode::SECURITY_PROTOCOL_IN, 0x20, 0, code], page)
}
