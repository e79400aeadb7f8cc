//! `tapefs manifest`.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::json;
use sha2::Digest;
use tapefs_index::{Event, InodeNumber, LtfsHashes, Route, Tree, Verdict, Volume, zeros};

use crate::archive::selection::{Selection, SelectionArgs};
use crate::cartridge::CartridgeArgs;
use crate::host::private;
use crate::output::problems::Problems;
use crate::output::{self, Output, Written, note, printable, text_of};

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

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum Algorithm {
    Blake3,
    #[value(alias = "sha-256")]
    Sha256,
    Md5,
}

enum Hasher {
    Blake3(Box<blake3::Hasher>),
    Sha256(sha2::Sha256),
    Md5(md5::Md5),
}

/// A file's hash so far, and how many bytes that covers.
struct Hashing(Hasher, u64);

impl Hashing {
    fn new(algorithm: Algorithm) -> Self {
        Self(
            match algorithm {
                Algorithm::Blake3 => Hasher::Blake3(Box::default()),
                Algorithm::Sha256 => Hasher::Sha256(Default::default()),
                Algorithm::Md5 => Hasher::Md5(Default::default()),
            },
            0,
        )
    }

    /// Takes in the piece at `offset`, after the zeros of any hole before it.
    fn update(&mut self, offset: u64, bytes: &[u8]) {
        zeros(offset.saturating_sub(self.1)).for_each(|zeros| self.update(self.1, zeros));
        self.1 += bytes.len() as u64;
        match &mut self.0 {
            Hasher::Blake3(hasher) => _ = hasher.update(bytes),
            Hasher::Sha256(hasher) => hasher.update(bytes),
            Hasher::Md5(hasher) => hasher.update(bytes),
        }
    }

    fn update_from(&mut self, mut file: File) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 20];
        while let count @ 1.. = file.read(&mut buffer)? {
            self.update(self.1, &buffer[..count]);
        }
        Ok(())
    }

    fn finish(mut self, size: u64) -> String {
        self.update(size, &[]);
        match self.0 {
            Hasher::Blake3(hasher) => hasher.finalize().to_string(),
            Hasher::Sha256(hasher) => hex::encode(hasher.finalize()),
            Hasher::Md5(hasher) => hex::encode(hasher.finalize()),
        }
    }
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
        let (mut volume, loaded) = self.cartridge.read(self.selection.at)?;
        let tree = &loaded.tree;
        let selection = Selection::new(tree, &requests)?;
        selection.note_missing(tree);
        let mut hashes = LtfsHashes::new(&volume, tree);
        let digests = digests(&mut volume, tree, &selection.files, algorithm, &mut hashes)?;
        let mut problems = Problems::of(&loaded);
        problems.add_mismatches(&hashes.finish(&mut volume)?.mismatched);

        let (mut rows, mut damaged) = (Vec::new(), Vec::new());
        for (path, number) in &selection.entries {
            match digests.get(number) {
                Some(Some(digest)) if output.json => {
                    rows.push(json!({ "path": text_of(path), "digest": digest }))
                }
                Some(Some(digest)) => print_line(output, algorithm, digest, path)?,
                Some(None) => {
                    note(format_args!("{}: damaged on tape, and left out", printable(path)));
                    damaged.push(text_of(path));
                }
                None => {}
            }
        }
        let drive = volume.tape().statistics()?;
        let report = json!({
            "generation": tree.generation(),
            "algorithm": algorithm,
            "files": rows,
            "damaged": damaged,
            "missing": selection.missing.iter().map(|path| text_of(path)).collect::<Vec<_>>(),
            "problems": problems,
            "tape_seconds": drive.tape_seconds,
            "bytes_read": drive.bytes_read,
        });
        output.report(&report, |_| Ok(()))?;
        Ok(problems.status(damaged.is_empty() && selection.missing.is_empty()))
    }
}

/// Each file's digest in hex, or None if it is damaged.
fn digests(
    volume: &mut Volume,
    tree: &Tree,
    files: &[InodeNumber],
    algorithm: Algorithm,
    ltfs_hashes: &mut LtfsHashes<'_>,
) -> Result<HashMap<InodeNumber, Option<String>>> {
    let (mut digests, mut unknown, mut jumbled) = (HashMap::new(), Vec::new(), HashSet::new());
    for &number in files {
        let stored = tree
            .inode(number)?
            .file()
            .filter(|file| !file.damaged)
            .and_then(|file| file.known_digest());
        if let Some(digest) = stored.filter(|_| algorithm == Algorithm::Blake3) {
            digests.insert(number, Some(digest.to_string()));
            continue;
        }
        unknown.push(number);
        let extents = tree.extents(number, 0..u64::MAX)?.collect::<Result<Vec<_>, _>>()?;
        let follows = |pair: &[(u64, tapefs_index::Extent)]| {
            let after = pair[0].1.slice(pair[0].1.length, 0, tree.block_bytes());
            (after.block, after.offset) <= (pair[1].1.block, pair[1].1.offset)
        };
        jumbled.extend((!extents.windows(2).all(follows)).then_some(number));
    }

    // A file that is out of order on tape is put together on disk, so that the tape never turns back.
    let spool = (!jumbled.is_empty())
        .then(private::temporary_folder)
        .transpose()
        .context("cannot make a temporary folder; set TMPDIR")?;
    let spooled = |number: InodeNumber| {
        Some(spool.as_ref().filter(|_| jumbled.contains(&number))?.path().join(number.to_string()))
    };
    let route = Route::new(tree, unknown)?;
    let (bar, mut begun) = (output::progress("Reading", route.bytes), HashMap::new());
    volume.sweep(tree, &route, |event| -> Result<()> {
        ltfs_hashes.see(event)?;
        match event {
            Event::Block(..) => {}
            Event::Piece(number, offset, bytes) => {
                bar.inc(bytes.len() as u64);
                match spooled(number) {
                    Some(path) => File::options()
                        .create(true)
                        .truncate(false)
                        .write(true)
                        .open(path)
                        .and_then(|file| file.write_all_at(bytes, offset))
                        .context("cannot write a temporary file; set TMPDIR to a disk with room")?,
                    None => begun
                        .entry(number)
                        .or_insert_with(|| Hashing::new(algorithm))
                        .update(offset, bytes),
                }
            }
            Event::End(number, Verdict::Damaged) => {
                drop((begun.remove(&number), digests.insert(number, None)))
            }
            Event::End(number, _) => {
                let mut hashing = begun.remove(&number).unwrap_or_else(|| Hashing::new(algorithm));
                if let Some(path) = spooled(number) {
                    hashing.update_from(File::open(&path)?)?;
                    fs::remove_file(path)?;
                }
                digests.insert(number, Some(hashing.finish(tree.inode(number)?.size())));
            }
        }
        Ok(())
    })?;
    Ok(digests)
}

/// A line starts with a backslash if its name has escapes. A carriage return needs one only at the
/// end, and older checkers do not know that escape.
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
