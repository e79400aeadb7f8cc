//! Trees copied in by the usual tools come back the same.

use std::fs;

use tapefs_tests::scene::Scene;

use crate::awkward_tree;

const RSYNC: &str = "rsync -aHAXS source/ m/copy/";
const CP: &str = "cp -a source m/copy";
const TAR: &str = "mkdir m/copy; tar --format=posix --acls --xattrs -cSC source . |
    tar --acls --xattrs --xattrs-include='*' --numeric-owner -xpC m/copy";

/// Makes `source` from this machine's own headers and shared files, with 10,000 regular files.
fn real_tree(scene: &Scene) {
    scene.sh(r"
        mkdir source
        { find /usr/include /usr/share /usr/lib -type f -size -200k -print0 || true; } | { head -zn 10000; cat >/dev/null; } |
            rsync -aHAX --from0 --files-from=- / source/
    ");
    assert_eq!(scene.sh("find source -type f -printf x | wc -c"), "10000");
}

fn comes_back(tree: fn(&Scene), copy: &str) -> Scene {
    let scene = Scene::mounted();
    tree(&scene);
    scene.sh(copy);
    scene.remount();
    assert_eq!(scene.differences("source", "m/copy"), "");
    scene
}

#[test]
fn rsync_of_a_real_tree_leaves_no_difference() {
    comes_back(real_tree, RSYNC).sh("tapefs unmount m; tapefs check t.tape");
}

#[test]
fn cp_of_a_real_tree_leaves_no_difference() {
    comes_back(real_tree, CP);
}

#[test]
fn tar_of_a_real_tree_leaves_no_difference() {
    comes_back(real_tree, TAR);
}

#[test]
fn awkward_names_and_every_type_survive_each_tool() {
    for copy in [RSYNC, CP] {
        let scene = comes_back(awkward_tree, copy);
        assert!(scene.sh("stat -c %b m/copy/sparse").parse::<u32>().unwrap() <= 8);
        assert_eq!(scene.differences("m/copy", "source"), "");
    }
    // tar has no way to hold a socket, or a hard link to a FIFO.
    comes_back(
        awkward_tree,
        &format!(
            "rm source/socket source/links/fifo; touch -d 2020-01-01 source source/links; {TAR}"
        ),
    );
}

#[test]
fn every_medium_takes_the_awkward_tree() {
    let writable = tapecore::Media::all()
        .iter()
        .filter(|media| media.name != "tr4")
        .map(|media| format!("--media {media}"));
    for options in writable
        .chain(["--media LTO-4 --no-compression", "--media lto5 --capacity 64M"].map(String::from))
    {
        let scene = Scene::formatted(&options);
        awkward_tree(&scene);
        scene.sh(RSYNC);
        scene.remount();
        assert_eq!(scene.differences("source", "m/copy"), "", "{options}");
    }
}

#[test]
fn a_link_dest_snapshot_of_unchanged_files_moves_no_file_data() {
    let scene = Scene::mounted();
    awkward_tree(&scene);
    scene.sh("rsync -aHAX source/ m/monday/");
    scene.remount();
    let read = scene.drive("bytes_read");
    scene.sh("rsync -aHAX --link-dest=../monday source/ m/tuesday/; tapefs sync m");
    assert_eq!(scene.drive("bytes_read"), read);
    assert!(scene.drive("bytes_written") < 10_000.0);
    assert_eq!(scene.sh("stat -c %h m/tuesday/large"), "6");
    assert_eq!(scene.differences("source", "m/tuesday"), "");
}

#[test]
fn four_gib_go_in_with_bounded_memory_and_take_about_five_on_disk() {
    let scene = Scene::mounted();
    fs::write(scene.path("piece"), tapefs_tests::noise(1, 64 << 20)).unwrap();
    let stream = "for piece in {1..64}; do cat piece; done";
    scene.sh(&format!("{stream} > m/big; tapefs sync m"));
    let status =
        fs::read_to_string(format!("/proc/{}/status", scene.daemon().as_raw_nonzero())).unwrap();
    let peak_kib: u64 =
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    scene.remount();
    let ratio = scene.sh("du -sb t.tape | cut -f1").parse::<f64>().unwrap() / (4u64 << 30) as f64;
    println!("peak memory {} MiB, folder {ratio:.3} times the data", peak_kib >> 10);
    assert!(peak_kib < 512 << 10 && (1.2..1.25).contains(&ratio));
    scene.sh(&format!("{stream} | cmp - m/big"));
}
