//! Converts between the kernel's types and flags and ours.

use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileType, INodeNo, RenameFlags, Request, TimeOrNow};
use tapefs_index::{Content, InodeNumber, Timestamp};

use crate::{Allocation, Attributes, Error, Rename, Result, Seek, XattrMode};

/// The I/O size that `stat` recommends.
const PREFERRED_IO_BYTES: u32 = 512 << 10;

pub fn errno(error: Error) -> Errno {
    Errno::from_i32(error.errno())
}

pub fn number(node: INodeNo) -> InodeNumber {
    InodeNumber(node.0)
}

pub fn file_attr(Attributes { number, inode, data_bytes }: &Attributes) -> FileAttr {
    let (kind, rdev) = match inode.content {
        Content::File(_) => (FileType::RegularFile, 0),
        Content::Directory(_) => (FileType::Directory, 0),
        Content::Symlink(_) => (FileType::Symlink, 0),
        Content::Fifo => (FileType::NamedPipe, 0),
        Content::Socket => (FileType::Socket, 0),
        Content::CharacterDevice(device) => (FileType::CharDevice, device),
        Content::BlockDevice(device) => (FileType::BlockDevice, device),
    };
    FileAttr {
        ino: INodeNo(number.0),
        size: inode.size(),
        blocks: data_bytes.div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        kind,
        perm: inode.permissions,
        nlink: inode.links,
        uid: inode.user,
        gid: inode.group,
        rdev,
        blksize: PREFERRED_IO_BYTES,
        ..ABSENT
    }
}

/// The attributes of inode 0. As the reply to a lookup, they let the kernel cache that the name
/// does not exist.
pub const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: SystemTime::UNIX_EPOCH,
    mtime: SystemTime::UNIX_EPOCH,
    ctime: SystemTime::UNIX_EPOCH,
    crtime: SystemTime::UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

/// The content of the inode that `mknod` creates for `mode`.
pub fn content(mode: u32, device: u32) -> Result<Content> {
    match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Ok(Content::File(Default::default())),
        libc::S_IFIFO => Ok(Content::Fifo),
        libc::S_IFSOCK => Ok(Content::Socket),
        libc::S_IFCHR => Ok(Content::CharacterDevice(device)),
        libc::S_IFBLK => Ok(Content::BlockDevice(device)),
        _ => Err(Error::Invalid),
    }
}

pub fn timestamp(time: TimeOrNow) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Timestamp::coarse_now(),
    }
}

pub fn rename(flags: RenameFlags) -> Result<Rename> {
    match flags.bits() {
        0 => Ok(Rename::Replace),
        libc::RENAME_NOREPLACE => Ok(Rename::NoReplace),
        libc::RENAME_EXCHANGE => Ok(Rename::Exchange),
        _ => Err(Error::Invalid),
    }
}

pub fn allocation(mode: i32) -> Result<Allocation> {
    let extend = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocation { zero: false, extend }),
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
            Ok(Allocation { zero: true, extend })
        }
        _ => Err(Error::Unsupported),
    }
}

pub fn seek(whence: i32) -> Result<Seek> {
    match whence {
        libc::SEEK_DATA => Ok(Seek::Data),
        libc::SEEK_HOLE => Ok(Seek::Hole),
        _ => Err(Error::Invalid),
    }
}

pub fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match flags {
        0 => Ok(XattrMode::Any),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(Error::Invalid),
    }
}

/// Who has made a request.
#[derive(Clone, Copy)]
pub struct Credentials {
    user: Option<u32>,
    group: Option<u32>,
    process: u32,
}

impl Credentials {
    pub fn of(request: &Request) -> Self {
        Self { user: request.uid(), group: request.gid(), process: request.pid() }
    }

    /// Whether the caller is root or a member of `group`. A request carries only the primary group, so
    /// the others are read from `/proc`.
    pub fn acts_for_group(self, group: u32) -> bool {
        let supplementary = || {
            let status = std::fs::read_to_string(format!("/proc/{}/status", self.process))
                .unwrap_or_default();
            let groups =
                status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
            groups.split_whitespace().any(|member| member.parse() == Ok(group))
        };
        self.user == Some(0) || self.group == Some(group) || supplementary()
    }
}
