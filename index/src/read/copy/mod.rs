//! Copying a volume's live files to another volume, in tape order.
//!
//! The copy first adds every inode to the target. One sweep of the source then packs the file data
//! into the target's log, leaving dead data behind. Either volume may be a set, and a target in a
//! library goes on to a blank whenever its cartridge is full. Only the last commit shows the files,
//! so an interrupted copy shows none. [`Copied::verify`] reads the target back.
//!
//! | Module | Job |
//! |---|---|
//! | `data` | The sweep, and keeping shared bytes shared |
//! | `converting` | Finding more to share, if only the target deduplicates |
//! | `target` | The new tree, and when its files get their names |
//! | `log`, `destination` | Appending to the new log, over one cartridge or many |
//! | `unfinished` | Recognising a copy into a library that stopped before its last commit |
//! | `unverified` | Finishing a copy that stopped after it |

mod converting;
mod data;
mod destination;
mod log;
mod target;
#[cfg(test)]
mod tests;
mod unfinished;
mod unverified;

use std::ops::Range;

use tapecore::Block;

pub use destination::Destination;
pub use unverified::{UNVERIFIED_COPY_NOTE, finish_copy};

use super::members::Members;
use super::route::Route;
use super::sweep::{Event, Verdict, sweep};
use crate::{Body, Digest, Error, Format, Loaded, MemberNumber, Reason, Result, Tree, Volume};
use data::{Swept, copy_data};
use log::TargetLog;
use target::Target;
use unverified::UnverifiedCopyMarker;

/// The weight of changes at which they are committed early. It leaves half of the last commit for
/// the directory entries, which must all go in that one.
const COMMIT_BYTES: u64 = Body::MAX_CHANGED_BYTES / 2;

/// About what an inode with its name adds to a commit.
const INODE_WEIGHT: u64 = 256;

/// What was copied, and the digests that the copy must have when it is read back.
#[derive(Debug)]
#[non_exhaustive]
pub struct Copied {
    /// Regular files, counting hard links to one file once.
    pub files: u64,
    /// The bytes of their data. Data that files share is copied once.
    pub bytes: u64,
    /// Every path of every file that could not be read, and was left out.
    pub damaged: Vec<Vec<u8>>,
    /// The paths of those that were copied, but do not match an `ltfs.hash.` attribute.
    pub mismatched: Vec<Vec<u8>>,
    /// The target's blocks that hold the file data: one range for each member, in order.
    blocks: Vec<Range<Block>>,
    /// The digest of those blocks together, since not every file has a digest of its own.
    digest: Digest,
    /// The digest of the target's last commit.
    head: Digest,
}

impl Volume {
    /// Copies `tree`'s files to `target`, which must be newly formatted, and closes `target`. An
    /// interrupted copy is an empty volume. It deduplicates if either volume did. `progress` is
    /// called with the size of each piece read.
    pub fn copy_to(
        &mut self,
        tree: &Tree,
        target: &mut Volume,
        progress: impl FnMut(u64),
    ) -> Result<Copied> {
        let loaded = target.load()?;
        copy(Source { format: self.kind(), members: self, tree }, target, loaded, progress)
    }
}

/// A volume that is copied.
pub struct Source<'a> {
    pub members: &'a mut dyn Members,
    pub format: Format,
    pub tree: &'a Tree,
}

/// Copies `source` to `destination`, which has just been `loaded`, and closes that.
pub fn copy(
    source: Source<'_>,
    destination: &mut dyn Destination,
    loaded: Loaded,
    progress: impl FnMut(u64),
) -> Result<Copied> {
    copy_in_commits_of(COMMIT_BYTES, source, destination, loaded, progress)
}

