//! Long random lists of operations, against the model.

use std::collections::BTreeMap;

use tapecore::CartridgeType;
use tapefs_fs::{Filesystem, Options};
use tapefs_index::{Digest, Error, Generation, Inode, LogReplay, Set, Tree};
use tapefs_tests::disk::{Disk, mount};
use tapefs_tests::model::{Model, Picture, ROOT, picture, put};
use tapefs_tests::noise;

use crate::{assert_set_is_sound, sets};

fn agrees_on_one_cartridge(media: &str, seed: u64) {
    let disk = Disk::formatted(media, 4 << 30, CartridgeType::Rewritable);
    agrees_through_remounts(seed, 120, || disk.volume().unwrap().into(), || {});
}

/// `while_closed` is called between mounts. It may make earlier generations incomplete.
fn agrees_through_remounts(
    seed: u64,
    rounds: usize,
    open: impl Fn() -> Set,
    mut while_closed: impl FnMut(),
) {
    let mut filesystem = mount(open(), &Options::default()).unwrap().0;
    let mut model = Model::new(seed, picture(&filesystem));
    let mut random = fastrand::Rng::with_seed(seed);
    let mut history: Vec<(Generation, Picture)> = Vec::new();
    for _ in 0..rounds {
        for _ in 0..random.u8(..30) {
            model.step(&filesystem).unwrap_or_else(|error| {
                panic!("seed {seed}: {error}: {:?}", filesystem.status().library)
            });
        }
        if random.u8(..8) > 0 {
            filesystem.sync().unwrap();
            history.push((filesystem.status().generation, model.picture()));
            continue;
        }
        assert!(picture(&filesystem) == model.picture(), "seed {seed}, before closing");
        filesystem.close().unwrap();
        model.note_unmount();
        while_closed();
        let findings;
        (filesystem, findings) = mount(open(), &Options::default()).unwrap();
        assert_eq!(findings, []);
        assert!(picture(&filesystem) == model.picture(), "seed {seed}, after a remount");
    }
    filesystem.close().unwrap();
    assert_set_is_sound(open());

    let mut options = Options::default();
    options.read_only = true;
    let mut set = open();
    let newest = set.load().unwrap().tree;
    assert_deltas_lead_through_the_log(&mut set, &newest);
    let landmarks: BTreeMap<_, _> = newest.history().unwrap().into_iter().collect();
    history.retain(|(generation, _)| !set.lacks_reclaimed(*generation, &landmarks[generation]));
    drop(set);
    assert!(!history.is_empty(), "seed {seed} leaves no earlier generation to look at");
    for (generation, then) in history.iter().step_by(history.len().div_ceil(12)) {
        let mut set = open();
        let newest = set.load().unwrap().tree;
        let tree = set.load_generation(&newest, *generation).unwrap().tree;
        assert!(
            picture(&Filesystem::of_set(set, tree, &options).unwrap()) == *then,
            "seed {seed}, generation {generation}"
        );
    }
}

/// Each generation's delta, applied to the paths of the one before, must give its own paths.
fn assert_deltas_lead_through_the_log(set: &mut Set, newest: &Tree) {
    let paths_of = |tree: &Tree| {
        let mut paths = BTreeMap::new();
        let mut add = |path: &[u8], number, inode: &Inode| {
            paths.insert(path.to_vec(), (number, inode.clone()))
        };
        tree.walk(ROOT, |path, number, inode| Ok::<_, Error>(add(path, number, inode).is_none()))
            .unwrap();
        paths
    };
    let mut replay = LogReplay::new(set, newest.clone()).unwrap();
    let mut before = newest.clone();
    while !replay.is_done() {
        let mut trees = Vec::new();
        replay
            .advance(set, 1, |tree| {
                trees.push(tree.clone());
                Ok(())
            })
            .unwrap();
        for after in trees.into_iter().filter(|_| replay.is_whole()) {
            let mut paths = paths_of(&before);
            let delta = before.delta(&after).unwrap();
            delta
                .removed(|path, _, _| {
                    assert!(paths.remove(path).is_some());
                    Ok::<_, Error>(())
                })
                .unwrap();
            for (number, [_, new]) in &delta.inodes {
                paths.values_mut().filter(|it| it.0 == *number).for_each(|it| it.1 = new.clone());
            }
            let mut add = |path: &[u8], number, inode: &Inode| {
                paths.insert(path.to_vec(), (number, inode.clone()))
            };
            delta
                .added(|path, number, inode| {
                    assert!(add(path, number, inode).is_none());
                    Ok::<_, Error>(())
                })
                .unwrap();
            assert!(paths == paths_of(&after), "generation {}", after.generation());
            before = after;
        }
    }
}

#[test]
fn two_partitions_agree_with_the_model_now_and_at_every_generation() {
    for seed in 0..4 {
        agrees_on_one_cartridge("lto9", seed);
    }
}

