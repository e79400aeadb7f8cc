//! Mounting and unmounting, every way that they go.

use std::fs::File;
use std::io::{Read, Write};

use rustix::process::Signal;
use tapefs_tests::scene::{AS_NOBODY, Scene, eventually};

/// Shell words that run a script where `/dev/fuse` is `device`, unseen by the rest of the machine.
fn with_fuse_device(device: &str, script: &str) -> String {
    format!(
        "unshare --mount bash -euc 'mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3; {device}; {script}'"
    )
}

fn assert_closed_with_file(scene: &Scene) {
    let listed = scene.attempt("tapefs ls t.tape");
    assert_eq!(
        (&listed.stdout[..], String::from_utf8_lossy(&listed.stderr).as_ref()),
        (&b"file\n"[..], "")
    );
    assert_eq!(scene.sh("ls m"), "");
}

#[test]
fn a_plain_umount_closes_the_volume_and_the_next_command_waits_for_it() {
    let scene = Scene::mounted();
    assert_eq!(
        scene.sh("head -c 100M /dev/urandom > m/file; umount m; tapefs ls t.tape 2>/dev/null"),
        "file"
    );
    assert_closed_with_file(&scene);
}

#[test]
fn a_signal_closes_the_volume_even_with_a_file_open() {
    for signal in [Signal::INT, Signal::TERM] {
        let scene = Scene::mounted();
        let mut file = File::create(scene.path("m/file")).unwrap();
        file.write_all(b"taken").unwrap();
        scene.stop_daemon(signal);
        assert!(file.write_all(b"refused").is_err());
        assert_closed_with_file(&scene);
        assert_eq!(scene.sh("tapefs mount t.tape m; cat m/file"), "taken");
    }
}

#[test]
fn in_the_foreground_mount_returns_when_it_is_unmounted() {
    let scene = Scene::default();
    let mut daemon =
        scene.command("exec tapefs mount --foreground --create t.tape m").spawn().unwrap();
    eventually("it is mounted", || scene.attempt("tapefs status m").status.success());
    scene.sh("echo x > m/file; tapefs unmount m");
    assert!(daemon.wait().unwrap().success());
    assert_closed_with_file(&scene);
}

#[test]
fn a_busy_mount_stays_and_a_mounted_cartridge_says_who_has_it() {
    let scene = Scene::mounted();
    scene.says("cd m; tapefs unmount ../m", 1, "is in use");
    let holder = format!("by process {}", scene.daemon().as_raw_nonzero());
    for command in ["verify t.tape", "format --force t.tape", "mount --create t.tape other"] {
        scene.says(&format!("tapefs {command}"), 1, &holder);
    }
    scene.says("tapefs mount --create other.tape m", 1, "already mounted");
    scene.sh("echo x > m/file; tapefs unmount m/");
    scene.says("flock t.tape tapefs ls t.tape", 1, "(flock t.tape");
    assert_closed_with_file(&scene);
}

#[test]
fn mistyped_paths_get_advice_and_make_nothing() {
    let scene = Scene::default();
    scene.sh("tapefs format t.tape; mkdir m");
    scene.says("tapefs mount t.taep m", 1, "--create");
    scene.says("tapefs mount t.tape n", 1, "no such mount point");
    scene.says("tapefs mount --create m t.tape", 1, "the cartridge comes first");
    scene.says("tapefs mount t.tape t.tape", 1, "choose another mount point");
    scene.says("tapefs info t.taep", 1, "no such cartridge");
    scene.says("tapefs unmount m", 1, "not a tapefs mount");
    assert_eq!(scene.sh("ls; ls m"), "bin\nm\nt.tape");
}

#[test]
fn a_dead_mount_is_explained_and_cleared() {
    let scene = Scene::mounted();
    scene.stop_daemon(Signal::KILL);
    scene.says("tapefs status m", 1, "tapefs unmount");
    scene.says("tapefs unmount m", 1, "had died");
    scene.sh("ls m; tapefs mount t.tape m");
    scene.stop_daemon(Signal::KILL);
    scene.says("tapefs mount t.tape m", 0, "cleared a dead mount");
}

#[test]
fn a_machine_without_fuse_or_its_helper_is_told_what_to_do() {
    let scene = Scene::default();
    let mount = "bin/tapefs mount --create t.tape m";
    scene.says(&with_fuse_device("true", mount), 1, "modprobe fuse");
    scene.says(
        &with_fuse_device("mknod -m 600 /dev/fuse c 10 229", &format!("{AS_NOBODY} {mount}")),
        1,
        "chmod 666",
    );
    let helperless = format!("{AS_NOBODY} env PATH=/nowhere {mount}");
    scene.says(
        &with_fuse_device("mknod -m 666 /dev/fuse c 10 229", &helperless),
        1,
        "install the fuse3 package",
    );
    assert_eq!(scene.sh("ls"), "bin");
}

