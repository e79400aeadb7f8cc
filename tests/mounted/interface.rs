//! Scripts written against a release keep working: its commands, flags and JSON keys are still there.

use std::collections::BTreeSet;

use tapefs_tests::scene::Scene;

/// The script that prints the interface of the binary on its path.
const DESCRIBE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/interface");

/// What that script printed for the first release.
const RELEASED: &str = include_str!("../fixtures/interface-1.txt");

#[test]
fn every_command_flag_and_json_key_of_the_release_is_still_there() {
    let printed = Scene::default().sh(&format!("mkdir empty; cd empty; '{DESCRIBE}'"));
    let current: BTreeSet<_> = printed.lines().collect();
    let missing: Vec<_> = RELEASED.lines().filter(|line| !current.contains(line)).collect();
    assert!(missing.is_empty(), "the release had these:\n{}", missing.join("\n"));
}
