//! Encrypted volumes, through the binary.

use std::fs;

use serde_json::json;
use tapecore::recording::data_set::{self, Shape};
use tapecore::recording::{Address, AlignedBytes};
use tapefs_tests::scene::{AS_NOBODY, Scene};

const RIGHT: &str = "--password-file right";
const WRONG: &str = "--password-file wrong";

/// A scene with two password files, and a folder `source` whose names and contents all have "telltale".
fn with_source() -> Scene {
    let scene = Scene::default();
    scene.sh("printf 'caf\\303\\251 noir\\n' > right; echo other > wrong; mkdir -p m source/telltale-folder
        for n in 1 2 3; do head -c 1500000 /dev/urandom | base64 | sed 's/^/telltale/' > source/telltale-folder/telltale-$n; done
        ln -s telltale source/link; touch -h -d 2020-02-02 source/* source/*/* source");
    scene
}

/// As [`with_source`], with that on the encrypted `t.tape`.
fn written(options: &str) -> Scene {
    let scene = with_source();
    scene.sh(&format!(
        "tapefs format --encrypt {RIGHT} {options} t.tape; tapefs run {RIGHT} t.tape -- rsync -a source/ {{}}/"
    ));
    scene
}

#[track_caller]
fn assert_restores(scene: &Scene, arguments: &str) {
    scene.sh(&format!(
        "rm -rf back; tapefs restore {arguments} back; diff -r --no-dereference source back"
    ));
}

#[test]
fn a_password_comes_from_a_file_a_command_the_environment_or_a_pipe_however_it_was_saved() {
    let scene = written("--recovery-key-file key");
    scene.sh("printf '\\357\\273\\277cafe\\314\\201 noir\\r\\n' > windows; iconv -f UTF-8 -t UTF-16 right > wide
        tr 'A-F-' 'a-f ' < key > typed");
    for way in [
        "--password-file windows",
        "--password-file wide",
        "--password-file key",
        "--password-file typed",
        "--password-file - < right",
        "--password-file <(cat right)",
        "--password-command 'cat right'",
    ] {
        scene.sh(&format!("tapefs ls t.tape {way} | grep -x link; tapefs mount t.tape m {way}; test -L m/link; tapefs unmount m"));
    }
    for file in ["right", "-", "<(cat right)"] {
        scene.sh(&format!(
            "TAPEFS_PASSWORD_FILE={file} tapefs run t.tape -- test -L {{}}/link < right"
        ));
    }
    scene.sh("tapefs t.tape m -o password_file=right; tapefs ls m; tapefs info t.tape | grep '^Encrypted  *yes$'; tapefs unmount m");
    assert_eq!(scene.sh("stat -c %a key"), "600");
    scene.says("tapefs ls t.tape --password-command 'cat right; false'", 1, "it failed");
    scene.says(
        "tapefs ls t.tape --password-file missing",
        1,
        "cannot take a password from missing",
    );
    scene.says("tapefs ls t.tape --password noir", 2, "--password");
}

#[test]
fn a_person_is_asked_on_the_terminal() {
    let scene = with_source();
    // Each line is typed once the terminal shows one more prompt.
    let typing = |command: &str, lines: &str| {
        scene.attempt(&format!(
            "rm -f shown; touch shown; n=0
            for line in {lines}; do n=$((n + 1))
                until [ $(grep -c 'assword.*: \\|again: ' shown) -ge $n ]; do sleep 0.05; done; sleep 0.3; echo $line
            done | script -qefc '{command}' /dev/null > shown"
        ))
    };
    assert!(!typing("tapefs format --encrypt t.tape", "one two").status.success());
    scene.sh("grep 'passwords differ' shown; test ! -e t.tape");
    assert!(
        typing("tapefs format --encrypt --label home t.tape", "s3cret s3cret").status.success()
    );
    assert!(typing("tapefs mount t.tape m", "guess s3cret").status.success());
    scene.sh("grep 'Password for home' shown; grep 'is wrong' shown; test $(grep -c s3cret shown) = 0; touch m/file; tapefs unmount m");
    assert!(!typing("tapefs ls t.tape", "a b c").status.success());
}

#[test]
fn a_missing_or_wrong_password_is_said_plainly_and_changes_nothing() {
    let scene = written("--capacity 64M");
    // After a crash, and with a flaw in its memory, there is something to recover and to repair.
    scene.sh(&format!("tapefs mount {RIGHT} t.tape m; echo x > m/x; sync m/x"));
    scene.stop_daemon(rustix::process::Signal::KILL);
    scene.sh("umount m; dd if=/dev/zero of=t.tape/memory.a count=1 conv=notrunc status=none
        tapefs library create lib --cartridges 2 --capacity 64M; cp -a t.tape u.tape; tapefs library insert lib u.tape");
    let state = || scene.sh("cat t.tape/* lib/cartridges/*/* | md5sum; ls");
    let before = state();
    for cartridge in ["t.tape", "lib"] {
        for command in [
            "mount --create CART m",
            "run CART -- true",
            "ls CART",
            "history CART",
            "diff CART 1",
            "verify CART",
            "check --repair CART",
            "search CART x",
            "manifest CART",
            "map CART",
            "restore CART back",
            "copy CART new.tape",
            "mirror CART new.tape",
            "catalog add CART",
            "store CART bin",
            "store --create CART bin",
            "compare CART bin",
            "verify CART --manifest sums",
        ] {
            let command = command.replace("CART", cartridge);
            scene.says(&format!("tapefs {command}"), 1, "is encrypted, and needs its password");
            scene.says(&format!("tapefs {WRONG} {command}"), 1, "the password is wrong");
        }
        let info = scene.json(&format!("info {cartridge}"));
        assert_eq!([&info["encrypted"], &info["locked"], &info["blank"]], [true, true, false]);
        assert!(info["volume"].is_string() && info["inodes"].is_null(), "{info}");
        scene.says(&format!("tapefs info {cartridge} {WRONG}"), 1, "the password is wrong");
    }
    scene.says("tapefs reclaim lib --keep 0", 1, "needs its password");
    scene.says("tapefs format t.tape", 1, "has been used");
    scene.says(&format!("tapefs export t.tape out {RIGHT}"), 1, "copy --decrypt");
    let volume =
        |password| scene.json(&format!("library status lib {password}"))["volumes"][0].clone();
    assert_eq!((&volume("")["encrypted"], &volume("")["generation"]), (&json!(true), &json!(null)));
    assert_eq!(volume(RIGHT)["generation"], 3);
    assert_eq!(state(), before);
}

#[test]
fn encryption_is_never_left_out_unnoticed_and_is_refused_where_it_cannot_work() {
    let scene = with_source();
    scene.sh("tapefs format plain.tape; tapefs format --media lto3 old.tape; echo mine > notes");
    for (command, status, words) in [
        ("format new.tape", 2, "add --encrypt"),
        ("format --encrypt --ltfs new.tape", 2, "cannot be LTFS too"),
        ("format --encrypt --media tr5 new.tape", 2, "LTO-4"),
        ("format --encrypt --force old.tape", 2, "LTO-4"),
        ("format --encrypt --recovery-key-file notes new.tape", 1, "is no recovery key"),
        ("format --encrypt --recovery-key-file nowhere/key new.tape", 1, "cannot write"),
        ("mount plain.tape m", 1, "is not encrypted"),
        ("restore plain.tape back", 1, "is not encrypted"),
        ("check --repair plain.tape", 1, "is not encrypted"),
        ("mirror plain.tape new.tape", 1, "is not encrypted"),
        ("import exported new.tape", 2, "copy --encrypt"),
        ("copy plain.tape new.tape", 2, "add --encrypt"),
    ] {
        scene.says(&format!("tapefs {RIGHT} {command}"), status, words);
    }
    scene.says("tapefs format --encrypt new.tape", 2, "needs a password");
    scene.sh("test ! -e new.tape; tapefs check old.tape; grep -x mine notes");
    scene.says(&format!("tapefs {RIGHT} mount --create new.tape m"), 1, "add --encrypt");
    scene.says("TAPEFS_PASSWORD_FILE=right tapefs run plain.tape -- true", 0, "is not encrypted");
    scene.sh(&format!("tapefs {RIGHT} run --create --encrypt new.tape -- true"));
    assert_eq!(scene.json("info new.tape")["encrypted"], true);
}

#[test]
fn copy_encrypts_decrypts_and_changes_the_password() {
    let scene = written("--recovery-key-file key --dedup");
    assert_eq!(scene.json(&format!("copy t.tape same.tape {RIGHT}"))["encrypted"], true);
    assert_restores(&scene, "same.tape --password-file key");

    scene.says(
        "tapefs copy t.tape changed.tape --password-file key --new-password-file wrong",
        0,
        "recovery key will not open",
    );
    assert_restores(&scene, &format!("changed.tape {WRONG}"));
    scene.says(&format!("tapefs ls changed.tape {RIGHT}"), 1, "is wrong");

    scene.says(&format!("tapefs copy t.tape dual.tape --ltfs {RIGHT}"), 2, "--decrypt");
    assert_eq!(
        scene.json(&format!("copy t.tape dual.tape --ltfs --decrypt {RIGHT}"))["encrypted"],
        false
    );
    assert_restores(&scene, "dual.tape");
    scene.says(
        &format!("tapefs copy dual.tape again.tape --encrypt {WRONG} --recovery-key-file key"),
        0,
        "will not be LTFS",
    );
    assert_restores(&scene, "again.tape --password-file key");

    // An empty volume that is there already never takes encryption away, on either side.
    scene.sh(&format!(
        "tapefs format empty.tape; tapefs format --worm worm.tape; tapefs format --encrypt {RIGHT} --recovery-key-file ready.key ready.tape
        tapefs library create lib --cartridges 4 --capacity 4M; tapefs format lib"
    ));
    assert_eq!(scene.json(&format!("copy t.tape empty.tape {RIGHT}"))["encrypted"], true);
    scene.says(&format!("tapefs copy t.tape worm.tape {RIGHT}"), 1, "WORM");
    scene.says(&format!("tapefs copy t.tape lib {RIGHT}"), 1, "already has a volume");
    scene.says(&format!("tapefs copy t.tape old.tape --media lto3 {RIGHT}"), 2, "LTO-4");
    for flags in ["", "--force"] {
        scene.says(
            &format!("TAPEFS_PASSWORD_FILE=right tapefs copy dual.tape ready.tape {flags}"),
            2,
            "add --encrypt",
        );
    }
    scene.sh(&format!("tapefs copy dual.tape ready.tape --encrypt {RIGHT}"));
    assert_restores(&scene, "ready.tape --password-file ready.key");
    scene.sh(&format!("tapefs copy t.tape lib --label new {RIGHT}"));
    assert_restores(&scene, &format!("lib --volume new {RIGHT}"));
}

#[test]
fn a_copy_into_a_library_that_is_run_again_is_still_encrypted() {
    let scene = with_source();
    scene.sh(&format!(
        "tapefs run --create t.tape -- rsync -a source/ {{}}/; tapefs library create lib --cartridges 4 --capacity 4M
        tapefs format --encrypt {RIGHT} --recovery-key-file key lib"
    ));
    let copy = format!("tapefs copy t.tape lib --encrypt {RIGHT}");
    let killed = scene.attempt(&format!(
        "strace -f -o /dev/null -e trace=fdatasync -e inject=fdatasync:signal=KILL:when=12 {copy}"
    ));
    assert!(!killed.status.success());
    scene.says("TAPEFS_PASSWORD_FILE=right tapefs copy t.tape lib", 2, "add --encrypt");
    scene.says(&copy, 0, "erasing what an interrupted copy has left");
    assert_restores(&scene, "lib --password-file key");
}

#[test]
fn with_no_copy_of_its_key_left_a_volume_is_not_repaired() {
    let scene = written("");
    scene.sh("rm t.tape/memory.* t.tape/p0-*; dd if=/dev/zero of=t.tape/p1-000000.tape bs=84K count=2 conv=notrunc status=none");
    scene.says(
        &format!("tapefs check --repair t.tape {RIGHT}"),
        1,
        "no copy of its key can be read",
    );
    scene.sh("test ! -e t.tape/memory.a");
}

#[test]
fn it_works_with_worm_sets_reclaim_mirror_and_a_drive_that_is_fed_by_hand() {
    let scene = written("--worm --dedup");
    scene.sh(&format!("tapefs mirror t.tape twin.tape {RIGHT}; tapefs run t.tape {RIGHT} -- cp -a source {{}}/again"));
    assert!(
        scene.json(&format!("mirror t.tape twin.tape {RIGHT}"))["bytes"].as_u64().unwrap()
            < 100_000
    );
    scene.sh(&format!("tapefs verify twin.tape {RIGHT}; tapefs search t.tape {RIGHT} $(tail -1 source/*/telltale-2)"));
    scene.says("tapefs ls twin.tape", 1, "needs its password");

    scene.sh("export TAPEFS_PASSWORD_FILE=right
        for name in lib other; do tapefs library create $name --cartridges 8 --capacity 4M; done
        tapefs format --encrypt lib; tapefs run lib -- sh -c 'head -c 4M /dev/urandom > {}/dead'
        tapefs run --span --on-request 'tapefs library load lib $TAPEFS_BARCODE' lib -- rsync -a --delete source/ {}/
        tapefs mirror lib other; tapefs reclaim lib --keep 0 --json | jq -e '.freed != []'
        tapefs mirror lib other --json | jq -e '.freed != []'; tapefs check lib; tapefs check other
        tapefs library status lib --json | jq -r '.cartridges[] | select(.state == \"full\").barcode' > full
        tapefs library remove lib $(head -1 full) member.tape");
    assert_restores(&scene, &format!("lib --mirror other {RIGHT}"));
    scene.says("tapefs ls member.tape", 1, "needs its password");
    scene.sh(&format!("tapefs ls member.tape {RIGHT}"));
}

#[test]
fn what_was_accepted_is_committed_when_the_tape_or_the_disk_fills() {
    let mut scene = with_source();
    scene.set_variable("TAPEFS_PASSWORD_FILE", "right");
    scene
        .sh("mkdir disk; mount -t tmpfs -o size=40M none disk; head -c 70000 /dev/urandom > piece");
    for cartridge in ["--capacity 4M t.tape", "disk/t.tape"] {
        // Each sync pads three records, which the room that is kept back must allow for.
        let path = cartridge.rsplit(' ').next().unwrap();
        let counts = scene.sh(&format!(
            "tapefs format --encrypt {cartridge} >&2; tapefs mount {path} m; n=0
            while cp piece m/$n 2> error; do sync m/$n; n=$((n + 1)); done; grep -q 'No space' error
            tapefs unmount m >&2; tapefs check {path} >&2; rm -rf back; tapefs restore {path} back >&2
            echo $n; for file in back/*; do cmp -s piece $file && echo same || true; done | wc -l"
        ));
        let (accepted, restored) = counts.split_once('\n').unwrap();
        assert!(
            accepted == restored && accepted.parse::<u32>().unwrap() > 10,
            "{cartridge}: {counts}"
        );
    }
}

/// Whether `bytes` have any name or line of `source`, or the password.
fn tell_tales(bytes: &[u8]) -> bool {
    [&b"telltale"[..], b" noir"]
        .iter()
        .any(|word| bytes.windows(word.len()).any(|window| window == *word))
}

/// The payloads of a cartridge's data sets, with the randomizer undone.
fn payloads(scene: &Scene, cartridge: &str) -> Vec<u8> {
    let serial = scene.json(&format!("info {cartridge}"))["serial"].clone();
    let serial = u64::from_str_radix(serial.as_str().unwrap(), 16).unwrap();
    let mut payloads = Vec::new();
    for partition in 0..2 {
        let bytes = fs::read(scene.path(format!("{cartridge}/p{partition}-000000.tape"))).unwrap();
        let (mut rest, mut data_set) = (&bytes[..], 0);
        while !rest.is_empty() {
            let decode = |rows| {
                let shape = Shape::new(rows)?;
                let mut recorded = AlignedBytes::zeroed(shape.recorded_bytes());
                recorded.copy_from_slice(rest.get(..shape.recorded_bytes())?);
                let address = Address { cartridge: serial, partition, data_set };
                Some((shape.recorded_bytes(), data_set::decode(address, shape, recorded).payload?))
            };
            let (length, payload) = (1..=8).find_map(decode).unwrap();
            payloads.extend_from_slice(&payload);
            (rest, data_set) = (&rest[length..], data_set + 1);
        }
    }
    payloads
}

#[test]
fn nothing_of_the_files_is_on_the_tape_in_its_memory_in_the_cache_or_in_the_log() {
    let scene = written("--no-compression --capacity 16M");
    scene.sh(&format!("tapefs copy --decrypt {RIGHT} t.tape plain.tape"));
    assert!(
        tell_tales(&payloads(&scene, "plain.tape")) && !tell_tales(&payloads(&scene, "t.tape"))
    );
    let head = scene.json(&format!("info t.tape {RIGHT}"))["head"].clone();
    scene.sh(&format!(
        "test $(cat t.tape/memory.* | od -An -v -tx1 | tr -d ' \\n' | grep -c {}) = 0",
        head.as_str().unwrap()
    ));

    // Files that are written backwards are fetched into the cache by a walk.
    scene.sh(
        "export TAPEFS_PASSWORD_FILE=right; mkdir cache; tapefs format --encrypt walked.tape
        tapefs run -vvv --log-file log --note telltale walked.tape -- bash -c 'mkdir {}/telltale
            for n in {79..10}; do cp source/*/telltale-1 {}/telltale/telltale-$n; done'
        tapefs mount -vvv --log-file log --cache cache walked.tape m; cat m/telltale/* > /dev/null",
    );
    let daemon = scene.daemon().as_raw_nonzero();
    let cache = scene.sh(&format!("find /proc/{daemon}/fd -lname '*/cache/*'"));
    let cached = fs::read(cache).unwrap();
    assert!(cached.len() > 10 << 20 && !tell_tales(&cached[..10 << 20]));
    scene.sh(&format!("tapefs unmount m; tapefs -vvv --log-file log {RIGHT} restore t.tape back"));
    assert!(!tell_tales(&fs::read(scene.path("log")).unwrap()));
}

#[test]
fn a_daemon_forgets_the_password_and_a_process_with_a_key_leaves_no_core_dump() {
    let scene = written("");
    scene.sh(&format!("tapefs mount {RIGHT} t.tape m"));
    let daemon = scene.daemon().as_raw_nonzero();
    let memory = fs::File::open(format!("/proc/{daemon}/mem")).unwrap();
    let mut scanned_bytes = 0;
    for line in scene.sh(&format!("grep ' rw-p ' /proc/{daemon}/maps")).lines() {
        let mut ends =
            line.split([' ', '-']).map(|number| u64::from_str_radix(number, 16).unwrap());
        let (start, end) = (ends.next().unwrap(), ends.next().unwrap());
        let mut bytes = vec![0; (end - start).min(256 << 20) as usize];
        std::os::unix::fs::FileExt::read_exact_at(&memory, &mut bytes, start).unwrap();
        assert!(memchr::memmem::find(&bytes, "\u{e9} noir".as_bytes()).is_none(), "{line}");
        scanned_bytes += bytes.len();
    }
    assert!(scanned_bytes > 1 << 20);

    // The files of a process that may not be dumped belong to root. An ordinary user can still restore.
    scene.sh("tapefs unmount m; chown 65534 .; chown -R 65534 t.tape");
    let owners = scene.sh(&format!(
        "{AS_NOBODY} sh -c 'stat -c %u /proc/$$/environ; true'
        {AS_NOBODY} tapefs restore t.tape back --password-command 'stat -c %u /proc/$PPID/environ > owner; cat right' >&2
        diff -r --no-dereference source back; cat owner"
    ));
    assert_eq!(owners, "65534\n0");
}
