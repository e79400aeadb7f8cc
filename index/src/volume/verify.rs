//! Verifying: one pass over the data partition in tape order, holding files to their digests.

use std::collections::{HashMap, HashSet};
use std::iter::Peekable;

use tapecore::Block;

use super::{Finding, Volume};
use crate::{Digester, Error, File, InodeNumber, Piece, Result, Tree};

/// What a pass over the tape found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Verification {
    /// Regular files, counting hard links to one file once.
    pub files: u64,
    /// Of those, how many were held to a stored digest, as well as to the drive's checks.
    pub digests: u64,
    /// All that was read: dead data and the index too.
    pub bytes: u64,
    /// Blocks that could not be read, whether or not a file still uses them.
    pub unreadable_blocks: u64,
    /// Every path of every file that cannot be read back whole, in order of name.
    pub damaged: Vec<Vec<u8>>,
    /// What the drive has to say of the cartridge afterwards.
    pub findings: Vec<Finding>,
}

/// An extent that the pass has reached.
struct Active<I: Iterator> {
    pieces: Peekable<I>,
    number: InodeNumber,
    /// In the file, of the next piece.
    offset: u64,
}

/// A file that the pass has seen part of.
struct Progress {
    file: File,
    digester: Option<Digester>,
    seen_bytes: u64,
}

#[derive(Default)]
struct Files {
    partly_seen: HashMap<InodeNumber, Progress>,
    damaged: HashSet<InodeNumber>,
    digests: u64,
}

impl Files {
    /// Takes the next piece of a file, or None if it cannot be read.
    fn see(
        &mut self,
        tree: &Tree,
        number: InodeNumber,
        offset: u64,
        bytes: Option<&[u8]>,
    ) -> Result<()> {
        let Some(bytes) = bytes.filter(|_| !self.damaged.contains(&number)) else {
            self.damaged.insert(number);
            self.partly_seen.remove(&number);
            return Ok(());
        };
        let mut progress = match self.partly_seen.remove(&number) {
            Some(progress) => progress,
            None => {
                let file = tree.inode(number)?.file().cloned().unwrap_or_default();
                Progress { digester: file.digest.map(|_| Digester::default()), file, seen_bytes: 0 }
            }
        };
        progress.digester.take_if(|digester| !digester.update(offset, bytes));
        progress.seen_bytes += bytes.len() as u64;
        if progress.seen_bytes < progress.file.stored_bytes {
            self.partly_seen.insert(number, progress);
        } else if let Some(digest) =
            progress.digester.and_then(|digester| digester.digest(progress.file.size))
        {
            self.digests += 1;
            self.damaged.extend((Some(digest) != progress.file.digest).then_some(number));
        }
        Ok(())
    }
}

impl Volume {
    /// Reads every block once. `progress` is told the bytes of each as it goes by.
    pub fn verify(&mut self, tree: &Tree, mut progress: impl FnMut(u64)) -> Result<Verification> {
        let (mut report, mut files) = (Verification::default(), Files::default());
        let mut waiting = tree.extents_in_tape_order()?.into_iter().peekable();
        let mut active = Vec::new();
        for block in (0..self.end.0).map(Block) {
            let record = match self.read_block(block) {
                Err(Error::Unreadable(_)) => {
                    report.unreadable_blocks += 1;
                    Vec::new()
                }
                result => result?.unwrap_or_default(),
            };
            report.bytes += record.len() as u64;
            progress(record.len() as u64);

            while let Some((extent, number, offset)) =
                waiting.next_if(|(extent, ..)| extent.block <= block)
            {
                active.push(Active {
                    pieces: extent.pieces(tree.block_bytes()).peekable(),
                    number,
                    offset,
                });
            }
            for extent in &mut active {
                if let Some(Piece { range, .. }) =
                    extent.pieces.next_if(|piece| piece.block == block)
                {
                    files.see(tree, extent.number, extent.offset, record.get(range.clone()))?;
                    extent.offset += range.len() as u64;
                }
            }
            active.retain_mut(|extent| extent.pieces.peek().is_some());
        }
        files.damaged.extend(
            active.iter().map(|extent| extent.number).chain(waiting.map(|(_, number, _)| number)),
        );

        report.digests = files.digests;
        (report.files, report.damaged) =
            tree.damaged_paths(|number| files.damaged.contains(&number))?;
        report.findings = self.state_alerts()?.collect();
        Ok(report)
    }
}

impl Tree {
    /// How many regular files there are, and the paths of those that are known to be damaged or
    /// are `unreadable`.
    pub fn damaged_paths(
        &self,
        unreadable: impl Fn(InodeNumber) -> bool,
    ) -> Result<(u64, Vec<Vec<u8>>)> {
        let (mut files, mut linked, mut paths) = (0, HashSet::new(), Vec::new());
        self.walk(InodeNumber::ROOT, |path, number, inode| {
            if let Some(file) = inode.file() {
                files += u64::from(inode.links <= 1 || linked.insert(number));
                paths.extend((file.damaged || unreadable(number)).then(|| path.to_vec()));
            }
            Ok::<_, Error>(true)
        })?;
        Ok((files, paths))
    }
}
