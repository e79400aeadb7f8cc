//! Holding the files of a volume against a list, in one pass over the tape.

use std::collections::{BTreeSet, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Error, Result};
use serde::Serialize;
use tapefs_index::{Generation, Loaded, Tree};

use super::files::{Files, OnHost, OnVolume};
use super::locating::{Anchor, Found, resolve};
use super::{Entry, Kind, List, asc_mhl, bagit};
use crate::archive::checksums::{self, Algorithm, Checksum, Wanted};
use crate::archive::members::{MemberTable, Unavailable};
use crate::archive::source::joined;
use crate::cartridge::view::View;
use crate::host::mount_table::absolute;
use crate::output::problems::{Problems, note_damage_may_be_shared};
use crate::output::{printable, text_of};

/// Its paths are from the volume's root, but those in `missing` are as the list has them.
#[derive(Serialize)]
pub struct Report {
    pub generation: Generation,
    pub kind: Kind,
    /// Whether the list was read from the volume, and not from the host.
    pub on_tape: bool,
    /// The folder that the list's paths were taken from.
    pub under: String,
    /// How many files it lists, and how many of them are as it says.
    pub files: u64,
    pub matched: u64,
    pub bytes: u64,
    pub algorithms: BTreeSet<Algorithm>,
    pub mismatched: Vec<String>,
    pub missing: Vec<String>,
    pub damaged: Vec<String>,
    /// The files in that folder that it does not list.
    pub unlisted: Vec<String>,
    /// Whether it should list them all: the volume holds a bag or an ASC MHL history there.
    pub must_list_all: bool,
    #[serde(flatten)]
    pub unavailable: Unavailable,
    pub problems: Problems,
    pub loads: u64,
    pub tape_seconds: f64,
    pub bytes_read: u64,
}

impl Report {
    pub fn is_sound(&self) -> bool {
        self.matched == self.files
            && self.missing.is_empty()
            && (self.unlisted.is_empty() || !self.must_list_all)
            && self.unavailable.is_empty()
            && self.problems.is_empty()
    }

    /// Counts a file that has been read, and has these `values`.
    fn judge(&mut self, entry: &Entry, path: &[u8], size: u64, values: &[(Algorithm, Vec<u8>)]) {
        let matching =
            entry.checksums.iter().map(|it| Some(it.iter().find(|it| values.contains(it))?.0));
        match matching
            .collect::<Option<Vec<_>>>()
            .filter(|_| entry.size.is_none_or(|it| it == size))
        {
            Some(algorithms) => {
                self.matched += 1;
                self.bytes += size;
                self.algorithms.extend(algorithms);
            }
            None => self.mismatched.push(text_of(path)),
        }
    }
}

impl Entry {
    fn algorithms(&self) -> impl Iterator<Item = Algorithm> {
        self.checksums.iter().flatten().map(|(algorithm, _)| *algorithm)
    }
}

/// `path` names the list on the host, or else on the volume. `under` is where its paths start on the volume.
pub fn verify(
    view: &mut View,
    loaded: &Loaded,
    path: &Path,
    under: Option<&[u8]>,
) -> Result<Report> {
    let tree = &loaded.tree;
    let shown = path.display();
    let (list, own_path) = read_list(view, tree, path).with_context(|| shown.to_string())?;
    let under = under.map(|under| {
        let found = resolve(tree, under)?.filter(|found| found.inode.is_directory());
        found
            .with_context(|| format!("--under {}: the volume has no such folder", printable(under)))
    });
    let under = under.transpose()?.map(|found| found.path);
    let anchor = Anchor::choose(tree, &list, own_path.is_some(), under.as_deref());
    let anchor = anchor.with_context(|| shown.to_string())?;
    let has = |name: &[u8]| resolve(tree, &joined(&anchor.folder, name)).map(|it| it.is_some());
    let must_list_all = anchor.dropped_names == 0
        && match list.kind {
            Kind::Bagit => has(bagit::DECLARATION)?,
            Kind::AscMhl => has(asc_mhl::FOLDER.as_bytes())?,
            Kind::Plain | Kind::Mhl => false,
        };
    let mut report = Report {
        generation: tree.generation(),
        kind: list.kind,
        on_tape: own_path.is_some(),
        under: if anchor.folder.is_empty() { ".".into() } else { text_of(&anchor.folder) },
        files: 0,
        matched: 0,
        bytes: 0,
        algorithms: BTreeSet::new(),
        mismatched: Vec::new(),
        missing: Vec::new(),
        damaged: Vec::new(),
        unlisted: Vec::new(),
        must_list_all,
        unavailable: Unavailable::default(),
        problems: Problems::of(loaded),
        loads: 0,
        tape_seconds: 0.0,
        bytes_read: 0,
    };
    for problem in &list.problems {
        report.problems.add(format!("{shown}: {problem}"));
    }

    // The volume may have only a bag's payload. Its tag files are then beside the manifest.
    let mut on_volume = list.entries.iter().collect::<Vec<_>>();
    if must_list_all {
        on_volume.extend(&list.tag_entries);
    } else {
        check_tags_on_host(&list, &mut report)?;
    }
    let mut found = Vec::new();
    for entry in on_volume {
        report.files += u64::from(!entry.is_folder);
        match anchor.find(tree, entry)? {
            None => report.missing.push(text_of(&entry.paths[0])),
            Some(_) if entry.is_folder => {}
            Some(file) => found.push((entry, file)),
        }
    }
    let listed = found.iter().map(|(_, file)| &file.path[..]).chain(own_path.as_deref()).collect();
    report.unlisted = unlisted(tree, &list, &anchor, &listed)?;
    read_files(view, loaded, &found, &mut report)?;
    Ok(report)
}

