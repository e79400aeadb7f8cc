//! The first phase of a comparison, which reads the host's files and only the volume's index.

use std::sync::Arc;

use anyhow::{Error, Result};
use indicatif::ProgressBar;
use tapefs_fs::Node;
use tapefs_index::{Aspect, Digest, Inode, InodeNumber, Tree, zeros};

use super::{CompareJob, Pending, Report};
use crate::archive::source::joined;
use crate::archive::source::node::{
    HostFile, OpenFile, Trouble, differing_attributes, has_same_shape,
};
use crate::archive::source::read_ahead::read_ahead;
use crate::archive::source::walk::{Folder, Place, Step, Walk};
use crate::output::{self, text_of};

/// What a reader has found in one place.
enum Outcome {
    Excluded,
    Missing,
    Both(Pair),
    Failed(Trouble),
}

struct Pair {
    number: InodeNumber,
    stored: Inode,
    differences: Vec<Aspect>,
    /// Whether the file on the host has the stored digest.
    has_digest: bool,
}

struct Matcher<'a> {
    job: &'a CompareJob<'a>,
    tree: &'a Tree,
    bar: ProgressBar,
}

/// Adds to `report` all that shows without the tape. Returns the files that the tape is to be read for.
pub fn match_up(
    job: &CompareJob<'_>,
    tree: &Tree,
    top: Option<InodeNumber>,
    top_path: &[u8],
    report: &mut Report,
) -> Result<Vec<Pending>> {
    let matcher = Matcher { job, tree, bar: output::progress_without_total("Reading the folder") };
    let mut pending = Vec::new();
    let mut note = |(place, folder, outcome): (Place, Option<Arc<Folder>>, Outcome)| {
        let path = joined(top_path, &place.path());
        let shown = if path.is_empty() { b"." } else { &path[..] };
        let Pair { number, stored, differences, has_digest } = match outcome {
            Outcome::Both(pair) => pair,
            Outcome::Excluded => {
                report.excluded += 1;
                return Ok(());
            }
            Outcome::Missing => {
                report.missing.push(text_of(shown));
                return Ok(());
            }
            Outcome::Failed(trouble) => {
                report.add_failure(&place.host_path(), &trouble);
                return Ok(());
            }
        };
        for &aspect in &differences {
            report.add_difference(shown, aspect);
        }
        if let Some(folder) = folder.filter(|_| job.extras) {
            return matcher.list_extras(&folder, top_path, &mut report.extra);
        }
        let Some(file) = stored.file().filter(|_| !differences.contains(&Aspect::Type)) else {
            return Ok(());
        };
        report.files += 1;
        report.bytes += file.size;
        let is_settled = has_digest && job.quick && !file.damaged;
        if !is_settled && !differences.contains(&Aspect::Contents) {
            let host_path = (!has_digest).then(|| place.host_path());
            pending.push(Pending { number, path, host_path });
        }
        Ok(())
    };
    read_ahead(
        Walk::new(job.sources, job.filter, Some(tree), vec![top]),
        |step, _, outbox| _ = matcher.read(step).map(|found| outbox.send(found, 0)),
        |mut found| (&mut found).try_for_each(&mut note),
    )?;
    Ok(pending)
}

impl Matcher<'_> {
    fn read(&self, step: Step) -> Option<(Place, Option<Arc<Folder>>, Outcome)> {
        let (place, folder) = match step {
            Step::Enter(place, folder) => (place, Some(folder)),
            Step::File(place) => (place, None),
            Step::Failed(place, error) => {
                return Some((place, None, Outcome::Failed(error.into())));
            }
            Step::Excluded(place) => return Some((place, None, Outcome::Excluded)),
            Step::Leave | Step::Cartridge(_) => return None,
        };
        let outcome = self.compare(&place, folder.as_deref()).unwrap_or_else(Outcome::Failed);
        Some((place, folder, outcome))
    }

    fn compare(&self, place: &Place, folder: Option<&Folder>) -> Result<Outcome, Trouble> {
        let Some(counterpart) = place.counterparts(Some(self.tree))?.remove(0) else {
            return Ok(Outcome::Missing);
        };
        let (found, node) = match folder {
            Some(folder) => (None, HostFile::of_folder(folder.handle())?),
            None => {
                let found = HostFile::at(place.at())?;
                let node = match self.job.attributes {
                    true => found.node(place)?,
                    false => Node { inode: found.inode.clone(), xattrs: Vec::new() },
                };
                (Some(found), node)
            }
        };
        let (number, stored) = counterpart.clone();
        let mut pair = Pair { number, stored, differences: Vec::new(), has_digest: false };
        if node.inode.kind() != pair.stored.kind() {
            pair.differences.push(Aspect::Type);
            return Ok(Outcome::Both(pair));
        }
        let digest = pair.stored.file().and_then(|file| file.known_digest());
        if !has_same_shape(&node.inode, &pair.stored) {
            pair.differences.push(Aspect::Contents);
        } else if let Some((found, digest)) = found.zip(digest) {
            pair.has_digest = self.digest_of(&found.open(place.at())?)? == digest;
            pair.differences.extend((!pair.has_digest).then_some(Aspect::Contents));
        }
        if self.job.attributes {
            pair.differences.extend(differing_attributes(&node, self.tree, &counterpart)?);
        }
        Ok(Outcome::Both(pair))
    }

    fn digest_of(&self, file: &OpenFile) -> Result<Digest, Trouble> {
        let mut hasher = blake3::Hasher::new();
        let mut update = |offset: u64, bytes: &[u8]| {
            for hole in zeros(offset - hasher.count()) {
                hasher.update(hole);
            }
            hasher.update(bytes);
            self.bar.inc(bytes.len() as u64);
            true
        };
        file.read(0..file.size(), |offset, bytes| update(offset, &bytes))?;
        update(file.size(), &[]);
        file.require_unchanged()?;
        Ok(hasher.finalize().into())
    }

    /// Lists what the volume has in `folder` and the host does not, with everything under it.
    fn list_extras(
        &self,
        folder: &Arc<Folder>,
        top_path: &[u8],
        extra: &mut Vec<String>,
    ) -> Result<()> {
        let (Some(directory), Some(names)) = (folder.counterparts[0], &folder.names) else {
            return Ok(());
        };
        for entry in self.tree.directory_entries(directory) {
            let (name, number) = entry?;
            if names.binary_search(&name).is_ok() {
                continue;
            }
            let is_folder = self.tree.child(directory, number)?.is_directory();
            let place = Place::In(folder.clone(), name);
            if self.job.filter.excludes(&place, is_folder) {
                continue;
            }
            let path = joined(top_path, &place.path());
            extra.push(text_of(&path));
            self.tree.walk(number, |below, _, _| {
                extra.push(text_of(&joined(&path, below)));
                Ok::<_, Error>(true)
            })?;
        }
        Ok(())
    }
}
