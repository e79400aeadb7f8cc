//! A backup of private files is private.

use tapefs_tests::scene::{AS_NOBODY, Scene};

#[test]
fn all_that_is_made_with_names_or_contents_is_for_its_owner_alone() {
    let scene = Scene::default();
    scene.sh("umask 0; mkdir made; cd made; echo secret > ../file
        tapefs run --create run.tape -- cp ../file {}; tapefs format --ltfs format.tape; tapefs protect format.tape on
        tapefs copy --ltfs run.tape copy.tape; tapefs export copy.tape exported; tapefs import exported import.tape
        tapefs map --svg map.svg run.tape file; tapefs catalog --catalog shelf/catalog add run.tape
        tapefs restore run.tape ../restored file");
    assert_eq!(
        scene.sh("find made -mindepth 1 -perm /077; ls made | wc -l; stat -c %a restored"),
        "7\n700"
    );
}

#[test]
fn an_existing_cartridge_keeps_its_modes_and_its_owner_as_it_grows() {
    let scene = Scene::default();
    // The data sets of a scale model are small, so it soon needs another segment file.
    scene.sh("tapefs format --capacity 64M t.tape; chown -R 65534:50 t.tape; chmod -R g+rwX t.tape
        tapefs run t.tape -- sh -c 'head -c 20M /dev/urandom > {}/file'; test -e t.tape/p1-000001.tape");
    assert_eq!(scene.sh("stat -c '%u:%g %a' t.tape t.tape/* | uniq"), "65534:50 770\n65534:50 660");
    scene.sh(&format!("{AS_NOBODY} tapefs verify t.tape"));
}
