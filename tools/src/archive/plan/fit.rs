//! `tapefs plan fit`: samples a tree's data through SLDC, and adds the index that it would need.

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::HumanDuration;
use rustix::fs::SeekFrom;
use serde_json::json;
use tapecore::codec::sldc;
use tapecore::mechanics::{Policy, Stream};
use tapecore::{Media, Specification};
use walkdir::WalkDir;

use super::MB;
use crate::input::number::positive;
use crate::input::{self, usage};
use crate::output::size::show;
use crate::output::{self, Output, counted, note};

/// The data, end to end, is cut into this many equal parts, and each is sampled at a random place.
const SAMPLES: u64 = 4096;
const SAMPLE_BYTES: u64 = 32 << 10;
/// What an entry takes in a commit, compressed, besides half its name and any digest.
const ENTRY_BYTES: f64 = 16.0;
const DIGEST_BYTES: f64 = 32.0;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Fit {
    /// The folder or file to copy
    source: PathBuf,
    /// The kind of cartridge
    #[arg(long, default_value = "lto9")]
    media: &'static Media,
    /// A scale model of this size
    #[arg(long, value_name = "SIZE", value_parser = input::size::parse, allow_hyphen_values = true)]
    capacity: Option<u64>,
    /// Record without compression
    #[arg(long)]
    no_compression: bool,
    /// How fast the source can be read [default: as fast as the drive takes it]
    #[arg(long, value_name = "MB/S", value_parser = positive)]
    host_rate: Option<f64>,
}

#[derive(Default)]
struct Survey {
    /// Each file that has data, and the runs of it that are not holes.
    files: Vec<(PathBuf, Vec<std::ops::Range<u64>>)>,
    regular_files: u64,
    entries: u64,
    data_bytes: u64,
    index_bytes: f64,
    unreadable: u64,
}

impl Fit {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let mut specification = Specification::new(self.media);
        specification.capacity_bytes = self.capacity.unwrap_or(specification.capacity_bytes);
        specification.validate().map_err(|error| usage(format_args!("--capacity: {error}")))?;
        self.source.metadata().with_context(|| format!("cannot read {}", self.source.display()))?;

        let survey = self.survey();
        let ratio =
            if self.no_compression || !self.media.compresses() { 1.0 } else { survey.ratio() };
        // Once in commits, and about once more in the snapshots that a tree of any size brings.
        let index_bytes = survey.index_bytes * if survey.entries > 1300 { 2.0 } else { 1.0 };
        let tape_bytes = (survey.data_bytes as f64 / ratio + index_bytes) as u64;
        let cartridges = tape_bytes.div_ceil(specification.data_bytes()).max(1);

        // A scale model holds less on the same tape, at the same speed.
        let stretched = tape_bytes as f64 * self.media.native_bytes as f64
            / specification.capacity_bytes as f64;
        let mut stream = Stream::new(Policy::of(self.media));
        stream.supply(
            stretched,
            self.host_rate.map_or(0.0, |rate| survey.data_bytes as f64 / (rate * MB)),
        );
        stream.flush();
        let handling =
            self.media.load_seconds + self.media.mean_rewind_seconds + self.media.unload_seconds;
        let seconds = stream.totals().seconds + cartridges as f64 * handling;

        let report = json!({
            "files": survey.regular_files,
            "source_bytes": survey.data_bytes,
            "ratio": ratio,
            "tape_bytes": tape_bytes,
            "cartridge_bytes": specification.data_bytes(),
            "fits": cartridges == 1,
            "cartridges": cartridges,
            "seconds": seconds,
            "unreadable": survey.unreadable,
        });
        Ok(output.report(&report, |output| {
            output.field(
                "Source",
                format_args!(
                    "{} in {}",
                    show(survey.data_bytes),
                    counted(survey.regular_files, "file")
                ),
            )?;
            output.field(
                "On tape",
                format_args!("{}, compressed {ratio:.2} to 1, with its index", show(tape_bytes)),
            )?;
            let verdict = if cartridges == 1 { "yes, on" } else { "no, it needs" };
            let each = show(specification.data_bytes());
            output.field(
                "Fits",
                format_args!(
                    "{verdict} {} of {each}",
                    counted(cartridges, &format!("{} cartridge", self.media))
                ),
            )?;
            output.field(
                "Tape time",
                format_args!(
                    "{} ({seconds:.0} s), loads and rewinds included",
                    HumanDuration(Duration::from_secs(seconds as u64))
                ),
            )
        })?)
    }

    /// Hard links count once, and holes not at all, as with `rsync -aHS`.
    fn survey(&self) -> Survey {
        let (mut survey, mut linked) = (Survey::default(), HashSet::new());
        for entry in WalkDir::new(&self.source).sort_by_file_name() {
            let (entry, status) = match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
                Ok((status, entry)) => (entry, status),
                Err(error) => {
                    note(format_args!("left out: {error}"));
                    survey.unreadable += 1;
                    continue;
                }
            };
            survey.entries += 1;
            survey.index_bytes += ENTRY_BYTES + entry.file_name().len() as f64 / 2.0;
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
}

fn data_runs(file: &File) -> Vec<std::ops::Range<u64>> {
    let next = |from: u64| {
        let start = rustix::fs::seek(file, SeekFrom::Data(from)).ok()?;
        Some(start..rustix::fs::seek(file, SeekFrom::Hole(start)).ok()?)
    };
    std::iter::successors(next(0), |run| next(run.end)).collect()
}

impl Survey {
    /// A sample runs on from one file into the next, as a block of small files does.
    fn ratio(&self) -> f64 {
        let part = self.data_bytes.div_ceil(SAMPLES).max(SAMPLE_BYTES);
        let mut runs = self
            .files
            .iter()
            .flat_map(|(path, runs)| runs.iter().map(move |run| (path, run)))
            .peekable();
        let (mut random, bar) =
            (fastrand::Rng::with_seed(0), output::progress("Sampling", self.data_bytes));
        let (mut run_start, mut sampled, mut compressed) = (0, 0, 0);
        for part_start in (0..self.data_bytes).step_by(part as usize) {
            let mut at = part_start + random.u64(..=part - SAMPLE_BYTES);
            let (end, mut sample) = (at + SAMPLE_BYTES, Vec::new());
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
                    (run_start, _) = (run_end, runs.next());
                }
            }
            sampled += sample.len();
            compressed += sldc::compress(&sample).len();
            bar.set_position(part_start);
        }
        if sampled == 0 { 1.0 } else { sampled as f64 / compressed as f64 }
    }
}
