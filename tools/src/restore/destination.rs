//! The folder that is restored into.
//!
//! Every path is opened a name at a time from the top, never through a symbolic link, and nothing
//! that is there already is ever written to: it is replaced by a rename. So no name or link, on the
//! tape or in the folder, can lead a write outside.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::rc::Rc;

use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, linkat, mkdirat, mknodat, openat, renameat, symlinkat,
    unlinkat,
};
use rustix::io::Errno;
use tapefs_index::Content;

/// Opens a node itself, whatever its type and permissions.
const NODE: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

pub struct Destination {
    top: Rc<OwnedFd>,
    /// The folder that was last used, with its path and a final slash.
    last: (Vec<u8>, Rc<OwnedFd>),
    pub was_empty: bool,
}

/// A name in an open folder. There may be nothing there yet.
pub struct Spot {
    folder: Rc<OwnedFd>,
    name: Vec<u8>,
}

impl Destination {
    pub fn open(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let was_empty = fs::read_dir(path)?.next().is_none();
        let top = Rc::new(OwnedFd::from(File::open(path)?));
        Ok(Self { last: (Vec::new(), top.clone()), top, was_empty })
    }

    pub fn top(&self) -> &OwnedFd {
        &self.top
    }

    /// Where `path` goes. Its folder must have been made.
    pub fn spot(&mut self, path: &[u8]) -> io::Result<Spot> {
        let (folders, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
        let (rest, mut folder) = match folders.strip_prefix(&self.last.0[..]) {
            Some(rest) => (rest, self.last.1.clone()),
            None => (folders, self.top.clone()),
        };
        for name in rest.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            folder = Rc::new(Spot { folder, name: name.to_vec() }.open_folder()?);
        }
        self.last = (folders.to_vec(), folder.clone());
        Ok(Spot { folder, name: name.to_vec() })
    }
}

impl Spot {
    /// Another name in the same folder.
    pub fn beside(&self, name: &str) -> Self {
        Self { folder: self.folder.clone(), name: name.into() }
    }

    pub fn open(&self) -> io::Result<OwnedFd> {
        Ok(openat(&self.folder, &self.name, NODE, Mode::empty())?)
    }

    pub fn open_folder(&self) -> io::Result<OwnedFd> {
        openat(&self.folder, &self.name, NODE | OFlags::DIRECTORY, Mode::empty()).map_err(|error| {
            match error {
                Errno::NOTDIR | Errno::LOOP => {
                    io::Error::other("a file or link is where a folder belongs; move it away")
                }
                error => error.into(),
            }
        })
    }

    /// Nobody else may come in until it has its own permissions.
    pub fn make_folder(&self) -> io::Result<OwnedFd> {
        match mkdirat(&self.folder, &self.name, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => self.open_folder(),
            Err(error) => Err(error.into()),
        }
    }

    /// Makes an empty node of any other type.
    pub fn make(&self, content: &Content) -> io::Result<()> {
        self.remove()?;
        let (kind, device) = match content {
            Content::Symlink(target) => {
                return Ok(symlinkat(&target[..], &self.folder, &self.name)?);
            }
            Content::File(_) => return self.open_to_write(OFlags::CREATE | OFlags::EXCL).map(drop),
            other => type_of(other),
        };
        Ok(mknodat(&self.folder, &self.name, kind, PRIVATE, device)?)
    }

    pub fn open_to_write(&self, more: OFlags) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC | more;
        Ok(openat(&self.folder, &self.name, flags, PRIVATE)?.into())
    }

    pub fn link_to(&self, original: &Self) -> io::Result<()> {
        self.remove()?;
        Ok(linkat(&original.folder, &original.name, &self.folder, &self.name, AtFlags::empty())?)
    }

    pub fn rename_to(&self, target: &Self) -> io::Result<()> {
        Ok(renameat(&self.folder, &self.name, &target.folder, &target.name)?)
    }

    pub fn remove(&self) -> io::Result<()> {
        match unlinkat(&self.folder, &self.name, AtFlags::empty()).map_err(io::Error::from) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}

/// A node's type and device number.
pub fn type_of(content: &Content) -> (FileType, u64) {
    match *content {
        Content::File(_) => (FileType::RegularFile, 0),
        Content::Directory(_) => (FileType::Directory, 0),
        Content::Symlink(_) => (FileType::Symlink, 0),
        Content::Fifo => (FileType::Fifo, 0),
        Content::Socket => (FileType::Socket, 0),
        Content::CharacterDevice(device) => (FileType::CharacterDevice, device.into()),
        Content::BlockDevice(device) => (FileType::BlockDevice, device.into()),
    }
}
