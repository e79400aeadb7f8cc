//! `tapefs store`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde::Serialize;
use tapefs_index::{Name, Note};

use super::catalog_args::CatalogArgs;
use super::filter_args::FilterArgs;
use crate::archive::compare::{self, CompareJob};
use crate::archive::source::{Source, joined, names_of, path_of};
use crate::archive::store::{Report, StoreJob};
use crate::cartridge::CartridgeArgs;
use crate::cartridge::span_args::SpanArgs;
use crate::cartridge::view::View;
use crate::cartridge::writing::Creation;
use crate::host::person::Console;
use crate::input::{self, path_list, usage};
use crate::output::{Output, Written, counted, note, printable, size, text_of};

#[derive(clap::Args)]
pub struct Store {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    /// Files and folders, each stored under its own name; FOLDER/. stores a folder's contents
    #[arg(value_name = "SOURCE", required_unless_present = "files_from")]
    sources: Vec<PathBuf>,
    /// Put them in this folder of the volume, which is made if need be [default: the root]
    #[arg(long, value_name = "PATH")]
    to: Option<OsString>,
    /// Make hard links to unchanged files in this folder, an earlier --to; may be repeated
    #[arg(long, value_name = "PATH")]
    link_dest: Vec<OsString>,
    /// Store only these paths of the one SOURCE, one a line; - is standard input
    #[arg(long, value_name = "FILE")]
    files_from: Option<PathBuf>,
    /// The list's paths end in NUL, as from `find -print0`
    #[arg(long, short = '0', requires = "files_from")]
    from0: bool,
    #[command(flatten)]
    filter: FilterArgs,
    /// Write a file again even if the volume has it with the same size and time
    #[arg(long, short = 'I')]
    ignore_times: bool,
    /// Text for `history` to show with the last generation; one is committed even if nothing changes
    #[arg(long, value_name = "TEXT", value_parser = input::parse_note, allow_hyphen_values = true)]
    note: Option<Note>,
    /// Write nothing; list what would be stored
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Then load the tape afresh, and hold what it has against the sources, as `compare` does
    #[arg(long, conflicts_with = "dry_run")]
    verify: bool,
    /// Make the cartridge, or in a library the volume, if it is missing
    #[arg(long)]
    create: bool,
    /// Encrypt the volume that --create makes, and refuse one that is not encrypted
    #[arg(long, requires = "create")]
    encrypt: bool,
    #[command(flatten)]
    span: SpanArgs,
    #[command(flatten)]
    catalog: CatalogArgs,
}

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    report: Report,
    /// None without `--verify`.
    verified: Option<bool>,
    comparison: Option<compare::Report>,
}

impl Store {
    pub fn run(mut self, output: &mut Output) -> Result<ExitCode> {
        self.span.apply(&mut self.cartridge, Console::Own)?;
        let creation = Creation { create: self.create, encrypt: self.encrypt };
        creation.require_cartridge(&self.cartridge)?;
        let to = volume_path("--to", &[], self.to.as_ref())?;
        let link_dests =
            self.link_dest.iter().map(|path| volume_path("--link-dest", &to, Some(path)));
        let link_dests = link_dests.collect::<Result<Vec<_>>>()?;
        let updater = self.catalog.updater()?.filter(|_| !self.dry_run);
        let mut report = Report::default();
        let sources = self.sources(&mut report)?;
        let filter = self.filter.filter(&self.cartridge);
        let job = StoreJob {
            cartridge: &self.cartridge,
            creation,
            sources: &sources,
            filter: &filter,
            to: &to,
            link_dests: &link_dests,
            ignores_times: self.ignore_times,
            note: self.note.clone(),
            dry_run: self.dry_run,
        };
        job.run(&mut report)?;
        let is_catalogued =
            updater.is_none_or(|it| it.update(&self.cartridge, report.generation, false));
        let mut comparison = None;
        if self.verify && report.stopped.is_none() {
            let job = CompareJob {
                cartridge: &self.cartridge,
                sources: &sources,
                filter: &filter,
                top: &to,
                quick: false,
                attributes: true,
                extras: false,
            };
            let compared = View::open(&self.cartridge).and_then(|mut view| {
                view.load(None).and_then(|loaded| job.run(&mut view, &loaded))
            });
            comparison = Some(compared.context("the files are stored, but were not read back")?);
        }
        let verified =
            self.verify.then(|| comparison.as_ref().is_some_and(compare::Report::is_same));
        let outcome = Outcome { report, verified, comparison };
        output.report(&outcome, |output| outcome.print(output))?;
        Ok(outcome
            .report
            .problems
            .status(outcome.report.is_complete() && verified != Some(false) && is_catalogued))
    }

