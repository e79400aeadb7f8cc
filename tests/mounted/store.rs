//! `store`: putting files on a volume with no mount.

use std::io::Read;
use std::process::Stdio;

use serde_json::{Value, json};
use tapefs_tests::scene::{AS_NOBODY, Scene};

use crate::awkward_tree;

/// What rsync finds to differ between a folder and a path on a volume.
#[track_caller]
fn differences(scene: &Scene, folder: &str, volume: &str, path: &str) -> String {
    scene.sh(&format!(
        "tapefs run --read-only {volume} -- rsync -aHAXcni --delete --modify-window=-1 {folder}/ {{}}/{path}/"
    ))
}

fn listing(scene: &Scene, volume: &str) -> String {
    scene.sh(&format!("tapefs manifest {volume} | cut -c67- | paste -sd' '"))
}

fn counts(report: &Value) -> [u64; 3] {
    ["files", "linked", "skipped"].map(|key| report[key].as_u64().unwrap())
}

#[test]
fn it_keeps_all_that_rsync_does_on_every_kind_of_volume_and_then_has_nothing_to_do() {
    let scene = Scene::default();
    awkward_tree(&scene);
    scene.sh("echo secret > password; tapefs library create lib --cartridges 3 --capacity 4M
        head -c 3M /dev/urandom > source/more; setfattr -n user.long -v $(seq -s. 600) source");
    for (volume, options) in [
        ("plain", ""),
        ("worm", "--worm"),
        ("dedup", "--dedup"),
        ("dual", "--ltfs"),
        ("locked --password-file password", "--encrypt"),
        ("lib", ""),
    ] {
        scene.sh(&format!("tapefs format {volume} {options}"));
        let first = scene.json(&format!("store {volume} source --verify"));
        assert_eq!(first["verified"], true, "{volume}");
        assert_eq!(differences(&scene, "source", volume, "source"), "", "{volume}");
        let again = scene.json(&format!("store {volume} source/"));
        assert_eq!((&again["generation"], &again["files"]), (&first["generation"], &json!(0)));
        scene.sh(&format!("tapefs check {volume}"));
    }
    assert!(scene.json("info lib")["members"].as_array().unwrap().len() > 1);
    let blocks: u64 = scene.sh("tapefs run plain -- stat -c %b {}/source/sparse").parse().unwrap();
    assert!(blocks < 100, "{blocks}");
    scene.sh("tapefs manifest plain source/large source/sparse | b3sum --check");
}

#[test]
fn it_needs_no_fuse_and_no_root_and_names_what_it_cannot_read() {
    let scene = Scene::default();
    scene.sh("mkdir -p home/s/shut; cd home; echo a > s/a; echo b > s/b; echo c > s/shut/c
        ln s/b s/link; chmod 0 s/b s/shut; chown -R 65534 .");
    let store = format!(
        "cd home; unshare -m sh -c 'mount --bind /dev/null /dev/fuse; {AS_NOBODY} tapefs store --create t s --json'"
    );
    scene.says(&format!("{store} > report"), 1, "s/shut: not stored: Permission denied");
    assert_eq!(scene.sh("jq -c .failed home/report"), r#"["s/b","s/link","s/shut"]"#);
    assert_eq!(listing(&scene, "home/t"), "s/a");
    assert_eq!(scene.json("history home/t")[1]["exit_status"], 1);
    scene.sh(&format!("chmod 700 home/s/b home/s/shut; {store}"));
    assert_eq!(differences(&scene, "home/s", "home/t", "s"), "");
}

#[test]
fn a_second_run_brings_over_each_kind_of_change_and_writes_only_new_bytes() {
    let scene = Scene::default();
    scene.sh("mkdir -p s/{folder,empty}; cd s; for name in a b c d e file; do echo $name > $name; done
        head -c 2M /dev/urandom > big; ln a a2; setfattr -n user.x -v 1 folder b; setfacl -dm u:7:r folder
        cd ..; tapefs store --create t s; cd s
        chmod 600 big; setfattr -x user.x b; setfattr -n user.y -v 2 folder; setfacl -k folder
        cp -p a2 copy; mv copy a2; ln -f c d; echo longer > e; rm file; mkdir file; rmdir empty; ln -s x empty");
    let report = scene.json("store t s --note second");
    assert_eq!((counts(&report), &report["bytes"]), ([1, 4, 2], &json!(7)), "{report}");
    assert_eq!(differences(&scene, "s", "t", "s"), "");
    assert_eq!(scene.sh("tapefs run t -- stat -c %h {}/s/a {}/s/d"), "1\n2");
    assert_eq!(scene.json("history t")[2]["note"], "second");

    // Nothing is ever deleted, not even to make way.
    scene.sh("touch s/folder/kept; tapefs store t s; rm -r s/folder s/a; touch s/folder");
    scene.says("tapefs store t s", 1, "a folder of that name");
    scene.sh("tapefs ls t s/folder/kept; tapefs ls t s/a");
}

#[test]
fn snapshots_share_unchanged_files_and_never_alter_earlier_ones() {
    let scene = Scene::default();
    scene.sh("mkdir s; for name in same mode edited; do head -c 100k /dev/urandom > s/$name; done");
    scene.says("tapefs store --create t s --to days/1 --link-dest days/0", 0, "no days/0");
    scene.sh("cp -a s first; chmod 600 s/mode; echo more >> s/edited");
    assert_eq!(counts(&scene.json("store t s --to /days/2/ --link-dest ../1")), [1, 2, 0]);
    assert_eq!(scene.sh("tapefs run t -- stat -c %h {}/days/2/s/{same,mode}"), "2\n1");
    scene.sh("chmod 640 s/same; tapefs store t s --to days/2 --link-dest days/1");
    assert_eq!(differences(&scene, "first", "t", "days/1/s"), "");
    assert_eq!(differences(&scene, "s", "t", "days/2/s"), "");
}

#[test]
fn it_leaves_out_what_it_is_told_to_and_the_cartridge() {
    let scene = Scene::default();
    scene.sh("mkdir -p s/{cache,deep/cache,raw,other}; cd s; mount -t tmpfs none other
        touch a a.tmp cache/x deep/cache/x deep/raw raw/x other/x whole");
    let flags = "--exclude '*.tmp' --exclude cache/ --exclude /s/raw --exclude /s/whole --exclude '' --exclude '/tmp/**' -x";
    let planned = scene.json(&format!("store --create s/t s {flags} --dry-run"));
    assert_eq!(planned["paths"], json!(["s", "s/a", "s/deep", "s/deep/raw", "s/other"]));
    assert!(!scene.path("s/t").exists());
    scene.says(&format!("tapefs store --create s/t s {flags} --verify"), 0, "s/t: left out");
    assert_eq!(listing(&scene, "s/t"), "s/a s/deep/raw");
    scene.sh(&format!("tapefs compare s/t s {flags}; cp -a s/t before"));
    assert_eq!(scene.json("store s/t s -n")["files"], 6);
    assert_eq!(scene.json("history s/t"), scene.json("history before"));
}

#[test]
fn a_list_chooses_paths_however_it_was_saved() {
    let scene = Scene::default();
    scene.sh(r#"mkdir -p s/{a,b,c}; touch s/a/{1,2} s/b/{1,2} s/c/café s/other; ln -s a s/link
        printf '# mine\r\n"a\\1" \r\n\r\n./b/\r\nc/cafe\xcc\x81\r\nlink/2\r\n' | iconv -f utf8 -t utf16 > list
        tapefs store --create one s --files-from list
        find s/a -type f -print0 | tapefs store --create two --files-from - -0
        find $PWD/s/a -type f | tapefs store --create three s --files-from -"#);
    assert_eq!(listing(&scene, "one"), "s/a/1 s/b/1 s/b/2 s/c/café s/link/2");
    for volume in ["two", "three"] {
        assert_eq!(listing(&scene, volume), "s/a/1 s/a/2");
    }
    let report = scene.json_with(1, r"store two s --files-from <(printf 'gone\n../list\nother\n')");
    assert_eq!((&report["missing"], &report["files"]), (&json!(["gone", "../list"]), &json!(1)));
}

#[test]
fn no_listed_file_is_lost_to_a_folder_of_the_same_name_or_to_a_link() {
    let scene = Scene::default();
    scene.sh("mkdir -p p/p; touch p/README p/p/README; ln -s p p/link
        find p -type f | tapefs store --create t p --files-from -");
    assert_eq!(listing(&scene, "t"), "p/README p/p/README");
    scene.says("echo p/README | tapefs store t p --files-from -", 1, "may or may not");
    assert_eq!(
        scene.json_with(1, "store t p --files-from <(find -L p)")["missing"],
        json!(["p/link/README"])
    );
    scene.says("tapefs store t p/link", 0, "p/link/ is the folder");
}

#[test]
fn bad_arguments_are_refused_before_anything_is_written() {
    let scene = Scene::default();
    scene.sh("mkdir -p a/s b/s; touch a/s/file");
    scene.says("tapefs store t a", 1, "--create");
    scene.says("tapefs store --create t a typo", 1, "cannot read typo");
    scene.says("tapefs store --create t a/s b/s", 2, "two sources are named s");
    scene.says("tapefs store --create t a/. b", 2, "only SOURCE");
    scene.says("tapefs store --create t a --to ''", 2, "--to is empty");
    scene.says("tapefs store --create t a --to ../x", 2, "cannot be a path");
    assert!(!scene.path("t").exists());
    scene.sh("tapefs store --create t a/.");
    scene.says("tapefs store t b --exclude b --verify", 1, "b: not stored: --exclude");
    scene.says("tapefs store t t", 2, "cartridge itself");
    scene.says("tapefs store t a --to s/file/x", 1, "not a folder");
    scene.says("tapefs protect t on; tapefs store t b", 1, "cannot be written to");
    assert_eq!(listing(&scene, "t"), "s/file");
}

#[test]
fn worm_takes_new_files_and_wastes_no_tape_on_changed_ones() {
    let scene = Scene::default();
    scene.sh("mkdir s; echo old > s/a; tapefs format --worm t; tapefs store t s
        head -c 5M /dev/urandom > s/a; echo new > s/b");
    scene.says("tapefs store t s --dry-run", 1, "s/a: not stored: the WORM");
    assert_eq!(scene.json_with(1, "store t s")["failed"], json!(["s/a"]));
    assert_eq!(scene.json("history t")[2]["bytes_added"], 4);
}

#[test]
fn a_full_tape_or_disk_stops_it_with_only_whole_files_stored() {
    let scene = Scene::default();
    scene.sh("mkdir s disk; for n in {1..6}; do head -c 3M /dev/urandom > s/$n; done
        tapefs format small --capacity 12M; mount -t tmpfs -o size=100M none disk; tapefs format disk/t
        head -c 200M /dev/urandom > s/7");
    for volume in ["small", "disk/t"] {
        scene.says(&format!("tapefs store {volume} s"), 1, "no room is left");
        let report = scene.json_with(1, &format!("compare {volume} s"));
        assert!(report["files"].as_u64() > Some(0) && report["different"] == json!([]), "{report}");
        scene.sh(&format!("tapefs check {volume}"));
    }
}

/// Starts a store of `s` into the library `lib`, and holds it up once it has filled a cartridge: its log
/// goes to a pipe that is then not read. Runs `meanwhile`, in which `$store` is its process, and lets it go on.
fn held_up(scene: &Scene, flags: &str, meanwhile: &str) -> Value {
    let mut child = scene
        .command(&format!(
            "rm -f log; mkfifo log; tapefs store lib s {flags} --json -vvv 2> log & store=$!
            exec 3< log; grep -qm1 'started a member' <&3; {meanwhile}; cat <&3 > /dev/null; wait $store"
        ))
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut printed = String::new();
    child.stdout.take().unwrap().read_to_string(&mut printed).unwrap();
    assert!(!child.wait().unwrap().success(), "{printed}");
    serde_json::from_str(&printed).unwrap_or_default()
}

/// A library, and more files than are read ahead, of which the second fills several cartridges.
fn with_long_store(kind: &str) -> Scene {
    let scene = Scene::default();
    scene.sh(&format!(
        "mkdir -p s/c; echo a > s/a; head -c 60M /dev/urandom > s/b; touch s/c/{{1000..3000}} s/d
        tapefs library create lib --cartridges 20 --capacity 8M {kind}; tapefs format lib"
    ));
    scene
}

#[test]
fn after_a_kill_or_a_signal_no_half_file_shows_and_the_next_run_goes_on() {
    for (kind, signal) in [("", "KILL"), ("--worm", "KILL"), ("", "TERM")] {
        let scene = with_long_store(kind);
        let report = held_up(&scene, "", &format!("kill -{signal} $store"));
        assert_eq!(report["stopped"].is_string(), signal == "TERM", "{report}");
        assert_eq!(listing(&scene, "lib"), "s/a");
        assert_eq!(scene.sh("tapefs history lib --json | jq '.[-1].finished'"), "false");
        assert_eq!(counts(&scene.json("store lib s --verify")), [2003, 0, 1]);
    }
}

#[test]
fn a_file_that_changes_or_vanishes_meanwhile_is_named_and_not_stored() {
    let scene = with_long_store("");
    let report = held_up(&scene, "", "echo x | dd of=s/b conv=notrunc status=none; rm s/d");
    assert_eq!([&report["changed"], &report["vanished"]], [&json!(["s/b"]), &json!(["s/d"])]);
    assert_eq!(scene.json_with(1, "compare lib s")["missing"], json!(["s/b"]));
}

#[test]
fn a_path_may_be_longer_than_one_call_takes() {
    let scene = Scene::default();
    scene.sh("mkdir s; (cd s; for n in {1..30}; do name=$(printf 'n%.0s' {1..200}); mkdir $name; cd $name; done
        echo deep > file; truncate -s 1M hole; ln -s file link)");
    assert_eq!(scene.json("store --create t s --verify")["comparison"]["files"], 2);
}
