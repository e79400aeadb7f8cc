//! The flags that choose and set up the emulated drive.

use std::path::Path;

use anyhow::Result;
use tapecore::channel::Channel;
use tapecore::{Cartridge, Drive, DriveOptions, Media, Model, Timing};

use crate::input::{number, usage};

const HEADING: &str = "The emulated drive";

#[derive(clap::Args, Clone, Default, PartialEq)]
pub struct DriveArgs {
    /// Use this model, such as lto3, instead of the cartridge's own
    #[arg(long, help_heading = HEADING, value_name = "MODEL")]
    drive: Option<&'static Model>,
    /// Give this share of the tape defects, which read-while-write steps around
    #[arg(long, help_heading = HEADING, value_name = "SHARE", value_parser = number::share, allow_hyphen_values = true)]
    defect_rate: Option<f64>,
    /// Make one of the head's channels fail, counting from 0
    #[arg(long, help_heading = HEADING, value_name = "CHANNEL")]
    dead_channel: Option<u16>,
    /// Read through a channel with this signal-to-noise ratio, such as 13
    #[arg(long, help_heading = HEADING, value_name = "DB", value_parser = number::positive, allow_hyphen_values = true)]
    channel_snr: Option<f64>,
    /// Whether the drive takes the time that it counts
    #[arg(long, help_heading = HEADING, default_value = "virtual", ignore_case = true)]
    timing: TimingArg,
    /// Chooses where the defects are, and what the noise is
    #[arg(long, help_heading = HEADING, default_value_t)]
    seed: u64,
    #[command(flatten)]
    quirks: crate::cartridge::drive_quirks::QuirkArgs,
}

#[derive(Clone, Copy, PartialEq, Eq, Default, clap::ValueEnum)]
enum TimingArg {
    #[default]
    Virtual,
    Real,
}

impl DriveArgs {
    /// Whether the flags can make the drive fail to read data that is intact.
    pub fn simulates_read_faults(&self) -> bool {
        self.channel_snr.is_some() || self.dead_channel.is_some()
    }

    /// Refuses any of these flags for a real drive.
    pub fn require_defaults(&self, device: &Path) -> Result<()> {
        if *self == Self::default() {
            return Ok(());
        }
        Err(usage(format_args!(
            "{} is a real drive; leave out the flags that set up the emulated one",
            device.display()
        )))
    }

    pub fn model_for(&self, media: &Media) -> &'static Model {
        self.drive.unwrap_or_else(|| Model::for_media(media))
    }

    pub fn timing(&self) -> Timing {
        if self.timing == TimingArg::Real { Timing::Real } else { Timing::Virtual }
    }

    pub fn load(&self, cartridge: Cartridge) -> Result<Drive> {
        self.options(cartridge.specification().media).map(|options| Drive::with(cartridge, options))
    }

    pub fn options(&self, media: &Media) -> Result<DriveOptions> {
        let channels = media.channels;
        if channels == 1 && (self.defect_rate.is_some() || self.dead_channel.is_some()) {
            return Err(usage(format_args!(
                "--defect-rate and --dead-channel need several channels, and {media} has one"
            )));
        }
        if self.dead_channel.is_some_and(|channel| channel >= channels) {
            return Err(usage(format_args!(
                "--dead-channel: {media} has channels 0 to {}",
                channels - 1
            )));
        }
        let mut options = DriveOptions::default();
        options.model = self.drive;
        options.quirks = self.quirks.for_model(self.model_for(media))?;
        options.flaws.seed = self.seed;
        options.flaws.defect_rate = self.defect_rate.unwrap_or(0.0);
        options.flaws.dead_channel = self.dead_channel;
        options.flaws.channel = self.channel_snr.map(Channel::new);
        options.timing = self.timing();
        Ok(options)
    }
}
