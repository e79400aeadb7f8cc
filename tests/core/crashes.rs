//! A crash at every write and sync of a workload, and then another in the recovery.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use tapecore::CartridgeType;
use tapefs_fs::Result;
use tapefs_index::Finding;
use tapefs_tests::disk::Disk;
use tapefs_tests::model::{Model, Picture, get, picture, put};
use tapefs_tests::{keys, noise};

use crate::assert_sound;

/// The states that a recovery may show: from the last that was reported safe, to the last there was.
type Allowed = Vec<Picture>;

/// Two mounts of random operations and syncs, or as much as gets done before the disk fails.
fn workload(disk: &Arc<Disk>, seed: u64, worm: bool) -> Allowed {
    let mut model = Model::new(seed, picture(&disk.copy().mount().unwrap().0));
    model.only_adds = worm;
    let mut allowed = vec![model.picture()];
    let mut session = || -> Result<()> {
        let filesystem = disk.mount().unwrap().0;
        for step in 1..=45 {
            let stepped = model.step(&filesystem);
            allowed.push(model.picture());
            stepped?;
            if step % 10 == 0 {
                filesystem.sync()?;
                allowed.drain(..allowed.len() - 1);
            }
        }
        filesystem.close()?;
        allowed.drain(..allowed.len() - 1);
        model.note_unmount();
        Ok(())
    };
    drop(session().and_then(|()| session()));
    allowed
}

/// A power cut, or now and then `kill -9`, which leaves what is unsynced for a later cut to take.
fn crash(disk: &Disk, random: &mut Rng) -> Arc<Disk> {
    if random.u8(..4) == 0 { disk.copy() } else { disk.after_power_cut(random) }
}

fn recovers(mut disk: Arc<Disk>, allowed: &Allowed, random: &mut Rng, case: &str) {
    if random.bool() {
        disk.fail(random.u64(..24)..u64::MAX, libc::EIO);
        drop(disk.mount().map(|(filesystem, _)| filesystem.close()));
        disk = crash(&disk, random);
    }
    let (filesystem, findings) = disk.mount().unwrap_or_else(|error| panic!("{case}: {error}"));
    assert!(
        findings.iter().all(|finding| matches!(finding, Finding::Recovered { .. })),
        "{case}: {findings:?}"
    );
    let recovered = picture(&filesystem);
    assert!(
        allowed.contains(&recovered),
        "{case}: a state that never was, or one before the last sync"
    );

    // What is built on the recovered state must stand, and the state with it.
    // It has the bytes that the model repeats, some of which the crash may have taken back.
    let is_repeated = filesystem.tree().deduplicates();
    let after = noise(0, if is_repeated { 1_400_000 } else { 9 });
    let number = put(&filesystem, "after", &after).unwrap();
    if random.bool() {
        filesystem.sync().unwrap()
    } else {
        filesystem.close().map(drop).unwrap()
    }
    drop(filesystem);
    let disk = disk.after_power_cut(random);
    let filesystem = disk.mount().unwrap().0;
    assert!(get(&filesystem, "after").unwrap() == after, "{case}");
    let mut later = picture(&filesystem);
    later.remove(&number);
    for node in later.values_mut() {
        node.entries.retain(|_, child| *child != number);
    }
    assert!(later == recovered, "{case}: the recovered state did not last");
    filesystem.close().unwrap();
    assert_sound(&disk);
    if disk.volume().unwrap().label().ltfs {
        crate::ltfs::assert_same_to_ltfs(&disk);
    }
}

fn crash_at_every_point(
    media: &str,
    cartridge_type: CartridgeType,
    seeds: Range<u64>,
    least_points: u64,
) {
    crash_at_every_point_from(
        &Disk::formatted(media, 512 << 20, cartridge_type),
        media,
        seeds,
        least_points,
    );
}

fn crash_at_every_point_from(fresh: &Arc<Disk>, media: &str, seeds: Range<u64>, least_points: u64) {
    let worm = fresh.copy().volume().unwrap().is_worm();
    let mut points = 0;
    for seed in seeds {
        let whole = fresh.copy();
        workload(&whole, seed, worm);
        for point in 0..whole.operations() {
            let disk = fresh.copy();
            disk.fail(point..u64::MAX, libc::EIO);
            let allowed = workload(&disk, seed, worm);
            let mut random = Rng::with_seed(seed << 32 | point);
            recovers(
                crash(&disk, &mut random),
                &allowed,
                &mut random,
                &format!("{media}, seed {seed}, point {point}"),
            );
            points += 1;
        }
    }
    println!("{media}, WORM {worm}: {points} crash points");
    assert!(points >= least_points, "only {points} crash points");
}

