//! Many hosts on one catalog.

use tapefs_tests::scene::Scene;

on_both!(eight_hosts_at_once_and_one_that_is_killed_leave_every_volume_whole_or_as_it_was);

/// Shell functions. `start_and_stop` starts to add a volume, as `$adding`, and stops the process once it has
/// written some of its entries and not yet committed them. If it is too late for that, it fails.
const FUNCTIONS: &str = r#"
    is_halfway() {
        if [[ -v TAPEFS_CATALOG ]]; then
            psql -At "$TAPEFS_CATALOG" -c "SELECT 1 FROM pg_locks WHERE relation = 'tapefs.entries'::regclass AND mode = 'RowExclusiveLock'" | grep -q 1
        else
            [[ -s .local/share/tapefs/catalog.sqlite-journal ]]
        fi
    }
    start_and_stop() {
        tapefs catalog add $1 & adding=$!
        until is_halfway; do kill -0 $adding; done
        kill -STOP $adding; is_halfway
    }
    count() { tapefs catalog find "$1/*" | wc -l; }
"#;

fn eight_hosts_at_once_and_one_that_is_killed_leave_every_volume_whole_or_as_it_was(scene: &Scene) {
    scene.sh("mkdir s large; touch s/{1..500}; (cd large; seq 25000 | xargs touch)
        for n in {1..4}; do tapefs store --create t$n s/. --to v$n; done
        for n in {5..8}; do cp -a t1 t$n; done");
    // There is no catalog yet, and five of them have the same volume.
    let all_at_once = "for n in {1..8}; do tapefs catalog add t$n & hosts+=($!); done";
    let wait = "for host in ${hosts[@]}; do wait $host; done";
    let counts = "echo $(for n in {1..4}; do count v$n; done)";
    assert_eq!(
        scene.sh(&format!("{FUNCTIONS} {{ {all_at_once}; {wait}; }} > /dev/null; {counts}")),
        "500 500 500 500"
    );

    scene.sh("tapefs store --create big s/. --to before --update-catalog; tapefs run big -- rm -r {}/before
        tapefs store big large; touch s/more
        for n in {1..4}; do tapefs store t$n s/. --to v$n; done; for n in {5..8}; do rm -r t$n; cp -a t1 t$n; done");
    let before = scene.json("catalog list")[4].clone();
    let script = format!(
        "{FUNCTIONS} {{ start_and_stop big; {all_at_once}; kill -9 $adding; {wait}; }} > /dev/null"
    );
    assert_eq!(
        scene.sh(&format!("{script}; {counts} $(count before) $(count large)")),
        "501 501 501 501 500 0"
    );
    assert_eq!(scene.json("catalog list")[4], before);
    assert_eq!(scene.json("catalog add big")[0]["files"], 25_000);
}
