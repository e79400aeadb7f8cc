//! `search`, against `grep`.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;

use serde_json::json;
use tapefs_tests::noise;
use tapefs_tests::scene::Scene;

#[test]
fn it_names_the_files_of_a_real_tree_that_grep_does() {
    for (media, accelerated) in [("t10000d", true), ("lto9", true), ("tr5", false)] {
        let scene = Scene::formatted(&format!("--media {media}"));
        scene.sh("cp -a /usr/include/linux/. m/; cat m/*.h > m/all; tapefs unmount m; cp -a /usr/include/linux tree; cat tree/*.h > tree/all");
        for text in [
            "MTIOCTOP",
            "struct sockaddr ",
            "~",
            "__u",
            "GPL-2.0 WITH Linux-syscall-note",
            "in no header at all",
        ] {
            let expected = scene
                .sh(&format!("cd tree; {{ grep -rlF -- '{text}' . || true; }} | cut -c3- | sort"));
            let report =
                scene.json_with(expected.is_empty().into(), &format!("search t.tape '{text}'"));
            let mut found: Vec<_> = report["matches"]
                .as_array()
                .unwrap()
                .iter()
                .map(|path| path.as_str().unwrap())
                .collect();
            found.sort();
            assert_eq!(
                (found.join("\n"), report["accelerated"] == accelerated),
                (expected, true),
                "{media}: {text}"
            );
        }
    }
}

#[test]
fn it_finds_what_crosses_a_block_an_extent_or_a_hole_and_nothing_dead_or_between_neighbours() {
    const NEEDLE: &[u8] = b"a needle";
    for (media, block_bytes) in [("t10000c", 512 << 10), ("tr5", 16380)] {
        let scene = Scene::formatted(&format!("--media {media}"));
        let write = |name: &str, offset: usize, bytes: &[u8]| {
            let file = OpenOptions::new()
                .create(true)
                .truncate(false)
                .write(true)
                .open(scene.path("m").join(name))
                .unwrap();
            file.write_all_at(bytes, offset as u64).unwrap();
        };
        let mut expected = Vec::new();
        for cut in 1..NEEDLE.len() {
            let mut bytes = noise(cut as u64, 2 * block_bytes);
            bytes[block_bytes - cut..][..NEEDLE.len()].copy_from_slice(NEEDLE);
            fs::write(scene.path(format!("m/block{cut}")), bytes).unwrap();
            write(&format!("extent{cut}"), 0, &NEEDLE[..cut]);
            write(&format!("left{cut}"), 0, &NEEDLE[..cut]);
            write(&format!("right{cut}"), 0, &NEEDLE[cut..]);
            scene.sh("sync m");
            write(&format!("extent{cut}"), cut, &NEEDLE[cut..]);
            scene.sh("sync m");
            expected.extend([format!("block{cut}"), format!("extent{cut}")]);
        }
        write("deleted", 0, NEEDLE);
        write("changed", 0, NEEDLE);
        write("sparse", 100_000, b"edge");
        let generation = scene.json("sync m")["generation"].clone();
        write("changed", 4, b"X");
        scene.sh(
            "rm m/deleted; truncate -s 200000 m/sparse; ln m/block1 m/linked; tapefs unmount m",
        );

        expected.push("linked".into());
        expected.sort();
        assert_eq!(scene.json("search t.tape 'a needle'")["matches"], json!(expected), "{media}");
        assert_eq!(
            scene.sh(&format!(
                "tapefs search --at {generation} t.tape 'a needle' | grep -c 'deleted\\|changed'"
            )),
            "2"
        );
        for hex in ["00 00 65646765", "65646765 0000", &"00".repeat(3000)] {
            assert_eq!(
                scene.sh(&format!("tapefs search --hex t.tape '{hex}'")),
                "sparse",
                "{media}"
            );
        }
    }
}

#[test]
fn the_drive_does_the_reading_and_damage_is_named() {
    let scene = Scene::formatted("--media t10000d");
    scene.sh("head -c 30M /dev/urandom > m/bulk; echo 'the only copy' > m/note; tapefs unmount m");
    assert!(
        scene.json("search t.tape 'only copy'")["drive"]["bytes_read"].as_u64().unwrap() < 2 << 20
    );
    scene.sh(
        "dd if=/dev/zero of=t.tape/p1-000000.tape bs=1M seek=10 count=3 conv=notrunc status=none",
    );
    let report = scene.json_with(1, "search t.tape 'only copy'");
    assert_eq!(json!([report["matches"], report["damaged"]]), json!([["note"], ["bulk"]]));
    scene.says("tapefs search t.tape ''", 2, "empty");
    scene.says("tapefs search --hex t.tape 0g", 2, "--hex");
}
