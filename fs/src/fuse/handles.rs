//! Which handles go through the kernel's page cache.
//!
//! Going past the cache is several times faster, so a handle that only writes does that, and so
//! does one that only reads a very large file. A reader could then cache a page that a write in
//! flight is about to change, so all the handles that a file has at one time go the same way.

use std::collections::HashMap;

use fuser::{FileHandle, FopenFlags, OpenAccMode, OpenFlags};
use tapefs_index::InodeNumber;

use crate::Access;

/// A smaller file is worth caching: `rsync` reads one twice to update it.
const DIRECT_READ_BYTES: u64 = 1 << 30;

#[derive(Default)]
pub struct Handles {
    /// Whether the kernel keeps `mmap` working, and its cache right, around direct handles.
    pub direct_is_safe: bool,
    open: HashMap<InodeNumber, OpenFile>,
}

struct OpenFile {
    handles: u64,
    /// Those of them that both read and write, as one must for a shared, writable `mmap`.
    mappable_handles: u64,
    is_direct: bool,
}

fn is_mappable(flags: OpenFlags) -> bool {
    flags.acc_mode() == OpenAccMode::O_RDWR
}

pub fn access(flags: OpenFlags) -> Access {
    if flags.acc_mode() == OpenAccMode::O_RDONLY { Access::Read } else { Access::Write }
}

/// A handle's number is only its access, since `F_SETFL` cannot change that.
pub fn access_of(handle: FileHandle) -> Access {
    if handle.0 == Access::Write as u64 { Access::Write } else { Access::Read }
}

impl Handles {
    pub fn open(
        &mut self,
        number: InodeNumber,
        size: u64,
        flags: OpenFlags,
    ) -> (FileHandle, FopenFlags) {
        let prefers_direct = self.direct_is_safe
            && match flags.acc_mode() {
                OpenAccMode::O_RDONLY => size >= DIRECT_READ_BYTES,
                OpenAccMode::O_WRONLY => true,
                OpenAccMode::O_RDWR => false,
            };
        let file = self.open.entry(number).or_insert(OpenFile {
            handles: 0,
            mappable_handles: 0,
            is_direct: prefers_direct,
        });
        file.handles += 1;
        file.mappable_handles += u64::from(is_mappable(flags));
        let mut reply =
            if file.is_direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::FOPEN_KEEP_CACHE };
        // Closing a reader has nothing to report.
        reply.set(FopenFlags::FOPEN_NOFLUSH, access(flags) == Access::Read);
        (FileHandle(access(flags) as u64), reply)
    }

    pub fn release(&mut self, number: InodeNumber, flags: OpenFlags) {
        if let Some(file) = self.open.get_mut(&number) {
            file.handles -= 1;
            file.mappable_handles -= u64::from(is_mappable(flags));
            if file.handles == 0 {
                self.open.remove(&number);
            }
        }
    }

    pub fn is_open(&self, number: InodeNumber) -> bool {
        self.open.contains_key(&number)
    }

    /// Whether the kernel may have pages of the file that were changed through `mmap`. A mapping
    /// keeps its handle open.
    pub fn may_have_dirty_pages(&self, number: InodeNumber) -> bool {
        self.open.get(&number).is_some_and(|file| file.mappable_handles > 0)
    }
}
