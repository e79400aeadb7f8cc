//! Sharing bytes between the members of a set.

use tapefs_tests::model::{ROOT, get};

use super::*;
use crate::assert_set_is_sound;
use crate::dedup::{MIB, cost};

const DEDUP: Kind = Kind { dedup: true, capacity_bytes: 32 << 20, ..PLAIN };

#[track_caller]
fn night(shelf: &Arc<Shelf>, name: &str, bytes: &[u8]) -> usize {
    let filesystem = mount(shelf);
    let cost = cost(&filesystem, name, bytes);
    filesystem.close().unwrap();
    cost
}

fn remove(shelf: &Arc<Shelf>, name: &str) {
    let filesystem = mount(shelf);
    filesystem.unlink(ROOT, name.as_bytes()).unwrap();
    filesystem.close().unwrap();
}

#[test]
fn a_file_shares_with_members_that_are_offline_and_loads_none() {
    let shelf = formatted(DEDUP, 4);
    let bytes = noise(1, 70 * MIB);
    night(&shelf, "first", &bytes);
    let away = shelf.remove(&barcodes(&shelf)[0]);
    let filesystem = mount(&shelf);
    put(&filesystem, "second", &bytes).unwrap();
    // Each change of member has cut a chunk short.
    assert!(filesystem.tree().shared_bytes() > 64 * MIB as u64);
    assert!(filesystem.status().library.unwrap().loads <= 1);
    filesystem.close().unwrap();
    shelf.insert(away);
    assert!(get(&mount(&shelf), "second").unwrap() == bytes);
}

#[test]
fn a_reclaim_keeps_offering_what_it_moves_and_never_what_it_erases() {
    let shelf = formatted(DEDUP, 4);
    let (kept, dead) = (noise(1, 6 * MIB), noise(2, 30 * MIB));
    night(&shelf, "kept", &kept);
    night(&shelf, "twin", &kept);
    night(&shelf, "dead", &dead);
    remove(&shelf, "dead");
    let mut set = open(&shelf);
    let mut loaded = set.load().unwrap();
    let plan = set.plan_reclaim(&loaded.tree, None).unwrap();
    set.resume(&mut loaded).unwrap();
    let spool = tapefs_index::Scratch::new(tempfile::tempfile().unwrap().into());
    let done = set.reclaim(&mut loaded.tree, &plan, Reclaim::new(&spool, 1 << 30, &mut drop));
    let done = done.unwrap();
    assert_eq!((done.freed.len(), done.moved_bytes), (1, kept.len() as u64));
    drop(set);

    // A load from the log alone still has the rows of the erased member.
    let replayed = shelf.copy();
    replayed.disk(&barcodes(&shelf)[0]).edit("p0-000000.tape", |tape| tape.fill(0));
    for shelf in [shelf, replayed] {
        assert_eq!(night(&shelf, "kept again", &kept), 0);
        assert!(night(&shelf, "dead again", &dead) > 20 * MIB);
        assert_set_is_sound(open(&shelf));
    }
}

#[test]
fn nothing_is_shared_with_a_member_that_is_known_to_have_been_erased() {
    let shelf = formatted(DEDUP, 4);
    let bytes = noise(1, 40 * MIB);
    night(&shelf, "first", &bytes);
    let first = barcodes(&shelf).remove(0);
    let cartridge = tapecore::Cartridge::open(shelf.disk(&first)).unwrap();
    cartridge.replace(DEDUP.specification()).unwrap();
    let mut set = open(&shelf);
    let mut loaded = set.load().unwrap();
    let verified = set.verify(&loaded.tree, drop).unwrap();
    assert!(set.forget_damage(&mut loaded, &verified).unwrap());
    drop(set);
    shelf.remove(&first);
    assert_eq!(night(&shelf, "again", &bytes), bytes.len());
}

#[test]
fn a_dual_set_shares_only_within_a_member_so_that_ltfs_has_every_file() {
    let shelf = formatted(Kind { ltfs: true, ..DEDUP }, 4);
    let bytes = noise(1, 2 * MIB);
    night(&shelf, "first", &bytes);
    let mut set = open(&shelf);
    let mut loaded = set.load().unwrap();
    set.resume(&mut loaded).unwrap();
    set.change_member(&mut loaded.tree).unwrap();
    drop(set);
    assert_eq!([night(&shelf, "second", &bytes), night(&shelf, "third", &bytes)], [bytes.len(), 0]);
}
