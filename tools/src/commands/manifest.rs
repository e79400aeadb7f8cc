//! `tapefs manifest`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tapefs_index::{Timestamp, Tree};

use super::selection_args::SelectionArgs;
use crate::archive::checksums::{self, Algorithm, Checksum};
use crate::archive::manifests::{Row, asc_mhl_writing, bagit, plain};
use crate::archive::members::{MemberTable, Unavailable, needs_advice};
use crate::archive::selection::{Request, Selection};
use crate::archive::source::{joined, names_of, path_of};
use crate::cartridge::CartridgeArgs;
use crate::cartridge::view::View;
use crate::host::mount_table::absolute;
use crate::host::private;
use crate::input::usage;
use crate::output::problems::{Problems, note_damage_may_be_shared};
use crate::output::{Output, Written, counted, note, printable, text_of};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// Lines as md5sum, sha256sum and b3sum print them
    #[value(alias = "gnu")]
    Plain,
    /// A BagIt bag's manifest
    Bagit,
    /// An ASC Media Hash List
    #[value(alias = "asc-mhl")]
    Ascmhl,
}

#[derive(clap::Args)]
pub struct Manifest {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    #[command(flatten)]
    selection: SelectionArgs,
    /// BLAKE3 digests are stored; the others take one pass over the tape [default: blake3, but sha512 for
    /// bagit and xxh64 for ascmhl]
    #[arg(long, short, alias = "hash", ignore_case = true, group = "which")]
    algorithm: Option<Algorithm>,
    /// Short for --algorithm sha256
    #[arg(long, group = "which")]
    sha256: bool,
    /// Short for --algorithm md5
    #[arg(long, group = "which")]
    md5: bool,
    #[arg(long, default_value = "plain", ignore_case = true)]
    format: Format,
    /// List only what is in this folder of the volume, with paths that start there
    #[arg(long, value_name = "PATH")]
    under: Option<OsString>,
    /// For bagit and ascmhl: write all the files that the format has into this folder
    #[arg(long, short, value_name = "DIR")]
    output: Option<PathBuf>,
}

impl Manifest {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let algorithm = self.algorithm()?;
        self.check_output()?;
        let mut requests = self.selection.requests()?;
        let open = if self.selection.at.is_some() { View::open } else { View::open_to_read };
        let mut view = open(&self.cartridge)?;
        let loaded = view.load(self.selection.at)?;
        let tree = &loaded.tree;
        let top = self.top(tree)?;
        if self.selection.is_empty() {
            requests = vec![Request::Exact(joined(&top, b"."))];
        }
        let mut selection = Selection::new(tree, &requests)?;
        selection.note_missing(tree);
        let mut problems = Problems::of(&loaded);
        let folders = self.narrow(&mut selection, tree, &top, &mut problems)?;
        let table = MemberTable::from(view.members()?);
        let (checksums, hashes) =
            checksums::stored_or_read(&mut view, &table, tree, &selection.files, algorithm)?;
        problems.add_mismatches(&hashes.mismatched);
        for finding in view.members()?.unreadable {
            problems.add(finding.to_string());
        }

