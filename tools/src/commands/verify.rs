//! `tapefs verify`: of the whole tape, or of the files that a checksum list names.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;

use super::catalog_args::CatalogArgs;
use crate::archive::catalog::{Address, Catalog, KeptCartridge, Verification};
use crate::archive::check::{self, Readings};
use crate::archive::manifests::verifying::{self, Report};
use crate::archive::members::needs_advice;
use crate::cartridge::mirror_args::MirrorArgs;
use crate::cartridge::span_args::SpanArgs;
use crate::cartridge::view::View;
use crate::cartridge::{CartridgeArgs, KeyError};
use crate::host::person::Console;
use crate::input::moment::Moment;
use crate::output::{Output, Written, counted, note, printable, size, status};

const HEADING: &str = "Against a checksum list";

#[derive(clap::Args)]
pub struct Verify {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// A list as from md5sum, sha256sum or b3sum, a BagIt bag, or an MHL; here, or else on the tape
    #[arg(long, value_name = "FILE", conflicts_with_all = ["catalog", "update_catalog"], help_heading = HEADING)]
    manifest: Option<PathBuf>,
    /// The folder of the volume where the list's paths start [default: it is looked for]
    #[arg(long, value_name = "PATH", requires = "manifest", help_heading = HEADING)]
    under: Option<OsString>,
    /// Take the volume as it was then
    #[arg(long, value_name = "GENERATION|TIME", requires = "manifest", help_heading = HEADING)]
    at: Option<Moment>,
    #[command(flatten)]
    mirror: MirrorArgs,
    #[command(flatten)]
    span: SpanArgs,
    #[command(flatten)]
    catalog: CatalogArgs,
}

impl Verify {
    pub fn run(mut self, output: &mut Output) -> Result<ExitCode> {
        self.mirror.apply(&mut self.cartridge)?;
        self.span.apply(&mut self.cartridge, Console::Own)?;
        if let Some(manifest) = &self.manifest {
            return self.against(manifest, output);
        }
        let updater = self.catalog.updater()?;
        let (report, readings) = check::verify(&self.cartridge).inspect_err(|error| {
            let address = updater
                .as_ref()
                .map_or_else(|| Address::choose(None).ok(), |it| Some(it.0.clone()));
            // A wrong password or label says nothing of the cartridge.
            if let Some(address) =
                address.filter(|_| !error.is::<KeyError>() && self.cartridge.volume.is_none())
            {
                self.record_failure(&address);
            }
        })?;
        let mut is_catalogued = true;
        if let Some(updater) = &updater {
            let volume = self.cartridge.with_volume(readings.volume.clone());
            is_catalogued =
                updater.update(&volume, report.generation, true) & record(&updater.0, &readings);
        } else if let Ok(address) = Address::choose(None) {
            // Since nobody asked for this, its failure does not change the verdict on the tape.
            record(&address, &readings);
        }
        let code = report.print(output, report.is_sound())?;
        Ok(if is_catalogued { code } else { ExitCode::FAILURE })
    }

    /// Records that a cartridge which the catalog knows can no longer be loaded.
    fn record_failure(&self, address: &Address) {
        let Ok(volumes) =
            Catalog::open(address).and_then(|it| it.map_or(Ok(Vec::new()), |it| it.volumes()))
        else {
            return;
        };
        if volumes.is_empty() || self.cartridge.is_library() || self.cartridge.mirror.is_some() {
            return;
        }
        let Ok((_, info)) = self.cartridge.tape() else { return };
        for known in volumes {
            let own = known
                .all_copies
                .into_iter()
                .filter(|it| !it.serial.is_empty() && it.serial == info.serial);
            let cartridges: Vec<_> = own.map(|copy| (copy, Verification::failed())).collect();
            if !cartridges.is_empty() {
                record(address, &Readings { volume: known.volume, cartridges });
            }
        }
    }

    fn against(&self, manifest: &Path, output: &mut Output) -> Result<ExitCode> {
        let open = if self.at.is_some() { View::open } else { View::open_to_read };
        let mut view = open(&self.cartridge)?;
        view.require_all_on_tape()?;
        let loaded = view.load(self.at)?;
        let under = self.under.as_ref().map(|under| under.as_bytes());
        let report = verifying::verify(&mut view, &loaded, manifest, under)?;
        let is_in_library = view.members()?.is_in_library;
        if let Some(advice) =
            needs_advice(&report.unavailable.needs, &self.cartridge, is_in_library)
        {
            note(advice);
        }
        if report.files > 0 && report.missing.len() as u64 >= report.files {
            note(
                "none of the listed files was found; --under says in which folder their paths start",
            );
        }
        output.report(&report, |output| report.print(output))?;
        Ok(status(report.is_sound()))
    }
}

/// Records a verification, if there is a catalog and it has the volume. False if that fails.
fn record(address: &Address, Readings { volume, cartridges }: &Readings) -> bool {
    let recorded = Catalog::open(address)
        .and_then(|catalog| catalog.map_or(Ok(None), |catalog| catalog.record(volume, cartridges)));
    match recorded.map_err(|error| address.explain(error)) {
        Ok(cartridges) => {
            cartridges.iter().flatten().flat_map(KeptCartridge::warning).for_each(note);
            true
        }
        Err(error) => {
            note(format_args!("this verification is not recorded: {error:#}"));
            false
        }
    }
}

impl Report {
    fn print(&self, output: &mut Output) -> Written {
        output.paths("missing", &self.missing)?;
        output.paths("does not match", &self.mismatched)?;
        output.paths("damaged", &self.damaged)?;
        if self.must_list_all {
            output.paths("not in the list", &self.unlisted)?;
        }
        let algorithms: Vec<_> =
            self.algorithms.iter().map(|it| format!(", {}", it.name())).collect();
        output.text(format_args!(
            "generation {}, under {}, by the list {}: {} of {} as listed, {}{}",
            self.generation,
            printable(self.under.as_bytes()),
            if self.on_tape { "on the tape" } else { "on this host" },
            self.matched,
            counted(self.files, "file"),
            size::show(self.bytes),
            algorithms.concat(),
        ))?;
        output.counts(&[
            (self.missing.len(), "missing"),
            (self.mismatched.len(), "different"),
            (self.damaged.len(), "damaged"),
            (self.unavailable.offline.len(), "offline"),
            (self.unavailable.reclaimed.len(), "reclaimed"),
            (self.unlisted.len(), "not in the list"),
            (self.problems.iter().count(), "wrong with the list or the volume"),
        ])?;
        output.line(if self.is_sound() { ": sound" } else { ": NOT SOUND" })
    }
}
