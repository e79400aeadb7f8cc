//! One file on the host: its attributes, and its bytes if they stay the same while they are read.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{LazyLock, Once};

use rustix::buffer::spare_capacity;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, SeekFrom, Stat};
use rustix::io::Errno;
use tapefs_fs::{Filesystem, Node};
use tapefs_index::{Aspect, Content, Inode, InodeNumber, Timestamp, Tree, XattrName};

use super::walk::Place;
use crate::output::{note, printable};

/// The most that is read at once.
pub const PIECE_BYTES: u64 = 1 << 20;
const STAT_BLOCK_BYTES: u64 = 512;

static OWN_USER: LazyLock<u32> = LazyLock::new(|| rustix::process::geteuid().as_raw());

/// Why a file could not be had whole.
#[derive(Debug)]
pub enum Trouble {
    Changed,
    Vanished,
    Failed(io::Error),
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::NotFound { Self::Vanished } else { Self::Failed(error) }
    }
}

impl From<Errno> for Trouble {
    fn from(error: Errno) -> Self {
        io::Error::from(error).into()
    }
}

impl From<tapefs_index::Error> for Trouble {
    fn from(error: tapefs_index::Error) -> Self {
        Self::Failed(io::Error::other(error))
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Changed => formatter.write_str("it changed while it was being read"),
            Self::Vanished => formatter.write_str("it has vanished"),
            Self::Failed(error) => error.fmt(formatter),
        }
    }
}

/// What all the names of one file share. An inode number alone may be used again during a long run.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity {
    device: u64,
    number: u64,
    size: i64,
    modified: (i64, u64),
}

/// A file as it was when it was first looked at.
pub struct HostFile {
    status: Stat,
    pub inode: Inode,
}

