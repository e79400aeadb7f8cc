//! Damage to a cartridge's files: within the codes' reach, and beyond it.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use tapecore::{CartridgeType, Store};
use tapefs_fs::{AttributeChanges, Error, Filesystem};
use tapefs_index::{Content, Finding, Generation};
use tapefs_tests::disk::Disk;
use tapefs_tests::model::{ROOT, creation, get, picture, put};
use tapefs_tests::{keys, noise};

use crate::assert_sound;

const DATA: &str = "p1-000000.tape";
const INDEX: &str = "p0-000000.tape";
const FILES: u64 = 40;

fn contents(number: u64) -> Vec<u8> {
    let length =
        Rng::with_seed(number).usize(1..if number.is_multiple_of(8) { 900_000 } else { 90_000 });
    if number.is_multiple_of(5) {
        format!("line {number}\n").repeat(length / 8).into()
    } else {
        noise(number, length)
    }
}

/// A closed volume of five generations.
static WRITTEN: LazyLock<Arc<Disk>> = LazyLock::new(|| written(Disk::new()));
static ENCRYPTED: LazyLock<Arc<Disk>> = LazyLock::new(|| {
    written(Disk::formatted_with("lto9", 1 << 30, CartridgeType::Rewritable, &keys::encrypted()))
});

/// Each seed with the plain volume, and every fifth again with the encrypted one.
fn cases(seeds: Range<u64>) -> impl Iterator<Item = (u64, Arc<Disk>)> {
    let encrypted = seeds.clone().step_by(5).map(|seed| (seed, ENCRYPTED.copy()));
    seeds.map(|seed| (seed, WRITTEN.copy())).chain(encrypted)
}

fn written(disk: Arc<Disk>) -> Arc<Disk> {
    let filesystem = disk.mount().unwrap().0;
    for number in 0..FILES {
        put(&filesystem, &number.to_string(), &contents(number)).unwrap();
        if number % 12 == 11 {
            filesystem.sync().unwrap();
        }
    }
    filesystem.close().unwrap();
    disk
}

fn overwrite(disk: &Disk, name: &str, length: usize, random: &mut Rng) -> Range<usize> {
    let start = random.usize(..=disk.size_of(name).saturating_sub(length));
    let range = start..disk.size_of(name).min(start + length);
    disk.edit(name, |bytes| match random.u8(..3) {
        0 => bytes[range.clone()].fill(0),
        _ => random.fill(&mut bytes[range.clone()]),
    });
    range
}

/// The files that fail, each with EIO. Any that is there and reads must be right.
fn unreadable(filesystem: &Filesystem, seed: u64) -> Vec<u64> {
    let fails = |&number: &u64| match get(filesystem, &number.to_string()) {
        Ok(bytes) => {
            assert!(bytes == contents(number), "seed {seed}: wrong bytes in file {number}");
            false
        }
        Err(error) => {
            assert_eq!(error.errno(), libc::EIO, "seed {seed}, file {number}");
            true
        }
    };
    (0..FILES).filter(fails).collect()
}

fn loses_nothing(seeds: Range<u64>, damage: impl Fn(&Disk, &mut Rng)) {
    for (seed, disk) in cases(seeds) {
        damage(&disk, &mut Rng::with_seed(seed));
        let (filesystem, findings) = disk.mount().unwrap();
        assert_eq!((findings, unreadable(&filesystem, seed)), (vec![], vec![]), "seed {seed}");
        if seed % 10 == 0 {
            put(&filesystem, "more", b"still writable").unwrap();
            filesystem.close().unwrap();
            assert_sound(&disk);
        }
    }
}

#[test]
fn four_kib_overwritten_in_every_file_at_once_loses_nothing() {
    loses_nothing(0..400, |disk, random| {
        for name in disk.list().unwrap() {
            overwrite(disk, &name, 4096, random);
        }
    });
}

#[test]
fn the_first_or_last_four_kib_of_every_file_can_go() {
    loses_nothing(0..2, |disk, random| {
        let first = random.get_seed() == 0;
        for name in disk.list().unwrap() {
            let start = if first { 0 } else { disk.size_of(&name) - 4096 };
            disk.edit(&name, |bytes| bytes[start..start + 4096].fill(0x55));
        }
    });
}

#[test]
fn a_burst_of_64_kib_anywhere_on_the_tape_loses_nothing() {
    loses_nothing(400..800, |disk, random| {
        for name in [DATA, INDEX, "fid.tape"] {
            overwrite(disk, name, 65536, random);
        }
    });
}

#[test]
fn scattered_bit_errors_lose_nothing() {
    loses_nothing(800..850, |disk, random| {
        for name in [DATA, INDEX] {
            disk.edit(name, |bytes| {
                for _ in 0..bytes.len() / 20_000 {
                    *random.choice(&mut *bytes).unwrap() ^= 1 << random.u8(..8);
                }
            });
        }
    });
}

