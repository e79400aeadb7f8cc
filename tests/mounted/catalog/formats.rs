//! The catalog's file, and the catalogs that earlier versions wrote.

use serde_json::json;
use tapefs_tests::scene::{AS_NOBODY, Scene};

use super::{found, with_server};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");

#[test]
fn bad_input_is_explained_and_harms_nothing() {
    let scene = Scene::default();
    scene.says("tapefs catalog find x", 1, "catalog add");
    scene.sh("tapefs format t.tape; sqlite3 other.db 'create table mine (x)'; echo some words > text; cksum other.db text > sums");
    scene.says("tapefs catalog --catalog other.db add t.tape", 1, "another program's");
    scene.says("tapefs catalog add t.tape --catalog text", 1, "not a database");
    scene.sh("cksum other.db text | cmp sums");
    scene.says("XDG_DATA_HOME=$PWD/data tapefs catalog add typo t.tape", 1, "typo");
    assert_eq!(scene.sh("stat -c %a data/tapefs/catalog.sqlite"), "600");
    let catalog = "tapefs catalog --catalog data/tapefs/catalog.sqlite";
    assert_eq!(scene.sh(&format!("{catalog} list | wc -l")), "1");
    scene.says(&format!("{catalog} remove ''"), 1, "not in the catalog");
    scene.says(&format!("{catalog} find ''"), 2, "GLOB");
    scene.says(&format!("{catalog} find --digest abc"), 2, "64 hex");
    scene.says(
        &format!("sqlite3 data/tapefs/*.sqlite 'pragma user_version = 3'; {catalog} list"),
        1,
        "upgrade",
    );
}

#[test]
fn a_catalog_of_format_1_opens_whole() {
    let scene = Scene::default();
    scene.sh(&format!("sqlite3 old.db < '{FIXTURES}/catalog-1.sql'; chmod 644 old.db"));
    let version = || scene.sh("sqlite3 old.db 'pragma user_version'");
    scene.sh(&format!(
        "{AS_NOBODY} tapefs catalog --catalog old.db find '*.txt' | grep -q notes/plan.txt"
    ));
    scene.says(
        &format!("{AS_NOBODY} tapefs catalog --catalog old.db remove OLD001"),
        1,
        "cannot be written",
    );
    assert_eq!(version(), "1");
    assert_eq!(found(&scene, "--catalog old.db '*'"), "OLD001:notes OLD001:notes/plan.txt ");
    assert_eq!(
        found(
            &scene,
            "--catalog old.db --date 2020-05-05 --digest $(echo plan | b3sum --no-names)"
        ),
        "OLD001:notes/plan.txt "
    );
    assert_eq!(
        found(&scene, "--catalog old.db '*.txt'") + &found(&scene, "--catalog old.db '*tes'"),
        "OLD001:notes/plan.txt OLD001:notes "
    );
    assert_eq!(version(), "2");
    assert_eq!(
        scene.json("catalog --catalog old.db list --due 1y")[0]["cartridges"][0]["barcode"],
        "OLD001"
    );
    scene.sh("tapefs format t.tape; tapefs catalog --catalog old.db add t.tape");
    assert_eq!(scene.json("catalog --catalog old.db list").as_array().unwrap().len(), 2);
}

#[test]
fn a_migrated_volume_is_brought_up_to_date_and_a_full_disk_loses_nothing() {
    let scene = Scene::default();
    scene.sh(&format!(
        r#"tapefs format t; for name in early late; do tapefs run t -- sh -c "rm -f {{}}/*; touch {{}}/$name"; done
        mkdir disk; mount -t tmpfs -o size=1M none disk; volume=$(tapefs info t --json | jq -r .volume)
        sed "s/324278ac-623e-4e53-9e03-e9e6a64503b2/$volume/; s/1AFAA7C4C0AB4C8F/$(tapefs info t --json | jq -r .serial)/" '{FIXTURES}/catalog-1.sql' | sqlite3 disk/c
        cp disk/c before; ! head -c 1M /dev/zero > disk/filler"#
    ));
    scene.says("tapefs catalog --catalog disk/c add t", 1, "full");
    scene.sh("cmp before disk/c; rm disk/filler; tapefs catalog --catalog disk/c add t");
    assert_eq!(
        found(&scene, "--catalog disk/c '*'") + &found(&scene, "--catalog disk/c '*' --deleted"),
        ":late :early "
    );
}

#[test]
fn a_catalog_of_format_2_opens_whole_on_either_database() {
    let (scene, _server) = with_server();
    scene.sh(&format!(
        "sqlite3 file < '{FIXTURES}/catalog-2.sql'
        psql $TAPEFS_CATALOG -v ON_ERROR_STOP=1 -f '{FIXTURES}/catalog-2-postgres.sql'; tapefs format t"
    ));
    for catalog in ["--catalog file", ""] {
        let file = &scene.json(&format!("catalog {catalog} find '*.txt'"))[0];
        assert_eq!(
            [&file["path"], &file["locations"]],
            [&json!("notes/plan.txt"), &json!(["Vault 2"])]
        );
        let digest = "--digest $(echo draft | b3sum --no-names)";
        assert_eq!(
            found(&scene, &format!("{catalog} --deleted {digest}")),
            "TWO001:notes/draft.txt "
        );
        assert_eq!(
            scene.json(&format!("catalog {catalog} list"))[0]["cartridges"][0]["verifications"][0]
                ["sound"],
            true
        );
        scene.sh(&format!("tapefs catalog {catalog} add t"));
    }
}
