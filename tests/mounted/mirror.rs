//! Twins: `mirror`, and reading with `--mirror`.

use serde_json::json;
use tapefs_tests::scene::{AS_NOBODY, Scene};

/// A scene with `source`, of twelve files of a megabyte, on a cartridge `a` that is formatted with `options`.
fn with_original(options: &str) -> Scene {
    let scene = with_source();
    scene.sh(&format!(
        "tapefs format a {options}; tapefs run --note first a -- rsync -a source/ {{}}/"
    ));
    scene
}

fn with_source() -> Scene {
    let scene = Scene::default();
    scene.sh("mkdir m source; for n in {10..21}; do head -c 1000000 /dev/urandom > source/$n; done
        touch -d 2020-02-02 source/* source");
    scene
}

/// A scene with `source` in a library `a`, and a library `b` of as many blanks.
fn with_libraries(cartridges: usize) -> Scene {
    let scene = with_source();
    scene.sh(&format!(
        "for name in a b; do tapefs library create $name --cartridges {cartridges} --capacity 4M; done
        tapefs format a; tapefs run a -- rsync -a source/ {{}}/"
    ));
    scene
}

/// Fails unless two cartridges have the same records and filemarks.
#[track_caller]
fn assert_same_records(scene: &Scene, one: &str, other: &str) {
    scene.sh(&format!(
        "rm -rf one other; tapefs export {one} one; tapefs export {other} other
        diff -r -x 'attr_*' -x '*.xml' one other"
    ));
}

/// Wipes out 300 KiB of a cartridge's data partition, at so many percent of its length.
fn ruin(scene: &Scene, cartridge: &str, percent: u32) {
    scene.sh(&format!(
        "at=$(($(cat {cartridge}/p1-* | wc -c) * {percent} / 100))
        for file in {cartridge}/p1-*; do length=$(stat -c %s $file); ((at >= length)) || break; at=$((at - length)); done
        dd if=/dev/zero of=$file bs=300k count=1 seek=${{at}}B conv=notrunc status=none"
    ));
}

fn digest(scene: &Scene, folder: &str) -> String {
    scene.sh(&format!("find {folder} -type f -path '*/p[01]-*' | sort | xargs cat | b3sum"))
}

#[test]
fn a_twin_has_the_same_records_and_history_and_a_rerun_writes_only_what_is_new() {
    for (options, twin_options) in [
        ("--capacity 64M", ""),
        ("--capacity 64M --ltfs --dedup", ""),
        ("--capacity 64M --worm", "--worm"),
        ("--capacity 64M --media lto3", ""),
        ("--capacity 64M --media tr5", ""),
    ] {
        let scene = with_original(options);
        let mirror =
            || scene.json(&format!("mirror a b {twin_options}"))["bytes"].as_u64().unwrap();
        assert!((12_000_000..12_200_000).contains(&mirror()), "{options}");
        let before = digest(&scene, "b");
        assert_eq!((mirror(), digest(&scene, "b")), (0, before), "{options}");

        scene.sh("head -c 300000 /dev/urandom > source/new; tapefs run a -- rsync -a source/ {}/");
        assert!((300_000..400_000).contains(&mirror()), "{options}");
        assert_same_records(&scene, "a", "b");
        assert_eq!(scene.json("history a"), scene.json("history b"));
        // It is closed, as its original is, and a volume on its own.
        assert_eq!(
            scene.sh("rm -r a; tapefs check b | grep -c . ; tapefs restore b out 2>&1 > /dev/null"),
            "1"
        );
        scene.sh("diff -r source out; tapefs run b -- touch {}/later");
    }
}

#[test]
fn a_rewritable_cartridge_can_have_a_twin_on_worm() {
    let scene = with_original("--capacity 64M");
    scene.sh("tapefs mirror a b --worm; tapefs run a -- rm {}/10; tapefs mirror a b");
    assert_eq!(scene.json("mirror a b")["bytes"], 0);
    assert_eq!(scene.json("history a"), scene.json("history b"));
    assert_eq!(scene.sh("tapefs ls b 2>&1 | wc -l; tapefs check b > /dev/null"), "11");
    scene.sh("tapefs format dual --ltfs --capacity 64M");
    scene.says("tapefs mirror dual c --worm", 1, "a twin on WORM could not follow");
}

#[test]
fn a_target_that_has_diverged_or_is_ahead_or_is_something_else_is_left_as_it_is() {
    let scene = with_original("--capacity 64M");
    scene.sh(
        "tapefs mirror a b; tapefs run b -- touch {}/only-b; tapefs format other --capacity 64M
        tapefs format --blank small --capacity 4M; tapefs format --blank undivided --media lto3",
    );
    let before = [digest(&scene, "b"), digest(&scene, "other")];
    scene.says("tapefs mirror a b", 1, "it is ahead of the original");
    scene.sh("tapefs run a -- cp source/10 {}/only-a");
    scene.says("tapefs mirror a b", 1, "it has diverged");
    scene.says("tapefs mirror b a", 1, "it has diverged");
    scene.says("tapefs restore a out --mirror b", 1, "has diverged");
    scene.says("tapefs mirror a other", 1, "something other than this volume");
    scene.says("tapefs verify a --mirror other", 1, "no twin of this one");
    assert_eq!([digest(&scene, "b"), digest(&scene, "other")], before);
    scene.says("tapefs mirror a undivided", 1, "cannot be divided");
    scene.says("tapefs mirror a small", 1, "volume overflow");
    scene.says("tapefs mirror a a", 2, "where the original is");
    scene.says("tapefs mirror a source", 1, "not a cartridge");
    scene.says("tapefs restore a out --mirror a", 2, "the volume itself");
}

#[test]
fn damage_in_the_original_ends_the_twin_before_it() {
    let scene = with_original("--capacity 64M");
    scene.sh("tapefs mirror a b; cp -r source more; tapefs run a -- cp -r more {}");
    ruin(&scene, "a", 75);
    scene.says("tapefs mirror a b", 1, "cannot be read, so the twin ends before that");
    scene.sh("tapefs restore b out; diff -r source out");
}

#[test]
fn two_damaged_twins_give_a_whole_tree() {
    let scene = with_original("--capacity 64M");
    scene.sh("tapefs mirror a b");
    ruin(&scene, "a", 25);
    ruin(&scene, "b", 70);
    for name in ["a", "b"] {
        assert_ne!(scene.json_with(1, &format!("verify {name}"))["damaged"], json!([]));
    }
    for command in ["restore a out --mirror b", "verify b --mirror a", "copy a new --mirror b"] {
        assert!(scene.json(command)["mirror_blocks"].as_u64().unwrap() > 0, "{command}");
    }
    scene.sh("diff -r source out; tapefs run new -- diff -r source {}; tapefs mount a m --mirror b
        diff -r source m; echo later > m/later; tapefs unmount m");

    // Where both are damaged, nothing is made up.
    ruin(&scene, "a", 70);
    assert_ne!(scene.json_with(1, "verify a --mirror b")["damaged"], json!([]));
}

#[test]
fn a_twin_that_is_behind_is_read_only_as_far_as_it_has_come() {
    let scene = with_original("--capacity 64M");
    // The twin gets other data at the next addresses, which no commit covers.
    scene.sh("tapefs mirror a b; tapefs mount b m; cat source/* source/* source/* > m/uncommitted");
    scene.stop_daemon(rustix::process::Signal::KILL);
    scene.sh("tapefs unmount m || true; head -c 12000000 /dev/urandom > later; tapefs run a -- cp later {}");
    ruin(&scene, "a", 20);
    ruin(&scene, "a", 75);
    scene.sh("tapefs mount --read-only a m --mirror b; for file in source/*; do cmp $file m/${file#*/}; done");
    scene.says("cat m/later > /dev/null", 1, "Input/output error");
}

#[test]
fn a_library_is_mirrored_member_for_member_and_follows_reclaims() {
    let scene = with_libraries(10);
    let first = scene.json("mirror a b");
    let pairs = first["members"].as_array().unwrap();
    assert!(pairs.len() >= 4);
    for pair in pairs {
        let [one, other] = ["barcode", "twin"].map(|key| pair[key].as_str().unwrap());
        assert_same_records(
            &scene,
            &format!("a/cartridges/{one}"),
            &format!("b/cartridges/{other}"),
        );
    }
    let loads = scene.sh("tapefs -v mirror a b 2>&1 | grep -c 'mirroring a member'");
    assert_eq!(loads, "1", "full members are not loaded again");

    // Far more than either library holds passes through both.
    let mut freed = 0;
    for night in 0..4 {
        scene.sh(&format!(
            "for n in {{10..21}}; do (( n % 4 == {night} )) || {{ head -c 1000000 /dev/urandom > source/$n; touch -d 202{night}-01-01 source/$n; }}; done
            tapefs run a -- rsync -a --inplace source/ {{}}/; tapefs reclaim a --keep 0"
        ));
        if night != 1 {
            freed += scene.json("mirror a b")["freed"].as_array().unwrap().len();
            scene.sh("tapefs run --read-only b -- diff -r source {}");
        }
    }
    assert!(freed >= 4, "{freed}");
    scene.sh("tapefs check b");
    let generations = |name| scene.json(&format!("history {name}")).as_array().unwrap().len();
    assert_eq!(generations("a"), generations("b"));

    scene.sh("tapefs run b -- touch {}/only-b");
    scene.says("tapefs mirror a b", 1, "ahead");
    scene.sh("tapefs run a -- touch {}/only-a");
    scene.says("tapefs mirror a b", 1, "diverged");
    scene.says("tapefs mirror a cartridge", 1, "its twin needs a library");
}

#[test]
fn twins_in_a_vault_are_not_made_again_unless_asked_and_offline_originals_are_named() {
    let scene = with_libraries(6);
    let members = scene.json("library status a")["cartridges"].clone();
    let second = members[1]["barcode"].as_str().unwrap();
    scene.sh(&format!("tapefs library remove a {second} away"));
    assert_eq!(scene.json_with(1, "mirror a b")["needs"], json!([second]));
    scene.sh("tapefs library insert a away");
    let pair = scene.json("mirror a b")["members"][1].clone();

    scene.sh(&format!(
        "tapefs library remove b {} vault; tapefs run a -- touch {{}}/new",
        pair["twin"]
    ));
    assert_eq!(scene.json("mirror a b")["elsewhere"], json!([second]));
    assert!(scene.json("mirror a b --replace-missing")["bytes"].as_u64().unwrap() > 2_000_000);
    scene.sh("tapefs verify b");
}

#[test]
fn two_libraries_that_each_lack_members_give_a_whole_tree() {
    let scene = with_libraries(6);
    let pairs = scene.json("mirror a b")["members"].as_array().unwrap().clone();
    let last = pairs.len() - 1;
    let remove = |library: &str, key: &str, index: usize| {
        scene
            .sh(&format!("tapefs library remove {library} {} {library}{index}", pairs[index][key]));
    };
    remove("a", "barcode", 0);
    remove("b", "twin", 1);
    ruin(&scene, &format!("a/cartridges/{}", pairs[2]["barcode"]), 50);
    let assert_whole = || {
        scene.sh("rm -rf out new; tapefs restore a out --mirror b; diff -r source out; tapefs verify a --mirror b
            tapefs copy a new --capacity 64M --mirror b; tapefs run a --mirror b -- diff -r source {}
            tapefs run a --at 2 --mirror b -- cmp source/10 {}/10");
    };
    assert_whole();
    remove("a", "barcode", last);
    scene.says(
        "tapefs run a --mirror b -- true",
        0,
        "mounting read-only: its index is whole only with the mirror's",
    );
    assert_whole();

    remove("b", "twin", 0);
    assert_eq!(
        scene.json_with(1, "restore a partly --mirror b")["needs"],
        json!([pairs[0]["barcode"]])
    );
}

#[test]
fn an_ordinary_user_can_mirror_and_a_full_disk_leaves_a_twin_that_the_next_run_finishes() {
    let scene = with_original("--capacity 64M");
    scene.sh("chmod -R a+rX a; mkdir disk; mount -t tmpfs -o size=6m,mode=777 none disk");
    scene.says(
        &format!("{AS_NOBODY} tapefs mirror a disk/b"),
        1,
        "disk under the cartridge is full",
    );
    scene.sh(&format!("mount -o remount,size=64m disk; {AS_NOBODY} tapefs mirror a disk/b"));
    assert_same_records(&scene, "a", "disk/b");
}
