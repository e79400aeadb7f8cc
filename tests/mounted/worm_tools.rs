//! Other programs on WORM, as the manual's table has them.

use tapefs_tests::scene::Scene;

const PAGE: &str = include_str!("../../docs/guides/worm.md");

fn with_source() -> Scene {
    let scene = Scene::formatted("--worm");
    scene.sh("mkdir -p src/d; cd src; head -c 3M /dev/urandom > large; echo x > .dot; echo x > file; ln file hard
        ln -s ../file d/up; ln -s /nowhere absolute; head -c 1M /dev/urandom > $(printf 'n%.0s' {1..255})");
    scene
}

/// Each row's command, and its exit status at first, with a file added, and with files changed.
fn rows() -> Vec<(String, Vec<i32>)> {
    let table =
        PAGE.split_once("## Programs").unwrap().1.split("\n\n").find(|part| part.starts_with('|'));
    let row = |line: &str| {
        let cells: Vec<_> = line.split(" | ").collect();
        let command = cells[0].trim_start_matches("| `").trim_end_matches('`').replace("\\|", "|");
        (command, cells[1..4].iter().map(|cell| cell.parse().unwrap()).collect())
    };
    table.unwrap().lines().skip(2).map(row).collect()
}

#[test]
fn each_program_in_the_table_exits_as_it_says_and_wastes_no_tape() {
    let changes = [
        "true",
        "echo new > src/new",
        "for file in src/{large,.dot,file,n*n}; do head -c 2M /dev/urandom >> $file; touch -d '+1 hour' $file; done",
    ];
    assert!(rows().len() > 12);
    for (command, statuses) in rows() {
        let scene = with_source();
        for (night, (change, status)) in (1..).zip(changes.into_iter().zip(statuses)) {
            scene.sh(change);
            let ran = scene.attempt(&format!("N={night}; {command}"));
            let said = String::from_utf8_lossy(&ran.stderr);
            assert_eq!(ran.status.code(), Some(status), "night {night} of {command}: {said}");
            if night == 1 {
                // Whatever it made has the whole tree in it, the links as links.
                scene.sh("mkdir out; cd out; cp -a ../m/* .; test ! -e 1.tar || tar xf 1.tar; test ! -e 1.zip || unzip -q 1.zip
                    diff -r --no-dereference ../src $(find . -name large -printf %h)");
            }
            scene.remount();
        }
        assert_eq!(
            scene.sh("find m -name '.*.??????' -o -name 'zi??????'; tapefs unmount m"),
            "",
            "{command}"
        );
        assert_eq!(scene.json("info t.tape")["dead_bytes"], 0, "{command}");
    }
}

#[test]
fn a_new_file_is_not_refused_for_having_the_temporary_name_of_a_sealed_one() {
    let scene = with_source();
    scene.sh("rsync -a src/ m/");
    scene.remount();
    scene.sh("echo 1 > src/dot; echo 2 > src/.file; rsync -a src/ m/; echo 3 > src/.large.backup; cp src/.large.backup m/");
    assert_eq!(scene.sh("cat m/dot m/.file m/.large.backup"), "1\n2\n3");
}

#[test]
fn restic_and_borg_cannot_work_in_the_mount_but_their_repositories_can_be_kept_there() {
    let scene = with_source();
    let restic = "RESTIC_PASSWORD=test restic --quiet --no-cache";
    scene.sh(&format!("{restic} -r m/direct init; {{ {restic} -r m/direct backup src 2>&1 || true; }} | grep -m1 'Remove(<lock'"));
    scene.says("borg init --encryption none m/borg; borg create m/borg::first src", 2, "lock");

    scene.sh(&format!("{restic} -r restic init; borg init --encryption none borg"));
    for night in 1..=2 {
        scene.sh(&format!(
            "echo {night} > src/night; {restic} -r restic backup src; borg create borg::{night} src
            rsync -a --link-dest=../{} restic borg m/{night}/",
            night - 1
        ));
        scene.remount();
    }
    scene.sh(&format!("{restic} -r m/2/restic --no-lock restore latest --target out; diff -r --no-dereference src out/src"));
    scene.sh("rm -r out; mkdir out; cd out; BORG_RELOCATED_REPO_ACCESS_IS_OK=yes borg extract --bypass-lock ../m/2/borg::2; diff -r --no-dereference ../src src");
}
