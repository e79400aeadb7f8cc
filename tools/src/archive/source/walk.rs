//! Going through the sources depth first and in order of name, beside their folders on the volume.
//!
//! The walk only lists folders. It leaves every other file to whoever takes its steps, so that those
//! can be read on several threads. Each file is reached through its open folder, so a path may be of any
//! length, and a folder that is swapped for a symbolic link meanwhile is not followed.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::vec;

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tapefs_index::{Inode, InodeNumber, Name, Tree};

use super::listed::Listed;
use super::{Source, joined};
use crate::input::exclusions::Exclusions;

/// What a walk leaves out.
pub struct Filter {
    pub exclusions: Exclusions,
    /// What the patterns take every path to start with.
    pub above: Vec<u8>,
    /// Whether a folder on another filesystem than its source counts as empty.
    pub one_file_system: bool,
    /// The cartridge or library, which is never part of a source.
    pub cartridge: PathBuf,
}

/// An open folder on the host.
pub struct Folder {
    handle: OwnedFd,
    /// As the user would type it.
    host_path: PathBuf,
    /// From the folder on the volume that the sources go under.
    pub path: Vec<u8>,
    /// The folder with that path under each of the walk's tops, where there is one.
    pub counterparts: Vec<Option<InodeNumber>>,
    /// All its names, in order. None if only some of them were asked for.
    pub names: Option<Vec<Name>>,
}

/// Where a file is on the host.
#[derive(Clone)]
pub enum Place {
    In(Arc<Folder>, Name),
    /// A source, and the walk's tops.
    Top(Arc<(Source, Vec<Option<InodeNumber>>)>),
}

pub enum Step {
    /// What follows is in this folder, up to the matching [`Step::Leave`].
    Enter(Place, Arc<Folder>),
    Leave,
    /// Anything but a folder.
    File(Place),
    Excluded(Place),
    /// The cartridge's own folder.
    Cartridge(Place),
    Failed(Place, io::Error),
}

impl Place {
    /// None for a source of which only the contents are meant.
    pub fn name(&self) -> Option<&Name> {
        match self {
            Self::In(_, name) => Some(name),
            Self::Top(top) => top.0.name.as_ref(),
        }
    }

    /// Its path from the folder on the volume that the sources go under.
    pub fn path(&self) -> Vec<u8> {
        match self {
            Self::In(folder, name) => joined(&folder.path, name),
            Self::Top(_) => self.name().map(|name| name.to_vec()).unwrap_or_default(),
        }
    }

    pub fn host_path(&self) -> PathBuf {
        match self {
            Self::In(folder, name) => folder.host_path.join(OsStr::from_bytes(name)),
            Self::Top(top) => top.0.path.clone(),
        }
    }

    /// The first two arguments of `openat`.
    pub fn at(&self) -> (BorrowedFd<'_>, &[u8]) {
        match self {
            Self::In(folder, name) => (folder.handle.as_fd(), name),
            Self::Top(top) => (CWD, top.0.path.as_os_str().as_bytes()),
        }
    }

    /// A path for the calls that take no folder. It is short enough however deep the file is.
    pub fn short_path(&self) -> PathBuf {
        let path = self.host_path();
        match self {
            Self::In(folder, name) if path.as_os_str().len() >= libc::PATH_MAX as usize => {
                let folder = format!("/proc/self/fd/{}", folder.handle.as_raw_fd());
                Path::new(&folder).join(OsStr::from_bytes(name))
            }
            _ => path,
        }
    }

    /// What `tree` has in this place under each of the walk's tops.
    pub fn counterparts(
        &self,
        tree: Option<&Tree>,
    ) -> tapefs_index::Result<Vec<Option<(InodeNumber, Inode)>>> {
        let parents = match self {
            Self::In(folder, _) => &folder.counterparts,
            Self::Top(top) => &top.1,
        };
        let look_up = |parent: &Option<InodeNumber>| match (tree.zip(*parent), self.name()) {
            (Some((tree, parent)), Some(name)) => tree.lookup(parent, name),
            (Some((tree, top)), None) => Ok(Some((top, tree.inode(top)?))),
            (None, _) => Ok(None),
        };
        parents.iter().map(look_up).collect()
    }
}

impl Folder {
    pub fn handle(&self) -> BorrowedFd<'_> {
        self.handle.as_fd()
    }
}

impl Filter {
    pub fn excludes(&self, place: &Place, is_folder: bool) -> bool {
        !self.exclusions.is_empty()
            && self.exclusions.matches(&joined(&self.above, &place.path()), is_folder)
    }
}

/// A name that is still to be visited, with its type if the listing gave that.
type Pending = (Name, FileType, Listed);

