//! What people type and save: times, numbers, globs, lists, and names in either Unicode form.

use tapefs_tests::scene::Scene;

const COMPOSED: &str = "été/café.txt";
const DECOMPOSED: &str = "e\u{301}te\u{301}/cafe\u{301}.txt";

/// A closed volume `t.tape`, on which `script` has run.
fn volume(options: &str, script: &str) -> Scene {
    let scene = Scene::formatted(options);
    scene.sh(&format!("(cd m; {script}); tapefs unmount m"));
    scene
}

/// The files that `restore` makes, a line each.
fn restored(scene: &Scene, arguments: &str) -> String {
    scene.sh(&format!(
        "rm -rf d; tapefs restore t.tape d {arguments} >&2; find d -type f -printf '%P\\n' | sort"
    ))
}

/// The paths that `catalog find` gives.
fn found(scene: &Scene, arguments: &str) -> Vec<String> {
    let rows = scene.json(&format!("catalog find {arguments}"));
    rows.as_array().unwrap().iter().map(|row| row["path"].as_str().unwrap().into()).collect()
}

#[test]
fn at_reads_compact_times_and_named_zones() {
    let scene = volume("", "touch file");
    for before in [
        "$(date -d '-20 minute' +%Y%m%dT%H%M)",
        "$(date -d '+1 minute' +%FT%H:%M)[Asia/Tokyo]",
        "$(date -d '-2 day' +%Y%m%d)",
    ] {
        scene.says(&format!("tapefs ls --at \"{before}\" t.tape"), 1, "no generation yet");
    }
    for now in
        ["$(date +%Y%m%d)", "$(TZ=Asia/Tokyo date +%FT%T)[Asia/Tokyo]", "$(date '+%F %T %z')"]
    {
        assert_eq!(scene.sh(&format!("tapefs ls --at \"{now}\" t.tape")), "file");
    }
    scene.says("TZ=Europe/Paris tapefs ls --at '2026-10-25 02:30' t.tape", 2, "comes twice");
    scene.says("TZ=Europe/Pariss tapefs ls --at 2999-01-01 t.tape", 2, "TZ=Europe/Pariss");
}

#[test]
fn the_catalog_reads_times_as_at_does() {
    let scene = volume("", "touch -d '2020-05-05 20:00' late; touch -d '2020-05-05 10:00' early");
    scene.sh("tapefs catalog add t.tape");
    assert_eq!(found(&scene, "--date 20200505"), ["early", "late"]);
    assert_eq!(found(&scene, "--date '2020-05-06[Asia/Tokyo]'"), ["late"]);
    assert_eq!(found(&scene, "--before '2020-05-05 20:00 Asia/Tokyo'"), ["early"]);
    assert_eq!(found(&scene, "--after 20200505T1001"), ["late"]);
    scene.says("tapefs catalog find --date 20200505T0959", 1, "nothing matches");
    scene.says("tapefs catalog find --after '2020-05-05T10:00+01[Asia/Tokyo]'", 2, "contradicts");
}

#[test]
fn a_separator_of_thousands_is_never_misread_in_silence() {
    let scene = Scene::default();
    let plan = |rate: &str| {
        scene.sh(&format!("printf 'seconds;MB/s\\n0;30,5\\n10;{rate}\\n' > trace.csv"));
        scene.json("plan stream --media lto3 --trace trace.csv")
    };
    assert_eq!(plan("1.200"), plan("1200"));
    assert_eq!(plan("1\\xa0200"), plan("1200"));
    scene.says("tapefs plan stream --host-rate 1,200", 2, "could be 1200 or 1.200");
    scene.says("tapefs plan stream --host-rate 1,5", 2, "a point for decimals");
    scene.says("tapefs plan edr --object-size 1.200", 0, "if you mean 1200");
    scene.says("mkdir empty; tapefs plan fit empty --capacity 1.500GB", 0, "if you mean 1500");
}

