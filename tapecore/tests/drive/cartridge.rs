//! The cartridge's folder: its lock, its tab, and damage to its files.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tapecore::scsi::TapeAlert;
use tapecore::scsi::attribute::{self, Attribute};
use tapecore::{Block, CartridgeError, Folder, Found, Partition};

use crate::{Shelf, brief, noise};

/// What a data set of one row takes on disk.
pub const SHORT_DATA_SET_BYTES: usize = 84 << 10;

#[test]
fn one_holder_at_a_time() {
    let shelf = Shelf::small();
    let drive = shelf.drive();
    assert!(matches!(Folder::open(shelf.0.path()), Err(CartridgeError::InUse)));
    drop(drive);
    assert!(Folder::open(shelf.0.path()).is_ok());
}

#[test]
fn the_tab_refuses_writes_until_it_is_slid_back() {
    let shelf = Shelf::small();
    shelf.cartridge().set_write_protected(true).unwrap();
    assert_eq!(brief(shelf.tape().write(b"x").unwrap_err().sense()), "7/27/00");
    shelf.cartridge().set_write_protected(false).unwrap();
    shelf.tape().write(b"x").unwrap();
}

#[test]
fn attributes_last_and_the_change_reference_follows_writes() {
    let shelf = Shelf::small();
    shelf
        .tape()
        .set_attributes(
            tapecore::Partition(0),
            &[Attribute::ascii(attribute::BARCODE, "A00001L9", 32)],
        )
        .unwrap();
    let mut tape = shelf.tape();
    assert!(
        tape.attribute(tapecore::Partition(0), attribute::BARCODE)
            .unwrap()
            .unwrap()
            .starts_with(b"A00001L9 ")
    );
    let first = tape.attribute(tapecore::Partition(0), attribute::VOLUME_CHANGE_REFERENCE).unwrap();
    assert_eq!(
        tape.attribute(tapecore::Partition(0), attribute::VOLUME_CHANGE_REFERENCE).unwrap(),
        first
    );
    tape.write(b"x").unwrap();
    drop(tape);
    assert_ne!(
        shelf.tape().attribute(tapecore::Partition(0), attribute::VOLUME_CHANGE_REFERENCE).unwrap(),
        first
    );
}

#[test]
fn a_ruined_data_set_costs_only_its_own_records() {
    let shelf = Shelf::small();
    let records: Vec<_> = (0..600).map(|seed| noise(seed, 100)).collect();
    shelf.append(&records);
    shelf.edit("p0-000001.tape", |bytes| bytes[..2 * SHORT_DATA_SET_BYTES].fill(0));
    let mut tape = shelf.tape();
    for (number, record) in records.into_iter().enumerate() {
        let expected =
            if (256..258).contains(&number) { Found::Damage } else { Found::Record(record) };
        assert_eq!(tape.read(100).unwrap(), expected, "record {number}");
    }
    assert_eq!(tape.statistics().unwrap().uncorrected, 2);
}

#[test]
fn records_that_were_written_over_do_not_return_when_their_successor_is_ruined() {
    let shelf = Shelf::small();
    let mut tape = shelf.tape();
    tape.write(b"kept").unwrap();
    tape.write(b"stale").unwrap();
    tape.locate(Partition(0), Block(1)).unwrap();
    tape.write(b"fresh").unwrap();
    tape.flush().unwrap();
    drop(tape);
    shelf.edit("p0-000000.tape", |bytes| bytes[SHORT_DATA_SET_BYTES..].fill(0));
    let mut tape = shelf.tape();
    tape.locate(Partition(0), Block(1)).unwrap();
    assert_eq!(tape.read(100).unwrap(), Found::Damage);
}

#[test]
fn without_memory_the_tape_reads_but_takes_no_writes_until_it_is_rebuilt() {
    let shelf = Shelf::small();
    shelf.append(&[b"first".to_vec()]);
    let serial = shelf.cartridge().serial();
    for name in ["memory.a", "memory.b", "servo"] {
        fs::remove_file(shelf.file(name)).unwrap();
    }
    assert_eq!(shelf.cartridge().serial(), serial, "the FID names the cartridge");
    let mut tape = shelf.tape();
    assert_eq!(tape.alerts().unwrap(), [TapeAlert::MEMORY_FAILURE]);
    assert_eq!(tape.read(10).unwrap(), Found::Record(b"first".to_vec()));
    assert_eq!(brief(tape.write(b"x").unwrap_err().sense()), "7/27/00");
    drop(tape);

    shelf.cartridge().rebuild_records().unwrap();
    shelf.append(&[b"second".to_vec()]);
    assert_eq!(shelf.tape().locate_end(Partition(0)).unwrap(), Block(2));
}

#[test]
fn new_files_are_private_unless_the_cartridge_has_been_shared() {
    let shelf = Shelf::small();
    let mode = |name| shelf.file(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["servo", "memory.a", "memory.b"].map(mode), [0o600; 3]);
    fs::set_permissions(shelf.file("servo"), fs::Permissions::from_mode(0o664)).unwrap();
    shelf.append(&[b"x".to_vec()]);
    assert_eq!(["p0-000000.tape", "memory.a"].map(mode), [0o664, 0o600]);
}

#[test]
fn a_file_that_cannot_be_written_is_found_at_load_and_is_not_called_the_tab() {
    let shelf = Shelf::small();
    fs::create_dir(shelf.file("p0-000000.tape")).unwrap();
    let cause = shelf.drive().write_refusal().unwrap();
    assert_eq!(cause, "its file p0-000000.tape is not a regular file");
    let refusal = shelf.tape().write(b"x").unwrap_err();
    assert_eq!(brief(refusal.sense()), "7/27/80");
    assert!(!refusal.to_string().contains("protect"), "{refusal}");
}
