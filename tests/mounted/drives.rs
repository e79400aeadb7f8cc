//! Choosing a drive, giving it flaws, and talking to it raw.

use tapefs_tests::scene::Scene;

#[test]
fn raw_commands_run_on_past_a_check_and_what_they_wrote_lasts() {
    let scene = Scene::default();
    scene.sh("tapefs format --blank --media lto3 t.tape");
    let words = scene.sh(
        r"printf '\xef\xbb\xbfff 00\r\n\n0a 00 000002 00 : 68 69 # hi\n' | tapefs drive t.tape",
    );
    assert_eq!(
        words,
        "check condition: illegal request: invalid command operation code (5/20/00)\ngood"
    );
    assert_eq!(
        scene.sh("echo 080000000400 | tapefs drive --json t.tape"),
        r#"{"data":"6869","sense":"f00020000000020a00000000000000000000","status":2}"#
    );
    scene.says(r"printf '1103 0000 0000\n0a0000000100:21\n0a0' | tapefs drive t.tape", 2, "line 3");
    assert!(scene.sh(r"printf '080000000200\n080000000100' | tapefs drive t.tape").ends_with('!'));
}

#[test]
fn another_drive_writes_reads_or_refuses_by_generation() {
    let scene = Scene::default();
    scene.sh("tapefs format --media lto1 --drive lto2 t.tape; tapefs mount --create --drive lto2 t.tape m; echo x > m/file; tapefs unmount m");
    scene.says("tapefs mount --drive lto3 t.tape m; cat m/file; tapefs unmount m", 0, "read-only");
    scene.says("tapefs ls --drive lto4 t.tape", 1, "cannot take this cartridge");
    scene.says("tapefs format --force --drive lto3 t.tape", 1, "cannot write");
    scene.says("tapefs ls --drive lto99 t.tape", 2, "stt20000a");
    assert_eq!(scene.sh("tapefs ls t.tape"), "file");
    scene.says("tapefs format --media tr4 old.tape", 1, "cannot write");
    scene.says("tapefs format --media tr5 --worm old.tape", 2, "not made as WORM");
    assert!(!scene.path("old.tape").exists());
}

#[test]
fn a_mount_survives_defects_and_a_dead_channel_and_counts_them() {
    let scene = Scene::default();
    scene.sh("head -c 20M /dev/urandom > source; tapefs mount --create --defect-rate 0.01 --dead-channel 3 t.tape m; cp source m/; tapefs sync m");
    assert!(scene.drive("rewrites") > 100.0);
    scene.sh("tapefs unmount m");
    assert_eq!(scene.json("verify t.tape")["corrected"], 0);
    scene.sh("tapefs mount --dead-channel 9 t.tape m; cmp source m/source");
    assert!(scene.drive("corrected") > 50.0);
    scene.says("tapefs unmount m; tapefs ls --dead-channel 32 t.tape", 2, "channels 0 to 31");
}

#[test]
fn quirks_reach_the_drive_and_one_that_it_cannot_have_is_refused() {
    let scene = Scene::default();
    scene.sh("tapefs format --blank t.tape");
    let send = |commands: &str, flags: &str| {
        scene.sh(&format!("printf '{commands}' | tapefs drive {flags} t.tape"))
    };
    let place_and_memory = r"c6010000000000000000 0000\n8c000000000000000000 000000000000";
    let refused = send(place_and_memory, "--quirk no-report-place --quirk NO-MEMORY");
    assert!(refused.contains("(5/20/00)") && refused.contains("(3/04/10)"), "{refused}");
    assert!(!send(place_and_memory, "").contains("check condition"));
    let overwrite = r"0a0000000100:21\n010000000000\n0a0000000100:21";
    assert!(send(overwrite, "--quirk hardware,append-only").ends_with("(7/5A/02)"));

    scene.says("tapefs info --quirk sleepy t.tape", 2, "nul-padding");
    scene.says("tapefs info --quirk read-error=4/44/00 t.tape", 2, "read-error=30/01");
    scene.says("tapefs info --quirk programmable-warning=70000 t.tape", 2, "65535");
    scene.sh("tapefs format --media lto4 old.tape");
    scene.says("tapefs info --quirk append-only old.tape", 2, "lto4 drive has no append-only");
}
