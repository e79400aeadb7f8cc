//! What only earlier generations have, and keeping up with a volume at the cost of its changes.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tapefs_tests::scene::Scene;

on_both!(
    it_agrees_with_every_generation_whether_kept_up_or_rebuilt,
    adding_again_costs_the_changes_and_a_deleted_file_can_be_restored_as_it_says,
    offline_generations_are_made_up_for_and_reclaimed_ones_forgotten,
    a_version_is_left_out_only_if_it_was_the_unfinished_start_of_the_next,
    a_volume_that_has_gone_another_way_replaces_what_was_known,
    a_twin_that_has_gone_another_way_is_refused,
);

/// The path, type and digest of each row. A search that finds nothing gives none.
fn contents(scene: &Scene, arguments: &str) -> BTreeSet<String> {
    let output = scene.attempt(&format!("tapefs {arguments} --json"));
    let rows: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    rows.iter().map(|row| format!("{} {} {}", row["path"], row["type"], row["blake3"])).collect()
}

/// All that a search can show of a catalog.
fn everything(scene: &Scene, catalog: &str) -> String {
    scene.sh(&format!(
        "tapefs catalog {catalog} find '*' --json; tapefs catalog {catalog} find '*' --deleted --json || true
        tapefs catalog {catalog} list --json | jq 'map(.files, .bytes, .has_history)'"
    ))
}

#[track_caller]
fn assert_same_as_rebuilt(scene: &Scene, volume: &str) {
    scene.sh(&format!("rm -f rebuilt; tapefs catalog --catalog rebuilt add {volume}"));
    assert_eq!(everything(scene, ""), everything(scene, "--catalog rebuilt"));
}

fn it_agrees_with_every_generation_whether_kept_up_or_rebuilt(scene: &Scene) {
    let mut random = fastrand::Rng::with_seed(1);
    scene.sh("tapefs format t");
    for round in 0..12 {
        let mut script = String::new();
        for step in 0..30 {
            let [one, other] = [(); 2].map(|()| {
                let names: Vec<_> =
                    (0..random.u8(1..4)).map(|_| random.char('a'..='c').to_string()).collect();
                names.join("/")
            });
            script += &match random.u8(..10) {
                0 | 1 => format!("mkdir -p {one}"),
                2..=4 => format!("echo {round}.{step} > {one}"),
                5 => format!("mv -T {one} {other}"),
                6 => format!("ln -fT {one} {other}"),
                7 => format!("rm -r {one}"),
                8 => format!("touch -c -d 2001-01-{} {one}", step + 1),
                _ => "sync .".to_owned(),
            };
            script += "; ";
        }
        let update = if round % 3 == 1 { "" } else { "--update-catalog" };
        scene.sh(&format!("tapefs run t {update} -- bash -c 'cd {{}}; {script} true'"));
    }
    let newest = contents(scene, "ls -R t");
    let generations = 1..=scene.json("catalog list")[0]["generation"].as_u64().unwrap();
    let ever: BTreeSet<_> =
        generations.flat_map(|it| contents(scene, &format!("ls -R t --at {it}"))).collect();
    assert_eq!(contents(scene, "catalog find '*'"), newest);
    let deleted = contents(scene, "catalog find '*' --deleted");
    assert!(deleted.len() > 20 && deleted.is_subset(&(&ever - &newest)), "{deleted:#?}");
    // A file that grew in the middle of a job is not listed as it was before.
    let paths = |rows: &BTreeSet<String>| -> BTreeSet<_> {
        rows.iter().map(|it| it.rsplit_once(' ').unwrap().0.to_owned()).collect()
    };
    assert_eq!(paths(&(&deleted | &newest)), paths(&ever));
    let files = newest.iter().filter(|row| row.contains("\"file\"")).count();
    assert_eq!(scene.json("catalog list")[0]["files"], files);
    assert_same_as_rebuilt(scene, "t");
}

