//! Programs that lean hard on a filesystem, held to their own checks after a remount.

use tapefs_tests::scene::Scene;

#[test]
fn a_git_repository_passes_fsck() {
    let scene = Scene::mounted();
    scene.sh("
        git config --global user.name Test; git config --global user.email test@example.org
        git init -q m/repository; cd m/repository; cp -r /usr/include/linux .
        git add .; git commit -qm first; git checkout -qb side; echo more >> linux/fs.h; git commit -qam second
        git checkout -q -; git gc -q; git merge -q side
    ");
    scene.remount();
    assert_eq!(scene.sh("cd m/repository; git fsck --full --strict; git status --porcelain; git rev-list --count HEAD"), "2");
}

#[test]
fn sqlite_in_wal_mode_with_two_writers_passes_its_integrity_check() {
    let scene = Scene::mounted();
    scene.sh("
        sqlite3 m/db 'pragma journal_mode=wal; create table t(a integer primary key, b); create index i on t(b)'
        insert() { for row in {1..150}; do echo 'insert into t(b) values (randomblob(3000));'; done | sqlite3 -bail -cmd '.timeout 100000' m/db; }
        insert & first=$!; insert; wait $first
        sqlite3 m/db 'delete from t where a % 3 = 0; vacuum'
    ");
    scene.remount();
    assert_eq!(
        scene.sh(
            "sqlite3 m/db 'pragma journal_mode; pragma integrity_check; select count(*) from t'"
        ),
        "wal\nok\n200"
    );
}

#[test]
fn restic_backs_up_and_checks_clean() {
    let scene = Scene::mounted();
    let restic = "RESTIC_PASSWORD=test restic --quiet --no-cache --repo m/restic";
    scene.sh(&format!("{restic} init; {restic} backup /usr/include/linux"));
    scene.remount();
    scene.sh(&format!("{restic} check --read-data; {restic} restore latest --target out; diff -r /usr/include/linux out/usr/include/linux"));
}

#[test]
fn borg_backs_up_and_checks_clean() {
    let scene = Scene::mounted();
    scene.sh("borg init --encryption none m/borg; borg create m/borg::first /usr/include/linux");
    scene.remount();
    scene.sh("borg check --verify-data m/borg; borg extract m/borg::first; diff -r /usr/include/linux usr/include/linux");
}
