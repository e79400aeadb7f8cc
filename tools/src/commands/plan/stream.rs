//! `tapefs plan stream`: the drive's own buffer code against a host, beside the formulas of
//! Chinnaswamy's paper "Some Parameters in the design of Streaming Tape Drives".

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Serialize;
use tapecore::mechanics::{self, Policy};
use tapecore::{Media, Speeds};

use crate::archive::plan::MB;
use crate::archive::plan::formulas::{self, Situation};
use crate::archive::plan::stream::{
    MAX_CYCLES, Outcome, Rounded, capacity_of, constant_host, remedies, simulate,
};
use crate::input::number::{count, positive};
use crate::input::{rate_trace, usage};
use crate::output::chart::{Chart, Curve, Scale};
use crate::output::{Output, Written};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Stream {
    /// How fast the host sends
    #[arg(long, value_name = "MB/S", value_parser = positive, required_unless_present = "trace")]
    host_rate: Option<f64>,
    /// The host's rate over time: a CSV file of seconds and MB/s
    #[arg(long, value_name = "FILE", conflicts_with = "host_rate")]
    trace: Option<PathBuf>,
    /// How well the data compresses
    #[arg(long, value_parser = positive, default_value_t = 1.0)]
    ratio: f64,
    /// Start from this medium's drive [default: lto9, unless the drive's rate is given]
    #[arg(long)]
    media: Option<&'static Media>,
    /// The drive's top rate
    #[arg(long, value_name = "MB/S", value_parser = positive)]
    drive_rate: Option<f64>,
    /// The size of its buffer
    #[arg(long, value_name = "MB", value_parser = positive)]
    buffer: Option<f64>,
    /// How long it takes to stop, back up and start again
    #[arg(long, value_name = "SECONDS", value_parser = positive)]
    reposition: Option<f64>,
    /// Keep the tape at its top speed
    #[arg(long, conflicts_with = "min_rate")]
    fixed_speed: bool,
    /// Match the host's rate down to this
    #[arg(long, value_name = "MB/S", value_parser = positive)]
    min_rate: Option<f64>,
    /// Start again only when the buffer holds this much
    #[arg(long, value_name = "MB", value_parser = positive)]
    watermark: Option<f64>,
    /// Record filler instead of stopping
    #[arg(long)]
    fillers: bool,
    /// Turn compression off while the buffer is low
    #[arg(long)]
    switch_compression: bool,
    /// Draw throughput against host rate, for each remedy
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    geometry: Geometry,
}

#[derive(clap::Args)]
#[command(next_help_heading = "A drive by its geometry")]
struct Geometry {
    /// With --channels and --bit-density, gives the drive's rate
    #[arg(long, value_name = "INCHES/S", value_parser = positive, requires_all = ["channels", "bit_density"], conflicts_with = "drive_rate")]
    tape_speed: Option<f64>,
    /// Tracks written at once
    #[arg(long, value_parser = count, requires = "tape_speed")]
    channels: Option<u32>,
    /// Bits recorded in each inch of one track
    #[arg(long, value_name = "BITS/INCH", value_parser = positive)]
    bit_density: Option<f64>,
    /// Recorded bits for each bit of data
    #[arg(long, value_parser = positive, default_value_t = 1.25)]
    overhead: f64,
    /// With --tracks and --bit-density, gives the capacity
    #[arg(long, value_name = "FEET", value_parser = positive, requires_all = ["tracks", "bit_density"])]
    tape_length: Option<f64>,
    /// The number of tracks across the whole width of the tape
    #[arg(long, value_parser = count, requires = "tape_length")]
    tracks: Option<u32>,
    /// With --tape-speed, gives the reposition time
    #[arg(long, value_name = "INCHES/S²", value_parser = positive, requires = "tape_speed", conflicts_with = "reposition")]
    acceleration: Option<f64>,
}

#[derive(Serialize)]
struct Remedy {
    remedy: &'static str,
    change: String,
    #[serde(flatten)]
    outcome: Outcome,
    helps: bool,
}

#[derive(Serialize)]
struct Report {
    host_mb_s: f64,
    drive_mb_s: f64,
    buffer_mb: f64,
    reposition_s: f64,
    capacity_gb: Option<f64>,
    seconds: f64,
    case: &'static str,
    #[serde(skip)]
    explanation: &'static str,
    #[serde(flatten)]
    outcome: Outcome,
    loss_mb_s: f64,
    worst_host_mb_s: Option<f64>,
    filler_capacity_loss: f64,
    remedies: Vec<Remedy>,
}

