//! The trade's checksum lists, against the programs that make and check them.

use serde_json::json;
use tapefs_tests::scene::Scene;

/// A scene with the folder `s`, and `bagit` and `ascmhl` on its path. The latter calls the library, since the
/// package's own command asks the network for updates.
fn with_files() -> Scene {
    let scene = Scene::default();
    let python = std::env::var("READER_PYTHON").expect("READER_PYTHON must be set; run tests/run");
    scene.sh(&format!(
        r#"printf '#!/bin/sh\nexec {python} -X utf8 -m bagit --quiet "$@"\n' > bin/bagit
        printf '#!/bin/sh\nexec {python} -X utf8 -c "import sys, ascmhl.commands as c; getattr(c, sys.argv.pop(1))()" "$@"\n' > bin/ascmhl
        chmod +x bin/*; mkdir -p 's/a b/void'; cd s; echo one > café; head -c 1500k /dev/urandom > 'a b/x&y (1) = 2'
        : > empty; echo percent > '100%25'; truncate -s 3M sparse; echo end >> sparse"#
    ));
    scene
}

/// Stores the folder `s` again on `t` as `spoiled/s`, with one byte of `file` changed.
fn store_spoiled(scene: &Scene, file: &str) {
    scene.sh(&format!(
        "mkdir other; cp -a s other/; printf X | dd of='other/s/{file}' conv=notrunc status=none
        tapefs store t other/s --to spoiled"
    ));
}

#[test]
fn the_lists_of_each_sum_program_are_checked_in_every_style() {
    let scene = with_files();
    scene.sh(
        r#"cd s; echo odd > $' *new\nline\\'; ln -s café link; cd ..; tapefs store --create t s"#,
    );
    store_spoiled(&scene, "café");
    for (program, algorithm) in [
        ("md5sum", "md5"),
        ("sha1sum --binary", "sha1"),
        ("sha224sum", "sha224"),
        ("sha256sum", "sha256"),
        ("sha256sum --zero", "sha256"),
        ("sha384sum --tag", "sha384"),
        ("sha512sum", "sha512"),
        ("md5sum --tag", "md5"),
        ("b3sum", "blake3"),
    ] {
        scene.sh(&format!("cd s; find -L . -type f -exec {program} {{}} + > ../sums"));
        let report = scene.json("verify t --manifest sums --under s");
        assert_eq!([&report["matched"], &report["algorithms"]], [&json!(7), &json!([algorithm])]);
        let report = scene.json_with(1, "verify t --manifest - --under spoiled/s < sums");
        assert_eq!(report["mismatched"], json!(["spoiled/s/café", "spoiled/s/café"]), "{program}");
    }
    for program in [
        "openssl sha256",
        "openssl md5 -r",
        "xxhsum -H0",
        "xxhsum -H1",
        "xxhsum -H2 --tag",
        "xxhsum -H3",
    ] {
        scene.sh(&format!("{program} s/caf* s/a*/x* > sums; tapefs verify t --manifest sums"));
    }
    for algorithm in ["sha1", "sha512"] {
        scene.sh(&format!(
            "tapefs manifest t --under s -a {algorithm} | (cd s; {algorithm}sum --check)"
        ));
    }
}

#[test]
fn a_list_from_windows_or_a_mac_gives_the_same_result() {
    let scene = with_files();
    scene.sh("tapefs store --create t s; sha256sum s/caf* s/a*/x* s/empty > sums");
    for conversion in [
        r"sed 's/$/\r/; s|/|\\|g; s/^[0-9a-f]*/\U&/'",
        r"sed 's/$/\r/' | iconv -f utf8 -t utf16",
        "iconv -f utf8 -t utf16be",
        r"sed '1s|^|// Some tool\n|; s/  / U/'",
        r"sed '1s/^/\xef\xbb\xbf; made by hand\n\n/; s/  /\t/'",
        "iconv -f utf8 -t cp1252",
        "iconv -f utf8 -t cp437",
        r"tr '\n' '\r' | iconv -f utf8 -t macintosh",
        r"sed 's/é/e\xcc\x81/'",
        r"sed 's|  s/|  D:/Ingest/day 1/s/|; s|/|\\|g'",
        r"sed 's|  s/|  /Volumes/Media/s/|'",
    ] {
        scene.sh(&format!("cat sums | {conversion} > saved"));
        assert_eq!(scene.json("verify t --manifest saved")["matched"], 3, "{conversion}");
    }
}

#[test]
fn a_list_is_found_on_the_tape_or_beside_it_and_its_files_wherever_they_are() {
    let scene = with_files();
    scene.sh("cd s; md5sum caf* a*/x* > SUMS; cd ..; tapefs store --create t s --to 2026/may; cp s/SUMS copy");
    for list in ["2026/may/s/SUMS", "s/SUMS", "copy"] {
        let report = scene.json(&format!("verify t --manifest {list}"));
        assert_eq!([&report["under"], &report["matched"]], [&json!("2026/may/s"), &json!(2)]);
        assert_eq!(report["on_tape"], list.starts_with("2026"));
        assert!(report["unlisted"].as_array().unwrap().contains(&json!("2026/may/s/empty")));
    }
    scene.sh("rm s/caf*; tapefs store t s --to 2026/june; tapefs store t s --to 2026/july");
    assert_eq!(
        scene.json_with(1, "verify t --manifest 2026/june/s/SUMS")["missing"],
        json!(["café"])
    );
    scene.sh(
        "mkdir -p x/s; cp copy x/s/; tapefs store t x/s; ! tapefs verify t --manifest x/s/copy",
    );
    scene.says("tail -1 copy | tapefs verify t --manifest -", 1, "say which with --under");
    scene.says("echo junk >> copy; tapefs verify t --manifest copy", 1, "line 3 of copy is not");
    scene.says("tapefs verify t --manifest typo", 1, "here or on the volume");
    scene.says("tapefs verify t --manifest s/empty", 1, "lists no files");
    scene.says("tapefs verify t --manifest s", 1, "name a list in it");
    scene.says("tapefs verify t --manifest s/SUMS --under 2026", 1, "none of the listed files");
}

#[test]
fn a_list_is_held_against_the_bytes_on_tape_in_one_pass() {
    let scene = Scene::default();
    scene.sh("mkdir s; for n in {10..49}; do head -c 500k /dev/urandom > s/$n; done
        tapefs store --create t.tape s; (b3sum s/*; md5sum s/*) | shuf > sums");
    let read = scene.json("verify t.tape --manifest sums")["bytes_read"].as_u64().unwrap();
    assert!((20_000_000..22_000_000).contains(&read), "{read}");
    scene.sh(
        "set -- t.tape/p1-*; dd if=/dev/zero of=$1 bs=4M count=1 seek=2 conv=notrunc status=none",
    );
    assert_ne!(scene.json_with(1, "verify t.tape --manifest sums")["damaged"], json!([]));
}

#[test]
fn a_bag_that_bagit_made_is_checked_whole() {
    let scene = with_files();
    scene.sh(
        r"echo odd > s/$'new\nline'; bagit --md5 --sha512 s; tapefs store --create t s; mv s kept",
    );
    for list in ["s", "s/bagit.txt", "s/manifest-md5.txt", "kept"] {
        let report = scene.json(&format!("verify t --manifest {list}"));
        assert_eq!(
            [&report["matched"], &report["algorithms"]],
            [&json!(10), &json!(["md5", "sha512"])]
        );
    }
    let ours = scene.sh("tapefs manifest t --format bagit --under s | sort");
    assert_eq!(ours, scene.sh("sort kept/manifest-sha512.txt"));
    scene.sh("cd kept; echo more >> bag-info.txt; echo x > data/extra; echo two > data/café; rm data/empty
        cd ..; tapefs store t kept; rm -r kept");
    let report = scene.json_with(1, "verify t --manifest kept");
    assert_eq!(report["mismatched"], json!(["kept/data/café", "kept/bag-info.txt"]));
    assert_eq!(
        [&report["missing"], &report["unlisted"]],
        [&json!(["data/empty"]), &json!(["kept/data/extra"])]
    );
    scene.sh("mkdir -p more/s/data; touch more/s/data/extra; tapefs store t more/s");
    scene.sh("! tapefs verify t --manifest s");
}

#[test]
fn bagit_accepts_the_bag_that_manifest_writes() {
    let scene = with_files();
    scene.sh(r"echo odd > s/$'new\nline'; tapefs store --create t s; tapefs restore t bag/data
        tapefs manifest t --format bagit --output bag; bagit --validate bag");
    assert_eq!(scene.json("verify t --manifest bag")["matched"], 6);
    scene.says("tapefs manifest t --format bagit --output bag", 1, "there already");
    scene.says("tapefs manifest t --format bagit -a blake3", 2, "sha512");
    scene.says("echo >> bag/bag-info.txt; tapefs verify t --manifest bag", 1, "tag manifest");
    scene.says(
        "rm bag/tag*; sed -i 1d bag/manifest*; tapefs verify t --manifest bag",
        1,
        "counts 6 files",
    );
    scene.sh("mkdir full; mount -t tmpfs -o size=4k none full");
    scene.says("tapefs manifest t --format bagit --output full", 1, "No space");
    assert_eq!(scene.sh("ls full"), "");
}

#[test]
fn a_history_that_ascmhl_made_is_checked_with_its_renames_and_nested_histories() {
    let scene = with_files();
    scene.sh("ascmhl create 's/a b' -h xxh3; touch s/.DS_Store s/x.tmp; ascmhl create s -h xxh64 -h c4 -i '*.tmp'
        mv s/café s/renamed; ascmhl create s -h xxh64 -dr; ascmhl create s -h xxh128 -h md5 -h sha1
        tapefs store --create t s");
    store_spoiled(&scene, "a b/x&y (1) = 2");
    for list in ["s", "s/ascmhl", "s/ascmhl/ascmhl_chain.xml"] {
        let report = scene.json(&format!("verify t --manifest {list}"));
        assert_eq!(report["algorithms"], json!(["md5", "sha1", "xxh64", "xxh3", "xxh128", "c4"]));
        assert_eq!([&report["matched"], &report["unlisted"]], [&json!(5), &json!([])]);
    }
    let report = scene.json_with(1, "verify t --manifest spoiled/s");
    assert_eq!(report["mismatched"], json!(["spoiled/s/a b/x&y (1) = 2"]));
    scene.says("echo >> s/a*/ascmhl/0001*; tapefs verify t --manifest s", 1, "has been changed");
}

#[test]
fn a_pattern_to_ignore_holds_only_in_its_own_history_and_can_be_taken_back() {
    let scene = with_files();
    scene.sh("touch s/{notes.txt,keep.log,other.log} 's/a b/notes.txt'; ascmhl create 's/a b' -i '*.txt'
        ascmhl create s -i '*.log' -i '!keep*'; tapefs store --create t s; tapefs verify t --manifest s
        echo x | tee s/notes.txt s/keep.log s/other.log s/keep2.log s/new.txt; tapefs store t s");
    let report = scene.json_with(1, "verify t --manifest s");
    assert_eq!(report["mismatched"], json!(["s/keep.log", "s/notes.txt"]));
    assert_eq!(report["unlisted"], json!(["s/keep2.log", "s/new.txt"]));
    scene.says("rm s/ascmhl/*.xml; tapefs verify t --manifest s", 1, "has no ascmhl_chain.xml");
}

#[test]
fn ascmhl_accepts_the_history_that_manifest_writes() {
    let scene = with_files();
    scene.sh("tapefs store --create t s");
    for algorithm in ["xxh64", "xxh3", "xxh128", "md5", "sha1", "c4"] {
        scene.sh(&format!(
            "rm -rf s/ascmhl; tapefs manifest t --under s --format ascmhl -a {algorithm} --output s
            ascmhl verify s; ascmhl verify -dh s; tapefs verify t --manifest s"
        ));
    }
    scene.sh("ascmhl create s -h md5; tapefs verify t --manifest s; echo two > s/café");
    assert!(!scene.attempt("ascmhl verify s").status.success());
    scene.sh("tapefs manifest t --format ascmhl > alone.mhl; tapefs verify t --manifest alone.mhl");
    scene.says(
        r"touch s/$'\x01'; tapefs store t s; tapefs manifest t --format ascmhl",
        1,
        "XML cannot",
    );
}

#[test]
fn a_classic_mhl_is_checked_with_each_kind_of_xxhash_and_in_any_encoding() {
    let scene = with_files();
    scene.sh(r#"tapefs store --create t s; sum() { "$@" < s/café | cut -d' ' -f1; }
        entry() { echo "<hash><file>$1</file><size>$2</size>$3</hash>"; }
        {
            echo '<?xml version="1.0" encoding="ISO-8859-15"?><hashlist version="1.1">'
            entry café 4 "<md5>$(sum md5sum)</md5><sha1>$(sum sha1sum)</sha1>"
            entry 'caf&#233;' 4 "<xxhash>$((16#$(sum xxhsum -H0)))</xxhash>"
            entry café 4 "<xxhash64>$(sum xxhsum -H1 --little-endian)</xxhash64>"
            entry café 4 "<xxhash64be>$(sum xxhsum -H1)</xxhash64be>"
            entry 'a b\x&amp;y (1) = 2' 1536000 '<null/>'
            echo '</hashlist>'
        } > s/list.mhl"#);
    store_spoiled(&scene, "café");
    for encoding in ["utf8", "latin9", "utf16"] {
        scene.sh(&format!("iconv -f utf8 -t {encoding} s/list.mhl > s/saved.mhl"));
        assert_eq!(scene.json("verify t --manifest s/saved.mhl")["matched"], 5);
    }
    assert_eq!(scene.json_with(1, "verify t --manifest spoiled/s/list.mhl")["matched"], 1);
    scene.says("head -3 s/list.mhl | tapefs verify t --manifest -", 1, "cut short");
}
