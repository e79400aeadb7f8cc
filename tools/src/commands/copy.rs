//! `tapefs copy`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::archive::copy::{CopyJob, EncryptionArgs, Outcome, Refusal, Report};
use crate::cartridge::mirror_args::MirrorArgs;
use crate::cartridge::span_args::SpanArgs;
use crate::cartridge::volume_args::VolumeArgs;
use crate::cartridge::{CartridgeArgs, library};
use crate::host::mount_table::absolute;
use crate::host::person::Console;
use crate::input::moment::Moment;
use crate::input::usage;
use crate::output::problems::note_needs;
use crate::output::{Output, counted, note, size, status};

#[derive(clap::Args)]
#[command(mut_arg("media", |media| media.help("The kind of cartridge [default: what NEW is, or else what CART is]")))]
pub struct Copy {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// The cartridge to write, which is made if it is missing, a tape device, or a library, which
    /// gets a new volume on its blanks
    #[arg(value_name = "NEW")]
    new: PathBuf,
    #[command(flatten)]
    volume_args: VolumeArgs,
    #[command(flatten)]
    encryption: EncryptionArgs,
    /// Copy the volume as it was then
    #[arg(long, value_name = "GENERATION|TIME")]
    at: Option<Moment>,
    /// Erase NEW even if it has files. No volume of a library is ever erased
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    mirror: MirrorArgs,
    #[command(flatten)]
    span: SpanArgs,
}

impl Copy {
    pub fn run(mut self, output: &mut Output) -> Result<ExitCode> {
        let mut new = CartridgeArgs::at(self.new);
        self.mirror.apply(&mut self.cartridge)?;
        apply_span(&self.span, [&mut self.cartridge, &mut new])?;
        let shown = new.path.display();
        if !new.is_library() && absolute(&new.path).starts_with(absolute(&self.cartridge.path)) {
            return Err(usage(format_args!(
                "{shown} is the cartridge to be copied, or is in it; name another"
            )));
        }
        let mirror = self.cartridge.mirror.as_deref();
        if mirror.is_some_and(|mirror| absolute(&new.path).starts_with(absolute(mirror)))
            && !new.is_library()
        {
            return Err(usage(format_args!("{shown} is the mirror, or is in it; name another")));
        }
        let job = CopyJob {
            volume_args: self.volume_args,
            encryption: self.encryption,
            at: self.at,
            force: self.force,
        };
        match job.run(&self.cartridge, &new)? {
            Outcome::Copied(report) => print_report(&report, &new, output),
            Outcome::Refused(refusal) => print_refusal(&refusal, &self.cartridge, output),
        }
    }
}

/// `--span` is for each side that is a tape drive. If neither is, it is for each that can play one.
fn apply_span(span: &SpanArgs, mut sides: [&mut CartridgeArgs; 2]) -> Result<()> {
    if span.span && absolute(&sides[0].path) == absolute(&sides[1].path) {
        return Err(usage("a copy cannot be read and written with one drive; name another"));
    }
    let drives = sides.each_ref().map(|side| side.is_device() && !side.is_library());
    let players = sides.each_ref().map(|side| library::is_folder(&side.path));
    // With neither, the first side gets the error.
    let chosen = [drives, players].into_iter().find(|chosen| chosen.contains(&true));
    for (side, is_chosen) in sides.iter_mut().zip(chosen.unwrap_or([true, false])) {
        if is_chosen {
            span.apply(side, Console::Own)?;
        }
    }
    Ok(())
}

fn print_report(report: &Report, new: &CartridgeArgs, output: &mut Output) -> Result<ExitCode> {
    let barcodes = report.barcodes.join(", ");
    output.report(report, |output| {
        output.line(format_args!(
            "{}: {}, {}, copied{} from generation {}{}{}",
            new.path.display(),
            counted(report.files, "file"),
            size::show(report.bytes),
            if report.encrypted { ", encrypted," } else { "" },
            report.generation,
            if report.verified { " and verified" } else { " of a volume that is NOT SOUND" },
            if barcodes.is_empty() { barcodes } else { format!(", on {barcodes}") }
        ))
    })?;
    Ok(status(report.verified))
}

fn print_refusal(
    refusal: &Refusal,
    original: &CartridgeArgs,
    output: &mut Output,
) -> Result<ExitCode> {
    note(format_args!("nothing was copied, since part of {} is offline", original.path.display()));
    note_needs(&refusal.needs);
    let mut json = serde_json::to_value(refusal)?;
    json["verified"] = false.into();
    output.report(&json, |_| Ok(()))?;
    Ok(status(false))
}