/// The list, and its path on the volume if that is where it is.
fn read_list(view: &mut View, tree: &Tree, path: &Path) -> Result<(List, Option<Vec<u8>>)> {
    if path == "-" || path.symlink_metadata().is_ok() {
        // A pipe has no name that it could be opened by again.
        let is_named = path.is_file() || path.is_dir();
        let path = if is_named { absolute(path) } else { path.to_owned() };
        return Ok((List::read(&mut OnHost, path.as_os_str().as_bytes())?, None));
    }
    let found = resolve(tree, path.as_os_str().as_bytes())?;
    let Found { path, .. } = found.context("there is no such file, here or on the volume")?;
    Ok((List::read(&mut OnVolume { view, tree }, &path)?, Some(path)))
}

fn check_tags_on_host(list: &List, report: &mut Report) -> Result<()> {
    for entry in &list.tag_entries {
        let path = joined(&list.folder, &entry.paths[0]);
        let is_match = OnHost.read(&path)?.is_some_and(|bytes| {
            entry
                .checksums
                .iter()
                .flatten()
                .all(|(algorithm, value)| algorithm.hash(&bytes) == *value)
        });
        if !is_match {
            report.problems.add(format!("{} is not as the tag manifest says", printable(&path)));
        }
    }
    Ok(())
}

fn unlisted(
    tree: &Tree,
    list: &List,
    anchor: &Anchor,
    listed: &HashSet<&[u8]>,
) -> Result<Vec<String>> {
    let is_whole_bag = list.kind == Kind::Bagit && anchor.dropped_names == 0;
    let top = joined(&anchor.folder, if is_whole_bag { bagit::PAYLOAD } else { b"" });
    let Some(top) = resolve(tree, &top)? else { return Ok(Vec::new()) };
    let mut unlisted = Vec::new();
    tree.walk(top.number, |below, _, inode| {
        let is_ignored = list.ignored.matches(below, inode.is_directory());
        let path = joined(&top.path, below);
        if inode.file().is_some() && !is_ignored && !listed.contains(&path[..]) {
            unlisted.push(text_of(&path));
        }
        Ok::<_, Error>(!is_ignored)
    })?;
    Ok(unlisted)
}

fn read_files(
    view: &mut View,
    loaded: &Loaded,
    files: &[(&Entry, Found)],
    report: &mut Report,
) -> Result<()> {
    let mut wanted = Wanted::new();
    for (entry, file) in files {
        let algorithms = wanted.entry(file.number).or_default();
        algorithms.extend(entry.algorithms());
        algorithms.sort();
        algorithms.dedup();
    }
    let table = MemberTable::from(view.members()?);
    let (checksums, ltfs_hashes) = checksums::read(view, &table, &loaded.tree, &wanted)?;
    report.problems.add_mismatches(&ltfs_hashes.mismatched);
    let mut lacking = Vec::new();
    for (entry, Found { path, number, inode }) in files {
        match &checksums[number] {
            Checksum::Values(values) => report.judge(entry, path, inode.size(), values),
            Checksum::Damaged => report.damaged.push(text_of(path)),
            Checksum::Lacking(members) => lacking.push((&path[..], members)),
        }
    }
    if !report.damaged.is_empty() {
        note_damage_may_be_shared(&loaded.tree);
    }
    report.unavailable = Unavailable::name(&table, loaded, lacking);
    for finding in view.members()?.unreadable {
        report.problems.add(finding.to_string());
    }
    let drive = view.counters()?;
    report.loads = drive.loads;
    report.tape_seconds = drive.tape_seconds;
    report.bytes_read = drive.bytes_read;
    Ok(())
}
