//! A crash at every write and sync of a change of member and of a reclaim, the robot's included, and
//! then another in the recovery.

use std::collections::BTreeMap;

use fastrand::Rng;
use tapefs_fs::Space;
use tapefs_index::Finding;
use tapefs_tests::model::get;

use super::reclaiming::thin_out;
use super::*;

/// The files that were synced, by name.
type Synced = BTreeMap<String, Vec<u8>>;

/// A power cut or `kill -9`, now and then with the library's own state lost too.
fn crash(shelf: &Shelf, random: &mut Rng) -> Arc<Shelf> {
    let shelf = if random.u8(..4) == 0 { shelf.copy() } else { shelf.after_power_cut(random) };
    if random.u8(..6) == 0 {
        shelf.forget_state();
    }
    shelf
}

/// A handle on a library whose disks fail from `point` on. Opening the library comes before that.
fn failing_from(shelf: &Arc<Shelf>, point: u64) -> Arc<dyn tapecore::Library> {
    let library = shelf.library();
    shelf.fail(shelf.operations().saturating_add(point)..u64::MAX, libc::EIO);
    library
}

/// Mounts after a crash, and sees that what was synced is there and that the set can go on.
fn recovers(shelf: &Shelf, synced: &Synced, random: &mut Rng, case: &str) -> Arc<Shelf> {
    let mut shelf = crash(shelf, random);
    if random.bool() {
        let set = Set::open(failing_from(&shelf, random.u64(..60)), None);
        drop(set.map(|set| {
            disk::mount(set, &Options::default()).map(|(filesystem, _)| filesystem.close())
        }));
        shelf = crash(&shelf, random);
    }
    let mounted = disk::mount(open(&shelf), &Options::default());
    let (filesystem, findings) = mounted.unwrap_or_else(|error| panic!("{case}: {error}"));
    assert!(
        findings.iter().all(|finding| matches!(finding, Finding::Recovered { .. })),
        "{case}: {findings:?}"
    );
    put(&filesystem, "after", &noise(99, 700_000))
        .unwrap_or_else(|error| panic!("{case}: {error}"));
    filesystem.sync().unwrap();
    drop(filesystem);

    let shelf = crash(&shelf, random);
    let filesystem = mount(&shelf);
    for (name, bytes) in synced {
        assert!(get(&filesystem, name).is_ok_and(|read| read == *bytes), "{case}: {name} is lost");
    }
    assert!(get(&filesystem, "after").unwrap() == noise(99, 700_000), "{case}");
    filesystem.close().unwrap();
    let findings = open(&shelf).check().unwrap().findings;
    assert!(!findings.iter().any(Finding::is_damage), "{case}: {findings:?}");
    shelf
}

/// Runs `work` once to count its operations, and then again with a crash at every `step`th.
fn crash_at_points(
    step: usize,
    start: &Arc<Shelf>,
    name: &str,
    work: impl Fn(Arc<dyn tapecore::Library>) -> Synced,
    afterwards: impl Fn(&Arc<Shelf>, &str),
) -> u64 {
    let whole = start.copy();
    work(failing_from(&whole, u64::MAX));
    let points = (0..whole.operations()).step_by(step);
    for point in points.clone() {
        let shelf = start.copy();
        let synced = work(failing_from(&shelf, point));
        let case = format!("{name}, point {point}");
        afterwards(&recovers(&shelf, &synced, &mut Rng::with_seed(point), &case), &case);
    }
    let count = points.count() as u64;
    println!("{name}: {count} crash points");
    count
}

/// Writes over the end of a cartridge that is nearly full, syncing each file.
fn change_of_member(kind: Kind) -> u64 {
    const CARTRIDGES: usize = 4;
    let start = formatted(kind, CARTRIDGES);
    let room_bytes = Space::of(open(&start).capacity().unwrap(), 0).free_bytes as usize;
    let filesystem = mount(&start);
    put(&filesystem, "filler", &noise(0, room_bytes - 700_000)).unwrap();
    filesystem.close().unwrap();
    assert_eq!(barcodes(&start).len(), 1);

    let write = |library| {
        let mut synced = Synced::new();
        let session = || -> Result<(), Failure> {
            let filesystem = disk::mount(Set::open(library, None)?, &Options::default())?.0;
            for number in 0..3 {
                let bytes = noise(number, 400_000);
                put(&filesystem, &number.to_string(), &bytes)?;
                filesystem.sync()?;
                synced.insert(number.to_string(), bytes);
            }
            assert_eq!(filesystem.tree().membership().number.0, 1, "the cartridge was changed");
            Ok(filesystem.close().map(drop)?)
        };
        drop(session());
        synced
    };
    let wastes_no_cartridge = |shelf: &Arc<Shelf>, case: &str| {
        let members = barcodes(shelf).len();
        let filesystem = mount(shelf);
        let blanks = filesystem.status().library.unwrap().blanks as usize;
        assert_eq!(members + blanks, CARTRIDGES, "{case}");
        // A file that was never synced may be cut short, but has no byte that was not written.
        for number in 0..3 {
            let read = get(&filesystem, &number.to_string()).unwrap_or_default();
            assert!(noise(number, 400_000).starts_with(&read), "{case}");
        }
    };
    crash_at_points(1, &start, &format!("{kind:?}"), write, wastes_no_cartridge)
}

