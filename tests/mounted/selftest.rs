//! `selftest`, on emulated drives that behave as hardware.

use serde_json::Value;
use tapefs_tests::scene::Scene;

fn result_of<'a>(summary: &'a Value, name: &str) -> &'a str {
    let trials = summary["trials"].as_array().unwrap();
    trials.iter().find(|trial| trial["name"] == name).unwrap()["result"].as_str().unwrap()
}

#[test]
fn selftest_erases_nothing_unless_the_tape_is_confirmed_as_scratch() {
    let scene = Scene::formatted("--capacity 64M");
    scene.sh("echo precious > m/file; tapefs unmount m; tapefs format --blank --worm worm.tape");
    scene.says("tapefs selftest t.tape", 2, "--scratch");
    scene.says("tapefs selftest --scratch worm.tape", 1, "WORM");
    let declined = scene.sh("echo yes | script -qec 'tapefs selftest t.tape' /dev/null || true");
    assert!(declined.contains("HOLDS DATA") && declined.contains("not confirmed"), "{declined}");
    scene.sh("test ! -e tapefs-selftest.txt; echo earlier > report");
    scene.says("tapefs selftest --scratch t.tape --report report", 1, "choose another");
    assert_eq!(
        scene.sh("tapefs restore t.tape out > /dev/null; cat out/file report"),
        "precious\nearlier"
    );
}

#[test]
fn selftest_tries_each_assumption_and_traces_commands_but_no_data() {
    let scene = Scene::formatted("--capacity 128M --label precious");
    scene.sh("echo precious > m/file; tapefs unmount m");
    scene.sh(
        "echo scratch | script -qec 'tapefs selftest t.tape --size 1M --report first' /dev/null",
    );
    let summary = scene
        .json("selftest --scratch --fill t.tape --quirk hardware,append-only,block-protection");
    let trials = summary["trials"].as_array().unwrap();
    let others: Vec<_> = trials.iter().filter(|trial| trial["result"] != "holds").collect();
    assert!(others.iter().all(|trial| trial["result"] == "measured"), "{others:?}");
    assert_eq!((trials.len(), others.len()), (21, 3));
    for rate in ["write_unchecked", "write_checked", "read"] {
        assert!(summary["streaming"][rate].as_f64().unwrap() > 0.0);
    }
    assert_eq!(scene.json("info t.tape")["blank"], true);

    let reports = scene.sh("cat first tapefs-selftest.txt");
    assert!(reports.contains("120000002400  in 36  good") && reports.contains("filemark detected"));
    // The label that was on the tape, and a record that selftest wrote, as text and in hex.
    for contents in ["precious", "70726563696f7573", "666c7573686564"] {
        assert!(!reports.contains(contents), "{contents}");
    }
}

#[test]
fn selftest_tells_what_a_drive_lacks_from_what_fails() {
    let scene = Scene::default();
    scene.sh("tapefs format --blank --media lto3 --capacity 64M t.tape");
    let summary = scene.json("selftest --scratch --size 2M t.tape --quirk hardware,no-memory");
    for name in [
        "block protection",
        "cartridge memory keeps a barcode",
        "two partitions hold separate data",
    ] {
        assert_eq!(result_of(&summary, name), "absent");
    }
    let summary =
        scene.json_with(1, "selftest --scratch --size 64K t.tape --channel-snr 3 --report noisy");
    assert_eq!(result_of(&summary, "records come back at their own lengths"), "FAILS");
    assert_eq!(result_of(&summary, "alerts"), "measured");
}

#[test]
fn a_signal_ends_a_command_only_once_the_drive_is_released() {
    let scene = Scene::default();
    scene.sh("tapefs format --blank --capacity 4G s.tape");
    let status = scene.sh(
        "tapefs selftest --scratch --fill s.tape --quirk hardware --report cut > trials & pid=$!
         while kill -0 $pid && ! grep -qs '== streaming' cut; do sleep 0.01; done
         kill -TERM $pid; wait $pid || echo $?",
    );
    assert_eq!(status.trim(), "143");
    assert!(!scene.sh("cat trials").contains("FAILS"));
    // ALLOW MEDIUM REMOVAL, and then PERSISTENT RESERVE OUT.
    let end = scene.sh("sed -n '/== streaming/,$p' cut");
    let (_, after_unlocking) = end.split_once("1e0000000000  good").expect(&end);
    assert!(after_unlocking.contains("ms  5f"), "{end}");
}
