//! Turns each FUSE request into a call on the filesystem. One thread serves all requests and never
//! waits: a request that needs the tape is answered later, from another thread.
//!
//! There is no code for file locks, because the kernel keeps them itself for a filesystem that does
//! not.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::*;
use tapefs_index::{Content, Name};

use super::burst::BurstScheduler;
use super::calls::Calls;
use super::convert::{self, Credentials, errno, number};
use super::generations::{Generations, past};
use super::handles;
use super::replies::*;
use crate::threads::spawn;
use crate::{Access, AttributeChanges, Error, Filesystem, Listing, Result};

const STATFS_UNIT_BYTES: u32 = 4096;
/// A read up to this size counts towards a burst of small requests.
const SMALL_READ_BYTES: u32 = 32 << 10;
/// How many reads the kernel may have under way. Some may wait for a cartridge or for their file's
/// turn. With its usual handful, those would hold up the reads of every other file.
const WAITING_BACKGROUND_REQUESTS: u16 = 1024;

/// A request that changes the tree, with its reply.
type Change = Box<dyn FnOnce(&Calls) + Send>;

pub struct Adapter {
    calls: Arc<Calls>,
    bursts: Arc<BurstScheduler>,
    /// The way to a thread that makes the changes, if one may have to wait for a person.
    changes: Option<Sender<Change>>,
}

impl Adapter {
    pub fn new(
        filesystem: Arc<Filesystem>,
        notifier: Arc<OnceLock<Notifier>>,
        bursts: Arc<BurstScheduler>,
    ) -> Self {
        let calls = Arc::new(Calls::new(filesystem, notifier));
        let changes = calls.filesystem.is_fed_by_hand.then(|| {
            let (sender, receiver) = channel::<Change>();
            let calls = calls.clone();
            spawn("changes", move || receiver.into_iter().for_each(|change| change(&calls)));
            sender
        });
        Self { calls, bursts, changes }
    }

    fn change(&self, change: impl FnOnce(&Calls) + Send + 'static) {
        match &self.changes {
            // If the thread has gone, dropping the reply answers with EIO.
            Some(sender) => drop(sender.send(Box::new(change))),
            None => change(&self.calls),
        }
    }
}

