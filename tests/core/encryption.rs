//! An encrypted volume whose records have been tampered with, or whose copies of the key are lost.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tapecore::scsi::attribute::Attribute;
use tapecore::scsi::opcode;
use tapecore::{
    Block, Cartridge, CartridgeType, Completion, Device, Drive, Found, Partition, Specification,
    Store, Tape, Transfer,
};
use tapefs_index::{Error, Finding, Keyring, Password, Set, Volume};
use tapefs_tests::disk::Disk;
use tapefs_tests::model::{get, put};
use tapefs_tests::shelf::Shelf;
use tapefs_tests::{keys, noise};

use crate::assert_sound;
use crate::sets::{self, Kind, PLAIN};

const DATA: Partition = Partition(1);
const FILE_BYTES: usize = 1_500_000;

fn formatted(media: &str) -> Arc<Disk> {
    Disk::formatted_with(media, 1 << 30, CartridgeType::Rewritable, &keys::encrypted())
}

/// Adds the file `name`, and returns its first block.
fn add(disk: &Arc<Disk>, name: &str, seed: u64) -> usize {
    let filesystem = disk.mount().unwrap().0;
    let number = put(&filesystem, name, &noise(seed, FILE_BYTES)).unwrap();
    filesystem.sync().unwrap();
    let first = filesystem.tree().extents(number, 0..1).unwrap().next().unwrap().unwrap().1.block;
    filesystem.close().unwrap();
    first.0 as usize
}

/// A command that sets a key, and its page.
type SetKey = (Vec<u8>, Vec<u8>);

/// Keeps the first key that it is given.
struct Spy(Drive, Arc<Mutex<Option<SetKey>>>);

impl Device for Spy {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        if let (opcode::SECURITY_PROTOCOL_OUT, Transfer::Out(page @ [_, _, _, _, _, _, 2, ..])) =
            (command[0], &data)
        {
            self.1.lock().get_or_insert_with(|| (command.to_vec(), page.to_vec()));
        }
        self.0.execute(command, data)
    }
}

fn key_of(disk: &Arc<Disk>) -> SetKey {
    let seen = Arc::default();
    let mut volume =
        Volume::open(Tape::open(Spy(disk.drive().unwrap(), Arc::clone(&seen))).unwrap()).unwrap();
    volume.unlock(&keys::keyring(true)).unwrap();
    volume.load().unwrap();
    seen.lock().take().unwrap()
}

/// A client that knows nothing of encryption, on a drive that has `key`.
fn tape_with(disk: &Arc<Disk>, key: Option<&SetKey>) -> Tape {
    let mut drive = disk.drive().unwrap();
    if let Some((command, page)) = key {
        assert_eq!(drive.execute(command, Transfer::Out(page)).unwrap().status, Completion::GOOD);
    }
    Tape::open(drive).unwrap()
}

/// An object as the drive has it, and the key that it is under.
type Recorded = (Found, Option<SetKey>);

/// Rewrites the data partition after its labels, with the objects as `change` leaves them. Writing one again
/// under its key is, to the host, the same as moving its ciphertext.
fn tamper(disk: &Arc<Disk>, change: impl FnOnce(&mut Vec<Recorded>)) {
    let mut objects = recorded(disk);
    change(&mut objects);
    for ((object, key), block) in objects.into_iter().zip(0..).skip(4) {
        let mut tape = tape_with(disk, key.as_ref());
        tape.locate(DATA, Block(block)).unwrap();
        match object {
            Found::Record(record) => tape.write(&record).unwrap(),
            _ => tape.write_filemark().unwrap(),
        }
        tape.flush().unwrap();
    }
}

fn recorded(disk: &Arc<Disk>) -> Vec<Recorded> {
    let key = key_of(disk);
    let mut tape = tape_with(disk, Some(&key));
    let read = |tape: &mut Tape, block| match block {
        ..4 => Found::Filemark,
        _ => tape.read_at(DATA, Block(block), 1 << 20).unwrap(),
    };
    (0..tape.locate_end(DATA).unwrap().0)
        .map(|block| (read(&mut tape, block), Some(key.clone())))
        .collect()
}

