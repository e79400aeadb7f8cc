//! The drive's encryption, and a client that must not be misled by it.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex};

use tapecore::cipher::Key;
use tapecore::recording::data_set::{self, Shape};
use tapecore::recording::{Address, AlignedBytes};
use tapecore::{
    Block, CartridgeType, Completion, Device, Drive, Encryption, Found, Partition, Tape, TapeError,
    Transfer,
};

use crate::script::{ascii, run};
use crate::{Shelf, noise};

const SEGMENT: &str = "p0-000000.tape";
const STATUS: &str = "a2 20 0020 0000 00000100 0000";
const NEXT: &str = "a2 20 0021 0000 00000100 0000";
const REWIND: &str = "01 00000000 00";
const READ: &str = "08 00 000006 00";
const WRITE: &str = "0a 00 000006 00 : 736563726574";

/// A Set Data Encryption command. `fields` are bytes 4 to 8, and the key is 32 bytes of `key`.
fn set(fields: &str, key: u8, kads: &str) -> String {
    let body =
        format!("{fields} 000000000000000000 0020 {} {kads}", format!("{key:02x}").repeat(32));
    let length = body.replace(' ', "").len() / 2;
    format!("b5 20 0010 0000 {:08x} 0000 : 0010 {length:04x} {body}", length + 4)
}

fn on(key: u8) -> String {
    set("40 00 02 02 01", key, "")
}

fn off() -> String {
    set("40 00 00 00 01", 0, "")
}

#[test]
fn each_mode_of_decryption_reads_what_it_should_and_stays_before_what_it_refuses() {
    let (on_1, on_2, off) = (on(1), on(2), off());
    let (mixed, only_reads) = (set("40 00 00 03 01", 1, ""), set("40 00 00 02 01", 1, ""));
    let named = set("40 00 02 02 01", 1, &format!("0000 0004 {} 0100 0002 abcd", ascii("name")));
    let shelf = Shelf::small();
    run(
        &mut shelf.drive(),
        &format!(
            "{STATUS} => good | 0020 0014 00 00 00 00 00000000 01 *
            {WRITE}
            {named}
            {WRITE}
            10 00 000001 00
            {STATUS} => good | 0020 0022 42 02 02 01 00000001 09 00 00000000000000000000 00000004 6e616d65 01000002 abcd
            {REWIND}
            {NEXT} => good | 0021 000c 0000000000000000 03 000000
            {READ} => 7/74/02
            {mixed}
            {READ} => good | 736563726574
            {NEXT} => good | 0021 001a 0000000000000001 05 01 00 00 00010004 6e616d65 01020002 abcd
            {off}
            {READ} => 7/74/01
            {NEXT} => good | 0021 001a 0000000000000001 06 01 00 00 00010004 6e616d65 *
            {on_2}
            {READ} => 7/74/03
            {only_reads}
            {READ} => good | 736563726574
            {NEXT} => good | 0021 000c 0000000000000002 02 *
            {READ} => 0/00/01
            {WRITE} # Decrypting alone leaves writes plain.
            11 00 ffffff 00
            {on_1}
            {READ} => 7/74/02"
        ),
    );
}

#[test]
fn it_says_what_it_can_do_and_refuses_the_rest() {
    let mut script = "a2 00 0000 0000 00000100 0000 => good | 000000000000 0002 00 20
        a2 20 0000 0000 00000100 0000 => good | 0000 000e 0000 0001 0010 0011 0012 0020 0021
        a2 20 0001 0000 00000100 0000 => good | 0001 0002 0010
        a2 20 0010 0000 00000100 0000 => good | 0010 0028 01 000000000000000000000000000000 01 00 0014 ba 18 0020 000c 0020 02 00000000000000 00010014
        a2 20 0030 0000 00000100 0000 => 5/24/00
        a2 21 0000 0000 00000100 0000 => 5/24/00
        b5 20 0010 0000 00000006 0000 : 0010 0030 4000 => 5/1A/00
        ".to_owned();
    // A lock, raw reads, external encryption, raw decryption, and another algorithm.
    for fields in
        ["41 00 02 02 01", "40 20 02 02 01", "40 00 01 02 01", "40 00 00 01 01", "40 00 02 02 00"]
    {
        script += &format!("{} => 5/26/00\n", set(fields, 1, ""));
    }
    for kads in [&format!("0000 0021 {}", "00".repeat(33)), "0200 0001 00", "0000 0009 00"] {
        script += &format!("{} => 5/26/00\n", set("40 00 02 02 01", 1, kads));
    }
    script += &format!("{STATUS} => good | 0020 0014 00 00 00 *");
    run(&mut Shelf::small().drive(), &script);

    let old = Shelf::new("lto3", 64 << 20, CartridgeType::Rewritable);
    run(&mut old.drive(), &format!("{STATUS} => 5/20/00"));
    run(&mut old.drive_of("lto4"), &format!("{} => 5/26/00", on(1)));
    assert!(!Tape::open(old.drive_of("lto4")).unwrap().can_encrypt().unwrap());
}