impl HostFile {
    /// Anything but a folder.
    pub fn at((folder, name): (BorrowedFd<'_>, &[u8])) -> Result<Self, Trouble> {
        let status = fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let content = match FileType::from_raw_mode(status.st_mode) {
            FileType::RegularFile => {
                let mut file = tapefs_index::File::default();
                file.size = status.st_size as u64;
                Content::File(file)
            }
            FileType::Symlink => Content::symlink(fs::readlinkat(folder, name, [])?.as_bytes()),
            FileType::Fifo => Content::Fifo,
            FileType::Socket => Content::Socket,
            FileType::CharacterDevice => Content::CharacterDevice(status.st_rdev as u32),
            FileType::BlockDevice => Content::BlockDevice(status.st_rdev as u32),
            FileType::Directory | FileType::Unknown => return Err(Trouble::Changed),
        };
        Ok(Self::new(status, content))
    }

    /// The attributes of an open folder.
    pub fn of_folder(folder: BorrowedFd<'_>) -> Result<Node, Trouble> {
        let Self { inode, .. } =
            Self::new(fs::fstat(folder)?, Content::Directory(InodeNumber::ROOT));
        Ok(Node { inode, xattrs: xattrs_of_open(folder)? })
    }

    fn new(status: Stat, content: Content) -> Self {
        let owner = (status.st_uid, status.st_gid);
        let modified = Timestamp::try_from((status.st_mtime, status.st_mtime_nsec as u32));
        let inode = Inode::new(content, status.st_mode as u16 & 0o7777, owner);
        Self { status, inode: Inode { modified: modified.unwrap_or_default(), ..inode } }
    }

    /// None unless it has several names.
    pub fn identity(&self) -> Option<Identity> {
        (self.status.st_nlink > 1).then(|| identity(&self.status))
    }

    /// Its attributes, without opening it.
    pub fn node(&self, place: &Place) -> Result<Node, Trouble> {
        let path = place.short_path();
        let xattrs = read_xattrs(
            |list| fs::llistxattr(&path, list),
            |name, value| fs::lgetxattr(&path, name, value),
        )?;
        Ok(Node { inode: self.inode.clone(), xattrs })
    }

    /// Opens a regular file, without changing its access time where that is allowed.
    pub fn open(self, (folder, name): (BorrowedFd<'_>, &[u8])) -> Result<OpenFile, Trouble> {
        // It may have been replaced by a FIFO, whose opening would block.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let open = |flags| fs::openat(folder, name, flags, Mode::empty());
        let is_own = [0, self.status.st_uid].contains(&OWN_USER);
        let handle = match if is_own { open(flags | OFlags::NOATIME) } else { Err(Errno::PERM) } {
            // The flag is refused, or another program has a lease on the file and must be waited for.
            Err(Errno::PERM) => open(flags),
            Err(Errno::WOULDBLOCK) => open(flags - OFlags::NONBLOCK),
            opened => opened,
        };
        match handle {
            Err(Errno::LOOP) => Err(Trouble::Changed),
            handle => Ok(OpenFile { handle: handle?.into(), found: self }),
        }
    }
}

fn identity(status: &Stat) -> Identity {
    Identity {
        device: status.st_dev,
        number: status.st_ino,
        size: status.st_size,
        modified: (status.st_mtime, status.st_mtime_nsec),
    }
}

pub struct OpenFile {
    handle: File,
    found: HostFile,
}

impl OpenFile {
    pub fn size(&self) -> u64 {
        self.found.inode.size()
    }

    pub fn node(&self) -> Result<Node, Trouble> {
        Ok(Node { inode: self.found.inode.clone(), xattrs: xattrs_of_open(self.handle.as_fd())? })
    }

    pub fn may_have_holes(&self) -> bool {
        (self.found.status.st_blocks as u64).saturating_mul(STAT_BLOCK_BYTES) < self.size()
    }

    /// Calls `visit` with the offset and the bytes of each piece of `range` that is not in a hole, for as
    /// long as it returns true.
    pub fn read(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(u64, Vec<u8>) -> bool,
    ) -> Result<(), Trouble> {
        let mut offset = range.start;
        while let Some(data) = self.next_data(offset..range.end)? {
            for start in data.clone().step_by(PIECE_BYTES as usize) {
                if !visit(start, self.read_exactly(start, PIECE_BYTES.min(data.end - start))?) {
                    return Ok(());
                }
            }
            offset = data.end;
        }
        Ok(())
    }

    /// The first run of data in `range`.
    fn next_data(&self, range: Range<u64>) -> Result<Option<Range<u64>>, Trouble> {
        let mut data = range.clone();
        if !range.is_empty() && self.may_have_holes() {
            match fs::seek(&self.handle, SeekFrom::Data(range.start)) {
                Ok(start) => {
                    let end = fs::seek(&self.handle, SeekFrom::Hole(start));
                    data = start..end.map_or(range.end, |end| end.max(start + 1).min(range.end));
                }
                Err(Errno::NXIO) => return Ok(None),
                // The filesystem cannot say.
                Err(_) => {}
            }
        }
        Ok(Some(data).filter(|data| !data.is_empty()))
    }

    pub fn read_exactly(&self, offset: u64, length: u64) -> Result<Vec<u8>, Trouble> {
        let length = length as usize;
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let at = offset + bytes.len() as u64;
            match rustix::io::pread(&self.handle, spare_capacity(&mut bytes), at) {
                Ok(0) => return Err(Trouble::Changed),
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        bytes.truncate(length);
        Ok(bytes)
    }

    /// Fails unless it is still the file that was first looked at, and has not been touched since.
    pub fn require_unchanged(&self) -> Result<(), Trouble> {
        let now = fs::fstat(&self.handle)?;
        let state = |status: &Stat| (identity(status), status.st_ctime, status.st_ctime_nsec);
        match state(&now) == state(&self.found.status) {
            true => Ok(()),
            false if now.st_nlink == 0 => Err(Trouble::Vanished),
            false => Err(Trouble::Changed),
        }
    }
}

type Xattrs = Vec<(XattrName, Vec<u8>)>;

fn xattrs_of_open(handle: BorrowedFd<'_>) -> Result<Xattrs, Trouble> {
    read_xattrs(
        |list| fs::flistxattr(handle, list),
        |name, value| fs::fgetxattr(handle, name, value),
    )
}

/// The attributes that a volume can store, in order of name.
fn read_xattrs(
    list: impl Fn(&mut [u8]) -> rustix::io::Result<usize>,
    get: impl Fn(&[u8], &mut [u8]) -> rustix::io::Result<usize>,
) -> Result<Xattrs, Trouble> {
    let read = |call: &dyn Fn(&mut [u8]) -> rustix::io::Result<usize>| {
        // The kernel allocates as much as it is offered, and most files need little.
        let mut short = [0; 512];
        match call(&mut short) {
            Err(Errno::RANGE) => {
                let mut long = vec![0; Tree::MAX_XATTR_BYTES];
                call(&mut long).map(|length| long[..length].to_vec())
            }
            length => Ok(short[..length?].to_vec()),
        }
    };
    let trouble = |error| match error {
        Errno::NODATA => Trouble::Changed,
        error => error.into(),
    };
    let names = match read(&list) {
        Err(Errno::NOTSUP) => Vec::new(),
        names => names.map_err(trouble)?,
    };
    let mut xattrs = Vec::new();
    for name in names.split(|&byte| byte == 0).filter_map(XattrName::new) {
        if Filesystem::stores_xattr(&name) {
            let value = read(&|value| get(&name, value)).map_err(trouble)?;
            xattrs.push((name, value));
        } else {
            static SAID: Once = Once::new();
            let name = printable(&name);
            SAID.call_once(|| {
                note(format_args!("attributes such as {name} cannot go on a volume"))
            });
        }
    }
    xattrs.sort();
    Ok(xattrs)
}

/// The extended attributes of an inode on the volume, in order of name.
pub fn stored_xattrs(tree: &Tree, number: InodeNumber) -> tapefs_index::Result<Xattrs> {
    let with_value = |name| Ok(tree.xattr(number, &name)?.map(|value| (name, value)));
    tree.xattr_names(number)?.into_iter().map(with_value).filter_map(Result::transpose).collect()
}

/// Whether two inodes have the same contents, as far as that shows without reading a file.
pub fn has_same_shape(one: &Inode, other: &Inode) -> bool {
    match (&one.content, &other.content) {
        (Content::File(one), Content::File(other)) => one.size == other.size,
        (Content::Directory(_), Content::Directory(_)) => true,
        (one, other) => one == other,
    }
}

/// The attributes in which `node` differs from an inode on the volume. A folder's time does not count.
pub fn differing_attributes(
    node: &Node,
    tree: &Tree,
    (number, stored): &(InodeNumber, Inode),
) -> tapefs_index::Result<Vec<Aspect>> {
    let own = &node.inode;
    let aspects = [
        (Aspect::Mode, own.permissions != stored.permissions),
        (Aspect::Owner, (own.user, own.group) != (stored.user, stored.group)),
        (Aspect::Mtime, own.modified != stored.modified && !own.is_directory()),
        (Aspect::Xattrs, node.xattrs != stored_xattrs(tree, *number)?),
    ];
    Ok(aspects.into_iter().filter_map(|(aspect, differs)| differs.then_some(aspect)).collect())
}