#[test]
fn one_partition_agrees_with_the_model_now_and_at_every_generation() {
    for seed in 4..6 {
        agrees_on_one_cartridge("lto3", seed);
    }
}

#[test]
fn fixed_records_agree_with_the_model_now_and_at_every_generation() {
    agrees_on_one_cartridge("tr5", 6);
}

#[test]
fn a_set_agrees_with_the_model_now_and_at_every_generation() {
    let one_partition = sets::Kind { media: "lto3", drives: 2, ..sets::PLAIN };
    // An LTFS index repeats a file's attributes for each name and segment. The model's files with the
    // most of those are too much for the smallest cartridge's index partition.
    let dual = sets::Kind { ltfs: true, capacity_bytes: 8 << 20, ..sets::PLAIN };
    for (seed, kind, rounds) in [(7, sets::PLAIN, 60), (8, one_partition, 60), (9, dual, 80)] {
        let shelf = sets::formatted(kind, 60);
        agrees_through_remounts(seed, rounds, || sets::open(&shelf), || {});
        let members = sets::open(&shelf).membership().number.0 + 1;
        assert!(members >= 6, "seed {seed} fills only {members} cartridges");
    }
}

#[test]
fn a_set_that_is_reclaimed_between_mounts_agrees_with_the_model() {
    for (seed, drives) in [(10, 1), (11, 2)] {
        let shelf = sets::formatted(sets::Kind { drives, ..sets::PLAIN }, 30);
        let mut freed = 0;
        let reclaim = || freed += sets::reclaim(&shelf, None).unwrap().freed.len();
        agrees_through_remounts(seed, 60, || sets::open(&shelf), reclaim);
        assert!(freed >= 4, "seed {seed} frees only {freed} cartridges");
    }
}

#[test]
fn a_volume_that_deduplicates_agrees_with_the_model_on_data_with_repeats() {
    for (seed, media) in [(12, "lto9"), (13, "tr5")] {
        let disk = crate::dedup::formatted(media, CartridgeType::Rewritable, false);
        agrees_through_remounts(seed, 80, || disk.volume().unwrap().into(), || {});
        let saved_bytes = disk.volume().unwrap().load().unwrap().tree.shared_bytes();
        assert!(saved_bytes > 5_000_000, "seed {seed} shares only {saved_bytes} bytes");
    }
}

#[test]
fn a_set_that_deduplicates_and_is_reclaimed_between_mounts_agrees_with_the_model() {
    let shelf = sets::formatted(sets::Kind { dedup: true, ..sets::PLAIN }, 40);
    let mut freed = 0;
    let reclaim = || freed += sets::reclaim(&shelf, None).unwrap().freed.len();
    agrees_through_remounts(14, 70, || sets::open(&shelf), reclaim);
    let saved_bytes = sets::open(&shelf).load().unwrap().tree.shared_bytes();
    assert!(freed >= 3 && saved_bytes > 3_000_000, "{freed} freed, {saved_bytes} bytes shared");
}

#[test]
fn a_file_written_in_order_has_its_digest_and_one_written_over_has_none() {
    let filesystem = Disk::new().mount().unwrap().0;
    let digest = |number| filesystem.attributes(number).unwrap().inode.file().unwrap().digest;
    let bytes = noise(1, 3_000_000);
    let number = put(&filesystem, "whole", &bytes).unwrap();
    assert_eq!(digest(number), Some(Digest::of(&bytes)));

    let copy = put(&filesystem, "copy", b"").unwrap();
    filesystem.share_range((number, 0), (copy, 0), u64::MAX).unwrap();
    assert_eq!(digest(copy), Some(Digest::of(&bytes)));

    let sparse = put(&filesystem, "sparse", b"").unwrap();
    for offset in [100_000, 300_000] {
        filesystem.write(sparse, offset, b"x").unwrap();
        filesystem.sync().unwrap();
    }
    assert_eq!(digest(sparse), Some(Digest::of(&filesystem.read(sparse, 0, 1 << 20).unwrap())));

    filesystem.write(number, 5, b"x").unwrap();
    filesystem.sync().unwrap();
    assert_eq!(digest(number), None);
}

#[test]
fn a_commit_costs_its_change_however_large_the_volume() {
    let disk = Disk::new();
    let filesystem = disk.mount().unwrap().0;
    for number in 0..30_000 {
        put(&filesystem, &format!("file {number}"), b"x").unwrap();
    }
    filesystem.close().unwrap();

    let filesystem = disk.mount().unwrap().0;
    filesystem.unlink(ROOT, b"file 777").unwrap();
    put(&filesystem, "one more", b"y").unwrap();
    filesystem.sync().unwrap();
    assert!(filesystem.status().drive.bytes_written < 2000, "{:?}", filesystem.status().drive);
}
