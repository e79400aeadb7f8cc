//! The same work on each subject, in one run: medians of three rounds, in alternating order.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode};
use tapefs_tests::noise;
use tapefs_tests::scene::Scene;

use crate::subject::Subject;
use crate::{figure, heading, median, seconds};

const ROUNDS: usize = 3;
const LARGE_BYTES: u64 = 2 << 30;

/// Prints a row for each of the figures that `measure` gives.
pub fn compare<const N: usize>(
    subjects: &[Subject],
    rows: [&str; N],
    measure: impl Fn(Subject) -> [f64; N],
) {
    let mut samples = vec![Vec::new(); subjects.len()];
    for round in 0..ROUNDS {
        for step in 0..subjects.len() {
            let index = if round % 2 == 0 { step } else { subjects.len() - 1 - step };
            samples[index].push(measure(subjects[index]));
        }
    }
    let peer = subjects.iter().position(|&subject| subject == Subject::Ltfs);
    let names = subjects.iter().map(|subject| subject.name());
    heading(
        &["Work"]
            .into_iter()
            .chain(names)
            .chain(peer.map(|_| "LTFS over tapefs"))
            .collect::<Vec<_>>(),
    );
    for (row, name) in rows.iter().enumerate() {
        let medians: Vec<f64> = samples
            .iter()
            .map(|rounds| median(rounds.iter().map(|figures| figures[row])))
            .collect();
        let ratios = peer.map(|peer| {
            medians[..peer]
                .iter()
                .map(|ours| figure(medians[peer] / ours))
                .collect::<Vec<_>>()
                .join(", ")
        });
        let cells: Vec<_> = medians.into_iter().map(figure).chain(ratios).collect();
        println!("| {name} | {} |", cells.join(" | "));
    }
    println!();
}

pub fn write_noise(path: &Path, bytes: u64) {
    let mut file = File::create(path).expect("the file can be made");
    for seed in 0..bytes >> 24 {
        file.write_all(&noise(seed, 1 << 24)).expect("there is room");
    }
}

/// Files of 0.2 to 8 KB, 500 to a folder.
pub fn write_small_files(top: &Path, count: u64) {
    let mut random = fastrand::Rng::with_seed(7);
    for number in 0..count {
        let folder = top.join(format!("folder{}", number / 500));
        if number % 500 == 0 {
            fs::create_dir_all(&folder).expect("the folder can be made");
        }
        fs::write(folder.join(format!("file{number}")), noise(number, random.usize(200..=8000)))
            .expect("there is room");
    }
}

pub fn large_files() {
    use Subject::*;
    large_files_on(&[Tapefs, Uncompressed, Ltfs, Bindfs, Disk]);
}

pub fn encryption() {
    large_files_on(&[Subject::Tapefs, Subject::Encrypted]);
}

fn large_files_on(subjects: &[Subject]) {
    let scene = Scene::default();
    let subjects = Subject::installed(&scene, subjects);
    write_noise(&scene.path("random"), LARGE_BYTES);
    let toolchain = std::process::Command::new("rustc")
        .args(["--print", "sysroot"])
        .output()
        .expect("rustc runs")
        .stdout;
    let toolchain = String::from_utf8_lossy(toolchain.trim_ascii());
    scene.sh(&format!("while [ $(stat -c %s tar 2> /dev/null || echo 0) -lt {LARGE_BYTES} ]; do tar -c -C '{toolchain}' . >> tar; done; truncate -s {LARGE_BYTES} tar"));
    let in_and_out = |subject: Subject, source: &str| {
        subject.format(&scene, "store");
        scene.sh(&format!("cat {source} > /dev/null"));
        let mounted = subject.mount(&scene, "store");
        let written = seconds(|| {
            // On the plain disk `cp` would otherwise share the blocks, if it can.
            scene.sh(&format!("cp --reflink=never {source} m/"));
            mounted.unmount();
        });
        let mounted = subject.mount(&scene, "store");
        let read = seconds(|| drop(scene.sh(&format!("cat m/{source} > /dev/null"))));
        mounted.unmount();
        [written, read]
    };
    in_and_out(Subject::Disk, "random");
    let rows = [
        "`cp` 2 GiB of random data, s",
        "Read it after a remount, s",
        "`cp` 2 GiB of a tar of the Rust toolchain, s",
        "Read that, s",
    ];
    compare(&subjects, rows, |subject| {
        let [a, b] = in_and_out(subject, "random");
        let [c, d] = in_and_out(subject, "tar");
        [a, b, c, d]
    });
}

