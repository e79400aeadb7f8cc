//! Finding where on the volume a list's files are.
//!
//! A list's paths start at some folder, which it does not name. If the list is on the volume, that is its own
//! folder. If it is on the host, the folder that has most of a sample of its paths is taken. The likely places
//! are tried first. Every folder is tried only if the volume has none with the name of the list's own.

use anyhow::{Error, Result, bail};
use tapefs_index::{Content, Inode, InodeNumber, Tree};

use super::{Entry, Kind, List};
use crate::archive::source::{joined, names_of, path_of};
use crate::input::spellings;
use crate::output::printable;

const SAMPLE_ENTRIES: usize = 32;
/// As in Linux.
const MAX_LINKS_FOLLOWED: usize = 40;

pub struct Found {
    /// As it is stored, with no symbolic link on the way.
    pub path: Vec<u8>,
    pub number: InodeNumber,
    pub inode: Inode,
}

/// What is at `path`, however Unicode spells it. Symbolic links are followed, as `md5sum` follows them, for as
/// long as they stay on the volume.
pub fn resolve(tree: &Tree, path: &[u8]) -> Result<Option<Found>> {
    let split = |path: &[u8]| -> Vec<Vec<u8>> {
        path.split(|&byte| byte == b'/').rev().map(<[u8]>::to_vec).collect()
    };
    let mut rest = split(path);
    let mut trail: Vec<(tapefs_index::Name, InodeNumber)> = Vec::new();
    let mut links = 0;
    while let Some(name) = rest.pop() {
        let folder = trail.last().map_or(InodeNumber::ROOT, |(_, number)| *number);
        if name == b".." && trail.pop().is_some() || matches!(&name[..], b"" | b".") {
            continue;
        }
        let Some(name) = tapefs_index::Name::new(&name) else { return Ok(None) };
        let Some((stored, number, inode)) = tree.lookup_equivalent(folder, &name)? else {
            return Ok(None);
        };
        match inode.content {
            Content::Symlink(target) if links < MAX_LINKS_FOLLOWED && !target.starts_with(b"/") => {
                links += 1;
                rest.extend(split(&target));
            }
            _ => trail.push((stored, number)),
        }
    }
    let number = trail.last().map_or(InodeNumber::ROOT, |(_, number)| *number);
    let names: Vec<_> = trail.into_iter().map(|(name, _)| name).collect();
    Ok(Some(Found { path: path_of(&names), number, inode: tree.inode(number)? }))
}

/// Where a list's paths start on the volume.
#[derive(Clone, Default)]
pub struct Anchor {
    pub folder: Vec<u8>,
    /// How many names at the start of each path the volume does not have, such as `C:\Users` or a bag's `data`.
    pub dropped_names: usize,
}

impl Anchor {
    pub fn find(&self, tree: &Tree, entry: &Entry) -> Result<Option<Found>> {
        for spelling in entry.paths.iter().flat_map(|path| spellings::of(path)) {
            let names = leading_names(&spelling).skip(self.dropped_names).collect::<Vec<_>>();
            if !names.is_empty()
                && let Some(found) = resolve(tree, &joined(&self.folder, &names.join(&b'/')))?
                && if entry.is_folder {
                    found.inode.is_directory()
                } else {
                    found.inode.file().is_some()
                }
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn count(&self, tree: &Tree, sample: &[&Entry]) -> Result<usize> {
        sample.iter().map(|entry| Ok(usize::from(self.find(tree, entry)?.is_some()))).sum()
    }

    /// `under` is the folder that the user has named, if any.
    pub fn choose(
        tree: &Tree,
        list: &List,
        is_on_volume: bool,
        under: Option<&[u8]>,
    ) -> Result<Self> {
        let step = list.entries.len().div_ceil(SAMPLE_ENTRIES).max(1);
        let sample: Vec<_> = list.entries.iter().step_by(step).collect();
        let own = names_of(&list.folder).unwrap_or_default();
        let is_absolute = |entry: &Entry| {
            matches!(entry.paths[0][..], [b'/' | b'\\', ..] | [_, b':', b'/' | b'\\', ..])
        };
        let most_dropped = match list.kind {
            Kind::Bagit => usize::from(!is_on_volume),
            _ if under.is_some() || list.entries.iter().all(is_absolute) => shared_folders(list),
            _ => 0,
        };
        let anchors_in = |folder: Vec<u8>| {
            (0..=most_dropped)
                .map(move |dropped_names| Self { folder: folder.clone(), dropped_names })
        };
        let likely: Vec<Vec<u8>> = match (under, list.kind) {
            (Some(under), _) => vec![under.to_vec()],
            (None, Kind::Bagit | Kind::AscMhl) if is_on_volume => vec![list.folder.clone()],
            _ if is_on_volume => (0..=own.len()).rev().map(|end| path_of(&own[..end])).collect(),
            _ => (0..=own.len()).map(|start| path_of(&own[start..])).collect(),
        };
        // Another folder with the same files, such as a snapshot, must not stand in for one of the list's name.
        let mut named = None;
        for folder in likely.iter().rev().filter(|folder| !folder.is_empty()) {
            named = resolve(tree, folder)?
                .filter(|it| it.inode.is_directory())
                .map(|it| it.path)
                .or(named);
        }
        let is_settled = is_on_volume || under.is_some() || named.is_some();
        let mut best = (0, Self { folder: named.unwrap_or_default(), dropped_names: 0 });
        for anchor in likely.into_iter().flat_map(anchors_in) {
            let count = anchor.count(tree, &sample)?;
            if count > best.0 {
                best = (count, anchor);
            }
        }
        if is_settled || best.0 * 2 > sample.len() {
            return Ok(best.1);
        }

        let mut rivals = Vec::new();
        tree.walk(InodeNumber::ROOT, |path, _, inode| {
            for anchor in anchors_in(path.to_vec()).filter(|_| inode.is_directory()) {
                let count = anchor.count(tree, &sample)?;
                if count > best.0 {
                    rivals.clear();
                    best = (count, anchor.clone());
                } else if count < best.0 || rivals.is_empty() {
                    continue;
                }
                // A folder and its parent can reach the same files, by dropping one name more.
                let found = sample.iter().find_map(|entry| anchor.find(tree, entry).transpose());
                let first = found.transpose()?.map(|found| found.path);
                if rivals.iter().all(|(known, _)| *known != first) {
                    rivals.push((first, printable(path)));
                }
            }
            Ok::<_, Error>(true)
        })?;
        if let [(_, first), (_, second), ..] = &rivals[..] {
            bail!("its files could be under {first} or under {second}; say which with --under");
        }
        Ok(best.1)
    }
}

fn leading_names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

/// How many folders all the paths of a list start with.
fn shared_folders(list: &List) -> usize {
    let folders = |entry: &Entry| {
        let path: Vec<u8> =
            entry.paths[0].iter().map(|&it| if it == b'\\' { b'/' } else { it }).collect();
        let mut names: Vec<_> = leading_names(&path).map(<[u8]>::to_vec).collect();
        names.pop();
        names
    };
    let shared = list.entries.iter().map(folders).reduce(|mut shared, names| {
        shared.truncate(shared.iter().zip(&names).take_while(|(one, other)| one == other).count());
        shared
    });
    shared.map_or(0, |shared| shared.len())
}