        let mut rows = Vec::new();
        let mut damaged = Vec::new();
        let mut lacking = Vec::new();
        for (path, &number) in &selection.paths {
            match checksums.get(&number) {
                Some(Checksum::Values(values)) => {
                    let inode = tree.inode(number)?;
                    let (size, modified) = (inode.size(), inode.modified);
                    rows.push(Row {
                        path: path.clone(),
                        size,
                        modified,
                        value: values[0].1.clone(),
                    });
                }
                Some(Checksum::Lacking(members)) => lacking.push((&path[..], members)),
                Some(Checksum::Damaged) => {
                    note(format_args!("{}: damaged on tape, and left out", printable(path)));
                    damaged.push(text_of(path));
                }
                None => {}
            }
        }
        if !damaged.is_empty() {
            note_damage_may_be_shared(tree);
        }
        let unavailable = Unavailable::name(&table, &loaded, lacking);
        if let Some(advice) = needs_advice(&unavailable.needs, &self.cartridge, table.is_in_library)
        {
            note(advice);
        }
        let written = self.write(output, &rows, &folders, algorithm)?;
        let drive = view.counters()?;
        let row =
            |row: &Row| json!({ "path": text_of(&row.path), "digest": algorithm.text(&row.value) });
        let report = json!({
            "generation": tree.generation(),
            "algorithm": algorithm,
            "files": rows.iter().filter(|_| output.json).map(row).collect::<Vec<_>>(),
            "written": written,
            "damaged": damaged,
            "missing": selection.missing.iter().map(|path| text_of(path)).collect::<Vec<_>>(),
            "offline": unavailable.offline,
            "reclaimed": unavailable.reclaimed,
            "needs": unavailable.needs,
            "problems": problems,
            "loads": drive.loads,
            "tape_seconds": drive.tape_seconds,
            "bytes_read": drive.bytes_read,
        });
        output.report(&report, |output| output.paths("wrote", &written))?;
        Ok(problems
            .status(damaged.is_empty() && selection.missing.is_empty() && unavailable.is_empty()))
    }

    fn algorithm(&self) -> Result<Algorithm> {
        use Algorithm::*;
        let (default, allowed): (_, &[_]) = match self.format {
            Format::Plain => (Blake3, clap::ValueEnum::value_variants()),
            Format::Bagit => (Sha512, &[Sha512, Sha384, Sha256, Sha224, Sha1, Md5]),
            Format::Ascmhl => (Xxh64, &asc_mhl_writing::ALGORITHMS),
        };
        let short = [(self.sha256, Sha256), (self.md5, Md5)].into_iter().find(|it| it.0);
        let algorithm = short.map(|it| it.1).or(self.algorithm).unwrap_or(default);
        if allowed.contains(&algorithm) {
            return Ok(algorithm);
        }
        let names: Vec<_> = allowed.iter().map(|algorithm| algorithm.name()).collect();
        Err(usage(format_args!("that format takes one of {}", names.join(", "))))
    }

    /// Refuses, before the tape is read, to write over another bag or history.
    fn check_output(&self) -> Result<()> {
        let Some(folder) = &self.output else { return Ok(()) };
        let mark = folder.join(match self.format {
            Format::Plain => {
                return Err(usage(
                    "--output is for --format bagit or ascmhl; redirect a plain list",
                ));
            }
            Format::Bagit => "bagit.txt",
            Format::Ascmhl => "ascmhl",
        });
        ensure!(!mark.exists(), "{} is there already; choose another --output", mark.display());
        private::make_folders(folder).with_context(|| format!("cannot make {}", folder.display()))
    }

    /// The folder that the listed paths start from. For a bag that is on the volume, it is the payload.
    fn top(&self, tree: &Tree) -> Result<Vec<u8>> {
        let under = self.under.as_ref().map_or(&[][..], |under| under.as_bytes());
        let found = tree.resolve_stored(under)?.filter(|(.., inode)| inode.is_directory());
        let names = found.and_then(|(stored, ..)| names_of(&stored)).with_context(|| {
            format!("--under {}: the volume has no such folder", printable(under))
        })?;
        let top = path_of(&names);
        let is_bag = tree.resolve(&joined(&top, bagit::DECLARATION))?.is_some();
        Ok(if self.format == Format::Bagit && is_bag { joined(&top, bagit::PAYLOAD) } else { top })
    }

    /// Makes the paths of `selection` start at `top`, and keeps only the regular files that the format can
    /// list. Returns its folders.
    fn narrow(
        &self,
        selection: &mut Selection,
        tree: &Tree,
        top: &[u8],
        problems: &mut Problems,
    ) -> Result<Vec<(Vec<u8>, Timestamp)>> {
        let prefix = if top.is_empty() { Vec::new() } else { [top, b"/"].concat() };
        let mut folders = Vec::new();
        let mut others = 0;
        for (whole_path, number) in std::mem::take(&mut selection.paths) {
            let inode = tree.inode(number)?;
            let Some(path) = whole_path.strip_prefix(&prefix[..]) else {
                if inode.file().is_some() {
                    problems.add(format!(
                        "{} is not under {}",
                        printable(&whole_path),
                        printable(top)
                    ));
                }
                continue;
            };
            let text = str::from_utf8(path);
            match self.format {
                Format::Ascmhl if asc_mhl_writing::is_ignored(path) => {}
                _ if inode.file().is_none() && !inode.is_directory() => others += 1,
                Format::Bagit if text.is_err() && inode.file().is_some() => {
                    problems.add(format!("{}: left out, since it is not UTF-8", printable(path)));
                }
                Format::Ascmhl if !text.is_ok_and(asc_mhl_writing::can_hold) => {
                    problems
                        .add(format!("{}: left out, since XML cannot hold it", printable(path)));
                }
                _ if inode.is_directory() => folders.push((path.to_vec(), inode.modified)),
                _ => _ = selection.paths.insert(path.to_vec(), number),
            }
        }
        selection.files = selection.paths.values().copied().collect();
        if others > 0 && self.format != Format::Plain {
            let others = counted(others, "symbolic link");
            note(format_args!("the format has no place for {others} or special files"));
        }
        Ok(folders)
    }

    /// Prints the list, or writes its files. Returns their paths.
    fn write(
        &self,
        output: &mut Output,
        rows: &[Row],
        folders: &[(Vec<u8>, Timestamp)],
        algorithm: Algorithm,
    ) -> Result<Vec<String>> {
        let hash_list = || asc_mhl_writing::hash_list(rows, folders, algorithm);
        match (&self.output, self.format) {
            (Some(folder), Format::Bagit) => {
                return write_files(folder, bagit::tag_files(rows, algorithm));
            }
            (Some(folder), _) => {
                let name =
                    absolute(folder).file_name().unwrap_or_default().to_string_lossy().into_owned();
                return write_files(folder, asc_mhl_writing::history_files(hash_list(), &name));
            }
            _ if output.json => {}
            (_, Format::Plain) => {
                rows.iter().try_for_each(|row| print_line(output, algorithm, row))?
            }
            (_, Format::Bagit) => output.text(bagit::manifest(rows, algorithm))?,
            (_, Format::Ascmhl) => output.text(hash_list())?,
        }
        Ok(Vec::new())
    }
}

