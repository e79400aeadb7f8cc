//! The manual's recipes, run as they are printed.

use tapefs_tests::scene::Scene;

const PAGE: &str = include_str!("../../docs/recipes.md");

fn recipe(heading: &str) -> &'static str {
    assert_eq!(PAGE.matches("```sh").count(), 4, "each recipe needs a test here");
    PAGE.split_once(heading).unwrap().1.split("```").nth(1).unwrap().strip_prefix("sh").unwrap()
}

fn with_work() -> Scene {
    let scene = Scene::default();
    scene.sh("mkdir -p m work/notes; echo first > work/notes/plan.txt; head -c 2M /dev/urandom > work/large");
    scene
}

#[test]
fn nightly_snapshots_share_what_has_not_changed() {
    let scene = with_work();
    scene.sh(recipe("## Nightly"));
    scene.sh("sleep 1.1; echo second > work/notes/plan.txt");
    scene.sh(recipe("## Nightly"));
    assert_eq!(
        scene.sh("tapefs mount nightly.tape m; cat m/2*/notes/plan.txt; stat -c %h m/latest/large"),
        "first\nsecond\n2"
    );
    assert_eq!(scene.json("catalog find plan.txt").as_array().unwrap().len(), 2);
}

#[test]
fn a_worm_archive_has_a_manifest_and_cannot_be_changed() {
    let scene = with_work();
    scene.sh(recipe("## A WORM"));
    assert_eq!(scene.sh("wc -l < archive.sha256"), "2");
    scene.says("tapefs run archive.tape -- rm {}/large", 1, "not permitted");
}

#[test]
fn a_deleted_file_comes_back() {
    let scene = with_work();
    scene.sh("tapefs run --create backup.tape -- cp -a work/. {}; tapefs run backup.tape -- rm {}/notes/plan.txt");
    scene.sh(recipe("## Getting back"));
    assert_eq!(scene.sh("cat recovered/notes/plan.txt"), "first");
}

#[test]
fn a_second_copy_is_in_the_catalog() {
    let scene = with_work();
    scene.sh("tapefs run --create backup.tape -- cp -a work/. {}");
    assert!(scene.sh(recipe("## A second")).lines().last().unwrap().contains("(OFF001)"));
    scene.sh("tapefs restore offsite.tape back; diff -r work back");
}
