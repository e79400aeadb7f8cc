//! What keeping a core awake gains for a busy program, and costs with one that is not.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use tapefs_tests::scene::Scene;

use crate::compare::{compare, write_small_files};
use crate::seconds;
use crate::subject::Subject;

const FILES: u32 = 6000;
/// 2,000 files a second.
const PACE: Duration = Duration::from_micros(500);

pub fn run() {
    let scene = Scene::default();
    write_small_files(&scene.path("source"), FILES.into());
    let rows = [
        "`rsync -rt` 6,000 small files, s",
        "The daemon's processor time for that, s",
        "Its share of a core while a program reads 2,000 files a second",
    ];
    compare(&[Subject::Tapefs, Subject::Unprivileged, Subject::NotSpinning], rows, |subject| {
        subject.format(&scene, "store");
        let mounted = subject.mount(&scene, "store");
        let written = seconds(|| drop(scene.sh("rsync -rt source m/")));
        let writing = mounted.processor_seconds();
        mounted.unmount();

        let mounted = subject.mount(&scene, "store");
        let before = mounted.processor_seconds();
        let started = Instant::now();
        for number in 0..FILES {
            let path = format!("m/source/folder{}/file{number}", number / 500);
            fs::read(scene.path(path)).expect("it can be read");
            sleep((PACE * (number + 1)).saturating_sub(started.elapsed()));
        }
        let taken = started.elapsed().as_secs_f64();
        let share = (mounted.processor_seconds() - before) / taken;
        mounted.unmount();
        [written, writing, share]
    });
}
