//! `tapefs plan channel`: the read channel's error rates against its signal-to-noise ratio.

use std::path::PathBuf;

use anyhow::Result;
use tapecore::Media;

use crate::archive::plan::channel::{Row, measure};
use crate::input::number::positive;
use crate::input::{self, usage};
use crate::output::chart::{Chart, Curve, Scale};
use crate::output::{self, Output};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Sweep {
    /// The kind of cartridge, which sets the RLL code and the error correction
    #[arg(long, default_value = "lto9")]
    media: &'static Media,
    /// The signal-to-noise ratios to try
    #[arg(long, value_name = "DB", value_delimiter = ',', value_parser = positive, default_value = "10,11,12,13,14,15,16,18,20,22")]
    channel_snr: Vec<f64>,
    /// How much data to try each with
    #[arg(long, value_name = "SIZE", value_parser = input::size::parse, default_value = "1.5M", allow_hyphen_values = true)]
    size: u64,
    /// Chooses the data and the noise
    #[arg(long, default_value_t)]
    seed: u64,
    /// Draw the error rates
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

impl Sweep {
    pub fn run(self, output: &mut Output) -> Result<()> {
        if self.size == 0 {
            return Err(usage("--size: give a size above zero"));
        }
        let bar =
            output::progress("Reading", self.size.saturating_mul(self.channel_snr.len() as u64));
        let rows: Vec<_> = self
            .channel_snr
            .iter()
            .map(|&snr_db| measure(self.media, snr_db, self.seed, self.size))
            .inspect(|_| bar.inc(self.size))
            .collect();
        drop(bar);
        if let Some(path) = &self.plot {
            let curve = |name, rate: fn(&Row) -> f64| {
                Curve::line(name, rows.iter().map(|row| (row.snr_db, rate(row))).collect())
            };
            let x = ("Signal-to-noise ratio, dB", Scale::Linear);
            let raw = vec![
                curve("Viterbi", |row| row.viterbi.raw_bit_error_rate),
                curve("Threshold", |row| row.threshold.raw_bit_error_rate),
            ];
            let lost = vec![
                curve("Viterbi", |row| row.viterbi.uncorrected_rate),
                curve("Threshold", |row| row.threshold.uncorrected_rate),
            ];
            Chart::draw_all(
                path,
                &[
                    Chart {
                        title: "Before correction",
                        x,
                        y: ("Share of bits wrong", Scale::Logarithmic),
                        curves: raw,
                    },
                    Chart {
                        title: "After correction",
                        x,
                        y: ("Share of data lost", Scale::Linear),
                        curves: lost,
                    },
                ],
            )?;
        }
        Ok(output.report(&rows, |output| {
            output.line(format_args!("{:6}{:>22}{:>22}", "", "Viterbi", "Threshold"))?;
            output.line(format_args!("SNR dB{0:>14}{1:>8}{0:>14}{1:>8}", "raw errors", "lost"))?;
            for row in &rows {
                let [viterbi, threshold] = [&row.viterbi, &row.threshold].map(|rates| {
                    let raw = if rates.raw_bit_error_rate == 0.0 {
                        "none".into()
                    } else {
                        format!("{:.1e}", rates.raw_bit_error_rate)
                    };
                    format!("{raw:>14}{:7.0}%", rates.uncorrected_rate * 100.0)
                });
                output.line(format_args!("{:6}{viterbi}{threshold}", row.snr_db))?;
            }
            output.line(format_args!("\nEach row is {} recorded bits.", rows[0].bits))
        })?)
    }
}