#[test]
fn a_record_that_is_swapped_replayed_plain_or_from_elsewhere_is_an_error() {
    let disk = formatted("lto9");
    add(&disk, "before", 0);
    let fork = disk.copy();
    let at = add(&disk, "file", 1);
    add(&disk, "after", 2);
    // The same name and size at the same blocks, on a copy of the cartridge and on another with the same key.
    let stranger = formatted("lto9");
    add(&stranger, "before", 0);
    assert_eq!([add(&fork, "file", 3), add(&stranger, "file", 3)], [at; 2]);

    let untouched = disk.copy();
    tamper(&untouched, |_| {});
    assert_sound(&untouched);

    type Change<'a> = &'a dyn Fn(&mut Vec<Recorded>);
    let cases: [(&str, Change); 6] = [
        ("swapped", &|objects| objects.swap(at, at + 1)),
        ("replayed", &|objects| objects[at + 1] = objects[at].clone()),
        ("plain", &|objects| objects[at].1 = None),
        ("from a copy", &|objects| objects[at] = recorded(&fork)[at].clone()),
        ("from another volume", &|objects| objects[at] = recorded(&stranger)[at].clone()),
        ("a filemark", &|objects| objects[at].0 = Found::Filemark),
    ];
    for (case, change) in cases {
        let disk = disk.copy();
        tamper(&disk, change);
        let filesystem = disk.copy().mount().unwrap().0;
        assert_eq!(
            get(&filesystem, "file").map(drop).map_err(|error| error.errno()),
            Err(libc::EIO),
            "{case}"
        );
        assert!(get(&filesystem, "after").unwrap() == noise(2, FILE_BYTES), "{case}");
        let mut volume = disk.volume().unwrap();
        let tree = volume.load().unwrap().tree;
        let verified = volume.verify(&tree, drop).unwrap();
        assert_eq!(verified.damaged, [b"file"], "{case}");
        assert_eq!(
            verified.findings.contains(&Finding::RecordsReplaced),
            case != "a filemark",
            "{case}"
        );
    }
}

#[test]
fn a_commit_from_a_copy_of_the_cartridge_breaks_the_chain() {
    let disk = formatted("lto9");
    let fork = disk.copy();
    let commit = add(&disk, "file", 1) + 3;
    add(&disk, "after", 2);
    add(&fork, "file", 3);
    tamper(&disk, |objects| {
        assert_eq!(objects[commit].0, Found::Filemark);
        objects[commit..commit + 3].clone_from_slice(&recorded(&fork)[commit..commit + 3]);
    });
    let findings = disk.volume().unwrap().check().unwrap().findings;
    assert!(
        findings.iter().any(|finding| matches!(finding, Finding::ChainBroken(_))),
        "{findings:?}"
    );
}

#[test]
fn any_one_copy_of_the_key_is_enough() {
    // A short data set takes 84 KiB, and each copy of the label has one to itself.
    let ruin = |disk: &Disk, name: &str, data_set: usize| {
        disk.edit(name, |bytes| bytes[data_set * (84 << 10)..][..84 << 10].fill(0));
    };
    for (media, data, copies) in [("lto9", "p1-000000.tape", 4), ("lto4", "p0-000000.tape", 3)] {
        let whole = formatted(media);
        add(&whole, "file", 1);
        for kept in 0..=copies {
            let disk = whole.copy();
            if kept != 0 {
                disk.volume()
                    .unwrap()
                    .tape()
                    .try_set_attributes(Partition(0), &[Attribute::binary(0x1478, [])])
                    .unwrap();
            }
            for (copy, name, data_set) in [(1, data, 0), (2, data, 1), (3, "p0-000000.tape", 0)] {
                if copy != kept && copy < copies {
                    ruin(&disk, name, data_set);
                }
            }
            match disk.mount() {
                Ok((filesystem, _)) if kept < copies => {
                    assert!(get(&filesystem, "file").unwrap() == noise(1, FILE_BYTES));
                }
                Err(error) if kept == copies => {
                    assert!(error.to_string().contains("encrypted"), "{error}")
                }
                other => panic!("{media}, copy {kept}: {:?}", other.map(|(_, findings)| findings)),
            }
        }
    }
}

#[test]
fn without_the_password_nothing_is_read_or_written() {
    let disk = formatted("lto9");
    add(&disk, "file", 1);
    let disk = disk.copy();
    let open = || Tape::open(disk.drive().unwrap()).unwrap();
    assert!(!open().is_blank().unwrap());
    assert!(matches!(Volume::is_unfinished_format(open()), Err(Error::NoPassword)));
    let with = |password| Keyring::with_password(Password::new(password).unwrap());
    let mut volume = Volume::open(open()).unwrap();
    assert!(matches!(volume.unlock(&with("open Sesame")), Err(Error::WrongPassword)));
    assert!(matches!(volume.load(), Err(Error::NoPassword)));
    assert!(matches!(volume.check(), Err(Error::NoPassword)));
    assert!(matches!(volume.read_block(Block(7)), Err(Error::Tape(_))));
    assert_eq!(disk.operations(), 0);
    volume.unlock(&with(keys::PASSWORD)).unwrap();
    assert_eq!(volume.load().unwrap().findings, []);
}

