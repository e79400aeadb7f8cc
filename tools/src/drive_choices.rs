//! The flags that choose and set up the emulated drive.

use anyhow::Result;
use tapecore::{Cartridge, Drive, DriveOptions, Media, Model};

use crate::commands::usage;

const HEADING: &str = "The emulated drive";

#[derive(clap::Args)]
pub struct DriveChoices {
    /// Use this model, such as lto3, instead of the cartridge's own
    #[arg(long, help_heading = HEADING, value_name = "MODEL")]
    drive: Option<&'static Model>,
    /// Give this share of the tape defects, which read-while-write steps around
    #[arg(long, help_heading = HEADING, value_name = "SHARE", value_parser = share, allow_hyphen_values = true)]
    defect_rate: Option<f64>,
    /// Make one of the head's channels fail, counting from 0
    #[arg(long, help_heading = HEADING, value_name = "CHANNEL")]
    dead_channel: Option<u16>,
    /// Chooses where the defects are
    #[arg(long, help_heading = HEADING, default_value_t)]
    seed: u64,
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).ok_or("give a number from 0 to 1")
}

impl DriveChoices {
    pub fn model_for(&self, media: &Media) -> &'static Model {
        self.drive.unwrap_or_else(|| Model::for_media(media))
    }

    pub fn load(&self, cartridge: Cartridge) -> Result<Drive> {
        let (media, channels) =
            (cartridge.specification().media, cartridge.specification().media.channels);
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
        options.flaws.seed = self.seed;
        options.flaws.defect_rate = self.defect_rate.unwrap_or(0.0);
        options.flaws.dead_channel = self.dead_channel;
        Ok(Drive::with(cartridge, options))
    }
}
