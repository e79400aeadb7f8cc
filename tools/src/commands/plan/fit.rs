//! `tapefs plan fit`: whether a tree fits on a cartridge, and how long it takes to write.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::HumanDuration;
use serde_json::json;
use tapecore::mechanics::{Policy, Stream};
use tapecore::{Media, Specification};

use crate::archive::plan::MB;
use crate::archive::plan::fit::Survey;
use crate::input::number::positive;
use crate::input::{self, usage};
use crate::output::size::show;
use crate::output::{Output, counted};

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

impl Fit {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let mut specification = Specification::new(self.media);
        specification.capacity_bytes = self.capacity.unwrap_or(specification.capacity_bytes);
        specification.validate().map_err(|error| usage(format_args!("--capacity: {error}")))?;
        self.source.metadata().with_context(|| format!("cannot read {}", self.source.display()))?;

        let survey = Survey::of(&self.source);
        let ratio =
            if self.no_compression || !self.media.compresses() { 1.0 } else { survey.ratio() };
        // The index is written once in commits. A tree large enough for snapshots has about as much
        // again in those.
        let index_bytes =
            survey.index_bytes * if survey.directory_entries > 1300 { 2.0 } else { 1.0 };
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
}
