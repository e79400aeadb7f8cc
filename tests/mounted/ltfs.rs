//! Standard LTFS volumes, dual ones, and `import` and `export`.

use std::fs;

use tapefs_tests::scene::Scene;

use crate::awkward_tree;
use crate::recorder::{Recorder, UUID, file, standard_volume};

#[test]
fn every_command_that_reads_works_on_a_standard_volume() {
    let scene = Scene::default();
    standard_volume(&scene);
    scene.says("tapefs ls folder", 1, "tapefs import folder");
    scene.says(
        "tapefs import folder t.tape; cp -r t.tape before; tapefs mount t.tape m",
        0,
        "read-only",
    );
    scene.sh("diff -r --no-dereference expected m");
    assert_eq!(
        scene.sh("getfattr --only-values -n user.note m/link; stat -c ' %y' m/sparse"),
        "hi 2001-02-03 04:05:06.123456789 +0000"
    );
    scene.says("touch m/new", 1, "Read-only");
    scene.sh("tapefs unmount m; tapefs restore t.tape restored; diff -r --no-dereference expected restored");
    assert_eq!(
        scene.sh("tapefs history t.tape | tr -s ' '"),
        " 1 2020-01-01 12:00:00 ltfs\n 2 2020-01-02 12:00:00 ltfs"
    );
    assert_eq!(
        scene.sh("tapefs ls --at 2020-01-01 t.tape; tapefs run --at 1 t.tape -- cat {}/old"),
        "old\n1\n2"
    );
    assert_eq!(
        scene.sh("tapefs search t.tape mal; tapefs search t.tape 2999"),
        "a:b %\ninner/numbers"
    );
    assert_eq!(
        (&scene.json("verify t.tape")["files"], &scene.json("info t.tape")["format"]),
        (&3.into(), &"ltfs".into())
    );
    assert!(
        scene
            .sh("tapefs catalog add t.tape; tapefs catalog find numbers")
            .contains("(THEIRS, theirs)")
    );
    scene.sh("tapefs manifest t.tape > sums; (cd expected; b3sum -c ../sums); tapefs map t.tape . ; tapefs check --repair t.tape");
    scene.sh("tapefs copy t.tape new.tape; tapefs run new.tape -- sh -c 'diff -r --no-dereference expected {} && touch {}/new'");
    assert_eq!(scene.json("info new.tape")["format"], "dual");
    scene.sh("diff -r before t.tape; tapefs export t.tape again; rm again/{attr_*,*.xml}; diff -r folder again");
}

#[test]
fn it_can_be_compared_and_the_catalog_follows_its_generations() {
    let scene = Scene::default();
    let (mut tape, last) = standard_volume(&scene);
    scene.sh(
        "tapefs import folder t.tape; tapefs compare t.tape expected; tapefs catalog add t.tape",
    );
    assert_eq!(scene.json("catalog find old --deleted")[0]["generation"], 1);
    tape.index(1, UUID, 3, Some(last), &file("new", 0, &[], ""));
    drop(tape);
    scene.sh(
        "tapefs import folder later.tape; tapefs catalog add later.tape; tapefs catalog find new",
    );
    assert_eq!(scene.json("catalog find numbers --deleted")[0]["generation"], 2);
}