impl Stream {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (policy, capacity_gb) = self.drive()?;
        let host = match (&self.trace, self.host_rate) {
            (Some(path), _) => rate_trace::read(path)?,
            (None, rate) => constant_host(rate.expect("one or the other is required"), &policy),
        };
        let seconds: f64 = host.iter().map(|interval| interval.0).sum();
        if seconds / policy.reposition_seconds > 10.0 * MAX_CYCLES {
            return Err(usage(
                "the --trace lasts too long to simulate with so short a --reposition time",
            ));
        }
        let host_mb_s = host.iter().map(|(seconds, rate)| seconds * rate).sum::<f64>() / seconds;
        let situation = Situation { policy, host_rate: host_mb_s * MB, ratio: self.ratio };
        let outcome = simulate(policy, &host, self.ratio);
        let remedies = remedies(policy).into_iter().map(|(remedy, change, policy)| {
            let tried = simulate(policy, &host, self.ratio);
            let gain = tried.simulated_mb_s / outcome.simulated_mb_s;
            let spares_the_tape =
                gain > 0.99 && (tried.repositions as f64) < 0.9 * outcome.repositions as f64;
            Remedy { remedy, change, outcome: tried, helps: gain > 1.01 || spares_the_tape }
        });
        let report = Report {
            host_mb_s,
            drive_mb_s: policy.bytes_per_second / MB,
            buffer_mb: policy.buffer_bytes / MB,
            reposition_s: policy.reposition_seconds,
            capacity_gb,
            seconds,
            case: situation.case().0,
            explanation: situation.case().1,
            outcome,
            loss_mb_s: (host_mb_s - outcome.predicted_mb_s).max(0.0),
            worst_host_mb_s: situation.worst_host_rate().map(|rate| rate / MB),
            filler_capacity_loss: situation.filler_loss(),
            remedies: remedies.collect(),
        };
        if let Some(path) = &self.plot {
            plot(path, policy, self.ratio)?;
        }
        Ok(output.report(&report, |output| report.print(output))?)
    }

    /// The drive that the flags describe, and its cartridge's capacity in GB if they say.
    fn drive(&self) -> Result<(Policy, Option<f64>)> {
        let Geometry {
            tape_speed,
            channels,
            bit_density,
            overhead,
            tape_length,
            tracks,
            acceleration,
        } = self.geometry;
        let by_geometry =
            |equation: fn(f64, f64, f64, f64) -> f64, extent: Option<f64>, count: Option<u32>| {
                Some(equation(extent?, count?.into(), bit_density?, overhead))
            };
        let rate = self.drive_rate.or(by_geometry(formulas::throughput, tape_speed, channels));
        let reposition = self.reposition.or(tape_speed
            .zip(acceleration)
            .map(|(speed, acceleration)| mechanics::reposition_seconds(speed, acceleration)));
        let media = self
            .media
            .or_else(|| rate.is_none().then(|| "lto9".parse().expect("it is in the table")));
        let needed = |value: Option<f64>, flag: &str| {
            value.ok_or_else(|| usage(format_args!("give {flag} too, or --media")))
        };
        let mut policy = match media {
            Some(media) => Policy::of(media),
            None => Policy::plain(
                0.0,
                needed(self.buffer, "--buffer")?,
                needed(reposition, "--reposition")?,
            ),
        };
        let restarts_at = policy.watermark_bytes / policy.buffer_bytes;
        policy.bytes_per_second = rate.map_or(policy.bytes_per_second, |rate| rate * MB);
        policy.buffer_bytes = self.buffer.map_or(policy.buffer_bytes, |buffer| buffer * MB);
        policy.reposition_seconds = reposition.unwrap_or(policy.reposition_seconds);
        policy.watermark_bytes =
            self.watermark.map_or(policy.buffer_bytes * restarts_at, |watermark| watermark * MB);
        let slowest = self.min_rate.map(|rate| rate * MB / policy.bytes_per_second);
        policy.speeds = slowest.map(Speeds::DownTo).or(policy.speeds).filter(|_| !self.fixed_speed);
        policy.fillers = self.fillers;
        policy.switches_compression = self.switch_compression;
        if policy.watermark_bytes > policy.buffer_bytes {
            return Err(usage("--watermark is more than the buffer holds"));
        }
        if slowest.is_some_and(|slowest| slowest > 1.0) {
            return Err(usage("--min-rate is more than the drive's top rate"));
        }
        Ok((
            policy,
            by_geometry(formulas::capacity, tape_length, tracks).or(media.map(capacity_of)),
        ))
    }
}