#[test]
fn sectors_that_the_disk_cannot_read_lose_nothing() {
    loses_nothing(850..1000, |disk, random| {
        let start = random.u64(..disk.size_of(DATA) as u64) / 4096 * 4096;
        disk.spoil(DATA, start..start + 4096 * random.u64(1..8));
    });
}

#[test]
fn worse_damage_costs_only_nearby_files_and_verify_names_just_those() {
    let mut total_lost = 0;
    for (seed, disk) in cases(1000..1200) {
        let mut random = Rng::with_seed(seed);
        overwrite(&disk, DATA, random.usize(100_000..400_000), &mut random);
        let lost = unreadable(&disk.mount().unwrap().0, seed);
        // Two data sets at most, and the blocks that reach into them; the first and last may run on.
        let inner: usize = lost
            .iter()
            .skip(1)
            .rev()
            .skip(1)
            .filter(|&number| number % 5 != 0)
            .map(|&number| contents(number).len())
            .sum();
        assert!(inner < 2 * 403_000 + 2 * (512 << 10), "seed {seed}: {lost:?}");
        assert!(lost.windows(2).all(|pair| pair[1] == pair[0] + 1), "seed {seed}: {lost:?}");

        let mut volume = disk.volume().unwrap();
        let tree = volume.load().unwrap().tree;
        let mut expected: Vec<_> =
            lost.iter().map(|number| number.to_string().into_bytes()).collect();
        expected.sort();
        assert_eq!(volume.verify(&tree, |_| {}).unwrap().damaged, expected, "seed {seed}");
        total_lost += lost.len();
    }
    assert!(total_lost > 200, "the damage was meant to be beyond correction");
}

#[test]
fn any_ruin_at_all_never_gives_wrong_bytes_and_repair_settles_it() {
    let mut mounted = 0;
    for (seed, disk) in cases(1200..1400) {
        let mut random = Rng::with_seed(seed);
        for name in disk.list().unwrap() {
            match random.u8(..8) {
                0 if name != DATA => disk.remove(&name).unwrap(),
                1 => disk.truncate(&name, random.u64(..disk.size_of(&name) as u64)).unwrap(),
                2..6 => drop(overwrite(&disk, &name, random.usize(..600_000), &mut random)),
                _ => {}
            }
        }
        let readable = |filesystem: &Filesystem| {
            let read = |number: u64| {
                get(filesystem, &number.to_string())
                    .ok()
                    .map(|bytes| assert!(bytes == contents(number), "seed {seed}"))
            };
            (0..FILES).filter(|&number| read(number).is_some()).collect::<Vec<_>>()
        };
        let Ok((filesystem, _)) = disk.copy().mount() else { continue };
        let before = readable(&filesystem);
        mounted += 1;

        disk.repair();
        let left = disk.volume().unwrap().check().unwrap().findings;
        assert!(!left.iter().any(Finding::is_repairable), "seed {seed}: {left:?}");

        let filesystem = disk.mount().unwrap().0;
        put(&filesystem, "new", &noise(seed, 2_000_000)).unwrap();
        filesystem.close().unwrap();
        let filesystem = disk.mount().unwrap().0;
        assert_eq!(readable(&filesystem), before, "seed {seed}");
        assert!(get(&filesystem, "new").unwrap() == noise(seed, 2_000_000), "seed {seed}");
    }
    assert!(mounted > 180, "only {mounted} of 240 mounted");
}

#[test]
fn a_ruined_index_partition_is_rebuilt_from_the_data_partition() {
    let disk = WRITTEN.copy();
    disk.edit(INDEX, |bytes| bytes.fill(0));
    let (filesystem, findings) = disk.mount().unwrap();
    assert_eq!(
        (findings, unreadable(&filesystem, 0)),
        (vec![Finding::IndexPartitionDamaged], vec![])
    );
    filesystem.close().unwrap();
    assert_eq!(disk.mount().unwrap().1, []);
}

/// Runs each step as a commit, crashes, and ruins the commit of step `ruined`.
fn with_a_ruined_commit(steps: &[&dyn Fn(&Filesystem)], ruined: usize) -> Arc<Disk> {
    let disk = Disk::new();
    let filesystem = disk.mount().unwrap().0;
    let mut ends = vec![disk.size_of(DATA)];
    for step in steps {
        step(&filesystem);
        filesystem.sync().unwrap();
        ends.push(disk.size_of(DATA));
    }
    drop(filesystem);
    disk.edit(DATA, |bytes| bytes[ends[ruined]..ends[ruined + 1]].fill(0));
    disk
}