#[test]
fn a_key_is_for_the_hosts_and_the_time_that_were_asked_for() {
    let (local, until_unload) = (set("20 00 02 02 01", 1, ""), set("40 04 02 02 01", 2, ""));
    run(
        &mut Shelf::small().drive(),
        &format!(
            "a> {local}
            a> {WRITE}
            b> {REWIND}
            b> {READ} => 7/74/01
            a> {READ} => good | 736563726574
            b> {until_unload}
            a> {STATUS} => 6/2A/11
            a> {STATUS} => good | 0020 0014 21 02 02 01 00000001 *
            b> {STATUS} => good | 0020 0014 42 02 02 01 00000002 *
            b> 1b 00000000 00
            b> {STATUS} => good | 0020 0014 00 00 00 *
            a> {STATUS} => good | 0020 0014 21 02 02 *
            b> {until_unload} => 5/26/00"
        ),
    );
}

/// The payload of each data set, all of which have one row.
fn payloads(shelf: &Shelf) -> Vec<(Address, Vec<u8>)> {
    let cartridge = u64::from_str_radix(&shelf.cartridge().serial(), 16).unwrap();
    let shape = Shape::new(1).unwrap();
    let decode = |(bytes, data_set): (&[u8], u32)| {
        let address = Address { cartridge, partition: 0, data_set };
        let mut recorded = AlignedBytes::zeroed(bytes.len());
        recorded.copy_from_slice(bytes);
        (address, data_set::decode(address, shape, recorded).payload.unwrap().to_vec())
    };
    std::fs::read(shelf.file(SEGMENT))
        .unwrap()
        .chunks(shape.recorded_bytes())
        .zip(0..)
        .map(decode)
        .collect()
}

/// The one frame in a payload, which follows the DSIT.
fn frame_in(payload: &[u8]) -> std::ops::Range<usize> {
    128..128 + 12 + crate::number(&payload[132..136]) as usize
}

#[test]
fn no_nonce_comes_again_after_a_crash_or_on_a_copy_and_nothing_of_the_record_shows() {
    let append = format!("{}\n 11 03 000000 00 \n", on(1))
        + &format!("{WRITE}\n 10 00 000000 00\n").repeat(3);
    let (shelf, copy) = (Shelf::small(), Shelf(tempfile::tempdir().unwrap()));
    run(&mut shelf.drive(), &append);
    for file in std::fs::read_dir(shelf.0.path()).unwrap().flatten() {
        std::fs::copy(file.path(), copy.0.path().join(file.file_name())).unwrap();
    }
    run(&mut shelf.drive(), &append);
    run(&mut copy.drive(), &append);
    let mut nonces = BTreeSet::new();
    for (_, payload) in payloads(&shelf).into_iter().chain(payloads(&copy).split_off(3)) {
        let frame = &payload[frame_in(&payload)];
        assert_eq!((&frame[..4], &frame[8..12]), (&[0x13, 0, 0, 6][..], &[0; 4][..]));
        for telltale in [&b"secret"[..], &crc32fast::hash(b"secret").to_be_bytes()] {
            assert!(!frame.windows(telltale.len()).any(|window| window == telltale));
        }
        nonces.insert(frame[frame.len() - 23..][..12].to_vec());
    }
    assert_eq!(nonces.len(), 9);
    // The first release would take these records for damage, so it must refuse the cartridge.
    assert_eq!(std::fs::read(shelf.file("memory.a")).unwrap()[12..16], [0, 0, 0, 2]);
}