fn plot(path: &Path, policy: Policy, ratio: f64) -> Result<()> {
    let rates = |count: u32| {
        (1..=count).map(move |step| {
            1.25 * ratio * policy.bytes_per_second / MB * f64::from(step) / f64::from(count)
        })
    };
    let predicted = |policy| {
        rates(200)
            .map(|rate| (rate, Situation { policy, host_rate: rate * MB, ratio }.throughput() / MB))
            .collect()
    };
    let simulated = rates(25)
        .map(|rate| (rate, simulate(policy, &constant_host(rate, &policy), ratio).simulated_mb_s))
        .collect();
    let mut curves = vec![
        Curve::line("as given, by formula", predicted(policy)),
        Curve::dots("as given, simulated", simulated),
    ];
    // Several remedies remove the loss altogether, and would hide each other.
    for (_, change, changed) in remedies(policy) {
        let points: Vec<(f64, f64)> = predicted(changed);
        let same = |curve: &&mut Curve| {
            curve.points.len() == points.len()
                && curve
                    .points
                    .iter()
                    .zip(&points)
                    .all(|(one, other)| (one.1 / other.1 - 1.0).abs() < 1e-3)
        };
        match curves.iter_mut().find(same) {
            Some(curve) => curve.name += &format!("; or {change}"),
            None => curves.push(Curve::line(&change, points)),
        }
    }
    let chart = Chart {
        title: "Throughput against host rate",
        x: ("Host rate, MB/s", Scale::Linear),
        y: ("Throughput, MB/s", Scale::Linear),
        curves,
    };
    Chart::draw_all(path, &[chart])
}

impl Report {
    fn print(&self, output: &mut Output) -> Written {
        let rate = Rounded(self.drive_mb_s);
        let buffer = Rounded(self.buffer_mb);
        let reposition = Rounded(self.reposition_s);
        output.field(
            "Drive",
            format_args!(
                "{rate:.4} MB/s, {buffer:.4} MB of buffer, {reposition:.3} s to reposition"
            ),
        )?;
        if let Some(gigabytes) = self.capacity_gb {
            output.field("Capacity", format_args!("{:.4} GB", Rounded(gigabytes)))?;
        }
        output.field(
            "Host",
            format_args!("{:.4} MB/s over {:.0} s", Rounded(self.host_mb_s), self.seconds),
        )?;
        output.field("Case", format_args!("{}: {}", self.case, self.explanation))?;
        output.field("Loss", format_args!("{:.2} MB/s", self.loss_mb_s))?;
        if let Some(rate) = self.worst_host_mb_s {
            output
                .field("Worst host", format_args!("{rate:.2} MB/s loses most at the top speed"))?;
        }
        output
            .line(format_args!("\n{:28}{:>19}{:>22}{:>10}", "", "MB/s", "Repositions", "Tape"))?;
        output.line(format_args!(
            "{:28}{:>8}{:>11}{:>11}{:>11}{:>10}",
            "", "formula", "simulated", "formula", "simulated", "wasted"
        ))?;
        let others =
            self.remedies.iter().map(|remedy| (&remedy.change[..], remedy.outcome, remedy.helps));
        for (name, outcome, helps) in [("as given", self.outcome, false)].into_iter().chain(others)
        {
            let Outcome {
                predicted_mb_s,
                simulated_mb_s,
                repositions,
                predicted_repositions,
                capacity_loss,
            } = outcome;
            let wasted = capacity_loss * 100.0;
            let verdict = if helps { "  helps" } else { "" };
            output.line(format_args!("{name:28}{predicted_mb_s:8.2}{simulated_mb_s:11.2}{predicted_repositions:11}{repositions:11}{wasted:9.0}%{verdict}"))?;
        }
        Ok(())
    }
}