#[test]
fn every_command_finds_a_name_in_either_form_and_gives_the_stored_one() {
    for options in ["", "--ltfs"] {
        for (stored, typed) in [(COMPOSED, DECOMPOSED), (DECOMPOSED, COMPOSED)] {
            let scene = volume(options, &format!("mkdir $(dirname {stored}); echo x > {stored}"));
            scene.sh(&format!("echo {typed} > list; tr '\\n' '\\0' < list > list0"));
            let (folder, name) = typed.split_once('/').unwrap();
            for arguments in [
                typed,
                folder,
                &format!("'{folder}/*'"),
                "'?t?/caf[éè].txt'",
                "--files-from list",
                "--from0 --files-from list0",
            ] {
                assert_eq!(restored(&scene, arguments), stored, "{arguments}");
            }
            assert!(stored.ends_with(&scene.sh(&format!("tapefs ls t.tape {folder} | grep txt"))));
            scene.sh(&format!("tapefs ls t.tape {typed}; tapefs map t.tape {typed}"));
            assert!(scene.sh(&format!("tapefs manifest t.tape {typed}")).ends_with(stored));
            scene.sh("tapefs catalog add t.tape");
            for glob in [typed, name, "'café*'", "'caf?.txt'", "'*é.txt'"] {
                assert_eq!(found(&scene, glob), [stored], "{glob}");
            }
        }
    }
}

#[test]
fn a_name_that_is_too_long_once_decomposed_is_still_found() {
    let stored = "é".repeat(120);
    let scene = volume("", &format!("touch {stored}"));
    assert_eq!(restored(&scene, &"e\u{301}".repeat(120)), stored);
}

#[test]
fn the_exact_name_wins_where_both_forms_are_stored() {
    let make =
        format!("for path in {COMPOSED} {DECOMPOSED}; do mkdir ${{path%/*}}; touch $path; done");
    let scene = volume("", &make);
    scene.sh("tapefs catalog add t.tape");
    for path in [COMPOSED, DECOMPOSED] {
        let (folder, _) = path.split_once('/').unwrap();
        assert_eq!(restored(&scene, path), path);
        assert_eq!(restored(&scene, &format!("'{folder}/*'")), path);
        assert_eq!(found(&scene, path), [path]);
    }
    assert_eq!(restored(&scene, "'caf?.txt'"), format!("{DECOMPOSED}\n{COMPOSED}"));
    assert_eq!(found(&scene, "café.txt"), [DECOMPOSED, COMPOSED]);
}

#[test]
fn a_list_in_windows_1252_is_read_and_said_to_be() {
    let scene = volume("", r"touch café '5 €' naïve; echo raw > $'na\xefve'");
    scene.sh(r#"printf 'caf\xe9\r\n"5 \x80"\r\n# r\xe9sum\xe9\r\n' > list"#);
    assert_eq!(restored(&scene, "--files-from list"), "5 €\ncafé");
    scene.says("tapefs manifest t.tape --files-from list", 0, "read as Windows-1252: café");
    for line in [r"na\xefve", r"na\xef*"] {
        scene.sh(&format!("rm -r d; printf '{line}' | tapefs restore t.tape d --files-from -"));
        assert_eq!(scene.sh("ls d | wc -l; cat d/*"), "1\nraw");
    }
    // The same name in the code page of DOS.
    scene.says(r"printf 'caf\x82' | tapefs manifest t.tape --files-from -", 1, "as UTF-8");
}

#[test]
fn a_request_never_stands_for_other_files_in_silence() {
    let scene = volume("", "mkdir a; touch a/b photo1.jpg; ln -s a/b link");
    for path in ["missing/..", "photo1.jpg/..", "link/../photo1.jpg"] {
        assert_eq!(scene.json_with(1, &format!("restore t.tape d {path}"))["files"], 0);
    }
    scene.says("echo 'photo[1].jpg' | tapefs manifest t.tape --files-from -", 0, "read as a glob");
    scene.says(r"echo 'a\b' | tapefs manifest t.tape --files-from -", 1, "between folders");
}

#[test]
fn drive_commands_in_a_form_that_would_be_misread_are_refused() {
    let scene = Scene::default();
    scene.sh("tapefs format --blank t.tape");
    scene.says(r"printf '# rewind\r01 00 000000 00\r' | tapefs drive t.tape", 2, "bare CR");
    scene.says("echo 01 00 000000 00 | iconv -t UTF-16 | tapefs drive t.tape", 2, "UTF-16");
}

#[test]
fn ls_prints_a_file_by_its_stored_name() {
    let scene = Scene::default();
    scene.sh("tapefs run --create t.tape -- touch {}/caf\u{e9}");
    assert_eq!(
        scene.sh("tapefs ls t.tape cafe\u{301}; tapefs ls t.tape /caf\u{e9}"),
        "caf\u{e9}\n/caf\u{e9}"
    );
}
