//! `tapefs compare`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tapefs_index::{Name, Tree};

use super::filter_args::FilterArgs;
use crate::archive::compare::{CompareJob, Difference, Report};
use crate::archive::source::{Source, joined, names_of, path_of};
use crate::cartridge::CartridgeArgs;
use crate::cartridge::mirror_args::MirrorArgs;
use crate::cartridge::span_args::SpanArgs;
use crate::cartridge::view::View;
use crate::host::person::Console;
use crate::input::moment::Moment;
use crate::output::{Output, Written, counted, printable, size, status, text_of};

#[derive(clap::Args)]
pub struct Compare {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// The folder, or one file, on this host
    #[arg(value_name = "FOLDER")]
    folder: PathBuf,
    /// Where it is on the volume [default: under its own name if that is there, or else the root]
    #[arg(value_name = "PATH")]
    path: Option<OsString>,
    /// Go by the stored digests, and read from tape only the files that have none
    #[arg(long)]
    quick: bool,
    /// Compare modes, owners, times and extended attributes too
    #[arg(long)]
    attributes: bool,
    /// Take the volume as it was then
    #[arg(long, value_name = "GENERATION|TIME")]
    at: Option<Moment>,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    mirror: MirrorArgs,
    #[command(flatten)]
    span: SpanArgs,
}

#[derive(Serialize)]
struct Comparison {
    /// Where the folder is on the volume.
    path: String,
    quick: bool,
    same: bool,
    #[serde(flatten)]
    report: Report,
}

impl Compare {
    pub fn run(mut self, output: &mut Output) -> Result<ExitCode> {
        self.mirror.apply(&mut self.cartridge)?;
        self.span.apply(&mut self.cartridge, Console::Own)?;
        // A link to the folder is followed, since it is the contents that are meant.
        let as_folder = self.folder.join("");
        let mut source = Source::new(if self.folder.is_dir() { &as_folder } else { &self.folder })?;
        source.require_outside(&self.cartridge.path)?;
        let open = if self.at.is_some() { View::open } else { View::open_to_read };
        let mut view = open(&self.cartridge)?;
        view.require_all_on_tape()?;
        let loaded = view.load(self.at)?;

        let mut top = self.place_of(&source, &loaded.tree)?;
        let path = if top.is_empty() { ".".to_owned() } else { text_of(&path_of(&top)) };
        // The patterns go by the names that `store` would give, and never leave out FOLDER itself.
        let mut filter = self.filter.filter(&self.cartridge);
        if source.path.is_dir() {
            filter.above = source.name.take().map(|name| name.to_vec()).unwrap_or_default();
        } else {
            filter.exclusions = Default::default();
            source.name =
                Some(top.pop().context("FOLDER is a file, and PATH is the volume's root")?);
        }
        let job = CompareJob {
            cartridge: &self.cartridge,
            sources: &[source],
            filter: &filter,
            top: &top,
            quick: self.quick,
            attributes: self.attributes,
            extras: true,
        };
        let report = job.run(&mut view, &loaded)?;
        let comparison = Comparison { path, quick: self.quick, same: report.is_same(), report };
        output.report(&comparison, |output| {
            comparison.report.print_findings(output)?;
            output.text(format_args!(
                "{} against {} in generation {}: ",
                self.folder.display(),
                printable(comparison.path.as_bytes()),
                comparison.report.generation
            ))?;
            comparison.report.print_summary(output, self.quick)
        })?;
        Ok(status(comparison.same))
    }

    /// The path on the volume that stands for `source`.
    fn place_of(&self, source: &Source, tree: &Tree) -> Result<Vec<Name>> {
        if let Some(path) = self.path.as_ref().map(|path| path.as_bytes()) {
            ensure!(!path.is_empty(), "PATH is empty; give . for the volume's root");
            let found = tree.resolve_stored(path)?;
            return found.and_then(|(stored, ..)| names_of(&stored)).with_context(|| {
                format!("{}: not in generation {}", printable(path), tree.generation())
            });
        }
        let Some(name) = &source.name else { return Ok(Vec::new()) };
        // If the folder holds one of its own name, the volume's may be that one.
        let is_nested =
            source.path.join(std::ffi::OsStr::from_bytes(name)).symlink_metadata().is_ok();
        let telling = if is_nested { joined(name, name) } else { name.to_vec() };
        let is_under_own_name = !source.path.is_dir() || tree.resolve(&telling)?.is_some();
        Ok(if is_under_own_name { vec![name.clone()] } else { Vec::new() })
    }
}

impl Report {
    pub(super) fn print_findings(&self, output: &mut Output) -> Written {
        output.paths("missing from the tape", &self.missing)?;
        output.paths("extra on the tape", &self.extra)?;
        for Difference { path, differences } in &self.different {
            let words: Vec<_> =
                differences.iter().map(|it| format!("{it:?}").to_lowercase()).collect();
            let path = printable(path.as_bytes());
            output.line(format_args!("different: {path} ({})", words.join(", ")))?;
        }
        output.paths("damaged on the tape", &self.damaged)
    }

    pub(super) fn print_summary(&self, output: &mut Output, is_quick: bool) -> Written {
        output.text(format_args!("{}, {}", counted(self.files, "file"), size::show(self.bytes)))?;
        output.counts(&[
            (self.excluded as usize, "excluded"),
            (self.missing.len(), "missing"),
            (self.extra.len(), "extra"),
            (self.different.len(), "different"),
            (self.damaged.len(), "damaged"),
            (self.failed.len(), "not read"),
            (self.unavailable.offline.len(), "offline"),
            (self.unavailable.reclaimed.len(), "reclaimed"),
            (self.problems.iter().count(), "wrong with the volume"),
        ])?;
        let has_difference =
            !(self.missing.is_empty() && self.extra.is_empty() && self.different.is_empty());
        output.line(match self.is_same() {
            true if is_quick => ": the same, by the stored digests",
            true => ": the same",
            false if has_difference || !self.damaged.is_empty() => ": NOT THE SAME",
            false => ": NOT PROVEN",
        })
    }
}
