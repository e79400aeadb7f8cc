//! Checksums of whole files, in at most one pass over the tape.
//!
//! Each file is hashed as its pieces arrive. A hash needs the pieces in file order, so a file that lies out
//! of order on tape waits in a temporary file until all of it has come.

mod algorithm;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;

use anyhow::{Context, Result};
use tapefs_index::{Event, HashReport, InodeNumber, Route, Scratch, Stored, Tree, Verdict, zeros};

use crate::archive::members::{MemberNumbers, MemberTable};
use crate::cartridge::view::View;
use crate::output;
pub use algorithm::Algorithm;
use algorithm::Hasher;

/// A file's hashes so far, and how many bytes they cover.
struct FileHasher {
    hashers: Vec<(Algorithm, Hasher)>,
    hashed_bytes: u64,
}

impl FileHasher {
    fn new(algorithms: &[Algorithm]) -> Self {
        let hashers = algorithms.iter().map(|&algorithm| (algorithm, algorithm.hasher())).collect();
        Self { hashers, hashed_bytes: 0 }
    }

    /// Takes in the piece at `offset`, after the zeros of any hole before it.
    fn update(&mut self, offset: u64, bytes: &[u8]) {
        for hole in zeros(offset.saturating_sub(self.hashed_bytes)) {
            self.update(self.hashed_bytes, hole);
        }
        self.hashed_bytes += bytes.len() as u64;
        for (_, hasher) in &mut self.hashers {
            hasher.update(bytes);
        }
    }

    fn finish(mut self, size: u64) -> Vec<(Algorithm, Vec<u8>)> {
        self.update(size, &[]);
        self.hashers.into_iter().map(|(algorithm, hasher)| (algorithm, hasher.finish())).collect()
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

/// A file's checksums, or why it has none.
pub enum Checksum {
    Values(Vec<(Algorithm, Vec<u8>)>),
    Damaged,
    /// It would have to be read from these members, which are offline or have been reclaimed.
    Lacking(MemberNumbers),
}

/// Which checksums are wanted of which files.
pub type Wanted = BTreeMap<InodeNumber, Vec<Algorithm>>;

/// One checksum of each of `files`. A stored BLAKE3 digest needs no reading.
pub fn stored_or_read(
    view: &mut View,
    table: &MemberTable,
    tree: &Tree,
    files: &[InodeNumber],
    algorithm: Algorithm,
) -> Result<(HashMap<InodeNumber, Checksum>, HashReport)> {
    let mut stored = Vec::new();
    let mut wanted = Wanted::new();
    for &number in files {
        let inode = tree.inode(number)?;
        let digest = inode.file().filter(|file| !file.damaged).and_then(|file| file.known_digest());
        match digest.filter(|_| algorithm == Algorithm::Blake3) {
            Some(digest) => {
                stored.push((number, Checksum::Values(vec![(algorithm, digest.0.into())])))
            }
            None => _ = wanted.insert(number, vec![algorithm]),
        }
    }
    let (mut checksums, ltfs_hashes) = read(view, table, tree, &wanted)?;
    checksums.extend(stored);
    Ok((checksums, ltfs_hashes))
}

/// The checksums of the bytes on tape, and how those compare with any LTFS hashes. The members of a set
/// are read in the order of the log.
pub fn read(
    view: &mut View,
    table: &MemberTable,
    tree: &Tree,
    wanted: &Wanted,
) -> Result<(HashMap<InodeNumber, Checksum>, HashReport)> {
    let mut digests = HashMap::new();
    let mut to_read = Vec::new();
    let mut out_of_order = HashSet::new();
    for &number in wanted.keys() {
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
                    let hasher = in_progress
                        .entry(number)
                        .or_insert_with(|| FileHasher::new(&wanted[&number]));
                    hasher.update(offset, bytes);
                }
            }
            Event::End(number, Verdict::Damaged) => {
                in_progress.remove(&number);
                spool.pieces.remove(&number);
                digests.insert(number, Checksum::Damaged);
            }
            Event::End(number, _) => {
                let mut hasher = in_progress
                    .remove(&number)
                    .unwrap_or_else(|| FileHasher::new(&wanted[&number]));
                spool.drain(number, &mut hasher).context("cannot read a temporary file back")?;
                digests.insert(number, Checksum::Values(hasher.finish(tree.inode(number)?.size())));
            }
        }
        Ok(())
    })?;

    // A member that a person did not bring is not damage.
    let table = MemberTable::from(view.members()?);
    for (&number, checksum) in digests.iter_mut().filter(|(_, it)| matches!(it, Checksum::Damaged))
    {
        let lacking = table.lacking(&tree.members_of(number)?);
        if !lacking.is_empty() {
            *checksum = Checksum::Lacking(lacking);
        }
    }
    Ok((digests, ltfs_hashes))
}
