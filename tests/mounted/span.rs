//! One drive that a person feeds, played by an emulated library and a script.

use rustix::process::Signal;
use serde_json::Value;
use tapefs_tests::scene::{Scene, eventually};

const FED: &str = "--span --on-request ./person";

/// A scene with a library `lib` whose first cartridge has an empty volume, and eight files of a megabyte
/// in `source`. The file `barcodes` lists the cartridges, and `./person` brings what is asked for, with
/// a line in `requests` for each time.
fn with_drive(create: &str, format: &str) -> Scene {
    let scene = Scene::default();
    scene.sh(&format!(
        r#"tapefs library create lib --cartridges 8 --capacity 4M {create} --json | jq -r '.barcodes[]' > barcodes
        tapefs format lib {format}; mkdir -p m source/folder
        for n in {{0..7}}; do head -c 1000000 /dev/urandom > source/folder/$n; done; ln -s folder source/link
        touch -h -d 2020-02-02 source/folder/* source/* source
        cat > person <<'END'
#!/bin/sh
echo "$TAPEFS_REQUEST $TAPEFS_BARCODE $TAPEFS_REASON" >> requests
if [ -s next ]; then barcode=$(head -1 next); sed -i 1d next; else barcode=$TAPEFS_BARCODE; fi
[ "$barcode" != none ] && ! grep -qsx "$barcode" lost || exit 3
exec tapefs library load "$TAPEFS_DRIVE" "$barcode"
END
        chmod +x person"#
    ));
    scene
}

/// As [`with_drive`], once `source` is on the first three cartridges. The third is in the drive.
fn filled() -> Scene {
    let scene = with_drive("", "");
    scene.sh(&format!("tapefs run {FED} lib -- rsync -a source/ {{}}/; rm requests"));
    scene
}

fn barcodes(scene: &Scene) -> Vec<String> {
    scene.sh("cat barcodes").lines().map(str::to_owned).collect()
}

/// The requests since the last call.
fn requests(scene: &Scene) -> Vec<String> {
    let text = scene.sh("touch requests; cat requests; rm requests");
    text.lines().map(|line| line.trim().to_owned()).collect()
}

/// Waits until the mount on `m` asks for a cartridge, and returns its status.
fn await_request(scene: &Scene) -> Value {
    eventually("a cartridge is asked for", || scene.json("status m")["request"].is_string());
    scene.json("status m")
}

#[test]
fn a_backup_takes_one_exchange_for_each_cartridge_and_comes_back_whole() {
    for (create, format) in [("", ""), ("--worm", "--dedup"), ("", "--ltfs")] {
        let scene = with_drive(create, format);
        let barcodes = barcodes(&scene);
        let said = scene.sh(&format!("tapefs run {FED} lib -- rsync -a source/ {{}}/ 2>&1"));
        let asked = requests(&scene);
        let blanks: Vec<_> =
            barcodes[1..=asked.len()].iter().map(|one| format!("blank {one}")).collect();
        assert!(asked == blanks && asked.len() >= 2, "{asked:?}");
        let first = format!(
            "take out {}, and put in a blank cartridge, labelled {}",
            barcodes[0], barcodes[1]
        );
        assert!(said.contains(&first), "{said}");

        scene.sh(&format!("tapefs restore {FED} lib out"));
        assert_eq!(scene.differences("source", "out"), "");
        assert_eq!(requests(&scene).len(), asked.len(), "each earlier member is asked for once");
        scene.sh(&format!("tapefs verify {FED} lib"));
        // What a person has fed is an ordinary set.
        scene.sh("tapefs check lib; tapefs run lib -- diff -r source {}");
    }
}

#[test]
fn a_wrong_or_used_cartridge_is_ejected_untouched_with_the_reason() {
    let scene = with_drive("--cleaning-cartridge", "");
    let barcodes = barcodes(&scene);
    scene.sh(&format!(
        "tapefs format used --capacity 4M --label photos --barcode PHOTO1 >/dev/null
        tapefs format worm --blank --worm --capacity 4M
        for name in used worm; do tapefs library insert lib $name --json | jq -r .barcode; done > next
        tapefs protect lib/cartridges/{last} on; printf '%s\n' {last} CLN001CU {first} >> next; cp next wrong
        digests() {{ for one in $(head -3 wrong); do cat lib/cartridges/$one/*; done | b3sum; }}; digests > before
        tapefs run {FED} lib -- rsync -a source/ {{}}/; digests | cmp - before",
        last = barcodes[7],
        first = barcodes[0],
    ));
    let reasons = [
        "it is PHOTO1, of the volume \"photos\", and only a blank is taken",
        "it is WORM, and the volume is not",
        "it is write-protected",
        "cleaning cartridge",
        &format!("it is {}, and only a blank is taken", barcodes[0]),
    ];
    let asked = requests(&scene);
    for (request, reason) in asked[1..].iter().zip(reasons) {
        assert!(
            request.starts_with(&format!("blank {}", barcodes[1])) && request.contains(reason),
            "{asked:?}"
        );
    }
    scene.sh(&format!("printf '%s\n' {} {} > next", barcodes[6], barcodes[1]));
    scene.says(
        &format!("tapefs restore {FED} lib out"),
        0,
        "ejected untouched: it is blank; put in cartridge",
    );
    assert_eq!(scene.differences("source", "out"), "");
    assert_eq!(requests(&scene)[2], format!("cartridge {} it is {}", barcodes[0], barcodes[1]));
}

#[test]
fn rsync_pauses_and_ls_answers_until_the_blank_has_come() {
    let scene = with_drive("", "");
    let barcodes = barcodes(&scene);
    scene.sh("tapefs mount --span --log-file log lib m");
    let mut rsync = scene.command("rsync -a source/ m/").spawn().unwrap();
    for barcode in &barcodes[1..3] {
        eventually("the next blank is asked for", || {
            scene.json("status m")["waiting_for"][0] == **barcode
        });
        assert!(scene.sh("timeout 60 ls -lAR m; timeout 60 df m").contains("folder"));
        assert!(
            scene
                .sh("tapefs status m")
                .contains(&format!("put in a blank cartridge, labelled {barcode}"))
        );
        assert!(scene.sh("cat log").contains(barcode));
        assert!(rsync.try_wait().unwrap().is_none());
        // A change waits too, and holds up nobody else.
        let mut touch = scene.command("touch -h -d 2020-02-02 m/link").spawn().unwrap();
        scene.sh(&format!("timeout 60 ls -A m/folder; tapefs library load lib {barcode}"));
        assert!(touch.wait().unwrap().success());
    }
    assert!(rsync.wait().unwrap().success());
    scene.sh("tapefs unmount m; tapefs run lib -- diff -r source {}");
}

#[test]
fn stopping_while_a_blank_is_awaited_loses_nothing_that_was_accepted() {
    for ending in ["unmount", "term", "kill"] {
        let scene = with_drive("", "");
        scene.sh("cat source/folder/* > whole; tapefs mount --span lib m");
        let mut writer =
            scene.command("dd if=whole of=m/file bs=64k 2> /dev/null").spawn().unwrap();
        await_request(&scene);
        let accepted = scene.sh("stat --cached=never -c %s m/file");
        match ending {
            "unmount" => drop(scene.sh("tapefs unmount m")),
            "term" => scene.stop_daemon(Signal::TERM),
            _ => {
                scene.stop_daemon(Signal::KILL);
                scene.says("tapefs unmount m", 1, "had died");
            }
        }
        assert!(!writer.wait().unwrap().success());
        assert!(accepted.parse::<u64>().unwrap() > 2_000_000, "{accepted}");

        // The full cartridge alone is the whole volume, and the next mount asks for the blank again.
        scene.sh(&format!(
            "head -1 barcodes > next; tapefs restore {FED} lib out; cmp -n {accepted} whole out/file
            tapefs run {FED} lib -- cp whole {{}}/again
            tapefs check lib; tapefs run lib -- sh -c 'cmp whole {{}}/again && cmp out/file {{}}/file'"
        ));
        assert_eq!(requests(&scene)[1], format!("blank {}", barcodes(&scene)[1]));
    }
}

#[test]
fn ctrl_c_ends_a_run_that_waits_and_another_host_has_to_say_that_the_blank_never_came() {
    let scene = with_drive("", "");
    let mut run = scene
        .command("exec env --default-signal=INT tapefs run --span lib -- rsync -a source/ {}/ 2> run.log")
        .spawn()
        .unwrap();
    eventually("a blank is asked for", || scene.attempt("grep -q blank run.log").status.success());
    scene.sh(&format!("kill -INT {}", run.id()));
    assert!(!run.wait().unwrap().success());

    scene.sh("rm -r .local; tapefs library load lib $(head -1 barcodes); echo none > next");
    scene.says(
        &format!("tapefs mount {FED} lib m"),
        0,
        "or was never started, mount with --abandon-newest",
    );
    scene.sh("tapefs unmount m; tapefs library load lib $(head -1 barcodes); rm requests");
    scene.sh(&format!("tapefs run {FED} --abandon-newest lib -- rsync -a source/ {{}}/"));
    assert_eq!(requests(&scene)[0], format!("blank {}", barcodes(&scene)[2]));
    scene.sh("tapefs check lib; tapefs run lib -- diff -r -x '.?.*' source {}");
}

#[test]
fn a_mount_commits_before_it_lends_the_drive_and_takes_it_back_for_the_next_change() {
    let scene = filled();
    let barcodes = barcodes(&scene);
    scene.sh(&format!(
        "tapefs mount {FED} lib m; echo before > m/before; cmp source/folder/0 m/folder/0
        echo after > m/after; cmp source/folder/4 m/folder/4; tapefs sync m; ls m/.tapefs/generations/1"
    ));
    let asked: Vec<_> = [0, 2, 1, 0].map(|index| format!("cartridge {}", barcodes[index])).into();
    assert_eq!(requests(&scene), asked);
    scene.sh("tapefs unmount m");
    assert_eq!(requests(&scene), [""; 0]);
    assert_eq!(scene.sh("tapefs run lib -- cat {}/before {}/after 2>&1"), "before\nafter");
}

#[test]
fn an_unmount_while_an_earlier_member_is_awaited_loses_nothing() {
    let scene = filled();
    scene.sh("tapefs mount --span lib m; echo accepted > m/new");
    let mut reader = scene.command("cat m/folder/0 > /dev/null 2>&1").spawn().unwrap();
    assert_eq!(await_request(&scene)["waiting_for"][0], barcodes(&scene)[0]);
    scene.sh("timeout 60 ls -lR m; tapefs unmount m");
    assert!(!reader.wait().unwrap().success());
    assert_eq!(scene.sh("tapefs run lib -- cat {}/new 2>&1"), "accepted");
}

#[test]
fn starting_from_an_earlier_member_asks_for_the_last() {
    let scene = filled();
    let barcodes = barcodes(&scene);
    scene.sh(&format!(
        "tapefs library load lib {0}; printf '%s\n' {0} {1} > next; tapefs run {FED} lib -- mkdir {{}}/new",
        barcodes[0], barcodes[2]
    ));
    let wanted = format!("last {}", barcodes[1]);
    assert_eq!(requests(&scene), [wanted.clone(), format!("{wanted} it is {}", barcodes[0])]);
    scene.sh("tapefs ls lib new");
}

#[test]
fn a_member_that_cannot_be_had_is_offline_and_not_damage() {
    let scene = filled();
    let barcodes = barcodes(&scene);
    scene.sh(&format!("echo {} > lost", barcodes[0]));
    for command in ["restore lib out", "verify lib"] {
        let report = scene.json_with(1, &format!("{command} {FED}"));
        assert_eq!(report["needs"], serde_json::json!([barcodes[0]]), "{command}");
        assert!(report["damaged"] == serde_json::json!([]) && report["offline"][0] == "folder/0");
    }
    scene.says(
        &format!("tapefs copy {FED} lib new --capacity 64M"),
        1,
        "is needed, and has not come",
    );
    scene.sh(&format!(
        "rm lost; tapefs library load lib {}; tapefs restore {FED} lib out",
        barcodes[2]
    ));
    assert_eq!(scene.differences("source", "out"), "");
}

#[test]
fn a_copy_is_read_from_a_drive_that_is_fed_by_hand_and_written_to_one() {
    let scene = filled();
    scene.sh(&format!(
        "tapefs copy {FED} lib one --capacity 64M
        tapefs library create other --cartridges 4 --capacity 4M --json | jq -r '.barcodes[0]' > first
        tapefs copy {FED} one other --barcode $(< first); tapefs restore other out"
    ));
    assert_eq!(scene.differences("source", "out"), "");
}

#[test]
fn create_starts_on_the_blank_in_the_drive_and_makes_up_names() {
    let scene = with_drive("", "");
    scene.sh(&format!(
        "tapefs library load lib $(sed -n 2p barcodes); tail -n +3 barcodes > next
        tapefs run --create --volume new {FED} lib -- rsync -a source/ {{}}/"
    ));
    let endings: Vec<_> = requests(&scene).iter().map(|request| request[9..].to_owned()).collect();
    assert_eq!(endings, ["002", "003"]);
    scene.sh("tapefs run --volume new lib -- diff -r source {}");
}

#[test]
fn a_barcode_is_never_read_by_a_shell() {
    let scene = with_drive("", "");
    scene.sh(&format!(
        "tapefs format hostile --capacity 4M --barcode '$(touch${{IFS}}pwned);`id`1'
        tapefs library load lib $(tapefs library insert lib hostile --json | jq -r .barcode)
        tail -n +2 barcodes > next; tapefs run {FED} lib -- cp -a source {{}}; test ! -e pwned"
    ));
    assert_eq!(requests(&scene)[0], "blank $(touch${IFS}pwned);`id`2");
}

#[test]
fn span_is_refused_where_no_person_can_help() {
    let scene = Scene::default();
    scene.sh("tapefs format t.tape; mkdir m");
    scene.says("tapefs verify --span t.tape", 2, "--span is for a tape drive");
    scene.says("tapefs verify --on-request true t.tape", 2, "--span");
    scene.says("tapefs mount --span t.tape m", 1, "--span is for a tape drive");
}

#[test]
fn store_goes_over_cartridges_reads_them_back_and_asks_for_none_to_update_the_catalog() {
    let scene = with_drive("", "");
    assert_eq!(scene.json(&format!("store {FED} lib source --verify"))["verified"], true);
    assert!(requests(&scene).iter().filter(|request| request.starts_with("blank")).count() >= 2);
    scene.sh("md5sum source/folder/* > sums; head -1 barcodes > lost");
    for command in ["compare lib source", "verify lib --manifest sums"] {
        let report = scene.json_with(1, &format!("{command} {FED}"));
        assert!(report["damaged"][0].is_null() && report["offline"][0].is_string(), "{report}");
    }
    scene.sh(&format!(
        "rm lost requests; tapefs store {FED} lib sums --update-catalog; tapefs catalog find sums"
    ));
    assert!(requests(&scene).len() <= 1, "only the newest cartridge may be asked for");
}
