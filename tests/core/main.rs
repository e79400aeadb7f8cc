//! The filesystem without a mount, with faults laid under the drive from a seed.

mod crashes;
mod damage;
mod dedup;
mod digests;
mod dual_sets;
mod encryption;
mod failures;
mod full;
mod hardware;
mod library;
mod ltfs;
mod manual;
mod operations;
mod scattered;
mod set_copies;
mod sets;
mod streaming;

use std::sync::Arc;

use tapefs_index::Set;
use tapefs_tests::disk::Disk;

/// The binary's allocator. With the system's, a fifth of the crash tests' time goes in page faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Sees that `check` and `verify` find nothing wrong.
#[track_caller]
fn assert_sound(disk: &Arc<Disk>) {
    assert_set_is_sound(disk.volume().unwrap().into());
}

#[track_caller]
fn assert_set_is_sound(mut set: Set) {
    let checked = set.check().unwrap();
    assert!(!checked.findings.iter().any(|finding| finding.is_damage()), "{:?}", checked.findings);
    let verified = set.verify(&checked.tree, |_| {}).unwrap();
    assert_eq!((verified.damaged.len(), verified.unreadable_blocks), (0, 0));
    assert_eq!(verified.needs, [""; 0]);
}
