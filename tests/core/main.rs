//! The filesystem without a mount, with faults laid under the drive from a seed.

mod crashes;
mod damage;
mod digests;
mod failures;
mod full;
mod hardware;
mod ltfs;
mod manual;
mod operations;
mod scattered;
mod streaming;

use std::sync::Arc;

use tapefs_tests::disk::Disk;

/// Sees that `check` and `verify` find nothing wrong.
#[track_caller]
fn assert_sound(disk: &Arc<Disk>) {
    let mut volume = disk.volume().unwrap();
    let checked = volume.check().unwrap();
    assert!(!checked.findings.iter().any(|finding| finding.is_damage()), "{:?}", checked.findings);
    let verified = volume.verify(&checked.tree, |_| {}).unwrap();
    assert_eq!((verified.damaged.len(), verified.unreadable_blocks), (0, 0));
}
