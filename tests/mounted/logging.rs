//! The log: what turns it on, where it goes, and what it never holds.

use tapefs_tests::scene::Scene;

const SECRET: &str = "the-contents-of-a-file";

fn errors_of(scene: &Scene, script: &str) -> String {
    let output = scene.attempt(script);
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "{script}\n{errors}");
    errors
}

#[test]
fn nothing_is_logged_by_default() {
    let scene = Scene::default();
    let script = "unset TAPEFS_LOG; tapefs format t.tape; mkdir m; tapefs mount t.tape m
        echo x > m/file; tapefs unmount m; tapefs verify t.tape; TAPEFS_LOG= tapefs ls t.tape";
    assert_eq!(errors_of(&scene, script), "");
}

#[test]
fn a_trace_names_scsi_commands_and_has_no_file_data() {
    let scene = Scene::default();
    scene.sh(&format!(
        "tapefs format --no-compression t.tape; echo {SECRET} > file
        tapefs run -vvv --log-file log t.tape -- cp file {{}}"
    ));
    let logs = [
        scene.sh("cat log"),
        errors_of(&scene, "tapefs -vvv restore t.tape restored; cmp file restored/file"),
        errors_of(&scene, "TAPEFS_LOG=tapecore=trace tapefs verify t.tape"),
    ];
    let as_hex: String = SECRET.bytes().map(|byte| format!("{byte:02x}")).collect();
    let as_list = format!("{:?}", SECRET.as_bytes()).replace(['[', ']'], "");
    for log in logs.map(|log| log.to_lowercase()) {
        assert!(log.contains("inquiry"), "{log}");
        for data in [SECRET, &as_hex, &as_list] {
            assert!(!log.contains(data), "{log}");
        }
    }
}

#[test]
fn a_daemon_appends_its_commits_to_a_private_log_file() {
    let scene = Scene::default();
    scene.sh("tapefs format t.tape; mkdir m");
    let mut before = String::new();
    for mount in [
        "TAPEFS_LOG=info tapefs mount --log-file log t.tape m",
        "tapefs -v --log-file log mount t.tape m",
        "tapefs t.tape m -o defaults,log_file=log",
    ] {
        let script = format!("umask 0; {mount}; echo x >> m/file; tapefs unmount m");
        assert_eq!(errors_of(&scene, &script), "");
        let log = scene.sh("cat log");
        let added = log.strip_prefix(&before).expect("the earlier lines are kept");
        assert!(added.contains("commit"), "{mount}\n{added}");
        before = log;
    }
    assert_eq!(scene.sh("stat -c %a log"), "600");
}

#[test]
fn serve_logs_to_a_file() {
    let scene = Scene::default();
    scene.sh("tapefs format t.tape; mkfifo url
        tapefs serve --listen 127.0.0.1:0 --log-file log t.tape > url &
        read -r address < url; kill $!; wait $!; grep -F \"$address\" log");
}

#[test]
fn a_log_that_cannot_be_kept_is_refused_before_any_work() {
    let scene = Scene::default();
    scene.says("TAPEFS_LOG=loud tapefs format t.tape", 2, "TAPEFS_LOG: \"loud\" is not a level");
    scene.says("TAPEFS_LOG=fuser=trace tapefs format t.tape", 2, "not a part of tapefs");
    scene.says("tapefs mount --create --log-file no/log t.tape m", 1, "cannot open no/log");
    scene.says("tapefs mount --create --log-file /dev/stdout t.tape m", 1, "name a file");
    assert!(!scene.path("t.tape").exists());
}