    /// The sources, all of which exist. The lines of a list that name nothing go in `report`.
    fn sources(&self, report: &mut Report) -> Result<Vec<Source>> {
        let sources = match (&self.files_from, &self.sources[..]) {
            (None, paths) => paths.iter().map(|path| Source::new(path)).collect::<Result<_>>()?,
            (Some(list), [] | [_]) => {
                let items = path_list::read(list, self.from0)?;
                let folder = self.sources.first().map(PathBuf::as_path);
                let (source, missing) = Source::listed(folder, items, self.from0)?;
                for item in missing {
                    note(format_args!(
                        "{}: not in {}, or behind a symbolic link that is listed too",
                        printable(&item),
                        source.path.display()
                    ));
                    report.missing.push(text_of(&item));
                }
                vec![source]
            }
            _ => return Err(usage("--files-from lists the paths of one SOURCE, not of several")),
        };
        for link in self.sources.iter().filter(|path| path.is_symlink() && path.is_dir()) {
            let shown = link.display();
            if self.files_from.is_none() {
                note(format_args!(
                    "{shown} is a symbolic link, and is stored as one; {shown}/ is the folder"
                ));
            }
        }
        Source::require_distinct(&sources)?;
        sources.iter().try_for_each(|source| source.require_outside(&self.cartridge.path))?;
        Ok(sources)
    }
}

/// A folder from the volume's root. As for rsync, one that starts with `..` is taken from `target`.
fn volume_path(flag: &str, target: &[Name], path: Option<&OsString>) -> Result<Vec<Name>> {
    let Some(path) = path.map(|path| path.as_bytes()) else { return Ok(Vec::new()) };
    // An unset variable in a script must not stand for the root.
    if path.is_empty() {
        return Err(usage(format_args!("{flag} is empty; give / for the volume's root")));
    }
    let start = if path.starts_with(b"../") { path_of(target) } else { Vec::new() };
    names_of(&joined(&start, path)).ok_or_else(|| {
        usage(format_args!("{flag} {}: that cannot be a path on the volume", printable(path)))
    })
}

impl Outcome {
    fn print(&self, output: &mut Output) -> Written {
        self.report.print(output)?;
        let Some(comparison) = &self.comparison else { return Ok(()) };
        comparison.print_findings(output)?;
        output.text("read back: ")?;
        comparison.print_summary(output, false)?;
        if !comparison.damaged.is_empty() || !comparison.different.is_empty() {
            output.flush()?;
            note(
                "to write a file again although its size and time are the same, add --ignore-times",
            );
        }
        Ok(())
    }
}

impl Report {
    fn print(&self, output: &mut Output) -> Written {
        for path in self.paths.iter().flatten() {
            output.line(printable(path.as_bytes()))?;
        }
        let files = counted(self.files, "file");
        let bytes = size::show(self.bytes);
        if self.dry_run {
            output.text(format_args!("{files} to store, {bytes}"))?;
        } else {
            output.text(format_args!(
                "generation {}: {files} stored, {bytes}, {:.0} tape seconds",
                self.generation, self.tape_seconds
            ))?;
        }
        output.counts(&[
            (self.linked as usize, "linked"),
            (self.skipped as usize, "already there"),
            (self.excluded as usize, "excluded"),
            (self.changed.len(), "CHANGED"),
            (self.vanished.len(), "VANISHED"),
            (self.missing.len(), "MISSING"),
            (self.failed.len(), "FAILED"),
        ])?;
        if self.stopped.is_some() {
            output.text("; STOPPED before the end")?;
        }
        if !self.problems.is_empty() {
            output.text("; the volume is NOT SOUND")?;
        }
        output.line("")
    }
}
