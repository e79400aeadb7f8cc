//! Copy, search and map on a library, and the commands that take only one cartridge.

use serde_json::{Value, json};
use tapefs_tests::scene::Scene;

/// Makes `s`, and the library `lib` with that on three cartridges or more. Returns their barcodes.
fn filled() -> (Scene, Vec<String>) {
    let scene = Scene::default();
    scene.sh("mkdir -p s/d; echo early needle > s/a; head -c 18M /dev/urandom > s/big; ln s/big s/d/link
        echo late needle > s/z; : > s/empty; ln -s a s/soft; setfattr -n user.note -v 1 s s/a
        tapefs library create lib --cartridges 8 --drives 2 --capacity 8M; tapefs format lib --label one
        tapefs run lib -- cp -a s/a {}; tapefs run lib -- rsync -aHX --exclude z s/ {}/
        tapefs run lib -- rsync -aHX s/ {}/");
    let barcodes = texts(&scene.json("catalog --catalog first.db add lib")[0]["barcodes"]);
    assert!(barcodes.len() >= 3, "{barcodes:?}");
    (scene, barcodes)
}

fn texts(list: &Value) -> Vec<String> {
    list.as_array().unwrap().iter().map(|text| text.as_str().unwrap().to_owned()).collect()
}

#[track_caller]
fn assert_holds_the_files(scene: &Scene, volume: &str) {
    let compare = "rsync -aHXcni --delete s/ {}/";
    assert_eq!(scene.sh(&format!("tapefs run {volume} -- {compare}")), "");
}

fn blanks(scene: &Scene, library: &str) -> usize {
    let status = scene.json(&format!("library status {library}"));
    status["cartridges"].as_array().unwrap().iter().filter(|one| one["state"] == "blank").count()
}

#[test]
fn copy_goes_out_of_a_library_into_one_and_within_one() {
    let (scene, barcodes) = filled();
    scene.says("tapefs copy lib small.tape --capacity 8M", 1, "larger --media");
    assert_eq!(scene.json("copy lib one.tape")["barcodes"], json!([]));
    scene.sh("tapefs library create other --cartridges 4 --drives 1 --capacity 16M");
    let report = scene.json("copy one.tape other --ltfs");
    assert_eq!((&report["verified"], &report["needs"]), (&json!(true), &json!([])));
    assert_eq!(texts(&report["barcodes"]).len(), 2);
    assert_holds_the_files(&scene, "other");
    scene.says("tapefs copy one.tape other --force", 1, "another --label");
    scene.says("tapefs copy other other --label two", 1, "one drive");
    scene.says("tapefs copy one.tape other --label two --capacity 1G", 2, "--capacity");
    assert_eq!(blanks(&scene, "other"), 2);

    scene.says("tapefs copy lib lib", 1, "another --label");
    let within = texts(&scene.json("copy lib lib --label two")["barcodes"]);
    assert!(within.len() >= 3 && within.iter().all(|barcode| !barcodes.contains(barcode)));
    assert_holds_the_files(&scene, "lib --volume two");
    assert_holds_the_files(&scene, "lib --volume one");
    let left = blanks(&scene, "lib");
    scene.says("tapefs copy one.tape lib --label three", 1, "blank cartridges");
    assert_eq!(blanks(&scene, "lib"), left);
    assert_eq!(scene.json("catalog add lib").as_array().unwrap().len(), 2);
    assert_eq!(scene.json("catalog add lib --volume two")[0]["barcodes"], json!(within));
}

#[test]
fn a_copy_that_is_killed_is_finished_by_running_it_again() {
    let (scene, _) = filled();
    for (library, kind) in [("plain", ""), ("worm", "--worm")] {
        scene.sh(&format!("tapefs library create {library} --cartridges 7 --capacity 8M {kind}"));
        // The log blocks the copy once the pipe is full, so it cannot finish before it is killed.
        scene.sh(&format!("mkfifo {library}.log; tapefs copy lib {library} -vvv 2> {library}.log & copy=$!
            exec 3< {library}.log; grep -qm1 'started a member' <&3; kill -9 $copy; wait $copy || true"));
        scene.says(&format!("tapefs search {library} needle"), 1, "interrupted");
        let barcodes = texts(&scene.json(&format!("copy lib {library}"))["barcodes"]);
        assert_eq!(blanks(&scene, library), 7 - barcodes.len());
        assert!(library == "worm" || barcodes.len() == 3);
        assert_holds_the_files(&scene, library);
    }
}

#[test]
fn what_is_offline_is_named_apart_from_damage() {
    let (scene, barcodes) = filled();
    assert_eq!(scene.json("search lib needle")["matches"], json!(["a", "z"]));
    let first = &barcodes[0];
    scene.sh(&format!("tapefs library remove lib {first} first.tape"));
    let offline = json!(["a", "big", "d/link"]);
    for command in ["copy lib new.tape --capacity 64M", "search lib needle", "map lib"] {
        let report = scene.json_with(1, command);
        assert_eq!(
            (&report["needs"], &report["offline"]),
            (&json!([first]), &offline),
            "{command}"
        );
        scene.says(&format!("tapefs {command}"), 1, first);
    }
    assert!(!scene.path("new.tape").exists());
    let searched = scene.json_with(1, "search lib needle");
    assert_eq!((&searched["matches"], &searched["damaged"]), (&json!(["z"]), &json!([])));
    assert_eq!(scene.json_with(1, "search first.tape 'late needle'")["matches"], json!([]));
    scene.says(&format!("tapefs map lib --cartridge {first}"), 1, "offline");

    let newest = barcodes.last().unwrap();
    scene.sh(&format!(
        "tapefs library insert lib first.tape; tapefs library remove lib {newest} last.tape"
    ));
    assert_eq!(scene.json_with(1, "copy lib new.tape --capacity 64M")["needs"], json!([newest]));
    assert_eq!(
        scene.json_with(1, "copy last.tape new.tape")["needs"],
        json!(barcodes[..barcodes.len() - 1])
    );
    assert!(!scene.path("new.tape").exists());
}

#[test]
fn map_draws_each_member_with_only_what_is_on_it() {
    let (scene, barcodes) = filled();
    let report = scene.json("map lib z --verify --svg all.svg");
    let drawn = report["cartridges"].as_array().unwrap();
    let each = |key: &'static str| drawn.iter().map(move |one| &one[key]);
    assert_eq!(json!(each("barcode").collect::<Vec<_>>()), json!(barcodes));
    assert_eq!(
        each("live_bytes").map(|bytes| bytes.as_u64().unwrap()).sum::<u64>(),
        (18 << 20) + 25
    );
    assert!(each("damaged").all(|paths| *paths == json!([])));
    let stops: Vec<_> = each("route").map(|route| route.as_array().unwrap().len()).collect();
    assert_eq!((stops.iter().sum::<usize>(), stops.last()), (1, Some(&1)));
    for spans in each("spans") {
        let has = |kind: &str| spans.as_array().unwrap().iter().any(|span| span["kind"] == kind);
        assert!(has("live") && has("commit") && !has("damage"), "{spans}");
    }
    scene.sh("xmllint --noout all.svg");
    assert_eq!(scene.sh("grep -c 'as written' all.svg"), barcodes.len().to_string());
    assert_eq!(scene.sh("tapefs map lib | grep -c 'as written'"), barcodes.len().to_string());
    scene.says("tapefs map lib --cartridge NOSUCH", 1, "no cartridge NOSUCH");

    let middle = &barcodes[1];
    assert_eq!(scene.json(&format!("map lib --cartridge {middle}"))["spans"], drawn[1]["spans"]);
    scene.sh(&format!("tapefs library remove lib {middle} middle.tape"));
    let alone = scene.json("map middle.tape --verify");
    assert_eq!((&alone["spans"], &alone["damaged"]), (&drawn[1]["spans"], &json!([])));
    assert_eq!(scene.json_with(1, "map middle.tape a")["needs"], json!([barcodes[0]]));
}

#[test]
fn commands_for_one_cartridge_refuse_a_library_and_take_a_member() {
    let (scene, barcodes) = filled();
    let member = &barcodes[1];
    scene.sh(&format!("tapefs export lib/cartridges/{member} exported"));
    for command in [
        "export lib out",
        "import exported lib --force",
        "protect lib on",
        "drive lib < /dev/null",
        "selftest lib --scratch",
    ] {
        scene.says(&format!("tapefs {command}"), 1, "lib is a library");
    }
    scene.sh(&format!(
        "tapefs protect lib/cartridges/{member} on; tapefs library remove lib {member} old.tape
        tapefs import exported new.tape --capacity 16M; tapefs library insert lib new.tape"
    ));
    assert_eq!(scene.json("info old.tape")["write_protected"], true);
    assert_holds_the_files(&scene, "lib");
}
