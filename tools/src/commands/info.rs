//! `tapefs info`.

use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use tapecore::{Partition, Tape};
use tapefs_fs::Space;
use tapefs_index::{Error, Finding, Format, Generation, Volume};

use crate::cartridge::{CartridgeArgs, explain_volume};
use crate::output::problems::Problems;
use crate::output::size::{show, show_room};
use crate::output::{Output, Written, alerts, counted, time};

#[derive(clap::Args)]
pub struct Info {
    #[command(flatten)]
    cartridge: CartridgeArgs,
}

#[derive(Serialize)]
struct Description {
    media: &'static str,
    serial: String,
    capacity_bytes: u64,
    worm: bool,
    write_protected: bool,
    /// Why the drive refuses to write. The write-protect tab is only one of the causes.
    write_refusal: Option<String>,
    partitions: Vec<PartitionUsage>,
    /// Absent on a tape that is blank or holds something else.
    #[serde(flatten)]
    volume: Option<VolumeDescription>,
    blank: bool,
    alerts: Vec<String>,
    problems: Problems,
}

#[derive(Serialize)]
struct PartitionUsage {
    number: u8,
    role: Option<&'static str>,
    total_bytes: u64,
    used_bytes: u64,
    /// The records alone, without the tape that flushes left unused.
    stored_bytes: Option<u64>,
}

#[derive(Serialize)]
struct VolumeDescription {
    volume: uuid::Uuid,
    format: Format,
    label: String,
    barcode: String,
    formatted: String,
    generation: Generation,
    head: String,
    inodes: u64,
    live_bytes: u64,
    dead_bytes: u64,
    free_bytes: u64,
    compression: bool,
    compression_ratio: Option<f64>,
}

impl Info {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let path = &self.cartridge.path;
        let (mut tape, info) = self.cartridge.tape()?;
        let mut description = Description {
            media: info.media_name(),
            serial: info.serial,
            capacity_bytes: info.capacity_bytes,
            worm: info.is_worm,
            write_protected: tape.medium()?.write_protected,
            write_refusal: info.write_refusal,
            partitions: partitions(&mut tape)?,
            volume: None,
            blank: false,
            alerts: tape.poll_alerts()?.into_iter().map(alerts::describe).collect(),
            problems: Problems::default(),
        };
        match Volume::open(tape).and_then(|volume| description.add(volume)) {
            Ok(()) => {}
            Err(Error::Blank) => description.blank = true,
            Err(error @ Error::Foreign) => description.alerts.push(error.to_string()),
            Err(error) => return Err(explain_volume(path, error)),
        }
        output.report(&description, |output| description.print(output))?;
        Ok(description.problems.status(true))
    }
}

fn partitions(tape: &mut Tape) -> Result<Vec<PartitionUsage>> {
    let describe = |tape: &mut Tape, number| {
        let capacity = tape.capacity(Partition(number))?;
        let used_bytes = capacity.used_bytes();
        Ok(PartitionUsage {
            number,
            role: None,
            total_bytes: capacity.total_bytes,
            used_bytes,
            stored_bytes: capacity.compression.map(|(_, stored)| stored),
        })
    };
    (0..tape.medium()?.partitions).map(|number| describe(tape, number)).collect()
}

impl Description {
    fn add(&mut self, mut volume: Volume) -> Result<(), Error> {
        let loaded = volume.load()?;
        let capacity = volume.capacity()?;
        let label = volume.label().clone();
        let tree = &loaded.tree;
        let usage = loaded.tree.usage()?;
        for (partition, role) in
            [(label.index_partition, "index"), (Some(label.data_partition), "data")]
        {
            if let Some(partition) = partition {
                self.partitions[usize::from(partition.0)].role = Some(role);
            }
        }
        let findings = loaded.findings.iter().filter(|found| !matches!(found, Finding::Alert(_)));
        self.alerts = findings.map(ToString::to_string).collect();
        self.alerts.extend(volume.tape().alerts_seen().into_iter().map(alerts::describe));
        self.problems = Problems::of(&loaded);
        self.volume = Some(VolumeDescription {
            volume: label.id,
            format: volume.kind(),
            label: label.name,
            barcode: label.barcode,
            formatted: time::exact(label.formatted),
            generation: tree.generation(),
            head: tree.head().to_string(),
            inodes: tree.inode_count(),
            live_bytes: usage.live_bytes,
            dead_bytes: usage.dead_bytes,
            free_bytes: Space::of(capacity, 0).free_bytes,
            compression: label.compression,
            compression_ratio: capacity
                .compression
                .map(|(host, stored)| host as f64 / stored as f64),
        });
        Ok(())
    }

    fn print(&self, output: &mut Output) -> Written {
        let traits = [(self.worm, ", WORM"), (self.blank, ", blank")];
        let traits: String =
            traits.into_iter().filter_map(|(holds, word)| holds.then_some(word)).collect();
        output.field(
            "Medium",
            format_args!("{}, {}{traits}", self.media, show_room(self.capacity_bytes)),
        )?;
        output.field("Serial", &self.serial)?;
        if let Some(cause) = &self.write_refusal {
            output.field("Read-only", cause)?;
        }
        for PartitionUsage { number, role, total_bytes, used_bytes, .. } in &self.partitions {
            let role = role.map_or(String::new(), |role| format!("{role}, "));
            output.field(
                &format!("Partition {number}"),
                format_args!("{role}{} used of {}", show(*used_bytes), show_room(*total_bytes)),
            )?;
        }
        if let Some(volume) = &self.volume {
            volume.print(output)?;
        }
        match &self.alerts[..] {
            [] => output.field("Alerts", "none"),
            alerts => alerts.iter().try_for_each(|alert| output.field("Alert", alert)),
        }
    }
}

impl VolumeDescription {
    fn print(&self, output: &mut Output) -> Written {
        output.field("Volume", self.volume)?;
        output.field(
            "Format",
            match self.format {
                Format::Tapefs => "tapefs",
                Format::Dual => "tapefs and LTFS",
                _ => "LTFS, read-only",
            },
        )?;
        for (name, text) in [("Label", &self.label), ("Barcode", &self.barcode)] {
            if !text.is_empty() {
                output.field(name, text)?;
            }
        }
        output.field("Formatted", &self.formatted)?;
        output.field("Generation", self.generation)?;
        output.field("Chain head", &self.head)?;
        output.field(
            "Live",
            format_args!("{} in {}", show(self.live_bytes), counted(self.inodes, "inode")),
        )?;
        output.field("Dead", format_args!("{} deleted or written over", show(self.dead_bytes)))?;
        output.field("Free", show_room(self.free_bytes))?;
        match (self.compression, self.compression_ratio) {
            (false, _) => output.field("Compression", "off"),
            (true, None) => output.field("Compression", "on"),
            (true, Some(ratio)) => output.field("Compression", format_args!("on, {ratio:.2} to 1")),
        }
    }
}
