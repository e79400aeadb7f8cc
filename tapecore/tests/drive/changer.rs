//! The robot's SCSI commands byte for byte, its client, and a drive that is empty.

use std::io;

use tapecore::scsi::element::{Address, ElementType};
use tapecore::{
    Changer, Completion, Device, DriveBay, DriveOptions, Library, Tape, TapeError, Transfer,
};

use crate::library::Room;
use crate::{Shelf, ask, brief, hex};

const READY: &str = "00 00 00 00 00 00";

#[track_caller]
fn data(device: &mut dyn Device, command: &str) -> Vec<u8> {
    let (data, sense) = ask(device, &hex(command));
    assert_eq!(brief(sense), "good");
    data
}

fn sense(device: &mut dyn Device, command: &str) -> String {
    brief(ask(device, &hex(command)).1)
}

#[test]
fn the_robot_describes_itself() {
    let room = Room::new(2, 5, 2);
    let robot = &mut room.open().robot();
    let inquiry = data(robot, "12 00 00 00 ff 00");
    assert_eq!((inquiry[0], inquiry[4], inquiry.len(), inquiry[55]), (8, 51, 56, 1));
    assert_eq!(data(robot, "12 01 80 00 ff 00")[..6], *b"\x08\x80\x00\x0aTF");
    assert_eq!(
        data(robot, "1a 08 1d 00 ff 00"),
        hex("17 00 00 00  1d 12  0001 0001  1000 0005  0010 0000  0100 0002  0000")
    );
    assert_eq!(data(robot, "1a 08 1e 00 ff 00"), hex("07 00 00 00  1e 02 00 00"));
    assert_eq!(
        data(robot, "1a 08 1f 00 ff 00"),
        hex("17 00 00 00  1f 12 0a 00  00 0a 00 0a  00000000 00000000 00000000")
    );
    assert_eq!(data(robot, "1a 08 3f 00 ff 00").len(), 4 + 20 + 4 + 20);
    assert_eq!(sense(robot, "1a 08 10 00 ff 00"), "5/24/00");
    assert_eq!(sense(robot, "08 00 00 00 01 00"), "5/20/00");
    let held = data(robot, "03 00 00 00 ff 00");
    assert_eq!((held[2], held[12]), (5, 0x20));
    assert_eq!(sense(robot, "07 00 00 00 00 00"), "good");
}

#[test]
fn element_status_has_tags_sources_and_identifiers() {
    let room = Room::new(2, 3, 1);
    let robot = &mut room.open().robot();
    let tag = |index: usize| [format!("{:32}", room.barcodes[index]).as_bytes(), &[0; 4]].concat();
    assert_eq!(sense(robot, "a5 00 0000 1000 0100 0000 00 00"), "good");

    let expected = [
        hex("1000 0002 00 000070   02 80 0034 00 000068"),
        [hex("1000 08 00 0000 000000 00 0000"), vec![0; 36], vec![0; 4]].concat(),
        [hex("1001 09 00 0000 000000 01 0000"), tag(1), vec![0; 4]].concat(),
    ];
    assert_eq!(data(robot, "b8 12 1000 0002 00 00ffff 00 00"), expected.concat());
    assert_eq!(data(robot, "b8 12 1000 0002 00 000008 00 00"), expected[0][..8]);

    let drive = data(robot, "b8 14 0100 0001 01 00ffff 00 00");
    assert_eq!(drive[8..28], hex("04 80 003e 00 00003e   0100 09 00 0000 000000 81 1000"));
    assert_eq!(drive[28..64], tag(0));
    assert_eq!(drive[64..70], *b"\x02\x00\x00\x0aTF");

    let all = data(robot, "b8 00 0000 ffff 00 00ffff 00 00");
    assert_eq!((all[..4].to_vec(), all.len()), (hex("0001 0005"), 8 + 3 * 8 + 5 * 16));
    assert_eq!(sense(robot, "b8 02 1003 0001 00 00ffff 00 00"), "5/21/01");
    assert_eq!(sense(robot, "b8 05 0000 0001 00 00ffff 00 00"), "5/24/00");
}

#[test]
fn a_move_that_cannot_be_made_says_why() {
    let room = Room::new(2, 3, 1);
    let library = room.open();
    let robot = &mut library.robot();
    assert_eq!(sense(robot, "a5 00 0000 1002 0100 0000 00 00"), "5/3B/0E");
    assert_eq!(sense(robot, "a5 00 0001 1000 1001 0000 00 00"), "5/3B/0D");
    assert_eq!(sense(robot, "a5 00 0000 1000 0101 0000 00 00"), "5/21/01");
    assert_eq!(sense(robot, "a5 00 0002 1000 0100 0000 00 00"), "5/21/01");
    assert_eq!(sense(robot, "a5 00 0000 1000 0100 0000 01 00"), "5/24/00");
    assert_eq!(sense(robot, "a5 00 0000 1000"), "5/24/00");
    let tape = library.load(&room.barcodes[0]).unwrap();
    assert_eq!(sense(robot, "a5 00 0000 0100 1002 0000 00 00"), "5/53/02");
    drop(tape);
    assert_eq!(sense(robot, "a5 00 0000 0100 1002 0000 00 00"), "good");

    library.remove(&room.barcodes[1], &room.path("out")).unwrap();
    assert_eq!([sense(robot, READY), sense(robot, READY)], ["6/28/00", "good"]);
}