#[test]
fn an_inconsistent_volume_mounts_at_its_last_good_index_and_says_so() {
    type Spoil = fn(&mut Recorder<'_>, u64);
    let cases: [(Spoil, u64); 5] = [
        (|tape, _| _ = tape.data(1, b"never indexed"), 2),
        (|tape, last| _ = tape.index(1, UUID, 3, Some(last), &file("new", 0, &[], "")), 3),
        (|tape, last| _ = tape.index(1, UUID, 3, Some(last), "<file><name>torn"), 2),
        (|tape, last| _ = tape.index(1, &UUID.replace('5', "6"), 3, Some(last), ""), 2),
        (|tape, _| _ = tape.scene.sh("touch folder/0_7_E; sed -i s/sparse/\\</ folder/1_*_R"), 1),
    ];
    for (spoil, generation) in cases {
        let scene = Scene::default();
        let (mut tape, last) = standard_volume(&scene);
        spoil(&mut tape, last);
        drop(tape);
        scene.says(
            "tapefs import folder t.tape; tapefs mount t.tape m",
            0,
            &format!("inconsistent; generation {generation} is its last good index"),
        );
        scene.sh(["grep 2 m/old", "diff -r expected m", "test -e m/new"][generation as usize - 1]);
        scene.sh("tapefs unmount m");
        assert_eq!(scene.json_with(1, "verify t.tape")["damaged"].as_array().unwrap().len(), 0);
    }
}

/// Generations 3 to 5 as incremental indexes, each adding the file of its number. The first deletes `inner`.
fn three_increments(tape: &mut Recorder<'_>, full: u64) -> [u64; 3] {
    let mut last = None;
    let deletion = "<directory><name>inner</name><deleted/></directory>";
    [3, 4, 5].map(|generation: u64| {
        let start = tape.data(1, generation.to_string().as_bytes());
        let added = file(&generation.to_string(), 1, &[(0, 'b', start, 0, 1)], "");
        let changes = added + last.map_or(deletion, |_| "");
        *last.insert(tape.increment(UUID, generation, full, last, &changes))
    })
}

#[test]
fn each_incremental_index_is_a_generation() {
    for unmounted in [false, true] {
        let scene = Scene::default();
        let (mut tape, full) = standard_volume(&scene);
        three_increments(&mut tape, full);
        if unmounted {
            let last = tape.index(1, UUID, 6, Some(full), "");
            tape.index(0, UUID, 6, Some(last), "");
        }
        drop(tape);
        scene.sh("tapefs import folder t.tape");
        let newest = scene.json_with((!unmounted).into(), "verify t.tape");
        assert_eq!(newest["generation"], 5 + u64::from(unmounted));
        assert_eq!(newest["files"], if unmounted { 0 } else { 5 });
        assert_eq!(
            scene.json("history t.tape").as_array().unwrap().len(),
            5 + usize::from(unmounted)
        );
        for (generation, text) in [(3, "3small"), (4, "34small"), (5, "345small")] {
            let read = "sh -c 'cd {}; test ! -e inner && cat ? a*'";
            assert_eq!(scene.sh(&format!("tapefs run --at {generation} t.tape -- {read}")), text);
        }
    }
}

#[test]
fn no_incremental_index_is_applied_over_a_gap() {
    // The second is spoilt in its head, in its files, and by naming a full index that is not there.
    for (spoil, named) in
        [("s/<volumeuuid/</", 5), ("s/<length>/&</", 4), (r"s/\(<previousgen[^0-9]*\)/\19/", 4)]
    {
        let scene = Scene::default();
        let (mut tape, full) = standard_volume(&scene);
        let [_, second, _] = three_increments(&mut tape, full);
        drop(tape);
        scene.sh(&format!("sed -i '{spoil}' folder/1_{second}_R; tapefs import folder t.tape"));
        scene.says("tapefs ls t.tape > names", 1, &format!("generation {named} cannot be read"));
        assert_eq!(scene.sh("xargs < names"), "3 a:b % link sparse");
    }
}

#[test]
fn a_dual_volume_keeps_all_of_posix_and_shows_ltfs_what_it_can() {
    let scene = Scene::formatted("--ltfs --label both --barcode DUAL01L9");
    awkward_tree(&scene);
    scene.sh("echo real > source/%FF%FE; touch -d 2020-01-01 source; rsync -aHAXS source/ m/");
    scene.remount();
    assert_eq!(scene.differences("source", "m"), "");
    scene.sh("tapefs unmount m; cp -r t.tape before; tapefs run t.tape -- true; diff -r before t.tape; tapefs export t.tape folder");
    scene.sh("for index in $(grep -l '<ltfs' folder/*_R); do xmllint --noout $index; done");
    assert_eq!(scene.sh("cat folder/1_0_R"), format!("VOL1DUAL01L{:13}LTFS{:51}4", "", ""));

    scene.sh("tapefs import folder again.tape; tapefs mount again.tape m 2> said; test ! -s said");
    assert_eq!(scene.differences("source", "m"), "");
    scene.sh("echo more > m/more; tapefs unmount m; tapefs check again.tape");

    scene.sh("sed -i 's/<creator>tapefs/<creator>others/' folder/*_R; tapefs import folder theirs.tape; tapefs mount theirs.tape m");
    assert_eq!(
        scene.sh("cmp m/hard m/large; cmp m/sparse source/sparse; stat -c %h m/hard; cat m/%FF%FE"),
        "1\nreal"
    );
    let differences = scene.sh(
        "diff -r --no-dereference source m | cut -d: -f1,2 | sed 's/~[0-9]*$/~/' | sort || true",
    );
    let expected = [
        "m: %FF%FE~",
        "m: ü~",
        "source/links: fifo",
        "source: block",
        "source: character",
        "source: fifo",
        "source: socket",
        "source: u\u{308}",
        "source: \u{fffd}\u{fffd}",
    ];
    assert_eq!(differences, expected.map(|line| format!("Only in {line}")).join("\n"));
}

#[test]
fn what_another_ltfs_has_written_is_noticed_and_our_generations_stay() {
    for crashed in [false, true] {
        let scene = Scene::formatted("--ltfs");
        scene.sh("echo ours > m/file; chmod 741 m/file; tapefs unmount m");
        if crashed {
            scene.sh("tapefs mount t.tape m; echo late > m/late; tapefs sync m");
            scene.stop_daemon(rustix::process::Signal::KILL);
            scene.says("tapefs unmount m", 1, "had died");
        }
        scene.says(
            "tapefs export t.tape folder",
            0,
            if crashed { "not closed properly" } else { "" },
        );
        let uuid = scene.json("info t.tape")["volume"].as_str().unwrap().to_owned();
        let own = 2 + u64::from(crashed);
        let mut tape = Recorder::resume(&scene);
        let start = tape.data(1, b"theirs");
        let files = file("theirs", 6, &[(0, 'b', start, 0, 6)], "");
        let last = tape.index(1, &uuid, 3, None, &files);
        tape.index(0, &uuid, 3, Some(last), &files);
        drop(tape);
        scene.says(
            "tapefs import folder new.tape; tapefs mount new.tape m",
            0,
            &format!(
                "generation {own} {}",
                if crashed { "has those files" } else { "is the last" }
            ),
        );
        assert_eq!(
            (scene.sh("cat m/*"), &scene.json("status m")["read_only"]),
            ("theirs".into(), &true.into())
        );
        scene.says(
            "tapefs unmount m; tapefs copy new.tape copy.tape",
            crashed.into(),
            "another LTFS has written",
        );
        assert_eq!(
            scene.json_with(crashed.into(), "history new.tape").as_array().unwrap().len() as u64,
            own + 1
        );
        let listing = scene.sh(&format!(
            "tapefs run --at {own} new.tape -- sh -c 'cd {{}}; stat -c %a file; cat *'"
        ));
        assert_eq!(listing, if crashed { "741\nours\nlate" } else { "741\nours" });
    }
}

#[test]
fn another_ltfs_that_wrote_no_full_index_is_noticed_too() {
    let scene = Scene::formatted("--ltfs");
    scene.sh("echo ours > m/file; tapefs unmount m; tapefs export t.tape folder");
    Recorder::resume(&scene).data(1, b"theirs");
    scene.says(
        "tapefs import folder new.tape; tapefs mount new.tape m",
        0,
        "another LTFS has written",
    );
    scene.says("grep ours m/file; touch m/new", 1, "Read-only");
}

#[test]
fn an_incremental_index_of_another_ltfs_builds_on_ours() {
    let scene = Scene::formatted("--ltfs");
    scene.sh("echo ours > m/file; chmod 741 m/file; tapefs unmount m; tapefs export t.tape folder");
    let uuid = scene.json("info t.tape")["volume"].as_str().unwrap().to_owned();
    let mut tape = Recorder::resume(&scene);
    let full = tape.ends[1] - 2;
    let start = tape.data(1, b"theirs");
    tape.increment(&uuid, 3, full, None, &file("theirs", 6, &[(0, 'b', start, 0, 6)], ""));
    drop(tape);
    scene.says(
        "tapefs import folder new.tape; tapefs mount new.tape m",
        0,
        "another LTFS has written",
    );
    assert_eq!(scene.sh("cat m/*; tapefs unmount m"), "ours\ntheirs");
    assert_eq!(scene.sh("tapefs run --at 2 new.tape -- sh -c 'stat -c %a {}/*'"), "741");
}

#[test]
fn a_torn_index_hides_no_later_commit_and_is_not_pointed_to() {
    let scene = Scene::formatted("--ltfs");
    // The index takes several blocks. The second cut leaves only the filemark that opens the next.
    let cut = |kept: u64| {
        scene.sh(&format!(
        r#"tapefs unmount m; rm -rf folder; tapefs export t.tape folder; cd folder
        first=$(grep -l '<ltfsindex' 1_*_R | cut -d_ -f2 | sort -n | tail -1); touch 1_$((first + {kept}))_E 0_5_E
        cd ..; tapefs import --force folder t.tape; tapefs mount t.tape m"#))
    };
    scene.sh("touch m/{1..3000}");
    cut(1);
    scene.sh("echo later > m/later");
    cut(0);
    assert_eq!(scene.sh("cat m/later; ls m | wc -l; tapefs unmount m"), "later\n3001");
    let pointers = "rm -r folder; tapefs export t.tape folder > /dev/null; grep -ho '<previous.*' folder/1_*_R | uniq | wc -l";
    assert_eq!(scene.sh(pointers), "1");
}

#[test]
fn bad_input_to_import_export_and_format_loses_nothing() {
    let scene = Scene::default();
    standard_volume(&scene);
    scene.sh("tapefs run --create t.tape -- touch {}/precious; cp -r t.tape before; cp -r folder gap; rm gap/1_5_R");
    scene.says("tapefs import folder t.tape", 1, "--force");
    scene.says("tapefs import --force gap t.tape", 1, "block 5 of partition 1 is missing");
    for lost in ["1_*", "0_*", "1_{15,16,17}_*"] {
        scene.says(
            &format!(
                "rm -r gap; cp -r folder gap; rm -f gap/{lost}; tapefs import --force gap t.tape"
            ),
            1,
            "not whole",
        );
    }
    scene.says("tapefs import gap cut.tape", 0, "may have been cut short");
    scene.says("tapefs import --force expected t.tape", 1, "no records");
    scene.says("tapefs import --force --media lto3 folder t.tape", 2, "two partitions");
    scene.says("tapefs format --force --ltfs --media tr5 t.tape", 2, "two partitions");
    scene.says("tapefs export t.tape expected", 1, "is there already");
    scene.says("tapefs export t.tape t.tape/inside", 2, "in the cartridge itself");
    scene.says("diff -r before t.tape; mkdir -m 700 plain; tapefs export t.tape plain; test $(stat -c %a plain) = 700", 0, "copy --ltfs");
    assert_eq!(
        scene.sh("tapefs import plain back.tape > /dev/null; tapefs ls back.tape"),
        "precious"
    );
    scene.sh("head -c 9M /dev/urandom > folder/1_4_R");
    scene.says("tapefs import --capacity 4M folder small.tape", 1, "is left blank");
}

#[test]
#[ignore = "needs LTFS_SAMPLE to name a folder with tape.tar.gz and files.sha256"]
fn a_sample_from_the_reference_ltfs_reads_whole() {
    let sample =
        fs::canonicalize(std::env::var_os("LTFS_SAMPLE").expect("LTFS_SAMPLE is set")).unwrap();
    let scene = Scene::default();
    let sample = sample.display();
    scene.sh(&format!(
        "tar xf '{sample}/tape.tar.gz'; tapefs import tape t.tape; tapefs verify t.tape; tapefs restore t.tape restored
        tapefs copy t.tape copy.tape; mkdir m n; tapefs mount t.tape m; tapefs mount copy.tape n
        for folder in m n restored; do (cd $folder; sha256sum -c '{sample}/files.sha256'); done"
    ));
    assert_eq!(
        scene.sh("readlink m/link; getfattr --only-values -n user.text m/zero"),
        "docs/numbers.txt\nhello"
    );
    assert_eq!(
        scene.sh("tapefs unmount m; tapefs history t.tape | wc -l; tapefs ls --at 1 t.tape"),
        "3"
    );
}
