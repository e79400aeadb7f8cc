//! Exit 0 means that the result is whole: every command that reads, against every kind of damage.

use rustix::process::Signal;
use serde_json::Value;
use tapefs_tests::scene::Scene;

use crate::recorder::{UUID, file, standard_volume};

/// `one` is in generation 2, and `two` in generation 3. `early` is the tape after the first.
fn two_commits(options: &str) -> Scene {
    let scene = Scene::formatted(options);
    scene.sh("echo needle > m/one; tapefs sync m; mkdir early; cp t.tape/p* early/
        head -c 3M /dev/urandom > m/two; tapefs sync m");
    scene
}

fn closed_and_then(options: &str, damage: &str) -> Scene {
    let scene = two_commits(options);
    scene.sh(&format!("tapefs unmount m; {damage}"));
    scene
}

fn crashed_and_then(options: &str, damage: &str) -> Scene {
    let scene = two_commits(options);
    scene.sh("head -c 50M /dev/urandom > m/unsynced");
    scene.stop_daemon(Signal::KILL);
    scene.sh(&format!("umount m; {damage}"));
    scene
}

/// A standard volume with a third index of `files` in its data partition, edited by `script`.
fn standard_with(files: &str, script: &str) -> Scene {
    let scene = Scene::default();
    let (mut tape, last) = standard_volume(&scene);
    let third = tape.index(1, UUID, 3, Some(last), files);
    drop(tape);
    scene.sh(&format!("cd folder; third={third}; {script}; cd ..; tapefs import folder t.tape"));
    scene
}

/// Whether `problems` has any, at the top of a report or in a row of a list.
fn has_problems(report: &Value) -> bool {
    match report {
        Value::Array(rows) => rows.iter().any(has_problems),
        report => report["problems"].as_array().is_some_and(|problems| !problems.is_empty()),
    }
}

/// `needle` is text that some file has. `export` needs every record, so it may fail outright.
#[track_caller]
fn assert_every_reader(scene: &Scene, needle: &str, is_whole: bool) {
    let search = format!("search t.tape {needle}");
    let readers = [
        "restore t.tape out",
        "copy t.tape new.tape",
        "manifest t.tape",
        "manifest --sha256 t.tape",
        "catalog add t.tape",
        "store --dry-run t.tape bin",
        "compare t.tape bin/. --exclude '*'",
        "ls -R t.tape",
        "ls --at 2999-01-01 t.tape",
        "history t.tape",
        "info t.tape",
        "map t.tape",
        &search,
        "run --read-only t.tape -- true",
        "export t.tape exported",
    ];
    for reader in readers {
        let output = scene.attempt(&format!("tapefs --json {reader}"));
        let said = String::from_utf8_lossy(&output.stderr);
        if reader.starts_with("export") && said.contains("cannot be read; `tapefs copy") {
            assert_eq!(output.status.code(), Some(1));
            continue;
        }
        let report =
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{reader}: {said}"));
        let outcome = (output.status.code(), has_problems(&report));
        assert_eq!(outcome, (Some(i32::from(!is_whole)), !is_whole), "{reader}: {said}");
    }
    let copied = scene.attempt("tapefs copy --force t.tape new.tape").stdout;
    assert_eq!(String::from_utf8_lossy(&copied).contains("verified"), is_whole);
    if !is_whole {
        scene.json_with(1, "verify t.tape");
        assert!(has_problems(&scene.json("mount --read-only t.tape m")));
    }
}

#[test]
fn a_crash_is_no_failure() {
    for options in ["", "--worm", "--ltfs", "--media lto3"] {
        assert_every_reader(&crashed_and_then(options, "true"), "needle", true);
    }
    // Another LTFS stopped in the middle of an index, before its closing filemark.
    let torn = standard_with(
        &file("new", 0, &[], &" ".repeat(5000)),
        "rm 1_*_E 1_$((third + 1))_R 1_$((third + 2))_? 1_$((third + 3))_? || true; touch 1_$((third + 1))_E",
    );
    assert_every_reader(&torn, "2999", true);
}

#[test]
fn damage_that_another_copy_makes_good_is_no_failure() {
    for damage in ["rm t.tape/p0-*", "rm t.tape/memory.*", "rm t.tape/{memory.a,servo,fid.tape}"] {
        assert_every_reader(&closed_and_then("", damage), "needle", true);
    }
    for options in ["", "--ltfs"] {
        let scene = closed_and_then(options, "cp early/p0-* t.tape/");
        assert_eq!(scene.sh("tapefs ls t.tape"), "one\ntwo");
        assert_every_reader(&scene, "needle", true);
    }
}

#[test]
fn a_tape_that_stops_before_its_last_commits_fails_every_reader() {
    for options in ["", "--ltfs", "--media lto3"] {
        assert_every_reader(&closed_and_then(options, "cp early/* t.tape/"), "needle", false);
    }
    for damage in ["cp early/p1-* t.tape/", "cp early/p1-* t.tape/; rm t.tape/p0-*"] {
        assert_every_reader(&closed_and_then("", damage), "needle", false);
    }
}

#[test]
fn a_commit_that_is_lost_from_the_middle_fails_every_reader() {
    let scene = Scene::mounted();
    scene.sh("echo needle > m/one; tapefs sync m; start=$(stat -c %s t.tape/p1-*); touch m/two; tapefs sync m
        echo $start > start; touch m/three; tapefs sync m");
    scene.stop_daemon(Signal::KILL);
    scene.sh("umount m; dd if=/dev/zero of=t.tape/p1-000000.tape bs=84k count=1 seek=$(cat start)B conv=notrunc status=none");
    assert_every_reader(&scene, "needle", false);
    scene.sh("tapefs unmount m; tapefs ls --at 2 t.tape");
    scene.json_with(1, "ls --at 4 t.tape");
}

#[test]
fn tampering_fails_every_reader_of_every_generation() {
    let scene =
        closed_and_then("--worm", "tapefs format other.tape; cp other.tape/memory.* t.tape/");
    scene.json_with(1, "ls --at 2 t.tape");
    assert_every_reader(&scene, "needle", false);
}

#[test]
fn a_newer_ltfs_index_that_is_passed_over_fails_every_reader() {
    assert_every_reader(&standard_with("<file><name>unclosed", "true"), "2999", false);
    let headless = standard_with("", "sed -i 's/<volumeuuid>/&?/' 1_${third}_R");
    assert_every_reader(&headless, "2999", false);
}

#[test]
fn a_loss_is_accepted_by_naming_the_generation_or_by_a_repair() {
    let scene = closed_and_then("", "tapefs catalog add t.tape; cp early/* t.tape/");
    assert_eq!(scene.json("restore --at 2 t.tape out")["files"], 1);
    assert_eq!(scene.json_with(1, "catalog add t.tape")[0]["generation"], 3);
    scene.sh("tapefs catalog find two");
    scene.sh("tapefs check --repair t.tape || true; tapefs restore t.tape again");
}

#[test]
fn a_list_that_a_loss_has_left_empty_still_has_the_problems() {
    let scene = Scene::default();
    scene.sh("tapefs format t.tape; cp -r t.tape early; tapefs run t.tape -- touch {}/file; cp early/p* t.tape/");
    assert!(has_problems(&scene.json_with(1, "ls t.tape")));
}

#[test]
fn a_closed_pipe_changes_no_exit_status() {
    let scene = closed_and_then("", "cp -r t.tape whole.tape; cp early/* t.tape/");
    // The reader is gone before the command starts. Now and then, bash fails to wait for one so quick.
    let status = |command: &str| {
        scene
            .attempt(&format!("exec 3> >(true); wait $! || true; tapefs {command} >&3"))
            .status
            .code()
    };
    for command in
        ["verify", "check", "ls", "info", "history", "manifest", "map", "catalog add", "--json ls"]
    {
        let statuses = ["whole.tape", "t.tape"].map(|tape| status(&format!("{command} {tape}")));
        assert_eq!(statuses, [Some(0), Some(1)], "{command}");
    }
    assert_eq!(status("run --json whole.tape -- sh -c 'exit 23'"), Some(23));
    assert_eq!(status("restore whole.tape out missing"), Some(1));
    assert_eq!(status("drive whole.tape < <(yes 000000000000)"), Some(1));
    scene.says("tapefs ls whole.tape > /dev/full", 1, "cannot write the result");
}
