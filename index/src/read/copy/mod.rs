//! Copying a volume's live files to another volume, in tape order.
//!
//! The copy first adds every inode to the target, with no names. One sweep of the source then packs
//! the file data into the target's log, leaving dead data behind. The directory entries go in the
//! last commit, so an interrupted copy shows no files. [`Copied::verify`] reads the target back.

mod target;
#[cfg(test)]
mod tests;
mod unverified;

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use tapecore::Block;

use super::route::Route;
use super::sweep::{Event, Verdict};
use crate::{Body, Digest, Error, InodeNumber, LtfsHashes, Reason, Result, Tree, Volume};
use target::Target;
use unverified::UnverifiedCopyMarker;

/// The weight of changes at which they are committed early. It leaves half of the last commit for
/// the directory entries, which must all go in that one.
const COMMIT_BYTES: u64 = Body::MAX_CHANGED_BYTES / 2;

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
    /// The target's blocks that hold the file data.
    blocks: Range<Block>,
    /// The digest of those blocks together, since not every file has a digest of its own.
    digest: Digest,
    /// The digest of the target's last commit.
    head: Digest,
}

impl Volume {
    /// Copies `tree`'s files to `target`, which must be newly formatted, and closes `target`. An
    /// interrupted copy is an empty volume. `progress` is called with the size of each piece read.
    pub fn copy_to(
        &mut self,
        tree: &Tree,
        target: &mut Volume,
        progress: impl FnMut(u64),
    ) -> Result<Copied> {
        self.copy_in_commits_of(COMMIT_BYTES, tree, target, progress)
    }

    fn copy_in_commits_of(
        &mut self,
        commit_bytes: u64,
        tree: &Tree,
        target: &mut Volume,
        mut progress: impl FnMut(u64),
    ) -> Result<Copied> {
        let mut loaded = target.load()?;
        if !loaded.tree.is_unused() {
            return Err(Error::Invalid("the volume to copy to is not empty"));
        }
        target.resume(&mut loaded)?;
        let start = target.end();
        let mut target = Target::new(target, loaded.tree, commit_bytes);
        target.add_inodes(tree)?;

        let mut bytes = 0;
        let mut left_out = HashSet::new();
        // Where each piece of the current source block went in the target.
        let mut placed = HashMap::new();
        // How many bytes have been copied for each file that is partly read.
        let mut begun = HashMap::<InodeNumber, u64>::new();
        let mut hashes = LtfsHashes::new(self, tree);
        self.sweep(tree, &Route::new(tree, tree.files()?)?, |event| {
            hashes.see(event)?;
            match event {
                Event::Block(..) => {
                    placed.clear();
                    target.commit_ahead_if_due()?;
                }
                Event::Piece(old, offset, piece) => {
                    progress(piece.len() as u64);
                    let new = target.number(old)?;
                    // The same part of the same block is data that files share.
                    if let Some(&extent) = placed.get(&piece.as_ptr_range()) {
                        return target.tree.map(new, offset, extent);
                    }
                    let extent = target.packer.push(piece.to_vec());
                    placed.insert(piece.as_ptr_range(), extent);
                    *begun.entry(old).or_default() += extent.length;
                    target.tree.map_new(new, offset, extent)?;
                    target.write_ready()?;
                }
                Event::End(old, Verdict::Damaged) => {
                    begun.remove(&old);
                    left_out.insert(old);
                }
                Event::End(old, _) => bytes += begun.remove(&old).unwrap_or(0),
            }
            Ok(())
        })?;
        let mismatched = hashes.finish(self)?.mismatched;
        target.add_names(tree, &left_out)?;
        let end = target.packer.close();
        target.write_ready()?;
        let ltfs_bytes = target.volume.ltfs_tape_bytes(&target.tree)?;
        if !target.volume.has_room_for_ltfs_index(ltfs_bytes)? {
            return Err(Error::Invalid("there is no room for an LTFS index of them"));
        }
        let digest = target.hasher.finalize().into();
        target.volume.commit_after(&mut target.tree, Reason::Unmount, |volume, head| {
            // Without a marker a rerun copies again, and so reports the mismatch again.
            if !mismatched.is_empty() {
                return Ok(());
            }
            let marker = UnverifiedCopyMarker {
                source_head: tree.head(),
                head,
                blocks: (start, end),
                digest,
                bytes,
            };
            volume.note_unverified_copy(&marker)
        })?;
        target.volume.close(&mut target.tree)?;

        let (files, damaged) = tree.damaged_paths(|number| left_out.contains(&number))?;
        let head = target.tree.head();
        Ok(Copied {
            files: files - left_out.len() as u64,
            bytes,
            damaged,
            mismatched,
            blocks: start..end,
            digest,
            head,
        })
    }
}

impl Copied {
    /// Whether `volume`, freshly loaded as `tree`, holds what was copied to it. `progress` is told
    /// the bytes read.
    pub fn verify(
        &self,
        volume: &mut Volume,
        tree: &Tree,
        mut progress: impl FnMut(u64),
    ) -> Result<bool> {
        let mut hasher = blake3::Hasher::new();
        let mut is_intact = tree.head() == self.head;
        volume.sweep(tree, &Route::whole(tree, volume.end())?, |event| {
            match event {
                Event::Block(_, None) | Event::End(_, Verdict::Damaged) => is_intact = false,
                Event::Block(block, Some(record)) if self.blocks.contains(&block) => {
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
