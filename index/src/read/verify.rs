//! Verifying: one pass over the data partition in tape order, checking files against their digests.

use std::collections::{BTreeMap, HashSet};

use super::members::Members;
use super::route::Route;
use super::sweep::{Event, Verdict, sweep};
use crate::dedup::ChunkChecker;
use crate::{Error, Extent, Finding, InodeNumber, LtfsHashes, MemberNumber, Result, Tree, Volume};

/// What a pass over the tape found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Verification {
    /// Regular files, counting hard links to one file once.
    pub files: u64,
    /// How many of them matched a stored digest or an `ltfs.hash.` attribute, as well as passing
    /// the drive's checks.
    pub digests: u64,
    /// The bytes read, including dead data and log entries.
    pub bytes: u64,
    /// Blocks that could not be read, whether or not a file still uses them.
    pub unreadable_blocks: u64,
    /// Every path of every file that cannot be read back whole, in order of name.
    pub damaged: Vec<Vec<u8>>,
    /// Those of them that were read, and do not match an `ltfs.hash.` attribute.
    pub mismatched: Vec<Vec<u8>>,
    /// The drive's alerts about the cartridge after the pass.
    pub findings: Vec<Finding>,
    /// Every path of every file that was not read, because part of it is on an offline member.
    pub offline: Vec<Vec<u8>>,
    /// The barcodes of the members that those files need.
    pub needs: Vec<String>,
    /// What reading took on each cartridge that was read.
    pub readings: BTreeMap<MemberNumber, Reading>,
    /// The chunks that could not be read, or do not match their hashes.
    pub(crate) damaged_chunks: Vec<Extent>,
    /// The files that were read, and found damaged.
    pub(crate) damaged_files: HashSet<InodeNumber>,
}

/// One cartridge's share of a [`Verification`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Reading {
    /// The bytes read.
    pub bytes: u64,
    /// The blocks that could not be read.
    pub unreadable_blocks: u64,
    /// How many errors the drive corrected.
    pub corrected: u64,
}

impl Volume {
    /// Reads every block once. `progress` is called with the size of each.
    pub fn verify(&mut self, tree: &Tree, progress: impl FnMut(u64)) -> Result<Verification> {
        let number = self.membership().number;
        verify_member(self, number, tree, progress)
    }
}

/// As [`Volume::verify`], for the member `number`.
pub fn verify_member(
    members: &mut dyn Members,
    number: MemberNumber,
    tree: &Tree,
    progress: impl FnMut(u64),
) -> Result<Verification> {
    let volume = members.member(number)?;
    let route = Route::whole(tree, volume.end())?;
    let mut hashes = LtfsHashes::new(volume, tree);
    let mut report = verify(members, tree, &route, progress, |event| hashes.see(event))?;
    let hashed = hashes.finish_with(|piece| members.read_any_block(piece.block))?;
    report.digests += hashed.matched;
    if !hashed.mismatched.is_empty() {
        report.damaged.extend(hashed.mismatched.iter().cloned());
        report.damaged.sort();
    }
    report.mismatched = hashed.mismatched;
    let volume = members.member(number)?;
    report.findings = volume.state_alerts()?.collect();
    report.readings.entry(number).or_default().corrected = volume.tape().statistics()?.corrected;
    Ok(report)
}

/// Sweeps `route`, and counts what is read and what is damaged. `watch` sees every event.
pub fn verify(
    members: &mut dyn Members,
    tree: &Tree,
    route: &Route,
    mut progress: impl FnMut(u64),
    mut watch: impl FnMut(Event<'_>) -> Result<()>,
) -> Result<Verification> {
    let mut report = Verification::default();
    let mut damaged = HashSet::new();
    let mut chunks = ChunkChecker::new(tree);
    sweep(members, tree, route, |event| {
        watch(event)?;
        if let Event::Block(block, record) = event {
            chunks.see(block, record)?;
            let reading = report.readings.entry(MemberNumber::of(block)).or_default();
            reading.bytes += record.map_or(0, |record| record.len() as u64);
            reading.unreadable_blocks += u64::from(record.is_none());
        }
        match event {
            Event::Block(_, None) => report.unreadable_blocks += 1,
            Event::Block(_, Some(record)) => {
                report.bytes += record.len() as u64;
                progress(record.len() as u64);
            }
            Event::End(_, Verdict::Matched) => report.digests += 1,
            Event::End(number, Verdict::Damaged) => {
                damaged.insert(number);
            }
            _ => {}
        }
        Ok::<_, Error>(())
    })?;
    (report.files, report.damaged) = tree.damaged_paths(|number| damaged.contains(&number))?;
    report.damaged_files = damaged;
    report.damaged_chunks = chunks.finish();
    Ok(report)
}

impl Tree {
    /// How many regular files there are, and the paths of those that are known to be damaged or
    /// are `unreadable`.
    pub fn damaged_paths(
        &self,
        unreadable: impl Fn(InodeNumber) -> bool,
    ) -> Result<(u64, Vec<Vec<u8>>)> {
        let mut files = 0;
        let mut linked = HashSet::new();
        let mut paths = Vec::new();
        self.walk(InodeNumber::ROOT, |path, number, inode| {
            if let Some(file) = inode.file() {
                files += u64::from(inode.links <= 1 || linked.insert(number));
                if file.damaged || unreadable(number) {
                    paths.push(path.to_vec());
                }
            }
            Ok::<_, Error>(true)
        })?;
        Ok((files, paths))
    }
}
