//! Adding, finding and removing.

use serde_json::json;
use tapefs_tests::scene::Scene;

use super::{found, texts};

on_both!(
    it_finds_by_glob_date_and_digest_and_adding_again_updates,
    any_name_and_any_length_of_path_is_found,
    the_catalog_says_which_cartridges_a_file_needs_and_keeps_the_newest_record,
    the_catalog_lists_both_twins_and_names_the_volumes_that_have_one_copy,
    run_store_and_unmount_update_it_when_asked,
);

fn it_finds_by_glob_date_and_digest_and_adding_again_updates(scene: &Scene) {
    scene.sh("mkdir -p s/photos; echo one > s/photos/a.jpg; echo two > s/$'\\xff.txt'; touch -d '2020-05-05 12:00' s/photos/a.jpg
        for name in A B; do tapefs format --barcode $name $name.tape; tapefs run $name.tape -- cp -a s/. {}; done
        tapefs catalog add A.tape B.tape
        tapefs run B.tape -- mv {}/photos/a.jpg {}/b.jpg; mv B.tape moved.tape; tapefs catalog add moved.tape; rm -r *.tape");
    let both = "A:photos/a.jpg B:b.jpg ";
    for query in [
        "'*.jpg'",
        "'[ab].*'",
        "--date 2020-05-05",
        "--after 2020-05-05 --before 2020-05-06",
        "--digest $(b3sum --no-names s/photos/a.jpg)",
    ] {
        assert_eq!(found(scene, query), both, "{query}");
    }
    assert_eq!(found(scene, "a.jpg") + &found(scene, "'photos/*'"), "A:photos/a.jpg ".repeat(2));
    assert_eq!(found(scene, "'*.txt' --after 2021-01-01").matches("xff.txt").count(), 2);
    scene.says("tapefs catalog find '*.jpg' --before 2020-05-05", 1, "nothing matches");
    assert!(scene.json("catalog list")[1]["cartridge"].as_str().unwrap().ends_with("/moved.tape"));
    scene.sh("tapefs catalog remove A.tape");
    assert_eq!(found(scene, "'*.jpg'"), "B:b.jpg ");
}

fn any_name_and_any_length_of_path_is_found(scene: &Scene) {
    assert_eq!(scene.json("catalog list"), json!([]));
    scene.says("tapefs catalog find x", 1, "catalog add");
    scene.sh(r#"mkdir -p s/deep; touch s/{"it's ?",$'cafe\xcc\x81.iso',100%,very-long-ending.tar.gz}
        (cd s/deep; for n in {1..25}; do name=$(head -c 150 /dev/urandom | base32 -w0); mkdir $name; cd $name; done
        touch one two); tapefs store --create t s --update-catalog
        tapefs run t --update-catalog -- find {} -name one -delete"#);
    for (query, end) in [
        (r#""it's ?""#, "s/it's ?"),
        ("café.iso", "e\u{301}.iso"),
        ("'*é.iso'", "e\u{301}.iso"),
        ("'*%'", "s/100%"),
        ("'*-ending.tar.gz'", ".tar.gz"),
        ("'s/deep/**/t?o'", "/two"),
        ("one --deleted", "/one"),
    ] {
        let rows = scene.json(&format!("catalog find {query}"));
        assert!(rows[0]["path"].as_str().unwrap().ends_with(end) && rows[1].is_null(), "{query}");
    }
    scene.says("tapefs catalog find '*-bending.tar.gz'", 1, "nothing matches");
    scene.says("tapefs catalog find one", 1, "--deleted");
}

fn the_catalog_says_which_cartridges_a_file_needs_and_keeps_the_newest_record(scene: &Scene) {
    scene.sh("tapefs format t.tape --capacity 8M; tapefs run t.tape -- sh -c 'echo a > {}/a'
        cp -a t.tape before.tape; tapefs catalog add t.tape
        tapefs library create lib --cartridges 3 --slots 5 --capacity 8M; tapefs library insert lib t.tape
        tapefs run lib -- sh -c 'head -c 10M /dev/urandom > {}/big; sync {}/big; mkdir {}/d; echo z > {}/d/z'");
    let catalog = |command: &str| scene.json(&format!("catalog {command}"));
    let volume = catalog("list")[0]["volume"].clone();
    let added = catalog("add lib");
    let barcodes = texts(&added[0]["barcodes"]);
    assert_eq!((&added[0]["volume"], barcodes.len()), (&volume, 2));
    let listed = catalog("list");
    assert_eq!((listed.as_array().unwrap().len(), &listed[0]["barcodes"]), (1, &json!(barcodes)));
    for (name, on) in [("a", 0..1), ("big", 0..2), ("z", 1..2), ("d", 0..0)] {
        assert_eq!(catalog(&format!("find {name}"))[0]["barcodes"], json!(barcodes[on]), "{name}");
    }
    let line = scene.sh("tapefs catalog find z");
    assert!(line.contains(&barcodes[1]) && !line.contains(&barcodes[0]), "{line}");

    scene.sh(&format!("tapefs library remove lib {} first.tape", barcodes[0]));
    for older in ["first.tape", "before.tape"] {
        scene.says(&format!("tapefs catalog add {older}"), 0, "keeps generation");
        // All that changes is where else a part of the volume is known to be.
        let mut now = catalog("list");
        let elsewhere = std::mem::replace(&mut now[0]["also_at"], json!([]));
        assert!(elsewhere.to_string().contains(older), "{elsewhere}");
        now[0]["cartridges"] = listed[0]["cartridges"].clone();
        assert_eq!(now, listed);
    }

    catalog("add lib");
    catalog(&format!("remove {}", barcodes[1]));
    assert_eq!(catalog("list"), json!([]));
}

fn the_catalog_lists_both_twins_and_names_the_volumes_that_have_one_copy(scene: &Scene) {
    scene.sh("for name in a b; do tapefs library create $name --cartridges 3 --capacity 8M; done
        head -c 10M /dev/urandom > big; tapefs store --create a big");
    let single = || {
        let volumes = scene.json("catalog list --one-copy").as_array().unwrap().clone();
        let name = |known: &serde_json::Value| {
            known["cartridge"].as_str().unwrap().rsplit('/').next().unwrap().to_owned()
        };
        volumes.iter().map(name).collect::<Vec<_>>().join(" ")
    };
    scene
        .sh("tapefs format c --capacity 64M; tapefs run c -- touch {}/file; cp -a c same-cartridge
        tapefs catalog add a same-cartridge c");
    assert_eq!(single(), "a c");
    scene.sh("tapefs mirror a b; tapefs mirror c d; tapefs catalog add b d");
    assert_eq!(single(), "");
    let listed = scene.json("catalog list");
    assert_eq!(
        listed[0]["also_at"][0]["barcodes"].as_array().unwrap().len(),
        listed[0]["barcodes"].as_array().unwrap().len()
    );
    assert!(scene.sh("tapefs catalog list").contains("/d: generation 2"));
    assert_eq!(scene.json("catalog find file")[0]["also_at"][0]["generation"], 2);

    // A twin that is behind is no copy of the newest generation, and does not replace its files.
    scene.sh(
        "for name in a c; do tapefs run $name -- touch {}/newer; done; tapefs catalog add a c b d",
    );
    assert_eq!(single(), "a c");
    assert_eq!(scene.json("catalog find newer").as_array().unwrap().len(), 2);
    scene.sh("tapefs mirror a b; tapefs mirror c d; tapefs catalog add b d");
    assert_eq!(single(), "");

    scene.sh("tapefs catalog remove b; tapefs catalog remove c");
    assert_eq!(single(), "a d");
}

fn run_store_and_unmount_update_it_when_asked(scene: &Scene) {
    scene.sh("echo secret > password; tapefs library create lib --cartridges 2 --capacity 16M; mkdir m; touch stored
        tapefs format lib --label other; tapefs format lib --label own --encrypt --password-file password");
    let own = "lib --volume own --password-file";
    scene.sh(&format!("tapefs run {own} password -- touch {{}}/unasked"));
    assert_eq!(scene.json("catalog list"), json!([]));
    for (script, name) in [
        (format!("tapefs store {own} password stored --update-catalog"), "stored"),
        (format!("cat password | tapefs run {own} - --update-catalog -- touch {{}}/ran"), "ran"),
        (
            format!(
                "tapefs mount {own} password m; touch m/mounted; tapefs unmount m --update-catalog --password-file password"
            ),
            "mounted",
        ),
    ] {
        scene.sh(&script);
        assert_eq!(scene.json(&format!("catalog find {name}"))[0]["label"], "own");
    }
    assert_eq!(scene.json("catalog list").as_array().unwrap().len(), 1);

    // The backup comes first, whatever is wrong with the catalog.
    let away = "--catalog 'postgres:///x?host=/nowhere'";
    scene.says(
        &format!("tapefs run lib --volume other {away} -- touch {{}}/safe"),
        1,
        "not updated",
    );
    scene.sh("tapefs ls lib --volume other safe");
}
