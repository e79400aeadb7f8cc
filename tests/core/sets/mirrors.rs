//! A crash at every write and sync of `mirror`, and twins whose indexes are both damaged.

use fastrand::Rng;
use tapecore::{Cartridge, Drive, Store, Tape};
use tapefs_index::{Finding, Mirrored};
use tapefs_tests::disk::Disk;
use tapefs_tests::model::{get, picture};

use super::reclaiming::thin_out;
use super::*;
use crate::assert_set_is_sound;

fn mirror(original: &Arc<Shelf>, twin: &Arc<dyn Library>) -> Result<Mirrored, Failure> {
    let mut set = open(original);
    let tree = set.load()?.tree;
    Ok(set.mirror_to_library(&tree, twin, false, drop)?)
}

/// Crashes a run from `original` to a copy of `twin` at every `step`th operation, and runs it again.
fn crash_at_points(step: usize, original: &Arc<Shelf>, twin: &Arc<Shelf>) {
    let read_only = &mut Options::default();
    read_only.read_only = true;
    let expected = picture(&mount_with(original, read_only));
    let head = open(original).load().unwrap().tree.head();
    let counted = twin.copy();
    mirror(original, &counted.library()).unwrap();
    assert!(counted.operations() > 30);
    for point in (0..counted.operations()).step_by(step) {
        println!("crash at {point}");
        let random = &mut Rng::with_seed(point);
        let shelf = twin.copy();
        let library = shelf.library();
        shelf.fail(shelf.operations() + point..u64::MAX, libc::EIO);
        drop(mirror(original, &library));
        let shelf = if random.bool() { shelf.copy() } else { shelf.after_power_cut(random) };
        if random.u8(..4) == 0 {
            shelf.forget_state();
        }
        mirror(original, &shelf.library()).unwrap();
        assert_eq!(mirror(original, &shelf.library()).unwrap().bytes, 0);
        let loaded = open(&shelf).load().unwrap();
        assert_eq!((loaded.tree.head(), loaded.findings), (head, Vec::new()));
        assert!(picture(&mount_with(&shelf, read_only)) == expected);
        assert_set_is_sound(open(&shelf));
    }
}

#[test]
fn a_first_run_can_be_killed_anywhere() {
    for (kind, step) in [(PLAIN, 2), (WORM, 5), (ENCRYPTED, 5), (Kind { ltfs: true, ..PLAIN }, 5)] {
        let original = formatted(kind, 3);
        fill(&original, 4);
        crash_at_points(step, &original, &Shelf::new(3, 1, kind.specification()));
    }
}

#[test]
fn a_run_that_follows_a_reclaim_can_be_killed_anywhere() {
    let original = formatted(PLAIN, 5);
    let twin = Shelf::new(5, 1, PLAIN.specification());
    fill(&original, 8);
    mirror(&original, &twin.library()).unwrap();
    thin_out(&original, 8, 4);
    assert!(!reclaim(&original, None).unwrap().freed.is_empty());
    assert!(!mirror(&original, &twin.copy().library()).unwrap().freed.is_empty());
    crash_at_points(3, &original, &twin);
}

#[test]
fn a_twin_makes_room_as_its_original_did() {
    let original = formatted(PLAIN, 4);
    let twin = Shelf::new(4, 1, PLAIN.specification());
    fill(&original, 8);
    mirror(&original, &twin.library()).unwrap();
    // The original erases two cartridges, and fills them again before the next run.
    let filesystem = mount(&original);
    for number in 0..7 {
        filesystem.unlink(tapefs_tests::model::ROOT, number.to_string().as_bytes()).unwrap();
    }
    filesystem.close().unwrap();
    assert_eq!(reclaim(&original, None).unwrap().freed.len(), 2);
    fill(&original, 6);
    assert_eq!(mirror(&original, &twin.library()).unwrap().freed.len(), 2);
    assert!(picture(&mount(&twin)) == picture(&mount(&original)));
}

/// A cartridge that has six commits and was never closed, its twin, and where each commit ends on disk.
fn unclosed_twins() -> ([Arc<Disk>; 2], Vec<u64>) {
    let original = Disk::formatted("lto9", 64 << 20, CartridgeType::Rewritable);
    let twin = Arc::new(Disk::default());
    Cartridge::create(twin.clone(), Cartridge::open(original.clone()).unwrap().specification())
        .unwrap();
    let mut ends = Vec::new();
    for number in 0..6 {
        let filesystem = original.mount().unwrap().0;
        put(&filesystem, &number.to_string(), &contents(number)[..20_000]).unwrap();
        filesystem.sync().unwrap();
        drop(filesystem);
        // A run for each commit gives the twin its data sets at about the same places.
        let mut set = Set::from(original.volume().unwrap());
        set.load().unwrap();
        set.mirror_to(
            Tape::open(Drive::new(Cartridge::open(twin.clone()).unwrap())).unwrap(),
            drop,
        )
        .unwrap();
        ends.extend([&original, &twin].map(|disk| disk.length(DATA).unwrap().unwrap()));
    }
    ([original, twin], ends)
}

const DATA: &str = "p1-000000.tape";

#[test]
fn twins_that_have_each_lost_another_commit_give_every_generation() {
    let (disks, ends) = unclosed_twins();
    let expected = picture(&disks[0].copy().mount().unwrap().0);
    for lost in [[1, 3], [5, 2], [2, 5]] {
        let sets = [0, 1].map(|side| {
            let disk = disks[side].copy();
            disk.spoil(DATA, ends[2 * (lost[side] - 1) + side]..ends[2 * lost[side] + side]);
            assert!(disk.volume().unwrap().load().unwrap().losses().next().is_some());
            Set::from(disk.volume().unwrap())
        });
        let [mut set, twin] = sets;
        let mut loaded = set.load_with_twin(twin).unwrap();
        assert!(
            matches!(loaded.findings[..], [Finding::IndexFromTwin(_)]),
            "{lost:?}: {:?}",
            loaded.findings
        );
        assert!(set.resume(&mut loaded).is_err());
        for (generation, _) in loaded.tree.history().unwrap() {
            assert_eq!(set.load_generation(&loaded.tree, generation).unwrap().losses().count(), 0);
        }
        let mut options = Options::default();
        options.read_only = true;
        let filesystem = Filesystem::of_set(set, loaded.tree, &options).unwrap();
        assert!(picture(&filesystem) == expected && get(&filesystem, "5").is_ok());
    }
}