#[test]
fn an_ordinary_user_mounts_and_root_can_unmount_for_them() {
    let scene = Scene::default();
    scene.sh("mkdir home; chown 65534 home");
    let script = format!(
        "cd home; {AS_NOBODY} sh -ec \"tapefs mount --create t.tape m; echo x > m/file; tapefs unmount m; tapefs mount t.tape m; cat m/file\"
        tapefs sync m; tapefs unmount m; tapefs ls t.tape"
    );
    assert_eq!(
        scene.sh(&with_fuse_device("mknod -m 666 /dev/fuse c 10 229", &script)),
        "x\ngeneration 2\nfile"
    );
}

#[test]
fn only_the_owner_and_root_control_the_daemon() {
    let scene = Scene::default();
    scene.sh("tapefs mount --create --allow-other t.tape m");
    for command in ["status", "sync", "unmount"] {
        scene.says(&format!("{AS_NOBODY} tapefs {command} m"), 1, "only that user and root");
    }
    // The daemon does not rely on the command to refuse.
    let digest = scene.sh("printf %s \"$PWD/t.tape\" | b3sum --no-names --length 16");
    let name = scene.sh(&format!("grep -om1 'tapefs/{digest}/.*' /proc/net/unix"));
    let ask = format!(
        r#"perl -MIO::Socket::UNIX -e '$SIG{{PIPE}} = "IGNORE"; $s = IO::Socket::UNIX->new(Peer => "\0{name}") or die; print $s "\"status\"\n"; print <$s>'"#
    );
    assert!(scene.sh(&ask).contains("generation"));
    assert_eq!(scene.sh(&format!("{AS_NOBODY} {ask}")), "");
}

#[test]
fn an_idle_mount_does_not_wake() {
    let scene = Scene::mounted();
    scene.sh("head -c 5M /dev/urandom > m/file; tapefs sync m");
    let daemon = scene.daemon().as_raw_nonzero();
    let switches = || {
        let mut text = String::new();
        for thread in std::fs::read_dir(format!("/proc/{daemon}/task")).unwrap() {
            drop(
                File::open(thread.unwrap().path().join("schedstat"))
                    .and_then(|mut file| file.read_to_string(&mut text)),
            );
        }
        assert!(!text.is_empty());
        text
    };
    eventually("no thread runs for a second", || {
        let before = switches();
        std::thread::sleep(std::time::Duration::from_secs(1));
        switches() == before
    });
}

#[test]
fn commands_reach_the_right_daemon_when_cartridges_are_rotated() {
    let scene = Scene::mounted();
    scene.sh("mv t.tape old.tape; tapefs mount --create t.tape n");
    assert_ne!(scene.json("status m")["pid"], scene.json("status n")["pid"]);
    scene.sh("tapefs unmount n; mountpoint -q m; tapefs unmount m");
}

#[test]
fn unmount_touches_no_other_mount() {
    let scene = Scene::mounted();
    scene.says("mkdir bound; mount --bind m bound; tapefs unmount bound", 1, "is also mounted on");
    scene.says(
        "umount bound; mount -t tmpfs none m; touch m/theirs; tapefs unmount m",
        1,
        "mounted over",
    );
    scene.sh("rm m/theirs; umount m; tapefs unmount m");
}

#[test]
fn the_daemon_keeps_nothing_that_its_caller_had_open() {
    Scene::default().sh("flock lock tapefs mount --create t.tape m; flock -n lock true");
}

#[test]
fn after_a_burst_of_requests_every_thread_goes_to_sleep() {
    let scene = Scene::mounted();
    scene.sh("touch m/{1..2000}; tapefs sync m");
    let activity = format!("cat /proc/{}/task/*/schedstat", scene.daemon().as_raw_pid());
    eventually("the daemon is idle", || {
        scene.sh(&format!("{activity}; sleep 0.3")) == scene.sh(&activity)
    });
}

#[test]
fn with_no_spin_the_daemon_has_no_thread_that_keeps_a_core_awake() {
    let scene = Scene::default();
    let has_monitor = |flag: &str| {
        scene.sh(&format!("tapefs mount --create {flag} t.tape m; touch m/{{1..500}}"));
        let threads = scene.sh(&format!("cat /proc/{}/task/*/comm", scene.daemon().as_raw_pid()));
        scene.sh("tapefs unmount m");
        threads.contains("burst-monitor") || threads.contains("idle-spinner")
    };
    assert_eq!(has_monitor(""), std::thread::available_parallelism().unwrap().get() > 1);
    assert!(!has_monitor("--no-spin"));
}