#[test]
fn no_change_to_an_encrypted_frame_is_read_as_data() {
    let shelf = Shelf::small();
    let key = set("40 00 02 02 01", 1, "0100 0002 abcd");
    run(&mut shelf.drive(), &format!("{key}\n {WRITE}\n 10 00 000000 00"));
    let (address, payload) = payloads(&shelf).remove(0);
    let frame = frame_in(&payload);
    let mut senses = BTreeSet::new();
    // The header's CRC is unused, and the format of the KADs is only a remark.
    for at in frame.clone().filter(|at| !(136..140).contains(at) && *at != frame.end - 3) {
        let mut changed = payload.clone();
        changed[at] ^= 1;
        shelf.edit(SEGMENT, |bytes| *bytes = data_set::encode(address, &[changed]).to_vec());
        let mut drive = shelf.drive();
        run(&mut drive, &key);
        let (data, sense) = crate::ask(&mut drive, &crate::hex(READ));
        assert_eq!(data, [], "byte {at}");
        senses.insert(crate::brief(sense));
    }
    assert!(senses.contains("7/74/04") && !senses.contains("good"), "{senses:?}");
}

#[test]
fn records_are_compressed_before_they_are_encrypted_and_read_ahead_keeps_to_the_key() {
    let shelf = Shelf::small();
    let mut tape = unlocked(shelf.drive());
    let records: Vec<_> = (0..40).map(|seed| noise(seed, 500).repeat(400)).collect();
    records.iter().for_each(|record| tape.write(record).unwrap());
    tape.flush().unwrap();
    let (host_bytes, stored_bytes) = tape.capacity(Partition(0)).unwrap().compression.unwrap();
    assert!(stored_bytes < host_bytes / 2, "{stored_bytes} of {host_bytes}");
    for (record, block) in records.into_iter().zip(0..).take(30) {
        assert!(
            tape.read_at(Partition(0), Block(block), BLOCK_BYTES).unwrap() == Found::Record(record)
        );
    }
    tape.unlock(Encryption { key: Key::random(), ..encryption() }).unwrap();
    assert_eq!((tape.read(BLOCK_BYTES).unwrap(), tape.rejected_records()), (Found::Damage, 1));
}

const BLOCK_BYTES: usize = 200_000;

fn encryption() -> Encryption {
    let [key, stamp] = [1, 2].map(|byte| Key::from_slice(&[byte; 32]).unwrap());
    Encryption { key, stamp, name: "test".into(), writer: 7, block_bytes: BLOCK_BYTES }
}

fn unlocked(device: impl Device + 'static) -> Tape {
    let mut tape = Tape::open(device).unwrap();
    tape.expect_encryption([Block(0); 2]).unwrap();
    tape.unlock(encryption()).unwrap();
    tape
}

/// A drive at the end of a cable, which a test can also reach behind the client's back.
#[derive(Clone)]
struct Shared {
    drive: Arc<Mutex<Drive>>,
    /// Whether it says that it has set a key, and has not.
    ignores_keys: bool,
}

impl Shared {
    fn new(shelf: &Shelf) -> Self {
        Self { drive: Arc::new(Mutex::new(shelf.drive())), ignores_keys: false }
    }

    #[track_caller]
    fn run(&self, script: &str) {
        run(&mut self.drive.lock().unwrap(), script);
    }
}

impl Device for Shared {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        let command = if self.ignores_keys && command[0] == 0xb5 { &[0; 6] } else { command };
        self.drive.lock().unwrap().execute(command, data)
    }

    fn max_transfer_bytes(&self) -> usize {
        1 << 20
    }
}

