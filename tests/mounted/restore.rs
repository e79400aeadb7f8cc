//! `restore`: what comes back, what is refused, and what it costs.

use serde_json::json;
use tapefs_tests::scene::{AS_NOBODY, Scene};

use crate::{awkward_tree, ruin, shuffled_files};

fn backed_up(script: &str) -> Scene {
    let scene = Scene::mounted();
    scene.sh(&format!("(cd m; {script}); tapefs unmount m"));
    scene
}

#[test]
fn every_type_and_attribute_comes_back_and_a_second_run_reads_nothing() {
    let scene = Scene::mounted();
    awkward_tree(&scene);
    scene.sh("cp -a source/. m/; setfattr -n security.capability -v 0x0000000200200000000000000000000000000000 m/Case source/Case
        echo late | dd of=m/large bs=1 seek=5 conv=notrunc status=none; cp -p m/large source/large
        mkdir -p m/$(printf 'deep/%.0s' {1..700}); cp -a m/deep source/; touch -r m source; tapefs unmount m");
    let first = scene.json("restore t.tape back");
    assert_eq!(scene.differences("source", "back"), "");
    assert_eq!(scene.sh("stat -c %h back/large; stat -c %t:%T back/character"), "3\n1ff:11170");
    assert!(scene.sh("du -k back/sparse | cut -f1").parse::<u64>().unwrap() < 100);

    let second = scene.json("restore t.tape back");
    assert_eq!(json!([second["files"], second["others"], second["bytes"]]), json!([0, 0, 0]));
    assert_eq!(
        second["skipped"],
        first["files"].as_u64().unwrap() + first["others"].as_u64().unwrap()
    );
    scene.sh("rm back/hard; printf CAN > back/CON; touch -r source/CON back/CON");
    assert_eq!(
        scene.json("restore t.tape back")["bytes"],
        3,
        "only what differs, however well it is disguised"
    );
    scene.sh("touch -r source back");
    assert_eq!(scene.differences("source", "back"), "");
}

#[test]
fn paths_globs_and_lists_choose_the_same_files_however_the_list_was_saved() {
    let scene = backed_up(
        "mkdir -p a/b c; for name in a/1.jpg a/b/é.jpg 'c/x y' c/z '[1]' 1; do echo $name > \"$name\"; done",
    );
    let restored = |arguments: &str| {
        scene.sh(&format!("rm -rf d; tapefs restore t.tape d {arguments} >&2; cd d; find . -type f | sort | tr '\\n' ,"))
    };
    let expected = "./a/1.jpg,./a/b/é.jpg,./c/x y,";
    for arguments in ["a '/c/x y'", "'*.jpg' 'c/x*'", "'a/**' a/1.jpg './c/../c/x y' --order given"]
    {
        assert_eq!(restored(arguments), expected);
    }
    assert_eq!(restored("'[1]'"), "./[1],");
    scene.sh("printf 'a/1.jpg\\na/b/é.jpg\\nc/x y\\n' > clean");
    for saved in [
        "cat clean",
        "printf '\\xef\\xbb\\xbf'; cat clean",
        "iconv -f UTF-8 -t UTF-16 clean",
        "sed 's/$/\\r/' clean | iconv -f UTF-8 -t UTF-16BE",
        "echo '# mine'; sed 's|^|\\n./|; s/$/ \\r/' clean",
    ] {
        scene.sh(&format!("{{ {saved}; }} > list"));
        assert_eq!(restored("--files-from list"), expected, "{saved}");
    }
    scene.sh("tr '\\n' '\\0' < clean > list");
    assert_eq!(restored("--from0 --files-from - < list"), expected);
    scene.says("tapefs restore t.tape d --files-from list", 1, "--from0");
    scene.says("tapefs restore t.tape d --files-from /dev/null", 1, "names no files");
    scene.says("tapefs restore t.tape d ''", 1, "empty");
}

#[test]
fn it_carries_on_past_missing_and_damaged_files_and_leaves_no_part_of_one() {
    let scene = Scene::formatted("--capacity 256M");
    scene.sh("for name in a b c; do head -c 4M /dev/urandom | tee $name > m/$name; done; tapefs unmount m");
    ruin(&scene);
    let report = scene.json_with(1, "restore t.tape d a nothing b c ../a");
    assert_eq!(
        json!([report["files"], report["damaged"], report["missing"]]),
        json!([2, ["b"], ["nothing", "../a"]])
    );
    assert_eq!(scene.sh("cmp a d/a; cmp c d/c; ls -A d"), "a\nc");
    scene.says("echo mine > d/b; tapefs restore t.tape d", 1, "b: damaged");
    assert_eq!(scene.sh("cat d/b"), "mine");
}

#[test]
fn no_link_on_the_tape_or_in_the_folder_leads_a_write_outside() {
    let scene = Scene::mounted();
    scene.sh("mkdir outside d; echo safe > outside/file; touch -d 2001-01-01 outside outside/file
        ln -s $PWD/outside m/folder; ln -s ../outside/file m/file; chown -h 5:5 m/*; tapefs sync m
        rm m/*; mkdir m/folder; for name in folder/file file twin; do echo new > m/$name; done; tapefs unmount m
        ln outside/file d/twin; tapefs restore --at 2 t.tape d");
    let outside = || scene.sh("stat -c '%n %u %a %y' outside outside/*; cat outside/*");
    let before = outside();
    assert!(before.contains("outside 0 755 2001") && before.contains("file 0 644 2001"));
    assert_eq!(scene.json_with(1, "restore t.tape d")["failed"], json!(["folder", "folder/file"]));
    assert_eq!((outside(), scene.sh("cat d/file d/twin").as_str()), (before, "new\nnew"));
    scene.says("tapefs restore t.tape t.tape/inside", 2, "in the cartridge");
}

#[test]
fn somebody_who_is_not_root_gets_the_files_without_owners_or_set_id_bits() {
    let scene = backed_up(
        "mkdir closed; echo x > closed/tool; setfattr -n user.a -v 1 closed/tool; setfacl -m u:7:r closed/tool; chmod 4555 closed/tool; chmod 555 closed",
    );
    scene.sh("chmod -R a+rX t.tape; mkdir -m 777 open");
    let restore = format!("{AS_NOBODY} tapefs restore t.tape open/d");
    scene.says(&restore, 0, "only root");
    scene.sh(&format!("rm open/d/closed/tool; {restore}; getfattr -n user.a open/d/closed/tool"));
    assert_eq!(
        scene.sh("stat -c '%a %u' open/d/closed open/d/closed/tool"),
        "555 65534\n555 65534"
    );
}

#[test]
fn a_full_disk_costs_only_the_file_that_does_not_fit() {
    let scene = backed_up("head -c 3M /dev/urandom > large; echo x > small");
    scene.sh("mkdir d; mount -t tmpfs -o size=1M none d");
    scene.says("tapefs restore t.tape d", 1, "large: No space");
    assert_eq!(scene.sh("ls -A d"), "small");
}

#[test]
fn forty_scattered_files_of_eight_hundred_take_about_half_of_block_order() {
    let scene = Scene::formatted("--media lto5 --capacity 1G");
    let mut names = shuffled_files(&scene);
    fastrand::Rng::with_seed(2).shuffle(&mut names);
    let [best, block, given] = ["best", "block", "given"].map(|order| {
        let report = scene
            .json(&format!("restore t.tape {order} --order {order} {}", names[..40].join(" ")));
        assert!(report["files"] == 40 && report["bytes_read"].as_u64().unwrap() < 41 << 20);
        report["tape_seconds"].as_f64().unwrap()
    });
    scene.sh("diff -r best block; diff -r best given");
    println!("best {best:.0} s, block {block:.0} s, given {given:.0} s");
    assert!(best <= 0.55 * block);
}

#[test]
fn files_that_share_blocks_read_each_once_in_any_order() {
    let scene = backed_up("head -c 8M /dev/urandom | split -b 20k - x; cat x* > all; cp all clone");
    for order in ["best", "given"] {
        let report =
            scene.json(&format!("restore t.tape {order} --order {order} clone 'x*a' all 'x*'"));
        assert!(report["bytes_read"].as_u64().unwrap() < (16 << 20) + 100_000, "{report}");
        scene.sh(&format!("cd {order}; cat x* | cmp all; cmp all clone"));
    }
}

#[test]
fn a_backup_that_holds_its_own_cartridge_is_not_restored_over_it() {
    let scene = Scene::mounted();
    scene.sh("tapefs sync m; cp -r t.tape m/; echo later > m/later; tapefs unmount m; cksum t.tape/* > sums");
    scene.says("tapefs restore t.tape .", 1, "overwrite the cartridge");
    assert_eq!(scene.sh("cksum t.tape/* | cmp sums; cat later"), "later");
}

#[test]
fn a_later_restore_mends_attributes_and_links_and_leaves_the_folders_on_the_way_alone() {
    let scene =
        backed_up("mkdir a; echo x > a/x; ln a/x a/y; echo z > a/z; setfattr -n user.k -v old a/z");
    scene.sh("tapefs restore t.tape d; chmod 700 d/a; tapefs mount t.tape m; cd m/a; cp -p x t; mv t y; setfattr -n user.k -v new z; cd ../..; tapefs unmount m");
    assert_eq!(scene.json("restore t.tape d 'a/*'")["bytes"], 2);
    assert_eq!(
        scene.sh("stat -c %a d/a; stat -c %h d/a/x; getfattr --only-values -n user.k d/a/z"),
        "700\n1\nnew"
    );
    scene.says("tapefs restore t.tape d '# gone'", 1, "not in generation");
}

#[test]
fn a_glob_that_ends_in_a_slash_takes_only_folders() {
    let scene = Scene::mounted();
    scene.sh("mkdir -p m/d/folder; touch m/d/file m/d/folder/inner; tapefs unmount m");
    assert_eq!(
        scene.sh("tapefs restore t.tape out 'd/*/' > /dev/null; find out -type f"),
        "out/d/folder/inner"
    );
}