/// Writes all of `files` in `folder`, or else leaves none.
fn write_files(folder: &Path, files: Vec<(String, String)>) -> Result<Vec<String>> {
    let paths: Vec<_> = files.iter().map(|(name, _)| folder.join(name)).collect();
    if let Some(taken) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        anyhow::bail!("{} is there already; choose another --output", taken.display());
    }
    for (path, (_, text)) in paths.iter().zip(&files) {
        let parent = path.parent().expect("it is in the folder");
        if let Err(error) = private::make_folders(parent).and_then(|()| private::write(path, text))
        {
            paths.iter().for_each(|path| drop(std::fs::remove_file(path)));
            if parent != folder {
                drop(std::fs::remove_dir(parent));
            }
            return Err(error).with_context(|| format!("cannot write {}", path.display()));
        }
    }
    Ok(paths.iter().map(|path| text_of(path.as_os_str().as_bytes())).collect())
}

/// Prints a line as `sha256sum` does: it starts with a backslash if its name has escapes.
fn print_line(output: &mut Output, algorithm: Algorithm, Row { path, value, .. }: &Row) -> Written {
    let (mut name, is_escaped) = plain::escape(path);
    if algorithm == Algorithm::Blake3 && str::from_utf8(path).is_err() {
        note(format_args!(
            "{}: b3sum cannot check a name that is not UTF-8; sha256sum can, with --sha256",
            printable(path)
        ));
        name = String::from_utf8_lossy(&name).into_owned().into();
    }
    output.text(format_args!(
        "{}{}  ",
        if is_escaped { "\\" } else { "" },
        algorithm.text(value)
    ))?;
    output.path(&name)?;
    output.line("")
}
