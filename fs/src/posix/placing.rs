//! Putting a finished file in its place in one step, for a program that copies without a mount.
//!
//! With the POSIX calls a file is created, written and given its attributes one call at a time, and a
//! commit can fall between any two. Here the name comes last, in the same change as the attributes. So no
//! generation shows half a file, and whatever had the name keeps it until then.
//!
//! Every inode is built without a name. If there turns out to be no room, it is dropped as an orphan.

use tapefs_index::{Content, Growth, Inode, InodeNumber, Name, Timestamp, XattrName};

use super::namespace::parse_name;
use crate::data::QUEUED_BYTES;
use crate::space::Need;
use crate::state::State;
use crate::threads::wait;
use crate::{Access, Error, Filesystem, Result};

/// Everything about a file of any type but its names and its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// Its type, size, mode, owner and times. The filesystem fills in the rest.
    pub inode: Inode,
    /// Its extended attributes, ACLs included. It inherits none.
    pub xattrs: Vec<(XattrName, Vec<u8>)>,
}

/// A regular file that is being written, and is to get a name. Dropping it gives it up.
pub struct UnnamedFile<'a> {
    filesystem: &'a Filesystem,
    number: InodeNumber,
    parent: InodeNumber,
    name: Name,
}

impl Filesystem {
    /// Makes `node` as `name` in `parent`, in place of any file or empty directory of that name. A
    /// regular file starts with `bytes`, and the rest of its size is a hole. The inode is not held.
    pub fn place(
        &self,
        parent: InodeNumber,
        name: &[u8],
        node: &Node,
        bytes: &[u8],
    ) -> Result<InodeNumber> {
        let parsed = parse_name(name)?;
        node.check(bytes)?;
        let placed = self.change(Need::Growth, |state| {
            state.require_replaceable(parent, &parsed)?;
            if !bytes.is_empty() && !state.accepts_at_once(bytes.len() as u64) {
                return Ok(None);
            }
            let number = state.place(parent, &parsed, node, bytes)?;
            Ok(Some((number, state.streamer.clone(), state.room().buffer_limit(QUEUED_BYTES))))
        })?;
        let Some((number, streamer, queue_limit)) = placed else {
            // The cartridge is nearly full, and ordinary writes know how to go on to the next.
            let file = self.start_file(parent, name)?;
            file.write_all(0, bytes)?;
            return file.place(node);
        };
        wait(|done| streamer.drain_then(queue_limit, done))?;
        Ok(number)
    }

    /// As [`Filesystem::place`], for another name of an inode that is not a directory.
    pub fn place_link(&self, parent: InodeNumber, name: &[u8], number: InodeNumber) -> Result<()> {
        let name = parse_name(name)?;
        self.change(Need::Growth, |state| {
            let inode = state.tree.inode(number)?;
            if inode.is_directory() {
                return Err(Error::LinksDirectory);
            }
            if state.tree.lookup(parent, &name)?.is_some_and(|(taken, _)| taken == number) {
                return Ok(());
            }
            state.require_replaceable(parent, &name)?;
            state.give_name(parent, &name, number, inode)
        })
    }

    /// Starts a file that is too large for [`Filesystem::place`]. It fails now if the name could not be
    /// taken, so that no tape is wasted.
    pub fn start_file(&self, parent: InodeNumber, name: &[u8]) -> Result<UnnamedFile<'_>> {
        let name = parse_name(name)?;
        let number = self.change(Need::Growth, |state| {
            state.require_replaceable(parent, &name)?;
            let inode = Inode::new(Content::File(Default::default()), 0, (0, 0));
            let number = state.tree.add_inode(inode)?;
            state.tree.set_orphan(number, true)?;
            state.holds.take(number, parent);
            state.writers.open(number);
            Ok(number)
        })?;
        Ok(UnnamedFile { filesystem: self, number, parent, name })
    }
}

impl UnnamedFile<'_> {
    /// Writes all of `bytes` at `offset`.
    pub fn write_all(&self, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let count = self.filesystem.write(self.number, offset, bytes)?;
            offset += count as u64;
            bytes = &bytes[count..];
        }
        Ok(())
    }

    /// Gives it the contents of another file, by sharing that file's extents.
    pub fn share_all(&self, original: InodeNumber) -> Result<()> {
        let mut offset = 0;
        loop {
            let from = (original, offset);
            match self.filesystem.share_range(from, (self.number, offset), u64::MAX)? {
                0 => return Ok(()),
                count => offset += count,
            }
        }
    }

    /// Gives it the size and the attributes of `node`, and its name.
    pub fn place(self, node: &Node) -> Result<InodeNumber> {
        node.check(&[])?;
        node.inode.file().ok_or(Error::Invalid)?;
        self.filesystem.change(Need::Growth, |state| {
            state.require_replaceable(self.parent, &self.name)?;
            state.complete(self.parent, &self.name, self.number, node)
        })?;
        Ok(self.number)
    }
}