/// Reclaims two members, of which one has a live file.
fn reclaim_of_members(kind: Kind) -> u64 {
    const FILES: usize = 8;
    let start = formatted(kind, 6);
    fill(&start, FILES);
    thin_out(&start, FILES, FILES);
    // The newest member is left too full for what has to move, so that the reclaim changes it.
    let room_bytes = Space::of(open(&start).capacity().unwrap(), 0).free_bytes as usize;
    let filesystem = mount(&start);
    put(&filesystem, "filler", &noise(0, room_bytes.saturating_sub(900_000))).unwrap();
    filesystem.close().unwrap();

    let reclaim_in = |library: Arc<dyn tapecore::Library>| {
        if let Ok(reclaimed) = reclaim_with(library, None) {
            assert!(reclaimed.freed.len() >= 2, "{reclaimed:?}");
        }
        Synced::from([("0".to_owned(), contents(0))])
    };
    let finishes = |shelf: &Arc<Shelf>, case: &str| {
        assert_eq!(reclaim(shelf, None).unwrap().spared, [], "{case}");
        let left = barcodes(shelf);
        let filesystem = mount(shelf);
        let blanks = filesystem.status().library.unwrap().blanks;
        assert!(get(&filesystem, "0").unwrap() == contents(0), "{case}");
        if kind.dedup {
            // These bytes were on a member that has been erased.
            assert_eq!(crate::dedup::cost(&filesystem, "again", &contents(1)), MEGABYTE, "{case}");
        }
        let rows = filesystem.tree().members().unwrap();
        assert!(
            rows[..2].iter().all(|(_, row)| row.state == tapefs_index::MemberState::Reclaimed),
            "{case}"
        );
        assert_eq!(left.len() as u64 + blanks, 6, "{case}");
    };
    // Neither of these changes any of the steps, so a sample of them will do.
    let step = if kind.dedup || kind.encrypted { 4 } else { 1 };
    crash_at_points(step, &start, &format!("reclaim, {kind:?}"), reclaim_in, finishes)
}

// The least numbers of points below add up to over a thousand.

#[test]
fn a_crash_anywhere_in_a_change_of_member_loses_nothing_synced() {
    assert!(change_of_member(PLAIN) >= 130);
    assert!(change_of_member(Kind { drives: 2, media: "lto3", ..PLAIN }) >= 90);
}

#[test]
fn a_crash_anywhere_in_a_change_of_worm_or_dual_member_loses_nothing_synced() {
    assert!(change_of_member(WORM) >= 120);
    assert!(change_of_member(Kind { ltfs: true, ..PLAIN }) >= 160);
}

#[test]
fn a_crash_anywhere_in_a_reclaim_loses_nothing_and_the_next_one_finishes() {
    assert!(reclaim_of_members(PLAIN) >= 230);
}

#[test]
fn a_crash_anywhere_in_a_reclaim_of_a_dual_set_with_two_drives_loses_nothing() {
    assert!(reclaim_of_members(Kind { ltfs: true, drives: 2, ..PLAIN }) >= 280);
}

#[test]
fn after_a_crash_in_a_reclaim_nothing_is_shared_with_an_erased_member() {
    assert!(reclaim_of_members(Kind { dedup: true, ..PLAIN }) >= 50);
}

#[test]
fn a_crash_in_a_change_of_member_or_a_reclaim_of_an_encrypted_set_loses_nothing() {
    assert!(change_of_member(ENCRYPTED) >= 130);
    assert!(reclaim_of_members(ENCRYPTED) >= 50);
}
