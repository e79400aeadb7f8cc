//! Reading the ASC's Media Hash List.
//!
//! A folder's history is in its subfolder `ascmhl`: a hash list for each generation, and a chain file that
//! has the C4 id of each list. A generation need not list every file, and may record that one was renamed.
//! A subfolder can have a history of its own, which the parent's lists refer to.
//!
//! A file must match the first checksum of each algorithm that any generation has for it, leaving out those
//! that are marked as failed.

use std::collections::BTreeMap;
use std::mem;

use anyhow::{Context, Result};

use super::files::{Files, split_last};
use super::{Entry, Kind, List, xml};
use crate::archive::checksums::Algorithm;
use crate::archive::source::{joined, names_of, path_of};
use crate::input::exclusions::Exclusions;
use crate::output::printable;

pub const FOLDER: &str = "ascmhl";
pub const CHAIN: &str = "ascmhl_chain.xml";
/// What every history leaves out.
pub const ALWAYS_IGNORED: [&str; 3] = [".DS_Store", "ascmhl", "ascmhl/"];

/// The folder whose history `path` is, or is part of.
pub(super) fn folder_of(files: &dyn Files, path: &[u8]) -> Result<Option<Vec<u8>>> {
    let parent = split_last(path).0;
    let own = [path, parent].into_iter().map(split_last).find(|it| it.1 == FOLDER.as_bytes());
    let folder = own.map_or(path, |(folder, _)| folder);
    let has_history = files.names_in(&joined(folder, FOLDER.as_bytes()))?.is_some();
    Ok(has_history.then(|| folder.to_vec()))
}

/// Whether an MHL file is of this kind, and not of the classic one.
pub(super) fn is_hash_list(text: &str) -> Result<bool> {
    let mut is_second_version = false;
    xml::each_element(text, |names, _| is_second_version |= names == ["hashlist", "processinfo"])?;
    Ok(is_second_version)
}

/// A list's path, and the C4 id that it should have.
type Reference = (String, Option<Vec<u8>>);

/// The files that each folder's history need not list. As in git, the last pattern to match decides, and one
/// that starts with `!` takes a file back in. A file that a history does list is checked in any case.
#[derive(Default)]
pub(super) struct Ignored(BTreeMap<Vec<u8>, Vec<(Exclusions, bool)>>);

impl Ignored {
    fn set(&mut self, folder: &[u8], patterns: &[String]) {
        let rule = |text: &str| {
            let pattern = text.strip_prefix('!').unwrap_or(text);
            (Exclusions::new([pattern.as_bytes()]), pattern == text)
        };
        let patterns = ALWAYS_IGNORED.into_iter().chain(patterns.iter().map(String::as_str));
        self.0.insert(folder.to_vec(), patterns.map(rule).collect());
    }

    pub fn matches(&self, path: &[u8], is_folder: bool) -> bool {
        self.0.iter().any(|(folder, rules)| {
            let below = path.strip_prefix(&folder[..]).and_then(|rest| {
                if folder.is_empty() { Some(rest) } else { rest.strip_prefix(b"/") }
            });
            let rule =
                below.and_then(|below| rules.iter().rfind(|it| it.0.matches(below, is_folder)));
            rule.is_some_and(|(_, ignores)| *ignores)
        })
    }
}

#[derive(Default)]
struct History {
    /// By their paths from the top folder.
    entries: BTreeMap<Vec<u8>, Entry>,
    ignored: Ignored,
    problems: Vec<String>,
}

/// Reads one list that is in no history, such as a flattened one.
pub(super) fn read_alone(text: &str, folder: &[u8]) -> Result<List> {
    let mut history = History::default();
    if !history.add_generation(text, b"")?.is_empty() {
        history.problems.push("it refers to other lists; name the folder that has them".into());
    }
    Ok(history.into_list(folder))
}

pub(super) fn read_history(files: &mut dyn Files, top: &[u8]) -> Result<List> {
    let mut history = History::default();
    // The folders with histories, from the top one, and the lists in each that a parent refers to.
    let mut waiting = BTreeMap::from([(Vec::new(), Vec::new())]);
    while let Some((folder, referred)) = waiting.pop_first() {
        let lists = joined(&joined(top, &folder), FOLDER.as_bytes());
        if !files.has(&lists, CHAIN.as_bytes())? {
            history.problems.push(format!("{} has no {CHAIN}", printable(&lists)));
        }
        let mut generations = generations_in(files, &lists)?;
        generations.extend(referred);
        let mut ids = BTreeMap::new();
        for (name, id) in generations {
            let shown = printable(&joined(&joined(&folder, FOLDER.as_bytes()), name.as_bytes()));
            if !ids.contains_key(&name) {
                let bytes = files.read(&joined(&lists, name.as_bytes()))?;
                ids.insert(name.clone(), bytes.as_ref().map(|bytes| Algorithm::C4.hash(bytes)));
                let Some(bytes) = bytes else {
                    history.problems.push(format!("{shown} is missing from the history"));
                    continue;
                };
                let text = xml::text_of(&bytes)?.with_context(|| format!("{shown} is not XML"))?;
                for (path, id) in history.add_generation(&text, &folder).context(shown.clone())? {
                    let names = names_of(path.replace('\\', "/").as_bytes()).unwrap_or_default();
                    let [below @ .., _, name] = &names[..] else { continue };
                    if !below.is_empty() {
                        let child = waiting.entry(joined(&folder, &path_of(below))).or_default();
                        child.push((String::from_utf8_lossy(name).into_owned(), id));
                    }
                }
            }
            let problem = format!("{shown} has been changed since it was entered in the history");
            if id.zip(ids[&name].as_ref()).is_some_and(|(id, found)| id != *found)
                && !history.problems.contains(&problem)
            {
                history.problems.push(problem);
            }
        }
    }
    Ok(history.into_list(top))
}