impl Drop for UnnamedFile<'_> {
    fn drop(&mut self) {
        // An error here has stopped all writing, so the next call reports it.
        drop(self.filesystem.release(self.number, Access::Write));
        self.filesystem.forget(self.number, 1);
    }
}

impl Node {
    fn check(&self, bytes: &[u8]) -> Result<()> {
        let is_valid = match &self.inode.content {
            Content::File(file) => bytes.len() as u64 <= file.size,
            Content::Symlink(target) => {
                bytes.is_empty()
                    && (1..=Content::MAX_TARGET_BYTES).contains(&target.len())
                    && !target.contains(&0)
            }
            _ => bytes.is_empty(),
        };
        if is_valid { super::xattr::check_all(&self.xattrs) } else { Err(Error::Invalid) }
    }
}

impl State {
    /// Checks that `name` is free in `parent`, or that what has it may lose it.
    fn require_replaceable(&self, parent: InodeNumber, name: &Name) -> Result<()> {
        self.require_vacant(parent, None)?;
        match self.tree.lookup(parent, name)? {
            Some((number, inode)) if !self.worm.is_replaceable(number, &inode) => {
                Err(Error::Sealed)
            }
            Some((number, inode)) if inode.is_directory() => {
                self.require_empty_directory(number, &inode)
            }
            _ => Ok(()),
        }
    }

    fn place(
        &mut self,
        parent: InodeNumber,
        name: &Name,
        node: &Node,
        bytes: &[u8],
    ) -> Result<InodeNumber> {
        let content = match &node.inode.content {
            Content::File(_) => Content::File(Default::default()),
            Content::Directory(_) => Content::Directory(parent),
            other => other.clone(),
        };
        let number = self.tree.add_inode(Inode::new(content, 0, (0, 0)))?;
        let written = if bytes.is_empty() { Ok(()) } else { self.write(number, 0, bytes) };
        if let Err(error) = written.and_then(|()| self.complete(parent, name, number, node)) {
            self.tree.set_orphan(number, true)?;
            self.reap_unless_held(number)?;
            return Err(error);
        }
        self.writers.release(&mut self.tree, &mut self.commits, number)?;
        Ok(number)
    }

    /// Gives an inode without a name its size, its attributes and then its name. It may be called again
    /// after a refusal.
    fn complete(
        &mut self,
        parent: InodeNumber,
        name: &Name,
        number: InodeNumber,
        node: &Node,
    ) -> Result<()> {
        let mut inode = self.tree.inode(number)?;
        if inode.size() != node.inode.size() {
            self.resize(number, node.inode.size())?;
            inode = self.tree.inode(number)?;
        }
        for (name, value) in &node.xattrs {
            self.require_room_to_grow(number, Growth::Xattr(name, value), Need::Growth)?;
            self.tree.set_xattr(number, name, Some(value))?;
        }
        let Inode { permissions, user, group, accessed, modified, .. } = node.inode;
        let permissions = permissions & 0o7777;
        let inode = Inode { permissions, user, group, accessed, modified, ..inode };
        self.give_name(parent, name, number, inode)
    }

    /// Stores `inode` with one more link, and takes `name` from whatever had it.
    fn give_name(
        &mut self,
        parent: InodeNumber,
        name: &Name,
        number: InodeNumber,
        inode: Inode,
    ) -> Result<()> {
        self.require_room_to_grow(number, Growth::Link, Need::Growth)?;
        let links = inode.links.checked_add(1).ok_or(Error::TooManyLinks)?;
        if let Some((taken, replaced)) = self.tree.lookup(parent, name)? {
            self.worm.remove(parent, name, taken, &replaced)?;
            self.set_directory_entry(parent, name, None, -i32::from(replaced.is_directory()))?;
            self.drop_link(taken, replaced)?;
        }
        let inode = Inode { links, changed: Timestamp::coarse_now(), ..inode };
        self.tree.put_inode(number, inode.clone())?;
        self.tree.set_orphan(number, false)?;
        self.add_name(parent, name.clone(), number, &inode)
    }
}
