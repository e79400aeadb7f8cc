//! `compare`: holding a volume against a folder.

use serde_json::json;
use tapefs_tests::scene::Scene;

#[test]
fn it_lists_what_is_missing_extra_or_different_even_where_size_and_time_agree() {
    let scene = Scene::default();
    scene.sh("mkdir -p s/gone/below; cd s; for name in same flipped longer typed mode gone/below/x; do echo abc > $name; done
        ln -s one link; cd ..; tapefs store --create t s; tapefs compare t s --attributes; cd s
        cp -p flipped ../time; echo abd > flipped; touch -r ../time flipped; echo more >> longer
        rm -r gone typed link; mkdir typed new; touch new/file; ln -s two link; chmod 600 mode");
    for flag in ["", "--quick"] {
        let report = scene.json_with(1, &format!("compare t s {flag}"));
        assert_eq!(report["missing"], json!(["s/new", "s/new/file"]));
        assert_eq!(report["extra"], json!(["s/gone", "s/gone/below", "s/gone/below/x"]));
        let different = scene.sh(&format!("tapefs compare t s {flag} | grep ^different || true"));
        assert_eq!(
            different.replace("different: s/", "").replace('\n', " "),
            "flipped (contents) link (contents) longer (contents) typed (type)"
        );
    }
    scene.sh("! tapefs compare t s --attributes > out; grep -qx 'different: s/mode (mode)' out");

    // `store` goes by size and time, and only its reading back can tell.
    assert_eq!(scene.json_with(1, "store t s --verify")["verified"], false);
    scene.sh("tapefs store t s --ignore-times --verify; tapefs compare t s --exclude gone/");
    scene.sh("! tapefs compare t s --exclude gone/ --at 2");
}

#[test]
fn it_finds_the_folder_under_its_name_at_the_root_or_where_it_is_told() {
    let scene = Scene::default();
    scene.sh("mkdir -p p/p; echo 1 > p/a; echo 2 > p/p/b; ln -s p link
        tapefs store --create named p; tapefs store --create root p/.; tapefs store --create far p --to x");
    for (arguments, path) in [
        ("named p/", "p"),
        ("root p", "."),
        ("root link", "."),
        ("far p /x/p/", "x/p"),
        ("far p/a x/p/a", "x/p/a"),
    ] {
        assert_eq!(scene.json(&format!("compare {arguments}"))["path"], path);
    }
    scene.sh("tapefs store far p/. --to old.bak --exclude /a; tapefs compare far p/. old.bak --exclude /a");
    assert_eq!(
        scene.json_with(1, "compare far p old.bak --exclude '*.bak'")["missing"],
        json!(["old.bak/a"])
    );
    scene.says("tapefs compare far p typo", 1, "typo: not in generation");
    scene.says("tapefs compare far typo", 1, "cannot read typo");
    scene.sh("mkdir m; tapefs mount named m; tapefs compare m p");
    for command in ["compare m p", "verify m --manifest <(md5sum p/a)"] {
        scene.says(&format!("cp p/a m/p/; tapefs {command}"), 1, "not on tape yet");
    }
}

#[test]
fn a_file_with_no_digest_is_compared_byte_for_byte_and_in_its_holes() {
    let scene = Scene::mounted();
    scene.sh("mkdir s; head -c 2M /dev/urandom > s/patched; cp s/patched m/; sync m/patched
        for top in s m; do
            echo patch | dd of=$top/patched seek=7 conv=notrunc status=none; truncate -s 1T $top/huge
        done; tapefs unmount m; cp s/patched good");
    assert_eq!(scene.sh("tapefs ls t.tape --json | jq -c 'map(.blake3)'"), "[null,null]");
    scene.sh("tapefs compare t.tape s --quick");
    for name in ["patched", "huge"] {
        scene.sh(&format!("echo x | dd of=s/{name} seek=3000 conv=notrunc status=none"));
        let report = scene.json_with(1, "compare t.tape s --quick");
        assert_eq!(report["different"], json!([{"path": name, "differences": ["contents"]}]));
        scene.sh("cp good s/patched");
    }
}

#[test]
fn it_takes_one_pass_and_only_reading_the_tape_shows_damage() {
    let scene = Scene::mounted();
    scene.sh("mkdir m/{0..7}; for n in $(shuf -i 1-200); do head -c 400k /dev/urandom > m/$((n % 8))/$n; done; tapefs unmount m");
    let restored = scene.json("restore t.tape s --order block");
    let report = scene.json("compare t.tape s");
    assert_eq!(report["files"], 200);
    let ratio = |key: &str| report[key].as_f64().unwrap() / restored[key].as_f64().unwrap();
    assert!(ratio("tape_seconds") < 1.05 && ratio("bytes_read") < 1.05, "{report}");
    scene.sh(
        "set -- t.tape/p1-*; dd if=/dev/zero of=$1 bs=4M count=1 seek=2 conv=notrunc status=none",
    );
    assert!(scene.json("compare t.tape s --quick")["bytes_read"].as_u64() < Some(5 << 20));
    let report = scene.json_with(1, "compare t.tape s");
    assert_ne!(report["damaged"], json!([]));
    assert_eq!(report["different"], json!([]));
}

#[test]
fn a_file_on_an_offline_member_is_not_proven() {
    let scene = Scene::default();
    scene.sh("mkdir s; head -c 10M /dev/urandom > s/a; echo z > s/z
        tapefs library create lib --cartridges 3 --capacity 8M; tapefs store --create lib s");
    let first = scene.json("info lib")["members"][0]["barcode"].clone();
    scene.sh(&format!("tapefs library remove lib {first} away; tapefs compare lib s --quick"));
    let report = scene.json_with(1, "compare lib s");
    assert_eq!([&report["offline"], &report["needs"]], [&json!(["s/a"]), &json!([first])]);
    assert_eq!(report["damaged"], json!([]));
}
