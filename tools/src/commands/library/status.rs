//! `tapefs library status`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use uuid::Uuid;

use crate::archive::inventory::{CartridgeStatus, Inventory, State, VolumeStatus};
use crate::host::passwords;
use crate::output::size::show;
use crate::output::{Output, Written, counted, printable};

#[derive(clap::Args)]
pub struct Status {
    /// The library's folder, or its changer
    #[arg(value_name = "LIB")]
    library: PathBuf,
    /// Have the robot scan its slots, and load every cartridge to see what it holds
    #[arg(long)]
    rescan: bool,
}

impl Status {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        passwords::never_ask();
        let inventory = Inventory::of(&self.library, self.rescan)?;
        output.report(&inventory, |output| inventory.print(output))?;
        Ok(inventory.problems.status(true))
    }
}

impl Inventory {
    fn print(&self, output: &mut Output) -> Written {
        let is_read = |cartridge: &CartridgeStatus| {
            self.volumes
                .iter()
                .any(|one| Some(one.volume) == cartridge.volume && one.generation.is_some())
        };
        let headings = ["BARCODE", "STATE", "LIVE", "DEAD", "PLACE", "VOLUME"];
        output.table(headings, 2..4, self.cartridges.iter().map(|one| one.row(is_read(one))))?;
        let blanks = self.cartridges.iter().filter(|one| one.state == State::Blank).count();
        output.line(format_args!(
            "\n{} in {}, {blanks} blank; {}",
            counted(self.cartridges.len() as u64, "cartridge"),
            counted(self.slots as u64, "slot"),
            counted(self.drives as u64, "drive"),
        ))?;
        for (what, barcodes) in
            [("in mail slots", &self.in_mail_slots), ("for cleaning", &self.cleaning)]
        {
            if !barcodes.is_empty() {
                output.line(format_args!("{what}: {}", barcodes.join(" ")))?;
            }
        }
        self.volumes.iter().try_for_each(|volume| volume.print(output))
    }
}

impl CartridgeStatus {
    /// The figures are known only if its volume `is_read`.
    fn row(&self, is_read: bool) -> [String; 6] {
        let state = match self.state {
            State::Blank => "blank",
            State::Open => "open",
            State::Full => "full",
            State::Foreign => "foreign",
        };
        let figure = |bytes| if is_read { show(bytes).to_string() } else { "-".to_owned() };
        let volume = self.volume.zip(self.label.as_ref()).map(|(id, label)| name(id, label));
        [
            self.barcode.clone(),
            state.to_owned(),
            figure(self.live_bytes),
            figure(self.dead_bytes),
            self.location.clone().unwrap_or_default(),
            volume.unwrap_or_default(),
        ]
    }
}

impl VolumeStatus {
    fn print(&self, output: &mut Output) -> Written {
        output.text(format_args!("volume {}: ", name(self.volume, &self.label)))?;
        if self.encrypted {
            output.text("encrypted, ")?;
        }
        let Some(generation) = self.generation else { return output.line("not read") };
        let live = show(self.live_bytes);
        let dead = show(self.dead_bytes);
        output.text(format_args!("generation {generation}, {live} live, {dead} dead"))?;
        if let Some(directory) = &self.mounted {
            output.text(format_args!("; mounted on {directory}"))?;
        }
        for (what, barcodes) in [("offline", &self.offline), ("UNREADABLE", &self.unreadable)] {
            if !barcodes.is_empty() {
                output.text(format_args!("; {what}: {}", barcodes.join(" ")))?;
            }
        }
        output.line("")
    }
}

/// What `--volume` takes for a volume.
fn name(id: Uuid, label: &str) -> String {
    if label.is_empty() { id.to_string() } else { printable(label.as_bytes()) }
}
