//! A library that is driven as a real one, with each quirk that real ones have.

use tapecore::scsi::element::{Address, ElementType};
use tapecore::scsi::opcode::{MODE_SENSE_6, MOVE_MEDIUM, READ_ELEMENT_STATUS};
use tapecore::{
    DriveOptions, Host, LibraryError, LibraryOptions, Location, RobotQuirks, ScsiOptions,
};
use tapefs_tests::model::get;
use tapefs_tests::rack::Rack;

use super::*;
use crate::assert_set_is_sound;

const FILES: usize = 7;
const FIRST_SLOT: u16 = 0x1000;

type Setter = fn(&mut RobotQuirks);

const QUIRKS: [Setter; 17] = [
    |quirks| quirks.tags_or_identifiers = true,
    |quirks| quirks.no_identifiers = true,
    |quirks| quirks.long_identifiers = true,
    |quirks| quirks.short_allocation = true,
    |quirks| quirks.few_elements = true,
    |quirks| quirks.overlong_counts = true,
    |quirks| quirks.no_reader = true,
    |quirks| quirks.short_barcodes = true,
    |quirks| quirks.unreadable_barcodes = true,
    |quirks| quirks.duplicate_barcodes = true,
    |quirks| quirks.no_source = true,
    |quirks| quirks.wrong_source = true,
    |quirks| quirks.needs_eject = true,
    |quirks| quirks.other_addresses = true,
    |quirks| quirks.absent_magazine = true,
    |quirks| quirks.slow_start = true,
    |quirks| quirks.failing_moves = true,
];

/// A rack, and the folder in which its host keeps notes from one handle to the next.
struct Site {
    shelf: Arc<Shelf>,
    rack: Rack,
    notes: tempfile::TempDir,
}

impl Site {
    fn new(drives: usize, set_quirks: impl Fn(&mut RobotQuirks)) -> Self {
        let mut options = LibraryOptions::default();
        set_quirks(&mut options.quirks);
        Self::on(Shelf::new(5, drives, PLAIN.specification()), options)
    }

    fn on(shelf: Arc<Shelf>, options: LibraryOptions) -> Self {
        Self { rack: Rack::new(&shelf, options), shelf, notes: tempfile::tempdir().unwrap() }
    }

    fn library(&self) -> Arc<tapecore::ScsiLibrary> {
        let mut options = ScsiOptions::default();
        options.notes = Some(self.notes.path().to_owned());
        self.rack.library(options)
    }

    fn open(&self) -> Set {
        Set::open(self.library(), None).unwrap()
    }

    fn fill(&self) {
        Set::format(self.library(), &FormatOptions::default(), None).unwrap();
        let filesystem = disk::mount(self.open(), &Options::default()).unwrap().0;
        for number in 0..FILES {
            put(&filesystem, &number.to_string(), &contents(number)).unwrap();
        }
        filesystem.close().unwrap();
    }

    #[track_caller]
    fn assert_whole(&self) {
        let (filesystem, findings) = disk::mount(self.open(), &Options::default()).unwrap();
        assert_eq!(findings, []);
        for number in 0..FILES {
            assert!(get(&filesystem, &number.to_string()).unwrap() == contents(number));
        }
        filesystem.close().unwrap();
    }
}

#[test]
fn a_set_is_written_and_read_whatever_quirk_the_robot_has() {
    for (index, set_quirk) in QUIRKS.into_iter().enumerate() {
        println!("quirk {index}");
        let site = Site::new(1 + index % 2, set_quirk);
        site.fill();
        site.assert_whole();
    }
}

#[test]
fn a_set_survives_all_the_quirks_at_once() {
    let site = Site::new(2, |quirks| QUIRKS.iter().for_each(|set_quirk| set_quirk(quirks)));
    site.fill();
    site.assert_whole();
    assert_set_is_sound(site.open());
    // Made-up names are in the table, and not those of the slots.
    let rows = site.open().load().unwrap().tree.members().unwrap();
    let endings: Vec<_> = rows.iter().map(|(_, member)| &member.barcode[3..]).collect();
    assert_eq!(endings, ["001", "002", "003"]);
}

#[test]
fn drives_are_matched_by_serial_number_and_a_busy_one_is_passed_over() {
    let mut site = Site::new(3, |_| {});
    site.rack.cabling = vec![2, 1];
    let library = site.library();
    assert_eq!((library.drives(), library.size().unwrap().drives), (2, 3));
    let other_program = site.rack.open_drive("1").unwrap();
    let _tape = library.load("SH0001L9").unwrap();
    assert_eq!(library.locations().unwrap()["SH0001L9"].0, Location::Drive(2));
    assert!(matches!(library.load("SH0002L9"), Err(LibraryError::NoFreeDrive)));
    drop(other_program);
    assert!(matches!(site.library().load("SH0001L9"), Err(LibraryError::InUse(_))));
    library.load("SH0002L9").unwrap();

    site.rack.cabling.clear();
    assert!(matches!(site.library().load("SH0003L9"), Err(LibraryError::NoDriveFound(_))));
}

#[test]
fn without_serial_numbers_a_drive_that_does_not_follow_the_robot_is_not_used() {
    let mut site = Site::new(2, |quirks| quirks.no_identifiers = true);
    site.rack.cabling = vec![1, 0];
    site.rack.changer().move_medium(Address(FIRST_SLOT), Address(0x101)).unwrap();
    let Err(LibraryError::NoDriveFound(why)) = site.library().load("SH0002L9") else { panic!() };
    assert!(why.contains("does not follow"), "{why}");
    site.rack.cabling = vec![0];
    assert!(matches!(site.library().load("SH0002L9"), Err(LibraryError::NoDriveFound(_))));
}

