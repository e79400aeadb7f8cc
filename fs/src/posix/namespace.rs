//! Names: looking them up, making them and removing them, and how long an inode outlives them.
//!
//! A call that returns an inode's attributes for a name also holds the inode, until it is
//! forgotten as often. That is how a file stays whole while it is open and unlinked.

use tapefs_index::{Content, Growth, Inode, InodeNumber, Name, Timestamp};

use super::attributes::SET_GROUP_ID;
use crate::space::Need;
use crate::state::State;
use crate::{Attributes, Error, Filesystem, Result};

/// A new inode, as its creator asks for it.
#[derive(Clone, Debug)]
pub struct Creation {
    /// Its type. A file must be empty; a directory's parent is filled in.
    pub content: Content,
    /// Before the umask, or the parent's default ACL, is applied.
    pub permissions: u16,
    /// The creator's.
    pub umask: u16,
    /// The creator's user and group.
    pub owner: (u32, u32),
}

pub(super) fn parse_name(bytes: &[u8]) -> Result<Name> {
    Name::new(bytes).ok_or(if bytes.len() > Name::MAX_BYTES {
        Error::NameTooLong
    } else {
        Error::Invalid
    })
}

impl Filesystem {
    /// Finds a name in a directory, and holds its inode.
    pub fn lookup(&self, parent: InodeNumber, name: &[u8]) -> Result<Attributes> {
        let mut state = self.shared.lock();
        let name = parse_name(name)?;
        let (number, inode) = if state.facts.finds_equivalent_names() {
            let (_, number, inode) =
                state.tree.lookup_equivalent(parent, &name)?.ok_or(Error::NotFound)?;
            (number, inode)
        } else {
            state.existing(parent, &name)?
        };
        Ok(state.hold(parent, number, inode))
    }

    /// Lets go of an inode `count` times. With no holds and no names left, it is gone.
    pub fn forget(&self, number: InodeNumber, count: u64) {
        let mut state = self.shared.lock();
        if state.holds.release(number, count) {
            // This starts no commit: the last one lists the orphan, and the next load drops it.
            let reaped = state.reap_unless_held(number);
            drop(state.fail_on_index_error(reaped));
        }
    }

    /// Makes and holds an inode of any type. With no name it is an orphan, as for `O_TMPFILE`.
    pub fn create(
        &self,
        parent: InodeNumber,
        name: Option<&[u8]>,
        creation: Creation,
    ) -> Result<Attributes> {
        let name = name.map(parse_name).transpose()?;
        let content = match creation.content {
            Content::Symlink(target) if target.len() > Content::MAX_TARGET_BYTES => {
                return Err(Error::NameTooLong);
            }
            Content::Symlink(target) if target.is_empty() || target.contains(&0) => {
                return Err(Error::Invalid);
            }
            Content::File(_) => Content::File(Default::default()),
            Content::Directory(_) => Content::Directory(parent),
            other => other,
        };
        self.change(Need::Growth, |state| {
            let directory = state.vacant(parent, name.as_ref())?;
            let mut inode = Inode::new(content, creation.permissions & 0o7777, creation.owner);
            if directory.permissions & SET_GROUP_ID != 0 {
                inode.group = directory.group;
                inode.permissions |= if inode.is_directory() { SET_GROUP_ID } else { 0 };
            }
            inode.links += u32::from(name.is_some());
            let number = state.tree.next_inode();
            state.inherit_acls(parent, number, &mut inode, creation.umask)?;
            state.tree.add_inode(inode.clone())?;
            match name {
                Some(name) => state.add_name(parent, name, number, &inode)?,
                None => state.tree.set_orphan(number, true)?,
            }
            Ok(state.hold(parent, number, inode))
        })
    }

    /// Gives an inode another name, and holds it.
    pub fn link(
        &self,
        number: InodeNumber,
        parent: InodeNumber,
        name: &[u8],
    ) -> Result<Attributes> {
        let name = parse_name(name)?;
        self.change(Need::Growth, |state| {
            let inode = state.tree.inode(number)?;
            state.vacant(parent, Some(&name))?;
            if inode.is_directory() {
                return Err(Error::LinksDirectory);
            }
            state.require_room_to_grow(number, Growth::Link, Need::Growth)?;
            let links = inode.links.checked_add(1).ok_or(Error::TooManyLinks)?;
            let inode = state.put_changed(number, Inode { links, ..inode })?;
            state.tree.set_orphan(number, false)?;
            state.add_name(parent, name, number, &inode)?;
            Ok(state.hold(parent, number, inode))
        })
    }

