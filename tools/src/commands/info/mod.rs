//! `tapefs info`.

mod library;
mod locked;
mod members;

use std::process::ExitCode;

use anyhow::Result;
use serde_json::{Value, json};
use tapefs_index::{Error, Format, Set, Volume};

use crate::cartridge::description::{Description, PartitionUsage, VolumeDescription};
use crate::cartridge::{CartridgeArgs, explain_volume};
use crate::host::passwords;
use crate::output::size::{show, show_room};
use crate::output::{Output, Written, counted};
use library::LibraryDescription;
use locked::LockedVolume;

#[derive(clap::Args)]
pub struct Info {
    #[command(flatten)]
    cartridge: CartridgeArgs,
}

impl Info {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let args = &self.cartridge;
        passwords::never_ask();
        let mut source = args.path.clone();
        let (description, locked) =
            if let Some((description, mounted)) = Description::of_mounted(args)? {
                source = mounted;
                (description, None)
            } else if args.is_library() {
                let Some(set) = args.locked_set_in(&args.library()?)? else {
                    return self.describe_unused_library(output);
                };
                self.describe_set(set)?
            } else {
                self.describe_cartridge()?
            };
        let source = CartridgeArgs::at(source);
        let library =
            source.is_library().then(|| LibraryDescription::of(&source, description.has_spare));
        let library = library.transpose()?;
        let mut report = serde_json::to_value(&description)?;
        let fields = report.as_object_mut().expect("it is a structure");
        fields.remove("has_spare");
        fields.insert("locked".into(), locked.is_some().into());
        if let Value::Object(of_label) = serde_json::to_value(&locked)? {
            fields.extend(of_label);
        }
        if let Some(library) = &library {
            report["library"] = serde_json::to_value(library)?;
        }
        output.report(&report, |output| {
            library.iter().try_for_each(|library| library.print(output))?;
            description.print(locked.as_ref(), output)
        })?;
        Ok(description.problems.status(true))
    }

    fn describe_cartridge(&self) -> Result<(Description, Option<LockedVolume>)> {
        let (mut tape, info) = self.cartridge.tape()?;
        let mut description = Description::of(&mut tape, info)?;
        let explain = |error| explain_volume(&self.cartridge.path, error);
        match Volume::open(tape) {
            Ok(volume) => {
                let mut set = self.cartridge.require_chosen(Set::from(volume))?;
                if let Err(error) = set.unlock(passwords::keyring()) {
                    return self.describe_locked(description, &set, error);
                }
                let loaded = set.load().map_err(explain)?;
                description.add_loaded(&mut set, &loaded).map_err(explain)?;
            }
            Err(Error::Blank) => description.blank = true,
            Err(error @ Error::Foreign) => description.alerts.push(error.to_string()),
            Err(error) => return Err(explain(error)),
        }
        Ok((description, None))
    }

    fn describe_set(&self, mut set: Set) -> Result<(Description, Option<LockedVolume>)> {
        let explain = |error| explain_volume(&self.cartridge.path, error);
        if let Err(error) = set.unlock(passwords::keyring()) {
            let (mut set, info) = self.cartridge.with_info(set)?;
            let description = Description::of(set.newest().map_err(explain)?.tape(), info)?;
            return self.describe_locked(description, &set, error);
        }
        // Only a load shows which member is the newest.
        let loaded = set.load().map_err(explain)?;
        let (mut set, info) = self.cartridge.with_info(set)?;
        Ok((Description::of_set(&mut set, Some(info), &loaded)?, None))
    }

    /// For a volume that `error` keeps locked. It is no problem that no password was given.
    fn describe_locked(
        &self,
        mut description: Description,
        set: &Set,
        error: Error,
    ) -> Result<(Description, Option<LockedVolume>)> {
        description.encrypted = true;
        if !matches!(error, Error::NoPassword) {
            description.problems.add(explain_volume(&self.cartridge.path, error).to_string());
        }
        Ok((description, Some(LockedVolume::of(set))))
    }

    fn describe_unused_library(&self, output: &mut Output) -> Result<ExitCode> {
        if self.cartridge.volume.is_some() {
            return Err(self.cartridge.explain_choice(&*self.cartridge.library()?));
        }
        let library = LibraryDescription::of(&self.cartridge, false)?;
        let report = json!({ "library": library, "blank": true, "alerts": [], "problems": [] });
        output.report(&report, |output| {
            library.print(output)?;
            let shown = self.cartridge.path.display();
            output.field("Volume", format_args!("none; `tapefs format {shown}` makes one"))
        })?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Description {
    fn print(&self, locked: Option<&LockedVolume>, output: &mut Output) -> Written {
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
            let role = role.as_ref().map_or(String::new(), |role| format!("{role}, "));
            output.field(
                &format!("Partition {number}"),
                format_args!("{role}{} used of {}", show(*used_bytes), show_room(*total_bytes)),
            )?;
        }
        if let Some(volume) = &self.volume {
            volume.print(output)?;
        }
        if let Some(locked) = locked {
            locked.print(output)?;
            output.field("Encrypted", "yes; with its password, more is shown")?;
        } else if self.encrypted {
            output.field("Encrypted", "yes")?;
        }
        match &self.alerts[..] {
            [] => output.field("Alerts", "none")?,
            alerts => alerts.iter().try_for_each(|alert| output.field("Alert", alert))?,
        }
        let set = self.volume.as_ref().and_then(|volume| volume.set.as_ref());
        set.map_or(Ok(()), |set| set.print(output))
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
        if self.dedup {
            output
                .field("Dedup", format_args!("on, {} saved by sharing", show(self.saved_bytes)))?;
        }
        output.field("Free", show_room(self.free_bytes))?;
        match (self.compression, self.compression_ratio) {
            (false, _) => output.field("Compression", "off"),
            (true, None) => output.field("Compression", "on"),
            (true, Some(ratio)) => output.field("Compression", format_args!("on, {ratio:.2} to 1")),
        }
    }
}