pub fn small_files() {
    use Subject::*;
    let scene = Scene::default();
    let subjects = Subject::installed(&scene, &[Tapefs, Unprivileged, Ltfs, Bindfs, Disk]);
    write_small_files(&scene.path("source"), 50_000);
    let rows = [
        "`rsync -rt` 50,000 files of 0.2 to 8 KB, s",
        "The same again, after a remount, s",
        "Read them all, after another, s",
    ];
    compare(&subjects, rows, |subject| {
        subject.format(&scene, "store");
        let mounted = subject.mount(&scene, "store");
        let written = seconds(|| {
            scene.sh("rsync -rt source m/");
            mounted.unmount();
        });
        let [again, read] = ["rsync -rt source m/", "find m -type f -exec cat {} + > /dev/null"]
            .map(|script| {
                let mounted = subject.mount(&scene, "store");
                let taken = seconds(|| drop(scene.sh(script)));
                mounted.unmount();
                taken
            });
        [written, again, read]
    });
}

/// `store` beside rsync onto each tape filesystem. Every time includes loading and closing the volume.
pub fn store() {
    use Subject::*;
    let scene = Scene::default();
    let subjects = Subject::installed(&scene, &[Store, Tapefs, Ltfs]);
    write_small_files(&scene.path("source"), 50_000);
    compare(&subjects, ["50,000 files of 0.2 to 8 KB, s", "The same again, s"], |subject| {
        subject.format(&scene, "store");
        [(); 2].map(|()| {
            seconds(|| {
                if subject == Store {
                    scene.sh("tapefs store store source; sync");
                } else {
                    let mounted = subject.mount(&scene, "store");
                    scene.sh("rsync -rt source m/");
                    mounted.unmount();
                }
            })
        })
    });
}

/// Only the tape filesystems have an index to compare.
pub fn million_files() {
    let scene = Scene::default();
    let subjects = Subject::installed(&scene, &[Subject::Tapefs, Subject::Ltfs]);
    let mut index_megabytes = Vec::new();
    for &subject in &subjects {
        let store = subject.name();
        subject.format(&scene, store);
        let mounted = subject.mount(&scene, store);
        // This is not timed, and is several times quicker on one core.
        let pin = |cores: &str| {
            scene.sh(&format!(
                "for process in {} {}; do taskset -apc {cores} $process; done",
                mounted.process(),
                std::process::id()
            ))
        };
        let cores = scene.sh(&format!("taskset -pc {} | cut -d: -f2", std::process::id()));
        pin(cores.trim().split([',', '-']).next().expect("there is a core"));
        for folder in (0..1000).map(|number| scene.path(format!("m/folder{number}"))) {
            fs::create_dir(&folder).expect("the folder can be made");
            for path in (0..1000).map(|number| folder.join(format!("file{number}"))) {
                rustix::fs::mknodat(
                    CWD,
                    path,
                    FileType::RegularFile,
                    Mode::from_raw_mode(0o644),
                    0,
                )
                .expect("the file can be made");
            }
        }
        pin(cores.trim());
        mounted.unmount();
        let size = || {
            scene.sh(&format!("du -sb {store} | cut -f1")).parse::<f64>().expect("it is a number")
                / 1e6
        };
        index_megabytes.push((subject, size()));
    }
    let rows = [
        "Mount 1,000,000 files and list a folder, s",
        "Peak memory of that mount, MB",
        "Stored for that index, MB",
        "Make one new file durable, s",
    ];
    compare(&subjects, rows, |subject| {
        let mut mounted = None;
        let listed = seconds(|| {
            mounted = Some(subject.mount(&scene, subject.name()));
            assert_eq!(
                fs::read_dir(scene.path("m/folder500")).map(Iterator::count).ok(),
                Some(1000)
            );
        });
        let mounted = mounted.expect("it was mounted");
        let memory = mounted.peak_megabytes();
        let durable = seconds(|| {
            let mut file = File::create(scene.path(format!("m/new{}", fastrand::u64(..))))
                .expect("the file can be made");
            file.write_all(b"new").and_then(|()| file.sync_all()).expect("it can be written");
            // LTFS's `fsync` writes no index, and the file would not outlive a crash without one.
            if subject == Subject::Ltfs {
                drop(file);
                rustix::fs::setxattr(
                    scene.path("m"),
                    "user.ltfs.sync",
                    b"1",
                    rustix::fs::XattrFlags::empty(),
                )
                .expect("it syncs");
            }
        });
        mounted.unmount();
        [
            listed,
            memory,
            index_megabytes.iter().find(|(known, _)| *known == subject).expect("it was made").1,
            durable,
        ]
    });
}