    /// Removes a name of anything but a directory.
    pub fn unlink(&self, parent: InodeNumber, name: &[u8]) -> Result<()> {
        self.remove(parent, name, |_, _, inode| {
            if inode.is_directory() { Err(Error::IsDirectory) } else { Ok(()) }
        })
    }

    /// Removes an empty directory.
    pub fn remove_directory(&self, parent: InodeNumber, name: &[u8]) -> Result<()> {
        self.remove(parent, name, State::require_empty_directory)
    }

    fn remove(
        &self,
        parent: InodeNumber,
        name: &[u8],
        check: fn(&State, InodeNumber, &Inode) -> Result<()>,
    ) -> Result<()> {
        let name = parse_name(name)?;
        self.change(Need::Metadata, |state| {
            let (number, inode) = state.existing(parent, &name)?;
            check(state, number, &inode)?;
            state.worm.remove(parent, &name, number, &inode)?;
            state.set_entry(parent, &name, None, -i32::from(inode.is_directory()))?;
            state.drop_link(number, inode)
        })
    }
}

impl State {
    pub(super) fn hold(
        &mut self,
        directory: InodeNumber,
        number: InodeNumber,
        inode: Inode,
    ) -> Attributes {
        self.holds.take(number, directory);
        self.attributes_of(number, inode)
    }

    pub(super) fn existing(
        &self,
        parent: InodeNumber,
        name: &Name,
    ) -> Result<(InodeNumber, Inode)> {
        self.tree.lookup(parent, name)?.ok_or(Error::NotFound)
    }

    /// A directory that can take a new entry, and has none called `name`.
    pub(super) fn vacant(&self, parent: InodeNumber, name: Option<&Name>) -> Result<Inode> {
        let directory = self.tree.inode(parent)?;
        match name.map_or(Ok(None), |name| self.tree.lookup(parent, name))? {
            _ if !directory.is_directory() => Err(Error::NotDirectory),
            _ if directory.links == 0 => Err(Error::NotFound),
            Some(_) => Err(Error::Exists),
            None => Ok(directory),
        }
    }

    pub(super) fn require_empty_directory(&self, number: InodeNumber, inode: &Inode) -> Result<()> {
        match self.tree.entries(number).next().transpose()? {
            _ if !inode.is_directory() => Err(Error::NotDirectory),
            Some(_) => Err(Error::NotEmpty),
            None => Ok(()),
        }
    }

    fn add_name(
        &mut self,
        parent: InodeNumber,
        name: Name,
        number: InodeNumber,
        inode: &Inode,
    ) -> Result<()> {
        self.set_entry(parent, &name, Some(number), inode.is_directory().into())?;
        self.worm.add(parent, name, number, inode);
        Ok(())
    }

    /// Changes one entry of a directory, whose subdirectories thereby become `subdirectories` more.
    pub(super) fn set_entry(
        &mut self,
        parent: InodeNumber,
        name: &Name,
        number: Option<InodeNumber>,
        subdirectories: i32,
    ) -> Result<()> {
        self.tree.set_entry(parent, name, number)?;
        self.listings.note_change(parent, name);
        let mut directory = self.tree.inode(parent)?;
        directory.links = directory.links.saturating_add_signed(subdirectories);
        directory.modified = Timestamp::coarse_now();
        directory.changed = directory.modified;
        Ok(self.tree.put_inode(parent, directory)?)
    }

    /// Accounts for one of an inode's names having gone.
    pub(super) fn drop_link(&mut self, number: InodeNumber, inode: Inode) -> Result<()> {
        let links = if inode.is_directory() { 0 } else { inode.links.saturating_sub(1) };
        self.put_changed(number, Inode { links, ..inode })?;
        if links > 0 {
            return Ok(());
        }
        self.tree.set_orphan(number, true)?;
        self.reap_unless_held(number)
    }

    fn reap_unless_held(&mut self, number: InodeNumber) -> Result<()> {
        if !self.holds.is_held(number) && self.tree.reap(number)? {
            self.writers.remove(number);
        }
        Ok(())
    }
}
