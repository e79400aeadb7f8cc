//! What the adapter's threads share, and the steps of the requests that take several calls.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::*;
use parking_lot::Mutex;
use tapefs_index::{Content, InodeNumber};

use super::convert::{Credentials, errno, file_attr, number};
use super::generations::Generations;
use super::handles::{self, Handles};
use super::replies::*;
use crate::past::Node;
use crate::threads::spawn;
use crate::{Access, AttributeChanges, Attributes, Creation, Error, Filesystem, Result};

const SET_GROUP_ID: u16 = libc::S_ISGID as u16;

pub struct Calls {
    pub filesystem: Arc<Filesystem>,
    pub handles: Mutex<Handles>,
    pub generations: Generations,
    notifier: Arc<OnceLock<Notifier>>,
}

impl Calls {
    pub fn new(filesystem: Arc<Filesystem>, notifier: Arc<OnceLock<Notifier>>) -> Self {
        let generations = Generations::new(filesystem.clone());
        Self { filesystem, notifier, generations, handles: Mutex::default() }
    }

    pub fn create_inode(
        &self,
        (parent, name): (INodeNo, Option<&OsStr>),
        content: Result<Content>,
        (mode, umask): (u32, u32),
        owner: Owner,
    ) -> Result<Attributes> {
        let creation = Creation {
            content: content?,
            permissions: mode as u16,
            umask: umask as u16,
            owner: (owner.uid, owner.gid),
        };
        self.filesystem.create(
            self.generations.changeable(parent)?,
            name.map(OsStr::as_bytes),
            creation,
        )
    }

    pub fn open_handle(
        &self,
        number: InodeNumber,
        flags: OpenFlags,
    ) -> Result<(FileHandle, FopenFlags)> {
        if Node::of(number).is_some() {
            let is_reading = handles::access(flags) == Access::Read;
            let opened = is_reading.then(|| self.handles.lock().open(number, 0, flags));
            return opened.ok_or(Error::ReadOnly);
        }
        let size = self.filesystem.attributes(number)?.inode.size();
        self.filesystem.open(number, handles::access(flags))?;
        Ok(self.handles.lock().open(number, size, flags))
    }

    pub fn reply_created(&self, made: Result<Attributes>, flags: i32, reply: ReplyCreate) {
        let opened = made.and_then(|made| {
            let handle = self.open_handle(made.number, OpenFlags(flags));
            handle
                .inspect_err(|_| self.filesystem.forget(made.number, 1))
                .map(|handle| (made, handle))
        });
        match opened {
            Ok((made, (handle, flags))) => {
                reply.created(CACHE_TTL, &file_attr(&made), INODE_GENERATION, handle, flags)
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Answers `setattr`.
    ///
    /// Pages that were changed through `mmap` arrive as writes at some later time, and would undo a
    /// modification time that is set now. So the kernel is first made to write them back. That
    /// takes another thread, since this one must answer the writes.
    pub fn set_attributes(&self, node: INodeNo, changes: AttributeChanges, reply: ReplyAttr) {
        let node = match self.generations.changeable(node) {
            Ok(number) => INodeNo(number.0),
            Err(error) => return reply.error(errno(error)),
        };
        // A truncation needs none of this: the kernel blocks writes, and sets the time to now.
        let needs_pages = changes.modified.is_some()
            && changes.size.is_none()
            && self.handles.lock().may_have_dirty_pages(number(node));
        if !needs_pages {
            return reply_attributes(self.filesystem.set_attributes(number(node), &changes), reply);
        }
        let filesystem = self.filesystem.clone();
        let notifier = self.notifier.clone();
        spawn("set-time", move || {
            // A page that cannot be written is reported to whoever closes or syncs the file.
            drop(notifier.wait().inval_inode(node, 0, 0));
            reply_attributes(filesystem.set_attributes(number(node), &changes), reply);
        });
    }

    /// Clears a file's set-ID bits, which the kernel leaves to us for a direct write. The kernel is
    /// then told to drop the mode that it has cached.
    pub fn drop_set_id_bits(&self, node: INodeNo) -> Result<()> {
        if self.filesystem.drop_set_id_bits(number(node))?
            && let Some(notifier) = self.notifier.get()
        {
            // With a negative offset no page is touched, so this cannot wait for our own reply.
            drop(notifier.inval_inode(node, -1, 0));
        }
        Ok(())
    }

    /// Clears the set-group-ID bit if the caller is outside the file's group. Setting an access ACL
    /// is a change of mode, and POSIX asks this of any such change.
    pub fn after_access_acl(&self, caller: Credentials, node: INodeNo) -> Result<()> {
        let inode = self.filesystem.attributes(number(node))?.inode;
        if inode.permissions & SET_GROUP_ID != 0 && !caller.acts_for_group(inode.group) {
            let changes = AttributeChanges {
                permissions: Some(inode.permissions & !SET_GROUP_ID),
                ..Default::default()
            };
            self.filesystem.set_attributes(number(node), &changes)?;
        }
        Ok(())
    }
}