pub struct Walk<'a> {
    sources: std::slice::Iter<'a, Source>,
    filter: &'a Filter,
    tree: Option<&'a Tree>,
    tops: Vec<Option<InodeNumber>>,
    /// The device and inode numbers of the cartridge's folder.
    cartridge: Option<(u64, u64)>,
    /// The device of the source that is being walked.
    device: u64,
    open: Vec<(Arc<Folder>, vec::IntoIter<Pending>)>,
}

impl<'a> Walk<'a> {
    /// `tops` are the folders of `tree` in which each source has its counterparts.
    pub fn new(
        sources: &'a [Source],
        filter: &'a Filter,
        tree: Option<&'a Tree>,
        tops: Vec<Option<InodeNumber>>,
    ) -> Self {
        // Each level of a deep tree keeps a folder open. If this fails, so may only such a tree.
        let limit = getrlimit(Resource::Nofile);
        _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        let cartridge = fs::stat(&filter.cartridge).ok().map(|it| (it.st_dev, it.st_ino));
        Self { sources: sources.iter(), filter, tree, tops, cartridge, device: 0, open: Vec::new() }
    }

    fn visit(&mut self, place: &Place, mut kind: FileType, listed: Listed) -> io::Result<Step> {
        let (parent, name) = place.at();
        let is_on_the_way = matches!(listed, Listed::Only(_));
        if kind == FileType::Unknown && !is_on_the_way {
            let status = fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
            kind = FileType::from_raw_mode(status.st_mode);
        }
        let is_folder = is_on_the_way || kind == FileType::Directory;
        if place.name().is_some() && self.filter.excludes(place, is_folder) {
            return Ok(Step::Excluded(place.clone()));
        }
        if !is_folder {
            return Ok(Step::File(place.clone()));
        }

        let follow = if is_on_the_way { OFlags::empty() } else { OFlags::NOFOLLOW };
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC | follow;
        let handle = fs::openat(parent, name, flags, Mode::empty())?;
        let status = fs::fstat(&handle)?;
        if self.cartridge == Some((status.st_dev, status.st_ino)) {
            return Ok(Step::Cartridge(place.clone()));
        }
        if let Place::Top(_) = place {
            self.device = status.st_dev;
        }
        let is_beyond = self.filter.one_file_system && status.st_dev != self.device;
        let pending = match listed {
            Listed::Only(children) => {
                let pending = |(name, listed): (&Name, &Listed)| {
                    (name.clone(), FileType::Unknown, listed.clone())
                };
                children.iter().map(pending).collect()
            }
            Listed::Whole if is_beyond => Vec::new(),
            Listed::Whole => list(&handle)?,
        };
        let names = pending.iter().map(|(name, ..)| name.clone());
        let counterparts = place.counterparts(self.tree).map_err(io::Error::other)?.into_iter();
        let folder = Arc::new(Folder {
            handle,
            host_path: place.host_path(),
            path: place.path(),
            counterparts: counterparts
                .map(|found| found.filter(|(_, inode)| inode.is_directory()).map(|it| it.0))
                .collect(),
            names: (!is_on_the_way && !is_beyond).then(|| names.collect()),
        });
        self.open.push((folder.clone(), pending.into_iter()));
        Ok(Step::Enter(place.clone(), folder))
    }
}

impl Iterator for Walk<'_> {
    type Item = Step;

    fn next(&mut self) -> Option<Step> {
        let (place, kind, listed) = match self.open.last_mut() {
            Some((folder, pending)) => {
                let Some((name, kind, listed)) = pending.next() else {
                    self.open.pop();
                    return Some(Step::Leave);
                };
                (Place::In(folder.clone(), name), kind, listed)
            }
            None => {
                let source = self.sources.next()?;
                let place = Place::Top(Arc::new((source.clone(), self.tops.clone())));
                (place, FileType::Unknown, source.listed.clone())
            }
        };
        Some(self.visit(&place, kind, listed).unwrap_or_else(|error| Step::Failed(place, error)))
    }
}

fn list(folder: &OwnedFd) -> io::Result<Vec<Pending>> {
    let mut pending = Vec::new();
    for entry in fs::Dir::new(folder.try_clone()?)? {
        let entry = entry?;
        match entry.file_name().to_bytes() {
            b"." | b".." => {}
            name => {
                let too_long = || io::Error::other("it has a name of more than 255 bytes");
                pending.push((
                    Name::new(name).ok_or_else(too_long)?,
                    entry.file_type(),
                    Listed::Whole,
                ));
            }
        }
    }
    pending.sort_unstable_by(|one, other| one.0.cmp(&other.0));
    Ok(pending)
}