#[test]
fn a_crash_anywhere_loses_nothing_synced() {
    crash_at_every_point("lto9", CartridgeType::Rewritable, 0..8, 550);
}

#[test]
fn a_crash_anywhere_on_one_partition_loses_nothing_synced() {
    crash_at_every_point("lto3", CartridgeType::Rewritable, 8..12, 200);
}

#[test]
fn a_crash_anywhere_on_worm_loses_nothing_synced_and_is_not_tampering() {
    crash_at_every_point("lto9", CartridgeType::Worm, 12..16, 250);
}

#[test]
fn a_crash_anywhere_on_fixed_records_loses_nothing_synced() {
    crash_at_every_point("tr5", CartridgeType::Rewritable, 16..17, 100);
}

#[test]
fn a_crash_anywhere_on_a_dual_volume_loses_nothing_synced_and_leaves_ltfs_the_same_files() {
    crash_at_every_point_from(
        &Disk::dual(512 << 20, CartridgeType::Rewritable),
        "dual",
        17..19,
        150,
    );
    crash_at_every_point_from(&Disk::dual(512 << 20, CartridgeType::Worm), "dual", 19..20, 60);
}

#[test]
fn a_crash_anywhere_while_deduplicating_loses_nothing_synced() {
    for (cartridge_type, ltfs, seeds) in
        [(CartridgeType::Rewritable, false, 20..22), (CartridgeType::Worm, true, 22..23)]
    {
        let fresh = crate::dedup::formatted("lto9", cartridge_type, ltfs);
        let whole = fresh.copy();
        workload(&whole, seeds.start, cartridge_type == CartridgeType::Worm);
        assert!(whole.volume().unwrap().load().unwrap().tree.shared_bytes() > 0);
        crash_at_every_point_from(&fresh, "dedup", seeds, 70);
    }
}

#[test]
fn a_crash_anywhere_on_an_encrypted_volume_loses_nothing_synced() {
    for (media, cartridge_type, seeds) in [
        ("lto9", CartridgeType::Rewritable, 23..25),
        ("lto4", CartridgeType::Rewritable, 25..26),
        ("lto9", CartridgeType::Worm, 26..27),
    ] {
        let fresh = Disk::formatted_with(media, 512 << 20, cartridge_type, &keys::encrypted());
        crash_at_every_point_from(&fresh, "encrypted", seeds, 45);
    }
}

#[test]
fn recovery_after_many_commits_reads_from_the_last_snapshot_and_says_what_it_did() {
    let disk = Disk::new();
    let filesystem = disk.mount().unwrap().0;
    for number in 0..600 {
        put(&filesystem, &number.to_string(), b"synced").unwrap();
        filesystem.sync().unwrap();
    }
    let generation = filesystem.status().generation;
    drop(filesystem);

    let disk = disk.copy();
    let (filesystem, findings) = disk.mount().unwrap();
    assert!(
        matches!(findings[..], [Finding::Recovered { generation: found, .. }] if found == generation)
    );
    assert!(
        disk.bytes_read() < disk.size_of("p1-000000.tape") as u64,
        "{} bytes read",
        disk.bytes_read()
    );
    assert_eq!(picture(&filesystem).len(), 601);
}

#[test]
fn a_short_data_set_that_recovery_kept_is_not_called_damage_later() {
    let disk = Disk::formatted("lto4", 64 << 20, CartridgeType::Rewritable);
    let filesystem = disk.mount().unwrap().0;
    put(&filesystem, "first", b"1").unwrap();
    filesystem.sync().unwrap();
    let mut earlier_memory = Vec::new();
    disk.edit("memory.a", |bytes| earlier_memory = bytes.clone());
    put(&filesystem, "second", b"2").unwrap();
    filesystem.sync().unwrap();
    drop(filesystem);

    // One copy of memory is torn, the other is behind, and the tape lacks its last sector.
    disk.edit("memory.a", |bytes| *bytes = earlier_memory);
    disk.edit("memory.b", |bytes| bytes.fill(0));
    disk.edit("p0-000000.tape", |bytes| bytes.truncate(bytes.len() - 512));
    tapecore::Cartridge::open(disk.clone()).unwrap().rebuild_records().unwrap();

    let (filesystem, findings) = disk.mount().unwrap();
    assert!(matches!(findings[..], [Finding::Recovered { .. }]), "{findings:?}");
    assert_eq!(get(&filesystem, "second").unwrap(), b"2");
}
