//! `run` and `mount -t fuse.tapefs`: mounts that a script or the system makes.

use rustix::process::{Pid, Signal, kill_process};
use tapefs_tests::scene::{Scene, eventually};

fn scene() -> Scene {
    let scene = Scene::default();
    scene.sh("tapefs format t.tape; mkdir m 'tmp dir'");
    scene
}

const RUN: &str = "TMPDIR=\"$PWD/tmp dir\" exec env --default-signal=INT tapefs run t.tape --";

fn is_tidy(scene: &Scene) -> bool {
    scene.sh("ls 'tmp dir'").is_empty()
}

#[test]
fn it_exits_as_the_command_did_and_always_unmounts() {
    let scene = scene();
    assert_eq!(scene.sh(&format!("echo in | {{ {RUN} tee {{}}/a {{}}/b; }}")), "in");
    scene.says(&format!("{RUN} sh -c 'touch \"$TAPEFS_MOUNT/c\"; exit 23'"), 23, "sh failed");
    scene.says(&format!("{RUN} no-such-program"), 1, "cannot run no-such-program");
    scene.says(&format!("{RUN} tapefs unmount {{}}"), 1, "unmounted before");
    scene.says("tapefs run typo.tape -- true", 1, "no such cartridge");
    assert_eq!(scene.sh("tapefs ls t.tape"), "a\nb\nc");
    assert!(is_tidy(&scene));
}

#[test]
fn it_fails_if_the_work_is_not_all_on_tape_though_the_command_succeeded() {
    let scene = scene();
    scene.says(&format!("{RUN} sh -c 'touch \"$0/a\"; kill -9 $(tapefs status --json \"$0\" | sed -E \"s/.*pid.:([0-9]+).*/\\1/\"); sleep 0.2' {{}}"), 1, "died");
    scene.says(&format!("{RUN} sh -c 'exec 3> \"$0/open\"; tail --pid $PPID -f /dev/null > /dev/null 2>&1 &' {{}}"), 1, "still using");
    assert!(is_tidy(&scene) && scene.sh("tapefs ls t.tape").contains("open"));
    scene.says(
        "tapefs run t.tape -- sh -c 'touch {}/late; rm t.tape/memory.a'",
        1,
        "is safe on tape",
    );
}

#[test]
fn signals_reach_the_command_and_even_a_kill_closes_the_volume() {
    let scene = scene();
    for (signal, code) in [(Signal::TERM, Some(7)), (Signal::INT, Some(7)), (Signal::KILL, None)] {
        // After a kill the trap may run once the mount has gone. By its full path, the file would then be made
        // in the bare mount point, which is rightly not removed with a file in it.
        let script = "cd \"$0\"; trap 'echo caught > file; exit 7' TERM INT; echo before | tee file > first; touch \"$OLDPWD/ready\"; while kill -0 $PPID; do sleep 0.05; done";
        std::fs::write(scene.path("script"), script).unwrap();
        let mut run = scene
            .command(&format!("{RUN} sh -c \"$(cat script)\" {{}} 2> /dev/null"))
            .spawn()
            .unwrap();
        eventually("the command is running", || std::fs::remove_file(scene.path("ready")).is_ok());
        kill_process(Pid::from_child(&run), signal).unwrap();
        assert_eq!(run.wait().unwrap().code(), code);
        eventually("the mount point is gone", || is_tidy(&scene));
        assert_eq!(
            scene.sh(&format!(
                "tapefs run t.tape -- cat {{}}/{}",
                if code.is_some() { "file" } else { "first" }
            )),
            if code.is_some() { "caught" } else { "before" }
        );
    }
    scene.sh("nohup tapefs run t.tape -- sh -c 'kill -HUP $PPID $$; sleep 0.2'");
}

#[test]
fn the_braces_of_find_and_xargs_are_refused_and_can_be_left_alone() {
    let scene = scene();
    scene.sh("tapefs run t.tape -- sh -c 'mkdir {}/old {}/new; touch -d \"40 days ago\" {}/old'");
    let prune =
        r#"sh -c 'find "$TAPEFS_MOUNT" -mindepth 1 -maxdepth 1 -mtime +30 -exec rm -r {} \;'"#;
    for command in
        [prune, r"find {} -mtime +30 -exec rm -r {} +", "sh -c 'echo {}/old | xargs -I{} rm -r {}'"]
    {
        scene.says(&format!("tapefs run t.tape -- {command}"), 2, "--no-substitution");
    }
    assert_eq!(scene.sh("tapefs run t.tape -- find {} -mtime +30 -printf %P"), "old");
    assert_eq!(
        scene.sh(&format!("tapefs run --no-substitution t.tape -- {prune}; tapefs ls t.tape")),
        "new"
    );
}

#[test]
fn a_backup_that_takes_in_its_own_cartridge_is_told_what_to_exclude_on_every_run() {
    let scene = Scene::default();
    scene.sh("mkdir home m; echo x > home/file; tapefs format home/other.tape");
    let run = "tapefs run --create home/b.tape --";
    scene.says(&format!("{run} true"), 0, "starting a new cartridge");
    let warning = "add --exclude=b.tape";
    for command in ["rsync -a home/ {}/home/", "rsync -aS home/ {}/home/", "cp -r home {}/copy"] {
        scene.says(&format!("{run} {command}"), 0, warning);
    }
    scene.says(&format!("{run} sh -c 'tar cf {{}}/all.tar home || true'"), 0, warning);
    scene.says("tapefs mount home/b.tape m; rsync -a home/ m/again/; tapefs unmount m", 0, warning);
    assert_eq!(scene.sh(&format!("{run} rsync -a --exclude=b.tape home/ {{}}/clean/ 2>&1")), "");
}

/// `mount` gives its helper only the system's own path, so the binary is put there in a namespace.
#[test]
fn mount_and_an_fstab_line_work() {
    let scene = scene();
    scene.sh("unshare -m sh -ec 'mount --bind bin /usr/local/bin
        mount -t fuse.tapefs t.tape m; cp /bin/true m/; m/true; umount m
        echo $PWD/t.tape $PWD/m fuse.tapefs ro,noauto,noexec,cache_size=1G,x-systemd.automount 0 0 > fstab
        mount -T fstab $PWD/m; findmnt -no OPTIONS m > options; ls m > listing; umount m'");
    assert_eq!(scene.sh("cat listing; cut -d, -f1,4 options"), "true\nro,noexec");
    scene.says("tapefs $PWD/t.tape m -o rw,sync", 2, "every change would be a commit");
    scene.says(
        "unshare -m sh -ec 'mount --bind bin /usr/local/bin; mount -t fuse.tapefs $PWD/t.tape m
        mount -o remount,ro $PWD/m || refused=1; umount m; test $refused'",
        0,
        "remount is not supported",
    );
}
