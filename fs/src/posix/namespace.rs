//! Looking up, creating and removing names, and removing an inode once nothing refers to it.
//!
//! A call that returns an inode's attributes for a name also takes a hold on the inode, which
//! [`Filesystem::forget`] gives back. An inode that loses its last name becomes an orphan, and is
//! removed when its last hold goes. That is how a file stays whole while it is open and unlinked.

use tapefs_index::{Content, Growth, Inode, InodeNumber, Name, Timestamp};

use super::attributes::SET_GROUP_ID;
use crate::space::Need;
use crate::state::State;
use crate::{Attributes, Error, Filesystem, Result};

/// A new inode, as its creator asks for it.
#[derive(Clone, Debug)]
pub struct Creation {
    /// The inode's type. A file starts empty, and a directory's parent is filled in.
    pub content: Content,
    /// The mode that was asked for, before the umask or the parent's default ACL is applied.
    pub permissions: u16,
    /// The creator's umask.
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
            state.lookup_existing(parent, &name)?
        };
        Ok(state.hold(parent, number, inode))
    }

    /// Gives back `count` holds on an inode. An inode with no holds and no names is removed.
    pub fn forget(&self, number: InodeNumber, count: u64) {
        let mut state = self.shared.lock();
        if state.holds.release(number, count) {
            // This needs no commit: the last one lists the orphan, and the next load drops it.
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
            let directory = state.require_vacant(parent, name.as_ref())?;
            let mut inode =
                Inode::new(content.clone(), creation.permissions & 0o7777, creation.owner);
            if directory.permissions & SET_GROUP_ID != 0 {
                inode.group = directory.group;
                if inode.is_directory() {
                    inode.permissions |= SET_GROUP_ID;
                }
            }
            inode.links += u32::from(name.is_some());
            let number = state.tree.next_inode();
            state.inherit_acls(parent, number, &mut inode, creation.umask)?;
            state.tree.add_inode(inode.clone())?;
            match &name {
                Some(name) => state.add_name(parent, name.clone(), number, &inode)?,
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
            state.require_vacant(parent, Some(&name))?;
            if inode.is_directory() {
                return Err(Error::LinksDirectory);
            }
            state.require_room_to_grow(number, Growth::Link, Need::Growth)?;
            let links = inode.links.checked_add(1).ok_or(Error::TooManyLinks)?;
            let inode = state.put_changed(number, Inode { links, ..inode })?;
            state.tree.set_orphan(number, false)?;
            state.add_name(parent, name.clone(), number, &inode)?;
            Ok(state.hold(parent, number, inode))
        })
    }

    /// Removes a name, which must not be a directory's.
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
            let (number, inode) = state.lookup_existing(parent, &name)?;
            check(state, number, &inode)?;
            state.worm.remove(parent, &name, number, &inode)?;
            state.set_directory_entry(parent, &name, None, -i32::from(inode.is_directory()))?;
            state.drop_link(number, inode)
        })
    }
}

impl State {
    /// Takes a hold on an inode that was found in `directory`, and returns its attributes.
    pub(super) fn hold(
        &mut self,
        directory: InodeNumber,
        number: InodeNumber,
        inode: Inode,
    ) -> Attributes {
        self.holds.take(number, directory);
        self.attributes_of(number, inode)
    }

    pub(super) fn lookup_existing(
        &self,
        parent: InodeNumber,
        name: &Name,
    ) -> Result<(InodeNumber, Inode)> {
        self.tree.lookup(parent, name)?.ok_or(Error::NotFound)
    }

    /// Checks that `parent` is a directory that has not been removed and does not contain `name`.
    /// Returns its inode.
    pub(super) fn require_vacant(&self, parent: InodeNumber, name: Option<&Name>) -> Result<Inode> {
        let directory = self.tree.inode(parent)?;
        let taken = match name {
            Some(name) => self.tree.lookup(parent, name)?,
            None => None,
        };
        if !directory.is_directory() {
            return Err(Error::NotDirectory);
        }
        if directory.links == 0 {
            return Err(Error::NotFound);
        }
        if taken.is_some() {
            return Err(Error::Exists);
        }
        Ok(directory)
    }

    pub(super) fn require_empty_directory(&self, number: InodeNumber, inode: &Inode) -> Result<()> {
        let first = self.tree.entries(number).next().transpose()?;
        if !inode.is_directory() {
            return Err(Error::NotDirectory);
        }
        if first.is_some() {
            return Err(Error::NotEmpty);
        }
        Ok(())
    }

    pub(super) fn add_name(
        &mut self,
        parent: InodeNumber,
        name: Name,
        number: InodeNumber,
        inode: &Inode,
    ) -> Result<()> {
        self.set_directory_entry(parent, &name, Some(number), inode.is_directory().into())?;
        self.worm.add(parent, name, number, inode);
        Ok(())
    }

    /// Points `name` in `parent` at an inode, or removes it if `number` is None. A directory's link
    /// count includes its subdirectories, so it changes by `added_subdirectories`.
    pub(super) fn set_directory_entry(
        &mut self,
        parent: InodeNumber,
        name: &Name,
        number: Option<InodeNumber>,
        added_subdirectories: i32,
    ) -> Result<()> {
        self.tree.set_entry(parent, name, number)?;
        self.listings.note_change(parent, name);
        let mut directory = self.tree.inode(parent)?;
        directory.links = directory.links.saturating_add_signed(added_subdirectories);
        directory.modified = Timestamp::coarse_now();
        directory.changed = directory.modified;
        Ok(self.tree.put_inode(parent, directory)?)
    }

    /// Updates an inode that has lost one of its names.
    pub(super) fn drop_link(&mut self, number: InodeNumber, inode: Inode) -> Result<()> {
        let links = if inode.is_directory() { 0 } else { inode.links.saturating_sub(1) };
        self.put_changed(number, Inode { links, ..inode })?;
        if links > 0 {
            return Ok(());
        }
        self.tree.set_orphan(number, true)?;
        self.reap_unless_held(number)
    }

    /// Removes an inode if it is an orphan and nobody holds it.
    pub(super) fn reap_unless_held(&mut self, number: InodeNumber) -> Result<()> {
        if !self.holds.is_held(number) && self.tree.reap(number)? {
            self.writers.remove(number);
        }
        Ok(())
    }
}
