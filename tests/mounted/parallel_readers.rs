//! Several readers of large files at once, judged in tape seconds.

use tapefs_tests::scene::Scene;

use crate::walks::cost;

#[test]
fn they_take_turns_and_neither_a_small_file_nor_a_reader_of_two_is_held_up_for_good() {
    let scene = Scene::default();
    scene.sh(
        "mkdir s; head -c 200M /dev/urandom > s/reel1; for n in {2..4}; do cp s/reel1 s/reel$n; done
        echo small > s/tail; tapefs store --create t.tape s/.; mkdir m",
    );
    let (pass, _) = cost(&scene, "--cache-size 0", "cat m/reel* > /dev/null");
    for script in
        ["ls -r m/reel* | xargs -P4 -n1 b3sum --no-mmap", "rclone check --config /dev/null s m"]
    {
        let (seconds, _) = cost(&scene, "", script);
        println!("{:.2} passes of {pass:.0} s for {script}", seconds / pass);
        // Without turns these take over ten passes. With them, each file may still cost a locate or two, since
        // the readers start in any order.
        assert!(seconds <= 5.0 * pass, "{script}");
    }
    cost(
        &scene,
        "",
        "cmp -n 40M m/reel1 m/reel3; head -c 40M m/reel2 > /dev/null & grep -q small m/tail; wait",
    );
}
