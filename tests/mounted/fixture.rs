//! Cartridges written by earlier versions open whole.

use tapefs_tests::scene::Scene;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");

fn opens_whole(name: &str) {
    opens_whole_in(&Scene::default(), name);
}

fn opens_whole_in(scene: &Scene, name: &str) {
    let describe = format!("'{FIXTURES}/describe' m | diff '{FIXTURES}/{name}.txt' -");
    scene.sh(&format!("cp -r '{FIXTURES}/{name}.tape' t.tape; mkdir m; tapefs mount t.tape m; {describe}; tapefs unmount m"));
    let report = scene.json("check t.tape");
    assert_eq!(
        (report["corrected"].as_u64(), report["notes"].as_array().unwrap().len()),
        (Some(0), 0)
    );
    assert_eq!(
        scene.sh("tapefs mount --at 2 t.tape m; cat m/deleted; tapefs unmount m"),
        "only in generation 2"
    );

    // From the data partition and the FID alone, and then with more written to it.
    let data = scene.json("info t.tape")["partitions"]
        .as_array()
        .unwrap()
        .iter()
        .position(|row| row["role"] == "data");
    scene.sh(&format!("rm t.tape/memory.* t.tape/servo t.tape/p{}-*", 1 - data.unwrap()));
    scene.sh(&format!("tapefs check --repair t.tape; tapefs mount t.tape m; {describe}"));
    scene.sh("echo new > m/new; tapefs unmount m; tapefs verify t.tape");
}

#[test]
fn format_1_opens_whole() {
    opens_whole("format-1");
}

#[test]
fn format_1_with_ltfs_opens_whole() {
    opens_whole("format-1-ltfs");
}

#[test]
fn format_1_on_travan_opens_whole() {
    opens_whole("format-1-tr5");
}

#[test]
fn format_2_with_dedup_opens_whole_and_its_chunks_are_still_found() {
    opens_whole("format-2-dedup");
    let scene = Scene::default();
    scene.sh(&format!(
        "cp -r '{FIXTURES}/format-2-dedup.tape' t.tape
        tapefs run t.tape -- sh -c 'seq 1 200000 > {{}}/third'"
    ));
    let history = scene.json("history t.tape");
    let [.., noted, added] = &history.as_array().unwrap()[..] else { panic!("{history}") };
    assert_eq!((&noted["note"], &noted["files_added"]), (&"twice".into(), &2.into()));
    assert_eq!((&added["files_added"], &added["bytes_added"]), (&1.into(), &0.into()));
}

#[test]
fn format_3_with_encryption_opens_whole_by_its_password_and_by_its_recovery_key() {
    for secret in ["password", "recovery-key"] {
        let mut scene = Scene::default();
        scene.set_variable(
            "TAPEFS_PASSWORD_FILE",
            &format!("{FIXTURES}/format-3-encrypted.{secret}"),
        );
        opens_whole_in(&scene, "format-3-encrypted");
    }
}

#[test]
fn a_set_of_format_2_opens_whole_from_its_cartridges_alone_and_goes_on() {
    let scene = Scene::default();
    let describe = format!("'{FIXTURES}/describe' m | diff '{FIXTURES}/format-2.txt' -");
    scene.sh(&format!("cp -r '{FIXTURES}/format-2.library' shelf; mkdir m; tapefs mount shelf m; {describe}; tapefs unmount m"));
    assert_eq!(scene.json("check shelf")["files"], 3);
    scene.says("tapefs mount --at 2 shelf m", 1, "has been reclaimed");
    scene.sh("head -c 5M /dev/urandom > large; tapefs run shelf -- cp large {}; tapefs reclaim shelf --keep 0");
    scene.sh("tapefs run shelf -- sh -ec 'cmp large {}/large; seq 1 6000 | cmp - {}/spans'; tapefs check shelf");
}
