//! The commands on a drive that behaves as hardware does.

use tapefs_tests::scene::Scene;

use crate::ruin;

/// `t.tape`, unmounted, with the twenty files of `source` on it.
fn twenty_files() -> Scene {
    let scene = Scene::formatted("--capacity 256M");
    scene.sh("mkdir source; for n in {1..20}; do head -c 1M /dev/urandom > source/$n; done
        cp source/* m/; tapefs unmount m");
    scene
}

#[test]
fn files_go_round_on_a_drive_in_any_state_that_other_software_leaves() {
    let scene = Scene::default();
    scene.sh("mkdir m source; head -c 3M /dev/urandom > source/file");
    let states = ["block-protection,append-only,nul-padding", "no-memory", "memory-refuses-writes"];
    for (media, state) in ["lto6", "m8", "lto10"].into_iter().zip(states) {
        scene.sh(&format!(
            "drive='--quirk hardware,{state}'
            tapefs format --ltfs --barcode ABC123 --media {media} --capacity 256M $drive {media}
            for name in one two; do
                tapefs mount $drive {media} m; cp source/file m/$name; tapefs unmount m
            done
            tapefs check $drive {media}
            tapefs restore $drive {media} out-{media}; cmp source/file out-{media}/two"
        ));
    }
}

#[test]
fn any_medium_error_costs_its_blocks_and_the_restore_goes_on() {
    let scene = twenty_files();
    ruin(&scene);
    let usual = scene.json_with(1, "restore t.tape usual");
    assert!(usual["files"].as_u64().unwrap() >= 14);
    for code in ["30/01", "30/02", "31/00", "52/00"] {
        scene.sh("rm -rf out");
        let report =
            scene.json_with(1, &format!("restore t.tape out --quirk hardware,read-error={code}"));
        assert_eq!((&report["files"], &report["damaged"]), (&usual["files"], &usual["damaged"]));
    }
}

#[test]
fn a_mount_logs_an_alert_once_and_keeps_it_for_status() {
    let scene = twenty_files();
    ruin(&scene);
    scene.sh("tapefs mount --foreground --read-only --quirk hardware t.tape m > /dev/null 2> log &
        until mountpoint -q m; do kill -0 $!; sleep 0.01; done
        cat m/* > /dev/null 2>&1 || true; cat m/* > /dev/null 2>&1 || true");
    for _ in 0..2 {
        assert!(scene.json("status m")["alerts"].to_string().contains("TapeAlert 05h"));
    }
    assert!(scene.sh("tapefs status m").contains("the tape could not be read"));
    assert_eq!(scene.sh("tapefs unmount m; grep -c 'TapeAlert 05h' log"), "1");
}

#[test]
fn flag_04h_is_shown_by_info_and_brings_advice_to_copy_and_no_repair() {
    let scene = twenty_files();
    // As hardware, the emulator has only that flag for a partition that is cut short.
    scene.sh("truncate -s -4096 t.tape/p0-000000.tape; cp -a t.tape before");
    let alerts = scene.json("info t.tape --quirk hardware")["alerts"].to_string();
    assert!(alerts.contains("TapeAlert 04h") && alerts.contains("tapefs copy"), "{alerts}");
    for command in ["check", "check --repair"] {
        let report = scene.json_with(1, &format!("{command} t.tape --quirk hardware")).to_string();
        assert!(report.contains("tapefs copy") && !report.contains("--repair"), "{report}");
    }
    scene.says("tapefs mount t.tape m --quirk hardware; tapefs unmount m", 0, "read-only");
    scene.sh("for tape in before/*.tape; do cmp $tape t.tape/${tape#*/}; done");
    assert_eq!(scene.json("copy t.tape new.tape --quirk hardware")["files"], 20);

    assert!(!scene.attempt("tapefs info t.tape | grep failing").status.success());
    scene.sh("tapefs check --repair t.tape");
}

#[test]
fn copy_judges_its_room_by_the_tape_that_the_files_use() {
    let scene = Scene::formatted("--capacity 64M");
    scene.sh("head -c 150M <(yes compressible) > m/text; tapefs unmount m");
    assert_eq!(scene.json("copy t.tape same.tape --quirk hardware")["verified"], true);
    scene.sh("tapefs mount t.tape m; head -c 30M /dev/urandom > m/random; tapefs unmount m");
    scene.says(
        "tapefs copy t.tape small.tape --capacity 16M --quirk hardware",
        1,
        "choose a larger",
    );
}

#[test]
fn a_copy_stays_ltfs_on_m8_and_lto10_and_says_so_where_it_cannot() {
    let scene = Scene::formatted("--ltfs");
    scene.sh("echo text > m/file; tapefs unmount m");
    for media in ["m8", "lto10"] {
        scene.sh(&format!("tapefs copy t.tape {media} --media {media}"));
        assert_eq!(scene.json(&format!("info {media}"))["format"], "dual");
    }
    scene.says("tapefs copy t.tape old --media lto4", 0, "will not be LTFS");
}