#[test]
fn a_drive_that_silently_loses_or_changes_its_key_is_sent_no_record_and_shows_no_damage() {
    for loss in [off(), on(9), set("40 00 00 02 01", 1, "")] {
        let shelf = Shelf::small();
        let shared = Shared::new(&shelf);
        let mut tape = unlocked(shared.clone());
        tape.write(b"first").unwrap();
        shared.run(&loss);
        assert!(matches!(tape.write(b"second"), Err(TapeError::KeyLost)));
        assert!(matches!(tape.flush(), Err(TapeError::KeyLost)));
        assert_eq!(tape.locate_end(Partition(0)).unwrap(), Block(1));
        match tape.read_at(Partition(0), Block(0), 100) {
            Ok(found) => assert_eq!(found, Found::Record(b"first".into())),
            Err(error) => assert!(matches!(error, TapeError::KeyLost), "{error}"),
        }
        assert_eq!(tape.rejected_records(), 0);
    }
    let shelf = Shelf::small();
    let mut tape = unlocked(Shared { ignores_keys: true, ..Shared::new(&shelf) });
    assert!(matches!(tape.write(b"first"), Err(TapeError::KeyLost)));
    assert_eq!(tape.locate_end(Partition(0)).unwrap(), Block(0));
}

#[test]
fn our_key_is_cleared_at_the_end_or_by_the_next_client_and_another_programs_is_left() {
    let shelf = Shelf::small();
    let shared = Shared::new(&shelf);
    let [has_key, has_none] =
        ["42 02 02", "00 00 00"].map(|modes| format!("{STATUS} => good | 0020 .... {modes} *"));
    let mut tape = unlocked(shared.clone());
    tape.write(b"first").unwrap();
    shared.run(&has_key);
    drop(tape);
    shared.run(&has_none);

    let mut killed = unlocked(shared.clone());
    killed.write(b"second").unwrap();
    std::mem::forget(killed);
    drop(Tape::open(shared.clone()).unwrap());
    shared.run(&has_none);

    shared.run(&on(1));
    drop(Tape::open(shared.clone()).unwrap());
    shared.run(&has_key);
}

#[test]
fn without_its_key_a_tape_takes_no_write_and_with_it_short_records_hide_their_lengths() {
    let shelf = Shelf::small();
    let mut tape = shelf.tape();
    tape.expect_encryption([Block(1); 2]).unwrap();
    assert!(matches!(tape.write(b"label"), Err(TapeError::Locked)));
    assert!(matches!(tape.write_filemark(), Err(TapeError::Locked)));
    tape.unlock(encryption()).unwrap();
    tape.write(b"label").unwrap();
    let mut stored = Vec::new();
    for _ in 0..20 {
        let before = tape.capacity(Partition(0)).unwrap().compression.unwrap();
        tape.write(b"short").and_then(|()| tape.flush()).unwrap();
        let after = tape.capacity(Partition(0)).unwrap().compression.unwrap();
        assert!(
            stored.is_empty() || (after.0 - before.0) % 8192 == Encryption::TRAILER_BYTES as u64
        );
        stored.push(after.1 - before.1);
    }
    assert!(stored.iter().max().unwrap() - stored.iter().min().unwrap() > 2000, "{stored:?}");
    assert_eq!(tape.read_at(Partition(0), Block(5), 5).unwrap(), Found::Record(b"short".into()));
    assert_eq!(tape.last_writer(), Some(7));

    tape.expect_encryption([Block(1); 2]).unwrap();
    assert_eq!(tape.read_at(Partition(0), Block(0), 5).unwrap(), Found::Record(b"label".into()));
    assert!(matches!(tape.read(5), Err(TapeError::Locked)));
}

/// Refuses a filemark as it would a plain record.
struct Strict(Drive);

impl Device for Strict {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        let mut completion = self.0.execute(command, data)?;
        if command[0] == 0x08 && completion.sense.get(2).is_some_and(|flags| flags & 0x80 != 0) {
            run(&mut self.0, "11 01 ffffff 00");
            (completion.sense[2], completion.sense[12], completion.sense[13]) = (7, 0x74, 2);
        }
        Ok(completion)
    }
}

#[test]
fn a_filemark_that_the_drive_refuses_is_still_a_filemark_and_a_plain_record_is_not() {
    let shelf = Shelf::small();
    run(&mut shelf.drive(), &format!("10 00 000001 00 \n {WRITE} \n 10 00 000000 00"));
    let mut tape = unlocked(Strict(shelf.drive()));
    assert_eq!([(); 2].map(|()| tape.read(100).unwrap()), [Found::Filemark, Found::Damage]);
    assert_eq!(tape.rejected_records(), 1);
}