fn adding_again_costs_the_changes_and_a_deleted_file_can_be_restored_as_it_says(scene: &Scene) {
    scene.sh("mkdir -p s/{a,b}; touch s/{a,b}/{1..600}; echo first > s/plan; echo gone > s/a/gone
        tapefs store --create t s");
    assert_eq!(scene.json("catalog add t")[0]["changes"], 1205);
    assert_eq!(scene.json("catalog add t")[0]["changes"], 0);
    scene.sh("tapefs run t -- sh -c 'cd {}/s; rm a/gone; echo 2 > plan; echo x > .new.Ab3dE9; sync .; mv .new.Ab3dE9 new'
        tapefs run t -- sh -c 'echo brief > {}/brief'; tapefs run t -- rm {}/brief");
    assert!(scene.json("catalog add t")[0]["changes"].as_u64() < Some(12));
    let rows = scene.json("catalog find '*' --deleted");
    let restore = |row: &Value| {
        let (generation, path) = (&row["generation"], &row["path"]);
        scene.sh(&format!("tapefs restore t out --at {generation} {path} >&2; cat out/{path}"))
    };
    assert_eq!(
        rows.as_array().unwrap().iter().map(restore).collect::<Vec<_>>(),
        ["brief", "gone", "first"]
    );
    scene.sh("tapefs catalog find --deleted --digest $(echo first | b3sum --no-names) | grep -q -- '--at 2 '");

    // A file that is back is no longer deleted, and a folder that moves takes its paths along.
    scene.sh("tapefs store t s; tapefs run t --update-catalog -- mv {}/s/b {}/c");
    scene.says("tapefs catalog find gone --deleted", 1, "nothing matches");
    assert_eq!(contents(scene, "catalog find 's/b/*' --deleted").len(), 600);
    assert_same_as_rebuilt(scene, "t");

    scene.sh("tapefs catalog remove t; tapefs catalog add t --no-history");
    scene.says("tapefs catalog find brief --deleted", 1, "lacks earlier generations");
    scene.sh("tapefs catalog add t; tapefs catalog find brief --deleted");
}

fn offline_generations_are_made_up_for_and_reclaimed_ones_forgotten(scene: &Scene) {
    scene.sh("tapefs library create lib --cartridges 6 --capacity 8M; tapefs format lib
        night() { tapefs run lib -- sh -c \"cd {}; rm -f big*; head -c 5M /dev/urandom > big$1; echo $1 > small$1\"; }
        night 1; night 2; night 3; night 4");
    let first = scene.json("info lib")["members"][0]["barcode"].clone();
    scene.sh(&format!("tapefs library remove lib {first} away"));
    scene.says("tapefs catalog add lib", 0, "lacks the generations on");
    assert_eq!(scene.json("catalog list")[0]["has_history"], false);
    scene.sh("tapefs library insert lib away; tapefs catalog add lib");
    assert_eq!(scene.json("catalog find big1 --deleted")[0]["barcodes"], json!([first]));
    assert_same_as_rebuilt(scene, "lib");

    assert_ne!(scene.json("reclaim lib --keep 0")["freed"], json!([]));
    scene.sh("tapefs catalog add lib");
    scene.says("tapefs catalog find big1 --deleted", 1, "nothing matches");
    assert_ne!(scene.json("catalog find small1")[0]["barcodes"], json!([first]));
    assert_same_as_rebuilt(scene, "lib");

    // The generation that the catalog has is itself reclaimed before the next is added.
    scene.sh("for n in 5 6 7; do tapefs run lib -- sh -c \"cd {}; rm big*; head -c 5M /dev/urandom > big$n\"; done
        tapefs reclaim lib --keep 0; tapefs catalog add lib");
    assert_same_as_rebuilt(scene, "lib");
}

fn a_volume_that_has_gone_another_way_replaces_what_was_known(scene: &Scene) {
    scene.sh("tapefs format t; cp -a t early; tapefs run t --update-catalog -- touch {}/undone
        rm -r t; mv early t; for name in a b; do tapefs run t -- touch {}/$name; done; tapefs catalog add t");
    scene.says("tapefs catalog find undone --deleted || tapefs catalog find undone", 1, "nothing");
    assert_same_as_rebuilt(scene, "t");
}

fn a_version_is_left_out_only_if_it_was_the_unfinished_start_of_the_next(scene: &Scene) {
    scene.sh("tapefs run --create t -- sh -c 'cd {}; echo precious | tee doc log .env.backup'; sleep 0.1
        tapefs run t --update-catalog -- sh -c 'cd {}; echo half | tee growing redone; sync .
            echo more | tee -a growing log; echo a longer replacement | tee doc redone; mv .env.backup env'");
    let paths =
        scene.sh("tapefs catalog find '*' --deleted --json | jq -r 'map(.path) | join(\" \")'");
    assert_eq!(paths, ".env.backup doc log redone");
}

fn a_twin_that_has_gone_another_way_is_refused(scene: &Scene) {
    scene.sh("touch a b c d; tapefs store --create t a; tapefs mirror t u; tapefs store t b --update-catalog");
    for name in ["c", "d"] {
        scene.says(&format!("tapefs store u {name} --update-catalog"), 1, "has gone another way");
    }
    scene.says("tapefs catalog add u", 1, "has gone another way");
    scene.sh("tapefs catalog find b; tapefs catalog remove t; tapefs catalog add u; tapefs catalog find c");
    // Nothing can tell of a twin that is behind, except the command that has just written to it.
    scene.says("tapefs run t --update-catalog -- true", 1, "a later generation");
}
