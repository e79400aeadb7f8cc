//! An inode: everything about a file but its names, extents and extended attributes.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::page::Field;
use crate::{Digest, Generation, Timestamp};

/// An inode's number. It never changes, and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeNumber(pub u64);

impl InodeNumber {
    /// The root directory.
    pub const ROOT: Self = Self(1);
}

impl fmt::Display for InodeNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl Field for InodeNumber {
    fn weight(&self) -> usize {
        9
    }

    fn is_valid(&self) -> bool {
        (1..1 << 62).contains(&self.0)
    }
}

/// A file of any type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// The owner.
    pub user: u32,
    /// The owning group.
    pub group: u32,
    /// As `stat` gives it: a directory's own `.` and its children's `..` count.
    pub links: u32,
    /// The access time. Reading does not update it; it changes only when it is set.
    pub accessed: Timestamp,
    /// When the contents last changed.
    pub modified: Timestamp,
    /// When anything about it last changed.
    pub changed: Timestamp,
    /// Its type, and what goes with that.
    pub content: Content,
}

/// The types of file.
// On tape, `Fifo` and `Socket` are their positions, 3 and 4. The others are stored by name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    /// A regular file.
    #[serde(rename = "File")]
    File(File),
    /// A directory, and the one that holds it. The root is its own parent.
    #[serde(rename = "Directory")]
    Directory(InodeNumber),
    /// A symbolic link and its target.
    #[serde(rename = "Symlink")]
    Symlink(Arc<ByteBuf>),
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device and its number, in Linux's 32-bit encoding.
    #[serde(rename = "CharacterDevice")]
    CharacterDevice(u32),
    /// A block device and its number, in the same encoding.
    #[serde(rename = "BlockDevice")]
    BlockDevice(u32),
}

/// What only a regular file has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct File {
    /// The size in bytes, holes included.
    pub size: u64,
    /// The total length of its extents.
    pub stored_bytes: u64,
    /// The digest of the whole file, if it was written in order and is not empty.
    pub digest: Option<Digest>,
    /// The last two generations that changed its extents, so that a replay which has lost a
    /// commit can tell which files it no longer knows the bytes of.
    pub(super) mapped: [Generation; 2],
    /// Its extents were lost with a commit. Reading it fails.
    pub damaged: bool,
}

impl File {
    /// The largest size.
    pub const MAX_BYTES: u64 = i64::MAX as u64;

    /// Its digest, if that is known without reading the file.
    pub fn known_digest(&self) -> Option<Digest> {
        if self.size == 0 { Some(Digest::of(&[])) } else { self.digest }
    }
}

impl Content {
    /// The longest target of a symbolic link.
    pub const MAX_TARGET_BYTES: usize = 4095;

    /// A symbolic link to `target`.
    pub fn symlink(target: &[u8]) -> Self {
        Self::Symlink(Arc::new(target.to_vec().into()))
    }
}

impl Inode {
    /// An inode that no directory lists yet.
    pub fn new(content: Content, permissions: u16, (user, group): (u32, u32)) -> Self {
        let now = Timestamp::coarse_now();
        let links = u32::from(matches!(content, Content::Directory(_)));
        Self {
            permissions,
            user,
            group,
            links,
            accessed: now,
            modified: now,
            changed: now,
            content,
        }
    }

    /// Whether it is a directory.
    pub fn is_directory(&self) -> bool {
        matches!(self.content, Content::Directory(_))
    }

    /// The file, if it is a regular one.
    pub fn file(&self) -> Option<&File> {
        if let Content::File(file) = &self.content { Some(file) } else { None }
    }

    /// The file, if it is a regular one.
    pub fn file_mut(&mut self) -> Option<&mut File> {
        if let Content::File(file) = &mut self.content { Some(file) } else { None }
    }

    /// Its type, as `ls -l` marks it and in a word.
    pub fn kind(&self) -> (char, &'static str) {
        match self.content {
            Content::File(_) => ('-', "file"),
            Content::Directory(_) => ('d', "directory"),
            Content::Symlink(_) => ('l', "symlink"),
            Content::Fifo => ('p', "fifo"),
            Content::Socket => ('s', "socket"),
            Content::CharacterDevice(_) => ('c', "character-device"),
            Content::BlockDevice(_) => ('b', "block-device"),
        }
    }

    /// The size that `stat` reports.
    pub fn size(&self) -> u64 {
        match &self.content {
            Content::File(file) => file.size,
            Content::Symlink(target) => target.len() as u64,
            _ => 0,
        }
    }
}

impl Field for Inode {
    fn weight(&self) -> usize {
        160 + if let Content::Symlink(target) = &self.content { target.len() } else { 0 }
    }

    fn is_valid(&self) -> bool {
        self.permissions <= 0o7777
            && match &self.content {
                Content::File(file) => {
                    file.size <= File::MAX_BYTES && file.stored_bytes <= File::MAX_BYTES
                }
                Content::Directory(parent) => parent.is_valid(),
                Content::Symlink(target) => {
                    (1..=Content::MAX_TARGET_BYTES).contains(&target.len()) && !target.contains(&0)
                }
                _ => true,
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_weight_covers_the_largest_encoding() {
        let file = File {
            size: u64::MAX,
            stored_bytes: u64::MAX,
            digest: Some(Digest::default()),
            mapped: [Generation(u64::MAX); 2],
            damaged: true,
        };
        let time = Timestamp::try_from((i64::MIN, 999_999_999)).unwrap();
        let mut inode = Inode::new(Content::File(file), 0o7777, (u32::MAX, u32::MAX));
        inode.links = u32::MAX;
        inode.accessed = time;
        inode.modified = time;
        inode.changed = time;
        assert!(crate::cbor::encode(&inode).len() <= inode.weight());
    }
}