#[test]
fn a_format_that_is_interrupted_anywhere_can_be_finished_even_on_worm() {
    let specification = Specification {
        capacity_bytes: 64 << 20,
        cartridge_type: CartridgeType::Worm,
        ..Specification::new("lto9".parse().unwrap())
    };
    let blank = Arc::new(Disk::default());
    Cartridge::create(blank.clone(), specification).unwrap();
    let tape = |disk: &Arc<Disk>| Tape::open(disk.drive().unwrap()).unwrap();
    let whole = blank.copy();
    Volume::format(tape(&whole), &keys::encrypted()).unwrap();
    for point in 0..whole.operations() {
        let disk = blank.copy();
        disk.fail(point..u64::MAX, libc::EIO);
        drop(Volume::format(tape(&disk), &keys::encrypted()));
        let disk = disk.copy();
        if tape(&disk).is_blank().unwrap() {
            Volume::format(tape(&disk), &keys::encrypted()).unwrap();
        } else {
            let mut volume = disk.volume().unwrap();
            volume.finish_format(&keys::encrypted()).unwrap();
            let mut loaded = volume.load().unwrap_or_else(|error| panic!("point {point}: {error}"));
            volume.repair(&mut loaded).unwrap();
        }
        add(&disk, "file", point);
        assert_sound(&disk);
    }
}

#[test]
fn a_format_in_a_library_that_is_interrupted_anywhere_can_be_run_again() {
    let specification =
        Specification { capacity_bytes: 4 << 20, ..Specification::new("lto9".parse().unwrap()) };
    let blanks = Shelf::new(1, 1, specification);
    let format = |library| Set::format(library, &keys::encrypted(), None).map(drop);
    let whole = blanks.copy();
    format(whole.library()).unwrap();
    assert!(matches!(format(whole.copy().library()), Err(Error::NameTaken)));
    for point in 0..whole.operations() {
        let shelf = blanks.copy();
        let library = shelf.library();
        shelf.fail(shelf.operations() + point..u64::MAX, libc::EIO);
        drop(format(library));
        let shelf = shelf.copy();
        // If the name is taken, the first commit was made.
        assert!(matches!(format(shelf.library()), Ok(()) | Err(Error::NameTaken)), "point {point}");
        sets::open(&shelf).load().unwrap_or_else(|error| panic!("point {point}: {error}"));
    }
}

#[test]
fn a_plain_cartridge_that_claims_to_be_the_next_member_is_never_written_to() {
    let shelf = sets::formatted(Kind { encrypted: true, ..PLAIN }, 3);
    let mut set = sets::open(&shelf);
    let tree = set.load().unwrap().tree;
    set.label_successor(&tree).unwrap();
    let spare = set.blanks().unwrap().spare().unwrap();
    drop(set);

    // Its label becomes one of version 2, which lacks the third element, the key.
    let disk = shelf.remove(&spare);
    let mut tape = tape_with(&disk, None);
    let Found::Record(label) = tape.read_at(DATA, Block(2), 1000).unwrap() else { panic!() };
    let mut fields: Vec<serde_cbor::Value> =
        serde_cbor::from_slice(&label[12..label.len() - 32]).unwrap();
    fields.pop();
    let mut forged = [&b"TAPEFSLB\0\0\0\x02"[..], &serde_cbor::to_vec(&fields).unwrap()].concat();
    forged.extend(tapefs_index::Digest::of(&forged).0);
    for partition in [Partition(0), DATA] {
        tape.locate(partition, Block(2)).unwrap();
        tape.write(&forged).and_then(|()| tape.flush()).unwrap();
    }
    drop(tape);
    assert!(!disk.volume().unwrap().is_encrypted());
    let before = disk.length("p1-000000.tape").unwrap();
    shelf.insert(disk.clone());

    let written =
        tapefs_tests::disk::mount(Set::open(shelf.library(), None).unwrap(), &Default::default())
            .map(|(filesystem, _)| {
                put(&filesystem, "large", &noise(0, 5_000_000))
                    .and_then(|_| filesystem.close())
                    .is_ok()
            });
    assert_eq!(disk.length("p1-000000.tape").unwrap(), before, "{written:?}");
    assert!(written.unwrap_err().to_string().contains("not encrypted with the volume's key"));
}
