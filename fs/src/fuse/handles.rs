//! Decides which handles go through the kernel's page cache, and which use direct I/O.
//!
//! Direct I/O is several times faster. So a handle that only writes uses it, and so does one that
//! only reads a very large file. If the two kinds were mixed, a reader could cache a page that a
//! direct write is about to change. So a file's first handle decides for all that are open with it.

use std::collections::HashMap;

use fuser::{FileHandle, FopenFlags, OpenAccMode, OpenFlags};
use tapefs_index::InodeNumber;

use crate::Access;

/// A file this large is read with direct I/O. A smaller one is worth caching: `rsync` reads a file
/// twice to update it.
const DIRECT_READ_BYTES: u64 = 1 << 30;

#[derive(Default)]
pub struct Handles {
    /// Whether the kernel supports `mmap` on a direct handle, and keeps its page cache coherent.
    pub direct_is_safe: bool,
    open: HashMap<InodeNumber, OpenFile>,
}

struct OpenFile {
    handles: u64,
    /// How many of them are open for both reading and writing, which a shared, writable `mmap`
    /// needs.
    mappable_handles: u64,
    is_direct: bool,
}

fn is_mappable(flags: OpenFlags) -> bool {
    flags.acc_mode() == OpenAccMode::O_RDWR
}

pub fn access(flags: OpenFlags) -> Access {
    if flags.acc_mode() == OpenAccMode::O_RDONLY { Access::Read } else { Access::Write }
}

/// The access that a handle was opened with. A handle's number encodes that and nothing else, which
/// is enough because `F_SETFL` cannot change it.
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
        // Closing a read-only handle has no error to report, so it needs no flush request.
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
