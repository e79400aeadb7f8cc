//! `tapefs catalog list`, and how a volume is shown.

use std::time::Duration;

use anyhow::Result;

use crate::archive::catalog::{CatalogVolume, KeptCartridge};
use crate::input::age;
use crate::output::{Output, Written, counted, note, printable, size};

#[derive(clap::Args)]
pub struct List {
    /// Only the volumes of which some part is on just one cartridge
    #[arg(long)]
    one_copy: bool,
    /// Only the cartridges that have not been verified as sound for this long, such as 1y
    #[arg(long, value_name = "AGE", value_parser = age::parse)]
    due: Option<Duration>,
}

impl List {
    pub fn run(self, mut volumes: Vec<CatalogVolume>, output: &mut Output) -> Result<()> {
        for warning in
            volumes.iter().flat_map(|known| &known.cartridges).flat_map(KeptCartridge::warning)
        {
            note(printable(warning.as_bytes()));
        }
        volumes.retain(|known| !self.one_copy || known.copies == 1);
        let Some(age) = self.due else {
            return Ok(output
                .report(&volumes, |output| volumes.iter().try_for_each(|it| it.print(output)))?);
        };
        volumes.retain_mut(|known| {
            known.cartridges.retain(|cartridge| cartridge.is_due(age));
            !known.cartridges.is_empty()
        });
        Ok(output.report(&volumes, |output| {
            for known in &volumes {
                let title = known.title_with(&[]);
                for cartridge in &known.cartridges {
                    let of = if cartridge.name() == title {
                        String::new()
                    } else {
                        format!("; of {title}")
                    };
                    output.line(format_args!("{}{of}", cartridge.describe()))?;
                }
            }
            Ok(())
        })?)
    }
}

impl KeptCartridge {
    pub(super) fn describe(&self) -> String {
        let location =
            self.location.as_ref().map(|it| format!("kept at {it}; ")).unwrap_or_default();
        let verified = self.verifications.last().map_or("never verified".to_owned(), |last| {
            let day = last.time.to_zoned(jiff::tz::TimeZone::system()).date();
            let verdict = if last.sound { "verified" } else { "found DAMAGED" };
            let rising = if self.rising { ", RISING" } else { "" };
            format!("{verdict} on {day}, with {}{rising}", counted(last.corrected, "correction"))
        });
        printable(format!("{}: {location}{verified}", self.name()).as_bytes())
    }
}

impl CatalogVolume {
    pub(super) fn print(&self, output: &mut Output) -> Written {
        let Self { media, generation, volume, .. } = self;
        let files = counted(self.files as u64, "file");
        let bytes = size::show(self.bytes as u64);
        output.line(format_args!(
            "{}: {media}, generation {generation}, {files}, {bytes}, volume {volume}",
            self.title()
        ))?;
        for place in &self.also_at {
            let barcodes = match place.barcodes.join(", ") {
                joined if joined.is_empty() => joined,
                joined => format!(" ({joined})"),
            };
            let title = printable(format!("{}{barcodes}", place.cartridge).as_bytes());
            let behind = if place.generation < *generation { ", which is behind" } else { "" };
            output
                .line(format_args!("  also at {title}: generation {}{behind}", place.generation))?;
        }
        let has_news = |it: &&KeptCartridge| it.location.is_some() || !it.verifications.is_empty();
        let mut cartridges = self.cartridges.iter().filter(has_news);
        cartridges.try_for_each(|cartridge| output.line(format_args!("  {}", cartridge.describe())))
    }

    /// The volume's path, with its barcodes and label.
    pub(super) fn title(&self) -> String {
        self.title_with(&self.barcodes)
    }

    pub(super) fn title_with(&self, barcodes: &[String]) -> String {
        let marks = barcodes.iter().chain([&self.label]).map(String::as_str);
        let marks: Vec<_> = marks.filter(|mark| !mark.is_empty()).collect();
        let title = if marks.is_empty() {
            self.cartridge.clone()
        } else {
            format!("{} ({})", self.cartridge, marks.join(", "))
        };
        printable(title.as_bytes())
    }
}
