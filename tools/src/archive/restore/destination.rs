//! The folder that is restored into.
//!
//! Every path is opened a name at a time from the top, never through a symbolic link, and nothing
//! that is there already is ever written to: it is replaced by a rename. So no name or link, on the
//! tape or in the folder, can lead a write outside. The one exception is a file that an earlier
//! restore left unfinished, which `parts` makes sure of.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{
    Access, AtFlags, FileType, Mode, OFlags, linkat, mkdirat, mknodat, openat, renameat, symlinkat,
    unlinkat,
};
use rustix::io::Errno;
use tapefs_index::{Content, InodeNumber, Tree};

use crate::host::private;

/// Opens a node itself, whatever its type and permissions.
const NODE_FLAGS: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);
pub const TEMPORARY_PREFIX: &str = ".tapefs-";

pub struct Destination {
    root: Arc<OwnedFd>,
    /// The folder that was last used, with its path and a final slash.
    last: (Vec<u8>, Arc<OwnedFd>),
    /// The identity of the cartridge's folder. A backup may hold an older copy of that folder,
    /// which must not be restored over it.
    cartridge: (u64, u64),
}

/// An open folder and a name in it, which may not exist yet.
pub struct Location {
    folder: Arc<OwnedFd>,
    name: Vec<u8>,
}

impl Destination {
    pub fn open(path: &Path, cartridge: &Path) -> io::Result<Self> {
        // The folders above it are the user's, and are not made private.
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        private::make_folders(path)?;
        Self::open_existing(path, cartridge)
    }

    /// As [`Destination::open`], but makes nothing.
    pub fn open_existing(path: &Path, cartridge: &Path) -> io::Result<Self> {
        if path.canonicalize()?.starts_with(cartridge.canonicalize()?) {
            return Err(io::Error::other("it is in the cartridge itself"));
        }
        let root = Arc::new(OwnedFd::from(File::open(path)?));
        // A drive's node cannot be opened for reading while this process has the drive.
        let cartridge = rustix::fs::open(cartridge, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { last: (Vec::new(), root.clone()), root, cartridge: identity(&cartridge)? })
    }

    /// Opens a folder, and makes it if `make`.
    pub fn folder(&mut self, path: &[u8], make: bool) -> io::Result<OwnedFd> {
        let location = self.location(path)?;
        // Nobody else may come in until it has its own permissions.
        match make.then(|| mkdirat(&location.folder, &location.name, Mode::RWXU)) {
            None | Some(Ok(()) | Err(Errno::EXIST)) => self.enter(&location),
            Some(Err(error)) => Err(error.into()),
        }
    }

    fn enter(&self, Location { folder, name }: &Location) -> io::Result<OwnedFd> {
        match openat(folder, name, NODE_FLAGS | OFlags::DIRECTORY, Mode::empty()) {
            Err(Errno::NOTDIR | Errno::LOOP) => {
                Err(io::Error::other("a file or link is where a folder belongs; move it away"))
            }
            Ok(folder) if identity(&folder)? == self.cartridge => {
                Err(io::Error::other("that would overwrite the cartridge that is being read"))
            }
            result => Ok(result?),
        }
    }

    pub fn root(&self) -> &OwnedFd {
        &self.root
    }

    /// The location of `path`, whose parent folder must exist.
    pub fn location(&mut self, path: &[u8]) -> io::Result<Location> {
        let (folders, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
        let (rest, mut folder) = match folders.strip_prefix(&self.last.0[..]) {
            Some(rest) => (rest, self.last.1.clone()),
            None => (folders, self.root.clone()),
        };
        for name in rest.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            folder = Arc::new(self.enter(&Location { folder, name: name.to_vec() })?);
        }
        self.last = (folders.to_vec(), folder.clone());
        Ok(Location { folder, name: name.to_vec() })
    }
}

impl Location {
    /// The temporary name of an inode, in the same folder. It is the same in every run, even if the
    /// volume has grown, so a rerun finds what an earlier run left.
    pub fn temporary(&self, tree: &Tree, number: InodeNumber) -> Self {
        let name =
            format!("{TEMPORARY_PREFIX}{:08x}-{number}", tree.membership().set.as_fields().0);
        Self { folder: self.folder.clone(), name: name.into() }
    }

    pub fn open(&self) -> io::Result<OwnedFd> {
        Ok(openat(&self.folder, &self.name, NODE_FLAGS, Mode::empty())?)
    }

    /// The [`identity`] of the node that has the name, if one does.
    pub fn identity(&self) -> Option<(u64, u64)> {
        identity(&self.open().ok()?).ok()
    }

    /// Fails if this user can neither add a name to the folder, nor change its mode to allow that.
    pub fn require_writable(&self) -> io::Result<()> {
        let owner = rustix::fs::fstat(&self.folder)?.st_uid;
        match rustix::fs::accessat(&self.folder, ".", Access::WRITE_OK, AtFlags::empty()) {
            Err(Errno::ACCESS) if owner == rustix::process::geteuid().as_raw() => Ok(()),
            result => Ok(result?),
        }
    }

    /// Makes an empty node of any type but a directory, in place of whatever has the name.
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

/// A node's device and inode numbers, which all its hard links share.
pub fn identity(node: &OwnedFd) -> io::Result<(u64, u64)> {
    let status = rustix::fs::fstat(node)?;
    Ok((status.st_dev, status.st_ino))
}
