//! How long `stat` waits while a snapshot of a million files is written.
//!
//! The mount is in this process, so that it can stay while the closing snapshot is made.

use std::sync::Arc;
use std::thread;

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use tapefs_fs::{MountOptions, Session};
use tapefs_index::{Content, InodeNumber};
use tapefs_tests::model;
use tapefs_tests::scene::Scene;

use crate::{figure, seconds, volumes};

const FILES: u64 = 1_000_000;

pub fn run() {
    let scene = Scene::default();
    scene.sh("mkdir m");
    let filesystem = Arc::new(volumes::filesystem(&scene.path("t.tape")));
    for name in (0..FILES).map(|number| format!("file{number}")) {
        let creation = model::creation(Content::File(Default::default()));
        let made = filesystem.create(InodeNumber::ROOT, Some(name.as_bytes()), creation);
        filesystem.forget(made.expect("it can be made").number, 1);
    }
    let session =
        Session::mount(filesystem.clone(), "t", &scene.path("m"), MountOptions::default())
            .expect("it mounts");
    let server = thread::spawn(move || session.serve());
    let closer = thread::spawn(move || seconds(|| _ = filesystem.close().expect("it closes")));
    let stat = || {
        let path = scene.path(format!("m/file{}", fastrand::u64(..FILES)));
        // The kernel may not answer from its cache.
        let flags = AtFlags::STATX_FORCE_SYNC;
        seconds(|| _ = statx(CWD, path, flags, StatxFlags::BASIC_STATS).expect("it is there"))
    };
    let waits: Vec<f64> =
        std::iter::repeat_with(stat).take_while(|_| !closer.is_finished()).collect();
    scene.sh("umount m");
    server.join().expect("it does not panic").expect("it is served");
    println!(
        "The last commit and the snapshot took {} s. The slowest of {} `stat` calls meanwhile took {} ms.",
        figure(closer.join().expect("it does not panic")),
        waits.len(),
        figure(waits.into_iter().fold(0.0, f64::max) * 1e3)
    );
}