/// The lists in a folder `ascmhl`, oldest first: those of the chain, and then any others.
fn generations_in(files: &mut dyn Files, folder: &[u8]) -> Result<Vec<Reference>> {
    let mut generations = Vec::new();
    if let Some(chain) = files.read(&joined(folder, CHAIN.as_bytes()))? {
        let mut next = Reference::default();
        let text = xml::text_of(&chain)?.with_context(|| format!("{CHAIN} is not XML"))?;
        xml::each_element(&text, |names, element| match names {
            [_, "hashlist", "path"] => next.0 = element.text,
            [_, "hashlist", "c4"] => next.1 = Some(parse_id(&element.text)),
            [_, "hashlist"] => generations.push(mem::take(&mut next)),
            _ => {}
        })
        .context(CHAIN)?;
    }
    // A name that starts with a dot is a Mac's record of another file's attributes.
    let names = files.names_in(folder)?.into_iter().flatten().flat_map(String::from_utf8);
    let lists = names.filter(|name| name.ends_with(".mhl") && !name.starts_with('.'));
    let chained = generations.len();
    generations.extend(lists.map(|name| (name, None)).skip(chained));
    Ok(generations)
}

/// An id that cannot be read matches no list.
fn parse_id(text: &str) -> Vec<u8> {
    Algorithm::C4.parse(text.trim().as_bytes()).unwrap_or_default()
}

impl History {
    /// Takes in a list of the history of `folder`. Returns the lists that it refers to.
    fn add_generation(&mut self, text: &str, folder: &[u8]) -> Result<Vec<Reference>> {
        let mut references = Vec::new();
        let mut reference = Reference::default();
        let mut entry = Entry::default();
        let mut previous_path = None;
        let mut patterns = Vec::new();
        xml::each_element(text, |names, element| match &names[1..] {
            ["processinfo", "ignore", "pattern"] => patterns.push(element.text),
            ["references", _, "path"] => reference.0 = element.text,
            ["references", _, "c4"] => reference.1 = Some(parse_id(&element.text)),
            ["references", _] => references.push(mem::take(&mut reference)),
            ["hashes", kind, "path"] => {
                entry.is_folder = *kind == "directoryhash";
                entry.size = element.attribute("size").and_then(|size| size.parse().ok());
                entry.paths = vec![joined(folder, element.text.as_bytes())];
            }
            ["hashes", _, "previousPath"] => {
                previous_path = Some(joined(folder, element.text.as_bytes()));
            }
            ["hashes", "hash", name]
                if element.attribute("action").as_deref() != Some("failed") =>
            {
                let Some(algorithm) = Algorithm::named(name) else { return };
                match algorithm.parse(element.text.trim().as_bytes()) {
                    Some(value) => entry.checksums.push(vec![(algorithm, value)]),
                    None => self.problems.push(format!("a hash is not a possible {name}")),
                }
            }
            ["hashes", _] => self.add(mem::take(&mut entry), previous_path.take()),
            _ => {}
        })?;
        self.ignored.set(folder, &patterns);
        Ok(references)
    }

    fn add(&mut self, mut entry: Entry, previous_path: Option<Vec<u8>>) {
        let Some(path) = entry.paths.first().cloned() else {
            return self.problems.push("a hash names no file".into());
        };
        let renamed = previous_path.and_then(|previous| self.entries.remove(&previous));
        if let Some(mut earlier) = renamed.or_else(|| self.entries.remove(&path)) {
            let is_new = |later: &Vec<(Algorithm, _)>| {
                earlier.checksums.iter().all(|it| it[0].0 != later[0].0)
            };
            entry.checksums.retain(is_new);
            entry.checksums.append(&mut earlier.checksums);
            entry.size = earlier.size.or(entry.size);
        }
        self.entries.insert(path, entry);
    }

    fn into_list(mut self, folder: &[u8]) -> List {
        for (path, _) in
            self.entries.iter().filter(|(_, it)| !it.is_folder && it.checksums.is_empty())
        {
            self.problems.push(format!("{} has no checksum that tapefs knows", printable(path)));
        }
        let entries = self.entries.into_values().collect();
        List {
            entries,
            ignored: self.ignored,
            problems: self.problems,
            ..List::new(Kind::AscMhl, folder)
        }
    }
}