#[rustfmt::skip] // The signatures are fuser's, and a line for each argument would bury the code.
impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS;
        let helpful = InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let wanted = needed | (helpful & config.capabilities());
        let direct_is_safe = wanted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        self.calls.handles.lock().direct_is_safe = direct_is_safe;
        // The kernel keeps to its own limit if this is more than it allows.
        _ = config.set_max_background(WAITING_BACKGROUND_REQUESTS);
        let added = config.add_capabilities(wanted);
        added.map_err(|_| io::Error::other("Linux 4.9 or later is needed"))
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.bursts.note_call(request.pid());
        let parent = self.calls.generations.resolve(parent);
        if let Some(parent) = past(parent) {
            return self.calls.generations.lookup(request, parent, name, reply);
        }
        match self.calls.filesystem.lookup(number(parent), name.as_bytes()) {
            Err(Error::NotFound) if Generations::is_top_name(parent, name) => {
                self.calls.generations.lookup_top(reply)
            }
            Err(Error::NotFound) => reply.entry(CACHE_TTL, &convert::ABSENT, INODE_GENERATION),
            result => reply_entry(result, reply),
        }
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        self.calls.filesystem.forget(number(node), count);
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.bursts.note_call(request.pid());
        let node = self.calls.generations.resolve(node);
        if let Some(node) = past(node) {
            return self.calls.generations.getattr(node, reply);
        }
        reply_attributes(self.calls.filesystem.attributes(number(node)), reply);
    }

    fn setattr(
        &self, request: &Request, node: INodeNo, mode: Option<u32>, user: Option<u32>, group: Option<u32>,
        size: Option<u64>, accessed: Option<TimeOrNow>, modified: Option<TimeOrNow>,
        _: Option<SystemTime>, handle: Option<FileHandle>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>, _: bool,
        reply: ReplyAttr,
    ) {
        self.bursts.note_call(request.pid());
        let changes = AttributeChanges {
            permissions: mode.map(|mode| mode as u16),
            user,
            group,
            size,
            accessed: accessed.map(convert::timestamp),
            modified: modified.map(convert::timestamp),
            through_handle: handle.map(handles::access_of) == Some(Access::Write),
        };
        self.change(move |calls| calls.set_attributes(node, changes, reply));
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        self.bursts.note_call(request.pid());
        if let Some(node) = past(node) {
            return self.calls.generations.readlink(node, reply);
        }
        reply_target(self.calls.filesystem.attributes(number(node)), reply);
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        self.bursts.note_call(request.pid());
        let content = convert::content(mode, device);
        let name = name.to_owned();
        self.change(move |calls| {
            let made = calls.create_inode((parent, Some(&name)), content, (mode, umask), owner);
            reply_entry(made, reply);
        });
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        self.bursts.note_call(request.pid());
        let content = Ok(Content::Directory(number(parent)));
        let name = name.to_owned();
        self.change(move |calls| {
            let made = calls.create_inode((parent, Some(&name)), content, (mode, umask), owner);
            reply_entry(made, reply);
        });
    }

    fn symlink(
        &self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        self.bursts.note_call(request.pid());
        let content = Ok(Content::symlink(target.as_os_str().as_bytes()));
        let name = name.to_owned();
        self.change(move |calls| {
            let made = calls.create_inode((parent, Some(&name)), content, (0o777, 0), owner);
            reply_entry(made, reply);
        });
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        _: bool, owner: Owner, reply: ReplyCreate,
    ) {
        self.bursts.note_call(request.pid());
        let name = name.to_owned();
        self.change(move |calls| {
            let is_open = |number| calls.handles.lock().is_open(number);
            let allowed = calls.generations.changeable(parent).and_then(|parent| {
                calls.filesystem.refuse_futile_temporary(parent, name.as_bytes(), is_open)
            });
            let content = allowed.and(convert::content(mode, 0));
            let made = calls.create_inode((parent, Some(&name)), content, (mode, umask), owner);
            calls.reply_created(made, flags, reply);
        });
    }

    fn tmpfile(
        &self, _: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let content = convert::content(mode, 0);
        self.change(move |calls| {
            let made = calls.create_inode((parent, None), content, (mode, umask), owner);
            calls.reply_created(made, flags, reply);
        });
    }

    fn link(&self, request: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.bursts.note_call(request.pid());
        let name = name.to_owned();
        self.change(move |calls| {
            let link = || {
                let file = calls.generations.changeable(node)?;
                calls.filesystem.link(file, calls.generations.changeable(parent)?, name.as_bytes())
            };
            reply_entry(link(), reply);
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.bursts.note_call(request.pid());
        let name = name.to_owned();
        self.change(move |calls| {
            let unlink = |parent| calls.filesystem.unlink(parent, name.as_bytes());
            reply_empty(calls.generations.stored(parent).and_then(unlink), reply);
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.bursts.note_call(request.pid());
        let name = name.to_owned();
        self.change(move |calls| {
            let remove = |parent| calls.filesystem.remove_directory(parent, name.as_bytes());
            match calls.generations.stored(parent).and_then(remove) {
                Err(Error::NotFound) if Generations::is_top_name(parent, &name) => {
                    reply_empty(calls.generations.hide_top(), reply)
                }
                removed => reply_empty(removed, reply),
            }
        });
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        self.bursts.note_call(request.pid());
        let name = name.to_owned();
        let new_name = new_name.to_owned();
        self.change(move |calls| {
            let rename = || {
                let from = (calls.generations.stored(parent)?, name.as_bytes());
                let to = (calls.generations.changeable(new_parent)?, new_name.as_bytes());
                calls.filesystem.rename(from, to, convert::rename(flags)?)
            };
            reply_empty(rename(), reply);
        });
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.bursts.note_call(request.pid());
        self.calls.filesystem.note_opener(request.pid());
        let open = move |calls: &Calls| match calls.open_handle(number(node), flags) {
            Ok((handle, flags)) => reply.opened(handle, flags),
            Err(error) => reply.error(errno(error)),
        };
        if handles::access(flags) == Access::Read { open(&self.calls) } else { self.change(open) }
    }

    fn read(
        &self, request: &Request, node: INodeNo, _: FileHandle, offset: u64, size: u32,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyData,
    ) {
        if let Some(node) = past(node) {
            return self.calls.generations.read(node, offset, size, reply);
        }
        if size <= SMALL_READ_BYTES {
            self.bursts.note_call(request.pid());
        }
        let done = |result: Result<&[u8]>| reply_data(result, reply);
        self.calls.filesystem.read_then(number(node), offset, size as usize, done);
    }

    fn write(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, bytes: &[u8],
        flags: WriteFlags, open_flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
            && let Err(error) = self.calls.drop_set_id_bits(node)
        {
            return reply.error(errno(error));
        }
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return self.calls.filesystem.write_back_then(number(node), offset, bytes, |result| {
                reply_written(result.map(|count| count as u64), reply)
            });
        }
        // The kernel follows a synchronous write with an fsync only if it went through its cache.
        let to_sync = (open_flags.0 & libc::O_DSYNC != 0).then(|| self.calls.filesystem.clone());
        let done = move |result: Result<usize>| match (result, to_sync) {
            (Ok(count), Some(filesystem)) => filesystem.sync_then(move |synced| {
                reply_written(synced.map(|()| count as u64), reply)
            }),
            (result, _) => reply_written(result.map(|count| count as u64), reply),
        };
        self.calls.filesystem.write_then(number(node), offset, bytes, done);
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.bursts.note_call(request.pid());
        reply_empty(self.calls.filesystem.flush(), reply);
    }

    fn release(
        &self, _: &Request, node: INodeNo, handle: FileHandle, flags: OpenFlags,
        _: Option<LockOwner>, _: bool, reply: ReplyEmpty,
    ) {
        self.calls.handles.lock().release(number(node), flags);
        reply_empty(self.calls.filesystem.release(number(node), handles::access_of(handle)), reply);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.calls.filesystem.sync_then(|result| reply_empty(result, reply));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.calls.filesystem.sync_then(|result| reply_empty(result, reply));
    }

    fn opendir(&self, request: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.calls.filesystem.note_lister(number(node), request.pid());
        let listing = self.calls.filesystem.open_directory(number(node));
        reply.opened(FileHandle(listing.0), FopenFlags::empty());
    }

    fn readdirplus(
        &self, request: &Request, node: INodeNo, handle: FileHandle, offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        if let Some(node) = past(node) {
            return self.calls.generations.readdirplus(request, node, offset, reply);
        }
        let listing = (number(node), Listing(handle.0));
        if offset == 0 && self.calls.filesystem.is_large_directory(number(node)) {
            let filesystem = self.calls.filesystem.clone();
            spawn("listing", move || reply_listing(&filesystem, listing, offset, reply));
        } else {
            reply_listing(&self.calls.filesystem, listing, offset, reply);
        }
    }

    fn releasedir(
        &self, _: &Request, node: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty,
    ) {
        self.calls.filesystem.close_directory(number(node), Listing(handle.0));
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let space = self.calls.filesystem.space();
        let unit = STATFS_UNIT_BYTES;
        let total = space.total_bytes / u64::from(unit);
        let free = space.free_bytes / u64::from(unit);
        let inodes = space.inodes + space.free_inodes;
        let name_bytes = Name::MAX_BYTES as u32;
        reply.statfs(total, free, free, inodes, space.free_inodes, unit, name_bytes, unit);
    }

    fn setxattr(
        &self, request: &Request, node: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        self.bursts.note_call(request.pid());
        if Filesystem::is_sync_request(name.as_bytes()) {
            return self.calls.filesystem.sync_then(|result| reply_empty(result, reply));
        }
        let name = name.to_owned();
        let value = value.to_vec();
        let caller = Credentials::of(request);
        self.change(move |calls| {
            let mut result = calls.generations.changeable(node).and_then(|number| {
                let mode = convert::xattr_mode(flags)?;
                calls.filesystem.set_xattr(number, name.as_bytes(), &value, mode)
            });
            if name == "system.posix_acl_access" {
                let node = calls.generations.resolve(node);
                result = result.and_then(|()| calls.after_access_acl(caller, node));
            }
            reply_empty(result, reply);
        });
    }

    fn getxattr(
        &self, request: &Request, node: INodeNo, name: &OsStr, buffer_bytes: u32, reply: ReplyXattr,
    ) {
        self.bursts.note_call(request.pid());
        let node = self.calls.generations.resolve(node);
        if let Some(node) = past(node) {
            return self.calls.generations.getxattr(node, name, buffer_bytes, reply);
        }
        let value = self.calls.filesystem.xattr(number(node), name.as_bytes());
        reply_xattr(value, buffer_bytes, reply);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, buffer_bytes: u32, reply: ReplyXattr) {
        self.bursts.note_call(request.pid());
        let node = self.calls.generations.resolve(node);
        if let Some(node) = past(node) {
            return self.calls.generations.listxattr(request, node, buffer_bytes, reply);
        }
        let names = self.calls.filesystem.xattr_names(number(node));
        reply_xattr_names(names, request.uid(), buffer_bytes, reply);
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.change(move |calls| {
            let remove = |number| calls.filesystem.remove_xattr(number, name.as_bytes());
            reply_empty(calls.generations.stored(node).and_then(remove), reply);
        });
    }

    fn fallocate(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, length: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        self.change(move |calls| {
            let allocate = |how| calls.filesystem.allocate(number(node), offset, length, how);
            reply_empty(convert::allocation(mode).and_then(allocate), reply);
        });
    }

    fn lseek(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: i64, whence: i32,
        reply: ReplyLseek,
    ) {
        if let Some(node) = past(node) {
            return self.calls.generations.lseek(node, offset as u64, whence, reply);
        }
        let seek = |wanted| self.calls.filesystem.seek(number(node), offset as u64, wanted);
        reply_offset(convert::seek(whence).and_then(seek), reply);
    }

    fn copy_file_range(
        &self, _: &Request, source: INodeNo, _: FileHandle, from: u64, target: INodeNo,
        _: FileHandle, to: u64, length: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        if past(source).is_some() {
            // The kernel then copies the bytes, which finds out whether they can still be read.
            return reply.error(Errno::EXDEV);
        }
        let from = (number(source), from);
        let to = (number(target), to);
        // The reply has only 32 bits for the count.
        let length = length.min(1 << 30);
        self.change(move |calls| {
            reply_written(calls.filesystem.share_range(from, to, length), reply);
        });
    }

    /// tapefs has no `ioctl`. ENOTTY is what tools expect from a file that lacks the one they try.
    fn ioctl(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: IoctlFlags, _: u32, _: &[u8], _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }
}
