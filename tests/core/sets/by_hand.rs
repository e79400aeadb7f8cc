//! A crash in a change of member, in one drive that a person feeds.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;
use tapecore::{HandFedDrive, HandFedOptions, Operator, Request};
use tapefs_fs::Space;
use tapefs_tests::model::get;

use super::*;
use crate::assert_set_is_sound;

/// Tries each cartridge in turn, whatever is asked for, and gives up when none will do.
struct Person {
    shelf: Arc<Shelf>,
    robot: tapecore::ScsiLibrary,
    tried: AtomicUsize,
}

impl Operator for Person {
    fn ask(&self, request: &Request) {
        if request.rejection.is_none() {
            self.tried.store(0, Ordering::SeqCst);
        }
        let next = self.shelf.barcodes().into_iter().nth(self.tried.fetch_add(1, Ordering::SeqCst));
        if next.is_none_or(|barcode| self.robot.load_first_drive(&barcode).is_err()) {
            self.tried.store(usize::MAX / 2, Ordering::SeqCst);
        }
    }

    fn has_given_up(&self) -> bool {
        self.tried.load(Ordering::SeqCst) >= usize::MAX / 2
    }

    fn withdraw(&self) {
        if self.has_given_up() {
            self.tried.store(0, Ordering::SeqCst);
        }
    }
}

fn drive(shelf: &Arc<Shelf>, reminders: &Path) -> Arc<dyn Library> {
    let robot = shelf.emulated().as_scsi_library().unwrap();
    let person = Person { shelf: shelf.clone(), robot, tried: AtomicUsize::new(0) };
    let mut options = HandFedOptions::default();
    options.reminders = Some(reminders.into());
    Arc::new(HandFedDrive::new(shelf.emulated().lone_drive().unwrap(), Arc::new(person), options))
}

/// Writes over the end of the first cartridge, and returns how many files were synced.
fn write(drive: Arc<dyn Library>) -> u64 {
    let mut synced = 0;
    let session = || -> Result<(), Failure> {
        let filesystem = disk::mount(Set::open(drive, None)?, &Options::default())?.0;
        for number in 0..3 {
            put(&filesystem, &number.to_string(), &noise(number, 400_000))?;
            filesystem.sync()?;
            synced += 1;
        }
        assert_eq!(filesystem.tree().membership().number.0, 1, "the cartridge was changed");
        Ok(filesystem.close().map(drop)?)
    };
    drop(session());
    synced
}

#[test]
fn a_crash_in_a_change_of_member_by_hand_loses_nothing_synced() {
    let start = formatted(PLAIN, 3);
    let room_bytes = Space::of(open(&start).capacity().unwrap(), 0).free_bytes as usize;
    let filesystem = mount(&start);
    put(&filesystem, "filler", &noise(9, room_bytes - 700_000)).unwrap();
    filesystem.close().unwrap();
    let whole = start.copy();
    assert_eq!(write(drive(&whole, tempfile::tempdir().unwrap().path())), 3);
    assert!(whole.operations() > 100);

    let mut abandoned = 0;
    for point in (0..whole.operations()).step_by(3) {
        println!("crash at {point}");
        let (shelf, reminders) = (start.copy(), tempfile::tempdir().unwrap());
        let failing = drive(&shelf, reminders.path());
        shelf.fail(shelf.operations() + point..u64::MAX, libc::EIO);
        let synced = write(failing);
        let shelf = shelf.after_power_cut(&mut Rng::with_seed(point));

        // While the blank is being labelled, nothing shows that the next member holds nothing.
        let mut set = Set::open(drive(&shelf, reminders.path()), None).unwrap();
        let mut loaded = set.load().unwrap();
        abandoned += u64::from(set.missing_newest().is_some());
        set.resume_without_newest(&mut loaded).unwrap();
        let filesystem = Filesystem::of_set(set, loaded.tree, &Options::default()).unwrap();
        put(&filesystem, "after", &noise(99, 700_000)).unwrap();
        filesystem.close().unwrap();
        drop(filesystem);

        let shelf = shelf.copy();
        shelf.forget_state();
        let filesystem = mount(&shelf);
        for number in 0..synced {
            assert!(get(&filesystem, &number.to_string()).unwrap() == noise(number, 400_000));
        }
        assert!(get(&filesystem, "after").unwrap() == noise(99, 700_000));
        drop(filesystem);
        assert_set_is_sound(open(&shelf));
    }
    println!("{abandoned} of {} crashes needed the owner's word", whole.operations().div_ceil(3));
    assert!(abandoned < whole.operations() / 3 / 4);
}