#[test]
fn a_ruined_commit_costs_its_own_changes_and_no_file_is_left_half_old() {
    let number = |filesystem: &Filesystem, name: &str| {
        filesystem.lookup(ROOT, name.as_bytes()).unwrap().number
    };
    let first = |filesystem: &Filesystem| {
        for name in ["early", "stale", "rewritten"] {
            put(filesystem, name, b"old bytes").unwrap();
        }
    };
    let lost = |filesystem: &Filesystem| {
        put(filesystem, "gone", b"lost").unwrap();
        filesystem.create(ROOT, Some(b"folder"), creation(Content::Directory(ROOT))).unwrap();
        for name in ["stale", "rewritten"] {
            filesystem.write(number(filesystem, name), 0, b"new").unwrap();
        }
    };
    let last = |filesystem: &Filesystem| {
        let late = put(filesystem, "late", b"later bytes").unwrap();
        filesystem.link(late, number(filesystem, "folder"), b"inside").unwrap();
        let changes = AttributeChanges { permissions: Some(0o600), ..Default::default() };
        filesystem.set_attributes(number(filesystem, "rewritten"), &changes).unwrap();
    };
    let disk = with_a_ruined_commit(&[&first, &lost, &last], 1);

    for told in [true, false] {
        let (filesystem, findings) = disk.mount().unwrap();
        assert_eq!(
            findings.contains(&Finding::GenerationLost(Generation(3))),
            told,
            "{findings:?}"
        );
        assert_eq!(get(&filesystem, "early").unwrap(), b"old bytes");
        assert_eq!(get(&filesystem, "stale").unwrap(), b"old bytes", "a version that once was");
        assert_eq!(get(&filesystem, "late").unwrap(), b"later bytes");
        assert!(matches!(get(&filesystem, "gone"), Err(Error::NotFound)));
        assert!(matches!(get(&filesystem, "rewritten"), Err(Error::Damaged)));
        let folder = filesystem.lookup(number(&filesystem, "lost+found"), b"#6").unwrap().number;
        assert_eq!(filesystem.lookup(folder, b"inside").unwrap().inode.links, 2);
        assert_eq!(filesystem.status().read_only, told, "until the loss is accepted");
        assert!(filesystem.write(number(&filesystem, "rewritten"), 0, b"unreadable").is_err());
        filesystem.close().unwrap();
        disk.repair();
    }
    let mut volume = disk.volume().unwrap();
    let newest = volume.load().unwrap().tree;
    for (generation, opens) in [(1, true), (2, true), (3, false), (4, true)] {
        assert_eq!(
            volume.load_generation(&newest, Generation(generation)).is_ok(),
            opens,
            "generation {generation}"
        );
    }
}

#[test]
fn a_ruined_last_commit_is_reported_and_its_number_is_not_used_again() {
    let [one, two] = ["one", "two"]
        .map(|name| move |filesystem: &Filesystem| _ = put(filesystem, name, b"x").unwrap());
    let disk = with_a_ruined_commit(&[&one, &two], 1);
    let (filesystem, findings) = disk.mount().unwrap();
    assert!(findings.contains(&Finding::DamagedAfter(Generation(2))), "{findings:?}");
    assert_eq!(picture(&filesystem).len(), 2);
    disk.repair();
    assert_eq!(disk.mount().unwrap().0.status().generation, Generation(4));
}

#[test]
fn a_data_partition_cut_short_keeps_the_files_before_the_cut_even_without_memory() {
    let disk = WRITTEN.copy();
    disk.edit(DATA, |bytes| bytes.truncate(bytes.len() - 100_000));
    let lost = unreadable(&disk.copy().mount().unwrap().0, 0);
    assert!((1..8).contains(&lost.len()), "{lost:?}");
    for name in ["memory.a", "memory.b"] {
        disk.remove(name).unwrap();
    }
    disk.repair();
    let filesystem = disk.mount().unwrap().0;
    put(&filesystem, "new", &noise(1, 2_000_000)).unwrap();
    assert_eq!(unreadable(&filesystem, 0), lost);
}

#[test]
fn with_one_partition_the_last_commit_is_not_the_only_record_of_its_files() {
    let disk = Disk::formatted("lto3", 1 << 30, CartridgeType::Rewritable);
    let filesystem = disk.mount().unwrap().0;
    for number in 0..FILES {
        put(&filesystem, &number.to_string(), &contents(number)).unwrap();
    }
    filesystem.sync().unwrap();
    let end = disk.size_of("p0-000000.tape");
    filesystem.close().unwrap();
    disk.edit("p0-000000.tape", |bytes| bytes[end - 100_000..end].fill(0));
    assert!(unreadable(&disk.mount().unwrap().0, 0).len() < 15);
}

#[test]
fn travan_survives_four_kib_in_every_file() {
    let written = Disk::formatted("tr5", 1 << 30, CartridgeType::Rewritable);
    let filesystem = written.mount().unwrap().0;
    for number in 0..FILES {
        put(&filesystem, &number.to_string(), &contents(number)).unwrap();
    }
    filesystem.close().unwrap();
    for seed in 0..40 {
        let disk = written.copy();
        let mut random = Rng::with_seed(seed);
        for name in disk.list().unwrap() {
            overwrite(&disk, &name, 4096, &mut random);
        }
        let (filesystem, findings) = disk.mount().unwrap();
        assert_eq!((findings, unreadable(&filesystem, seed)), (vec![], vec![]), "seed {seed}");
    }
}