#[test]
fn a_drive_can_be_emptied_after_its_cartridge_s_slot_was_filled() {
    let room = Room::new(2, 2, 1);
    let library = room.open();
    let mut changer = Changer::open(library.robot()).unwrap();
    changer.move_medium(Address(0x1000), Address(0x100)).unwrap();
    changer.move_medium(Address(0x1001), Address(0x1000)).unwrap();
    library.load(&room.barcodes[1]).unwrap();
    changer.rescan().unwrap();
    let slots = changer.elements(ElementType::Slot).unwrap();
    assert_eq!([&slots[0].barcode, &slots[1].barcode], [&None, &Some(room.barcodes[0].clone())]);
}

/// A changer that cuts its element status short, but not the counts of bytes in it.
struct Curt<D>(D);

impl<D: Device> Device for Curt<D> {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        let completion = self.0.execute(command, data)?;
        Ok(Completion { received: completion.received.min(9001), ..completion })
    }
}

#[test]
fn the_client_reads_thousands_of_slots_however_little_comes_at_a_time() {
    let room = Room::new(1, 5000, 3);
    let library = room.open();
    for changer in [Changer::open(library.robot()), Changer::open(Curt(library.robot()))] {
        let mut changer = changer.unwrap();
        let slots = changer.elements(ElementType::Slot).unwrap();
        assert!(slots.iter().map(|slot| slot.address.0).eq(0x1000..0x1000 + 5000));
        assert_eq!(slots[0].barcode.as_ref(), Some(&room.barcodes[0]));
        assert!(changer.elements(ElementType::MailSlot).unwrap().is_empty());
        let drives = changer.identify_drives().unwrap();
        assert!(drives.len() == 3 && drives[0].serial != drives[1].serial);
        assert_eq!(drives[2].serial.as_ref().unwrap().len(), 10);
    }
}

/// A changer that leaves eight bytes off the end of its element status, as tgt's does.
struct Clipping<D>(D);

impl<D: Device> Device for Clipping<D> {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        let completion = self.0.execute(command, data)?;
        let clipped = if command[0] == 0xb8 { 8 } else { 0 };
        Ok(Completion { received: completion.received - clipped, ..completion })
    }
}

#[test]
fn the_client_takes_what_is_whole_of_a_last_descriptor_that_is_always_cut_short() {
    let room = Room::new(2, 2, 2);
    let mut changer = Changer::open(Clipping(room.open().robot())).unwrap();
    let slots = changer.elements(ElementType::Slot).unwrap().into_iter();
    assert_eq!(slots.map(|slot| slot.barcode.unwrap()).collect::<Vec<_>>(), room.barcodes);
    let drives = changer.identify_drives().unwrap().into_iter();
    assert_eq!(drives.map(|drive| drive.serial.is_some()).collect::<Vec<_>>(), [true, false]);
}

#[test]
fn each_client_refuses_the_other_s_device() {
    assert!(matches!(Changer::open(Shelf::small().drive()), Err(TapeError::NotChanger)));
    let room = Room::new(0, 1, 1);
    assert!(matches!(Tape::open(room.open().robot()), Err(TapeError::NotTape)));
}

#[test]
fn an_empty_drive_has_no_medium_and_reports_a_load_once() {
    let shelf = Shelf::small();
    let bay = &mut DriveBay::new("lto9".parse().unwrap(), DriveOptions::default());
    for command in ["12 00 00 00 ff 00", "12 01 83 00 ff 00"] {
        assert_eq!(data(bay, command), data(&mut shelf.drive(), command));
    }
    assert_eq!([sense(bay, READY), sense(bay, "01 00 00 00 00 00")], ["2/3A/00"; 2]);
    assert_eq!(data(bay, "03 00 00 00 ff 00")[12], 0x3a);

    bay.insert(shelf.cartridge());
    data(bay, "12 00 00 00 ff 00");
    assert_eq!([sense(bay, READY), sense(bay, READY)], ["6/28/00", "good"]);
    assert_eq!(bay.remove(), 30.0);
    assert_eq!(sense(bay, READY), "2/3A/00");
    assert!(shelf.cartridge().is_blank(), "it is closed, and can be opened again");
}
