//! Long random lists of operations, against the model.

use tapecore::CartridgeType;
use tapefs_fs::{Filesystem, Options};
use tapefs_index::{Digest, Generation};
use tapefs_tests::disk::Disk;
use tapefs_tests::model::{Model, Picture, ROOT, picture, put};
use tapefs_tests::noise;

use crate::assert_sound;

fn agrees_through_remounts(media: &str, seed: u64) {
    let disk = Disk::formatted(media, 4 << 30, CartridgeType::Rewritable);
    let mut filesystem = disk.mount().unwrap().0;
    let mut model = Model::new(seed, picture(&filesystem));
    let mut random = fastrand::Rng::with_seed(seed);
    let mut history: Vec<(Generation, Picture)> = Vec::new();
    for _ in 0..120 {
        (0..random.u8(..30)).for_each(|_| model.step(&filesystem).unwrap());
        if random.u8(..8) > 0 {
            filesystem.sync().unwrap();
            history.push((filesystem.status().generation, model.picture()));
            continue;
        }
        assert!(picture(&filesystem) == model.picture(), "seed {seed}, before closing");
        filesystem.close().unwrap();
        model.note_unmount();
        let findings;
        (filesystem, findings) = disk.mount().unwrap();
        assert_eq!(findings, []);
        assert!(picture(&filesystem) == model.picture(), "seed {seed}, after a remount");
    }
    filesystem.close().unwrap();
    assert_sound(&disk);

    let mut options = Options::default();
    options.read_only = true;
    for (generation, then) in history.iter().step_by(9) {
        let mut volume = disk.volume().unwrap();
        let newest = volume.load().unwrap().tree;
        let tree = volume.load_generation(&newest, *generation).unwrap().tree;
        assert!(
            picture(&Filesystem::new(volume, tree, &options).unwrap()) == *then,
            "seed {seed}, generation {generation}"
        );
    }
}

#[test]
fn two_partitions_agree_with_the_model_now_and_at_every_generation() {
    (0..4).for_each(|seed| agrees_through_remounts("lto9", seed));
}

#[test]
fn one_partition_agrees_with_the_model_now_and_at_every_generation() {
    (4..6).for_each(|seed| agrees_through_remounts("lto3", seed));
}

#[test]
fn fixed_records_agree_with_the_model_now_and_at_every_generation() {
    agrees_through_remounts("tr5", 6);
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
