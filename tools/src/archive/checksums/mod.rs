//! Checksums of whole files, in at most one pass over the tape.
//!
//! A stored BLAKE3 digest needs no reading. Any other file is hashed as its pieces arrive. A hash
//! needs the pieces in file order, so a file that lies out of order on tape waits in a temporary file
//! until all of it has come.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;

use anyhow::{Context, Result};
use sha2::Digest;
use tapefs_index::{Event, HashReport, InodeNumber, Route, Scratch, Stored, Tree, Verdict, zeros};

use crate::archive::members::{MemberNumbers, MemberTable};
use crate::cartridge::view::View;
use crate::output;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    Blake3,
    #[value(alias = "sha-256")]
    Sha256,
    Md5,
}

enum Hasher {
    Blake3(Box<blake3::Hasher>),
    Sha256(sha2::Sha256),
    Md5(md5::Md5),
}

/// A file's hash so far, and how many bytes that covers.
struct FileHasher {
    hasher: Hasher,
    hashed_bytes: u64,
}

impl FileHasher {
    fn new(algorithm: Algorithm) -> Self {
        let hasher = match algorithm {
            Algorithm::Blake3 => Hasher::Blake3(Box::default()),
            Algorithm::Sha256 => Hasher::Sha256(Default::default()),
            Algorithm::Md5 => Hasher::Md5(Default::default()),
        };
        Self { hasher, hashed_bytes: 0 }
    }

    /// Takes in the piece at `offset`, after the zeros of any hole before it.
    fn update(&mut self, offset: u64, bytes: &[u8]) {
        for hole in zeros(offset.saturating_sub(self.hashed_bytes)) {
            self.update(self.hashed_bytes, hole);
        }
        self.hashed_bytes += bytes.len() as u64;
        match &mut self.hasher {
            Hasher::Blake3(hasher) => _ = hasher.update(bytes),
            Hasher::Sha256(hasher) => hasher.update(bytes),
            Hasher::Md5(hasher) => hasher.update(bytes),
        }
    }

    fn finish(mut self, size: u64) -> String {
        self.update(size, &[]);
        match self.hasher {
            Hasher::Blake3(hasher) => hasher.finalize().to_string(),
            Hasher::Sha256(hasher) => hex::encode(hasher.finalize()),
            Hasher::Md5(hasher) => hex::encode(hasher.finalize()),
        }
    }
}

/// The pieces of the files that are out of order, on disk in the order in which they came.
#[derive(Default)]
struct Spool {
    /// Made when it is first needed.
    file: Option<Scratch>,
    used_bytes: u64,
    /// Each file's pieces, by their offsets in it.
    pieces: HashMap<InodeNumber, BTreeMap<u64, Stored>>,
}

impl Spool {
    fn add(&mut self, number: InodeNumber, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(Scratch::new(tempfile::tempfile()?.into())),
        };
        if self.pieces.is_empty() {
            self.used_bytes = 0;
        }
        self.pieces.entry(number).or_default().insert(offset, file.write(self.used_bytes, bytes)?);
        self.used_bytes += bytes.len() as u64;
        Ok(())
    }

    /// Gives a file's pieces to `hasher`, in order, and forgets them.
    fn drain(&mut self, number: InodeNumber, hasher: &mut FileHasher) -> io::Result<()> {
        for (offset, piece) in self.pieces.remove(&number).unwrap_or_default() {
            hasher.update(offset, &self.file.as_ref().expect("it has a piece").read(&piece)?);
        }
        Ok(())
    }
}

/// A file's checksum, or why it has none.
pub enum Checksum {
    Hex(String),
    Damaged,
    /// It would have to be read from these members, which are offline or have been reclaimed.
    Lacking(MemberNumbers),
}

/// The checksum of each of `files`, and how they compare with any LTFS hashes. The members of a set
/// are read in the order of the log.
pub fn digests(
    view: &mut View,
    table: &MemberTable,
    tree: &Tree,
    files: &[InodeNumber],
    algorithm: Algorithm,
) -> Result<(HashMap<InodeNumber, Checksum>, HashReport)> {
    let mut digests = HashMap::new();
    let mut to_read = Vec::new();
    let mut out_of_order = HashSet::new();
    for &number in files {
        let stored = tree
            .inode(number)?
            .file()
            .filter(|file| !file.damaged)
            .and_then(|file| file.known_digest());
        if let Some(digest) = stored.filter(|_| algorithm == Algorithm::Blake3) {
            digests.insert(number, Checksum::Hex(digest.to_string()));
            continue;
        }
        let lacking = table.lacking(&tree.members_of(number)?);
        if !lacking.is_empty() {
            digests.insert(number, Checksum::Lacking(lacking));
            continue;
        }
        to_read.push(number);
        let extents = tree.extents(number, 0..u64::MAX)?.collect::<Result<Vec<_>, _>>()?;
        let follows = |pair: &[(u64, tapefs_index::Extent)]| {
            let after = pair[0].1.slice(pair[0].1.length, 0, tree.block_bytes());
            (after.block, after.offset) <= (pair[1].1.block, pair[1].1.offset)
        };
        if !extents.windows(2).all(follows) {
            out_of_order.insert(number);
        }
    }

    // A file that is out of order on tape is put together on disk, so that the tape never turns back.
    let mut spool = Spool::default();
    let route = Route::new(tree, to_read)?;
    let bar = output::progress("Reading", route.bytes);
    let mut in_progress = HashMap::new();
    let ltfs_hashes = view.sweep(tree, &route, |event| {
        match event {
            Event::Block(..) => {}
            Event::Piece(number, offset, bytes) => {
                bar.inc(bytes.len() as u64);
                if out_of_order.contains(&number) {
                    spool
                        .add(number, offset, bytes)
                        .context("cannot write a temporary file; set TMPDIR to a disk with room")?;
                } else {
                    let hasher =
                        in_progress.entry(number).or_insert_with(|| FileHasher::new(algorithm));
                    hasher.update(offset, bytes);
                }
            }
            Event::End(number, Verdict::Damaged) => {
                in_progress.remove(&number);
                spool.pieces.remove(&number);
                digests.insert(number, Checksum::Damaged);
            }
            Event::End(number, _) => {
                let mut hasher =
                    in_progress.remove(&number).unwrap_or_else(|| FileHasher::new(algorithm));
                spool.drain(number, &mut hasher).context("cannot read a temporary file back")?;
                digests.insert(number, Checksum::Hex(hasher.finish(tree.inode(number)?.size())));
            }
        }
        Ok(())
    })?;
    Ok((digests, ltfs_hashes))
}