fn copy_in_commits_of(
    commit_bytes: u64,
    source: Source<'_>,
    destination: &mut dyn Destination,
    loaded: Loaded,
    progress: impl FnMut(u64),
) -> Result<Copied> {
    let source_tree = source.tree;
    let mut tree = prepare(destination, loaded, source_tree)?;
    if source_tree.deduplicates() {
        tree.start_deduplicating();
    }
    let mut target = Target::start(TargetLog::new(destination)?, source_tree, tree, commit_bytes)?;
    let Swept { bytes, left_out, mismatched } = copy_data(source, &mut target, progress)?;
    let (mut tree, log) = target.finish(&left_out)?;
    let (blocks, digest) = log.finish()?;

    let volume = destination.newest()?;
    let ltfs_bytes = volume.ltfs_tape_bytes(&tree)?;
    if !volume.has_room_for_ltfs_index(ltfs_bytes)? {
        return Err(Error::Invalid("there is no room for an LTFS index of them"));
    }
    let (files, damaged) = source_tree.damaged_paths(|number| left_out.contains(&number))?;
    let files = files - left_out.len() as u64;
    let head = Digest::default();
    let mut copied = Copied { files, bytes, damaged, mismatched, blocks, digest, head };
    volume.commit_after(&mut tree, Reason::Unmount, |volume, head| {
        copied.head = head;
        // Without a marker a rerun copies again, and so reports the mismatch again.
        if !copied.mismatched.is_empty() {
            return Ok(());
        }
        volume.note_unverified_copy(&UnverifiedCopyMarker::new(source_tree, &copied))
    })?;
    volume.close(&mut tree)?;
    Ok(copied)
}

/// Makes `destination` ready for a copy of `source`, and returns its tree, which has no files.
fn prepare(destination: &mut dyn Destination, mut loaded: Loaded, source: &Tree) -> Result<Tree> {
    let has_remains = destination.can_grow() && loaded.tree.is_unfinished_copy()?;
    if !has_remains && !loaded.tree.is_unused() {
        return Err(Error::Invalid("the volume to copy to is not empty"));
    }
    destination.resume(&mut loaded)?;
    let mut tree = loaded.tree;
    if has_remains {
        tree.clear_unfinished_copy()?;
        // The earlier copy may have left the newest member too full for the new inodes.
        if !destination.has_room_for(&tree, source.inode_count() * INODE_WEIGHT)? {
            tree.mark_unfinished_copy()?;
            destination.change_member(&mut tree)?;
        }
    } else if destination.can_grow() {
        // The mark comes before any data, so that a rerun knows whose data it is.
        tree.mark_unfinished_copy()?;
        destination.newest()?.commit(&mut tree, Reason::Automatic)?;
    }
    if destination.can_grow() {
        tree.track_ltfs_bytes()?;
    }
    Ok(tree)
}

impl Copied {
    /// Whether `volume`, freshly loaded as `tree`, holds what was copied to it. `progress` is told
    /// the bytes read.
    pub fn verify(
        &self,
        volume: &mut Volume,
        tree: &Tree,
        progress: impl FnMut(u64),
    ) -> Result<bool> {
        self.verify_on(volume, tree, progress)
    }

    /// Reads each member that the copy wrote to, from its start.
    pub(crate) fn verify_on(
        &self,
        destination: &mut dyn Destination,
        tree: &Tree,
        mut progress: impl FnMut(u64),
    ) -> Result<bool> {
        let mut ends: Vec<_> = self.blocks.iter().map(|blocks| blocks.end).collect();
        ends.pop();
        ends.push(destination.newest()?.end());
        let members = ends.into_iter().map(|end| MemberNumber::of(end).base()..end);
        let route = Route::new(tree, tree.files()?)?.through(tree, members);
        let was_written = |block: Block| {
            let index = self.blocks.partition_point(|blocks| blocks.end <= block);
            self.blocks.get(index).is_some_and(|blocks| blocks.contains(&block))
        };
        let mut hasher = blake3::Hasher::new();
        let mut is_intact = tree.head() == self.head;
        sweep(destination, tree, &route, |event| {
            match event {
                Event::Block(_, None) | Event::End(_, Verdict::Damaged) => is_intact = false,
                Event::Block(block, Some(record)) if was_written(block) => {
                    progress(record.len() as u64);
                    hasher.update(record);
                }
                _ => {}
            }
            Ok::<_, Error>(())
        })?;
        Ok(is_intact && self.digest == hasher.finalize().into())
    }
}
