//! Estimates how much tape a directory tree needs.
//!
//! Compressing the whole tree would take as long as copying it. So the files' data is taken as one
//! stream and cut into equal parts, and a sample from each part goes through the drive's compressor
//! (SLDC). The index is estimated from the number of names and their lengths.

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::SeekFrom;
use tapecore::codec::sldc;
use walkdir::WalkDir;

use crate::output::{self, note};

/// The data, end to end, is cut into this many equal parts, and each is sampled at a random place.
const SAMPLES: u64 = 4096;
const SAMPLE_BYTES: u64 = 32 << 10;
/// What a directory entry and its inode take in a commit, compressed, besides half its name and any
/// digest.
const DIRECTORY_ENTRY_BYTES: f64 = 16.0;
const DIGEST_BYTES: f64 = 32.0;

#[derive(Default)]
pub struct Survey {
    /// Each file that has data, and the runs of it that are not holes.
    files: Vec<(PathBuf, Vec<std::ops::Range<u64>>)>,
    pub regular_files: u64,
    pub directory_entries: u64,
    pub data_bytes: u64,
    pub index_bytes: f64,
    pub unreadable: u64,
}

impl Survey {
    /// Walks the tree. Hard links count once, and holes not at all, as with `rsync -aHS`.
    pub fn of(source: &Path) -> Self {
        let mut survey = Survey::default();
        let mut linked = HashSet::new();
        for entry in WalkDir::new(source).sort_by_file_name() {
            let (entry, status) = match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
                Ok((status, entry)) => (entry, status),
                Err(error) => {
                    note(format_args!("left out: {error}"));
                    survey.unreadable += 1;
                    continue;
                }
            };
            survey.directory_entries += 1;
            survey.index_bytes += DIRECTORY_ENTRY_BYTES + entry.file_name().len() as f64 / 2.0;
            if !status.is_file()
                || status.nlink() > 1 && !linked.insert((status.dev(), status.ino()))
            {
                continue;
            }
            survey.regular_files += 1;
            let sparse = (status.blocks() * 512 < status.len())
                .then(|| File::open(entry.path()).ok())
                .flatten();
            let runs = sparse.map_or_else(
                || std::iter::once(0..status.len()).collect(),
                |file| data_runs(&file),
            );
            let bytes: u64 = runs.iter().map(|run| run.end - run.start).sum();
            if bytes > 0 {
                survey.data_bytes += bytes;
                survey.index_bytes += DIGEST_BYTES;
                survey.files.push((entry.into_path(), runs));
            }
        }
        survey
    }

    /// Estimates the compression ratio. A sample runs on from one file into the next, as a block of
    /// small files does.
    pub fn ratio(&self) -> f64 {
        let part = self.data_bytes.div_ceil(SAMPLES).max(SAMPLE_BYTES);
        let mut runs = self
            .files
            .iter()
            .flat_map(|(path, runs)| runs.iter().map(move |run| (path, run)))
            .peekable();
        let mut random = fastrand::Rng::with_seed(0);
        let bar = output::progress("Sampling", self.data_bytes);
        let mut run_start = 0;
        let mut sampled = 0;
        let mut compressed = 0;
        for part_start in (0..self.data_bytes).step_by(part as usize) {
            let mut at = part_start + random.u64(..=part - SAMPLE_BYTES);
            let end = at + SAMPLE_BYTES;
            let mut sample = Vec::new();
            while let Some(&(path, run)) = runs.peek().filter(|_| at < end) {
                let run_end = run_start + (run.end - run.start);
                if at < run_end {
                    let mut bytes = vec![0; (run_end.min(end) - at) as usize];
                    let read = File::open(path).and_then(|file| {
                        file.read_exact_at(&mut bytes, run.start + (at - run_start))
                    });
                    at += bytes.len() as u64;
                    sample.extend(read.map_or(Vec::new(), |()| bytes));
                }
                if at >= run_end {
                    run_start = run_end;
                    runs.next();
                }
            }
            sampled += sample.len();
            compressed += sldc::compress(&sample).len();
            bar.set_position(part_start);
        }
        if sampled == 0 { 1.0 } else { sampled as f64 / compressed as f64 }
    }
}

fn data_runs(file: &File) -> Vec<std::ops::Range<u64>> {
    let next = |from: u64| {
        let start = rustix::fs::seek(file, SeekFrom::Data(from)).ok()?;
        Some(start..rustix::fs::seek(file, SeekFrom::Hole(start)).ok()?)
    };
    std::iter::successors(next(0), |run| next(run.end)).collect()
}
