//! The catalog: finding files with their cartridges put away.

use tapefs_tests::scene::Scene;

fn found(scene: &Scene, query: &str) -> String {
    let rows = scene.json(&format!("catalog find {query}"));
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| format!("{}:{} ", row["barcode"], row["path"]).replace('"', "")).collect()
}

#[test]
fn it_finds_by_glob_date_and_digest_and_adding_again_updates() {
    let scene = Scene::default();
    scene.sh("mkdir -p s/photos; echo one > s/photos/a.jpg; echo two > s/$'\\xff.txt'; touch -d '2020-05-05 12:00' s/photos/a.jpg
        for name in A B; do tapefs format --barcode $name $name.tape; tapefs run $name.tape -- cp -a s/. {}; done
        tapefs catalog add A.tape B.tape
        tapefs run B.tape -- mv {}/photos/a.jpg {}/b.jpg; mv B.tape moved.tape; tapefs catalog add moved.tape; rm -r *.tape");
    assert_eq!(scene.sh("stat -c %a .local/share/tapefs/catalog.sqlite"), "600");
    let both = "A:photos/a.jpg B:b.jpg ";
    for query in [
        "'*.jpg'",
        "'[ab].*'",
        "--date 2020-05-05",
        "--after 2020-05-05 --before 2020-05-06",
        "--digest $(b3sum --no-names s/photos/a.jpg)",
    ] {
        assert_eq!(found(&scene, query), both, "{query}");
    }
    assert_eq!(found(&scene, "a.jpg") + &found(&scene, "'photos/*'"), "A:photos/a.jpg ".repeat(2));
    assert_eq!(found(&scene, "'*.txt' --after 2021-01-01").matches("xff.txt").count(), 2);
    scene.says("tapefs catalog find '*.jpg' --before 2020-05-05", 1, "nothing matches");
    assert!(scene.json("catalog list")[1]["cartridge"].as_str().unwrap().ends_with("/moved.tape"));
    scene.sh("tapefs catalog remove A.tape");
    assert_eq!(found(&scene, "'*.jpg'"), "B:b.jpg ");
}

#[test]
fn bad_input_is_explained_and_harms_nothing() {
    let scene = Scene::default();
    scene.says("tapefs catalog find x", 1, "catalog add");
    scene.sh("tapefs format t.tape; sqlite3 other.db 'create table mine (x)'; echo some words > text; cksum other.db text > sums");
    scene.says("tapefs catalog --catalog other.db add t.tape", 1, "another program's");
    scene.says("tapefs catalog add t.tape --catalog text", 1, "not a database");
    scene.sh("cksum other.db text | cmp sums");
    scene.says("XDG_DATA_HOME=$PWD/data tapefs catalog add typo t.tape", 1, "typo");
    let catalog = "tapefs catalog --catalog data/tapefs/catalog.sqlite";
    assert_eq!(scene.sh(&format!("{catalog} list | wc -l")), "1");
    scene.says(&format!("{catalog} remove ''"), 1, "not in the catalog");
    scene.says(&format!("{catalog} find ''"), 2, "GLOB");
    scene.says(&format!("{catalog} find --digest abc"), 2, "64 hex");
    scene.says(
        &format!("sqlite3 data/tapefs/*.sqlite 'pragma user_version = 2'; {catalog} list"),
        1,
        "upgrade",
    );
}

#[test]
fn a_catalog_of_format_1_opens_whole() {
    let scene = Scene::default();
    scene.sh(concat!("sqlite3 old.db < '", env!("CARGO_MANIFEST_DIR"), "/fixtures/catalog-1.sql'"));
    assert_eq!(found(&scene, "--catalog old.db '*'"), "OLD001:notes OLD001:notes/plan.txt ");
    assert_eq!(
        found(
            &scene,
            "--catalog old.db --date 2020-05-05 --digest $(echo plan | b3sum --no-names)"
        ),
        "OLD001:notes/plan.txt "
    );
    scene.sh("tapefs format t.tape; tapefs catalog --catalog old.db add t.tape");
    assert_eq!(scene.json("catalog --catalog old.db list").as_array().unwrap().len(), 2);
}
