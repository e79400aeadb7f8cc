//! `tapefs manifest`.

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;

use super::selection_args::SelectionArgs;
use crate::archive::checksums::{Algorithm, Checksum, digests};
use crate::archive::members::{MemberTable, Unavailable, needs_advice};
use crate::archive::selection::Selection;
use crate::cartridge::CartridgeArgs;
use crate::cartridge::view::View;
use crate::output::problems::{Problems, note_damage_may_be_shared};
use crate::output::{Output, Written, note, printable, text_of};

#[derive(clap::Args)]
pub struct Manifest {
    #[command(flatten)]
    cartridge: CartridgeArgs,
    #[command(flatten)]
    selection: SelectionArgs,
    /// BLAKE3 digests are stored; the others take one pass over the tape
    #[arg(
        long,
        short,
        alias = "hash",
        default_value = "blake3",
        ignore_case = true,
        group = "which"
    )]
    algorithm: Algorithm,
    /// Short for --algorithm sha256
    #[arg(long, group = "which")]
    sha256: bool,
    /// Short for --algorithm md5
    #[arg(long, group = "which")]
    md5: bool,
}

impl Manifest {
    pub fn run(self, output: &mut Output) -> Result<ExitCode> {
        let algorithm = if self.sha256 {
            Algorithm::Sha256
        } else if self.md5 {
            Algorithm::Md5
        } else {
            self.algorithm
        };
        let requests = self.selection.requests()?;
        let open = if self.selection.at.is_some() { View::open } else { View::open_to_read };
        let mut view = open(&self.cartridge)?;
        let loaded = view.load(self.selection.at)?;
        let tree = &loaded.tree;
        let selection = Selection::new(tree, &requests)?;
        selection.note_missing(tree);
        let table = MemberTable::from(view.members()?);
        let (digests, hashes) = digests(&mut view, &table, tree, &selection.files, algorithm)?;
        let mut problems = Problems::of(&loaded);
        problems.add_mismatches(&hashes.mismatched);
        for finding in view.members()?.unreadable {
            problems.add(finding.to_string());
        }

        let mut rows = Vec::new();
        let mut damaged = Vec::new();
        let mut lacking = Vec::new();
        for (path, number) in &selection.paths {
            match digests.get(number) {
                Some(Checksum::Hex(digest)) if output.json => {
                    rows.push(json!({ "path": text_of(path), "digest": digest }))
                }
                Some(Checksum::Hex(digest)) => print_line(output, algorithm, digest, path)?,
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
        let drive = view.counters()?;
        let report = json!({
            "generation": tree.generation(),
            "algorithm": algorithm,
            "files": rows,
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
        output.report(&report, |_| Ok(()))?;
        Ok(problems
            .status(damaged.is_empty() && selection.missing.is_empty() && unavailable.is_empty()))
    }
}

/// Prints a line as `sha256sum` does: it starts with a backslash if its name has escapes. A
/// carriage return is escaped only at the end of a name, since older checkers do not know that
/// escape.
fn print_line(output: &mut Output, algorithm: Algorithm, digest: &str, path: &[u8]) -> Written {
    let mut name = if path == b"-" { b"./".to_vec() } else { Vec::new() };
    let mut marked = false;
    for (at, byte) in path.iter().enumerate() {
        let escape = match byte {
            b'\\' => Some(b"\\\\"),
            b'\n' => Some(b"\\n"),
            b'\r' if at + 1 == path.len() => Some(b"\\r"),
            _ => None,
        };
        marked |= escape.is_some();
        name.extend(escape.map_or(std::slice::from_ref(byte), |escape| escape));
    }
    if algorithm == Algorithm::Blake3 && str::from_utf8(path).is_err() {
        note(format_args!(
            "{}: b3sum cannot check a name that is not UTF-8; sha256sum can, with --sha256",
            printable(path)
        ));
        name = String::from_utf8_lossy(&name).into_owned().into();
    }
    output.text(format_args!("{}{digest}  ", if marked { "\\" } else { "" }))?;
    output.path(&name)?;
    output.line("")
}