#[test]
fn after_a_failed_move_the_inventory_is_read_before_anything_else() {
    let site = Site::new(1, |quirks| quirks.failing_moves = true);
    site.fill();
    let log = site.rack.robot_log.lock().clone();
    let after_failures = log.windows(3).filter(|three| three[0] == (MOVE_MEDIUM, false));
    let next: Vec<_> = after_failures.map(|three| [three[1].0, three[2].0]).collect();
    assert!(next.len() >= 4 && next.iter().all(|two| *two == [MODE_SENSE_6, READ_ELEMENT_STATUS]));
}

#[test]
fn a_cleaning_cartridge_is_never_a_blank_and_is_used_once_when_the_drive_asks() {
    for has_reader in [true, false] {
        let shelf = Shelf::new(0, 1, PLAIN.specification());
        shelf.insert_cleaning_cartridge();
        for _ in 0..4 {
            shelf.insert_blank();
        }
        let mut options = LibraryOptions::default();
        options.quirks.no_reader = !has_reader;
        options.drive = Arc::new(move |_| {
            let mut drive = DriveOptions::default();
            drive.quirks.needs_cleaning = has_reader;
            Ok(drive)
        });
        let site = Site::on(shelf, options);
        let library = site.library();
        if has_reader {
            // Nobody reads the flags during this load, so the library has to.
            drop(library.load("SH0001L9").unwrap());
            assert_eq!(library.load("SH0002L9").unwrap().alerts().unwrap(), []);
            let moves =
                site.rack.robot_log.lock().iter().filter(|sent| sent.0 == MOVE_MEDIUM).count();
            assert_eq!((moves, library.activity().loads), (5, 2));
        }
        drop(library);
        site.fill();
        site.assert_whole();
        let library = site.library();
        assert_eq!(library.inventory().unwrap().len(), 4);
        let cleaning =
            library.locations().unwrap().into_values().filter(|(_, is_cleaning)| *is_cleaning);
        assert_eq!(cleaning.collect::<Vec<_>>(), [(Location::Slot(1), true)]);
    }
}

#[test]
fn a_dirty_drive_without_a_cleaning_cartridge_still_takes_blanks() {
    let mut options = LibraryOptions::default();
    options.drive = Arc::new(|_| {
        let mut drive = DriveOptions::default();
        drive.quirks.needs_cleaning = true;
        Ok(drive)
    });
    let site = Site::on(Shelf::new(4, 1, PLAIN.specification()), options);
    site.fill();
    site.assert_whole();
}

#[test]
fn cartridges_without_barcodes_are_found_by_their_labels_after_they_are_shuffled() {
    let site = Site::new(1, |quirks| quirks.no_reader = true);
    site.fill();
    site.library().load("SLOT-5").unwrap();
    let mut changer = site.rack.changer();
    for (from, to) in [(0, 9), (3, 0), (2, 3), (1, 2), (9, 1)] {
        changer.move_medium(Address(FIRST_SLOT + from), Address(FIRST_SLOT + to)).unwrap();
    }
    site.assert_whole();
    // The notes are right again, so the next mount loads only the newest member.
    let mut set = site.open();
    set.load().unwrap();
    assert!(set.loads() <= 1);
}

#[test]
fn members_that_have_swapped_barcodes_are_known_by_their_labels() {
    let site = Site::new(1, |_| {});
    site.fill();
    drop(site.library().load("SH0005L9").unwrap());
    let [first, third] = ["SH0001L9", "SH0003L9"].map(|barcode| site.shelf.remove(barcode));
    first.edit("barcode", |text| *text = b"SH0003L9\n".to_vec());
    third.edit("barcode", |text| *text = b"SH0001L9\n".to_vec());
    site.shelf.insert(first);
    site.shelf.insert(third);
    site.assert_whole();
}

#[test]
fn cartridges_leave_and_come_back_through_the_mail_slots() {
    for set_quirk in [QUIRKS[0], QUIRKS[12], QUIRKS[16]] {
        let site = Site::new(1, set_quirk);
        site.fill();
        let library = site.library();
        let slots = library.size().unwrap().slots;
        let held = site.open();
        assert!(matches!(library.export("SH0003L9"), Err(LibraryError::InUse(_))));
        drop(held);
        assert_eq!(library.export("SH0003L9").unwrap(), Location::MailSlot(slots + 1));
        assert_eq!(library.export("SH0001L9").unwrap(), Location::MailSlot(slots + 2));
        assert!(matches!(library.export("SH0002L9"), Err(LibraryError::NoFreeMailSlot(2))));
        assert!(matches!(library.load("SH0001L9"), Err(LibraryError::Absent(_))));
        assert_eq!(site.shelf.library().inventory().unwrap().len(), 3);

        let names: Vec<_> = (0..3).map(|_| Some(library.import(None).unwrap()?.0)).collect();
        assert_eq!(names, [Some("SH0003L9".into()), Some("SH0001L9".into()), None]);
        let mail_slots = site.rack.changer().elements(ElementType::MailSlot).unwrap();
        assert!(mail_slots.iter().all(|mail_slot| !mail_slot.is_full));
        drop(library);
        site.assert_whole();
    }
}
