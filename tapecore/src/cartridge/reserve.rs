//! Disk space that is set aside by allocating an unnamed file in the cartridge's folder.
//!
//! No other program can take that space, and it goes back to the disk however this process ends. On
//! a filesystem without `O_TMPFILE` or `fallocate` the reserve is only a margin: the space is
//! subtracted from what is reported as free.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{self, FallocateFlags, OFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use tracing::debug;

use super::{DiskSpace, permissions};

/// Growing stops when the disk refuses even this much more.
const MIN_STEP_BYTES: u64 = 64 << 10;
/// The disk counts as full with fewer free inodes: one for the next segment file of each of two
/// partitions.
const NEEDED_INODES: u64 = 2;

#[derive(Default)]
pub struct Reserve {
    file: Option<File>,
    bytes: u64,
}

impl Reserve {
    /// The space on the disk of `directory`, with this reserve counted separately.
    pub fn disk_space(&self, directory: &File) -> Option<DiskSpace> {
        // Some FUSE filesystems report zeros for everything.
        let disk = fs::fstatvfs(directory).ok().filter(|disk| disk.f_blocks > 0)?;
        let has_inodes = disk.f_files == 0 || disk.f_favail >= NEEDED_INODES;
        let free_bytes = if has_inodes { disk.f_bavail.saturating_mul(disk.f_frsize) } else { 0 };
        let allocated_bytes = self.allocated_bytes();
        let margin_bytes = (self.bytes - allocated_bytes).min(free_bytes);
        Some(DiskSpace {
            free_bytes: free_bytes - margin_bytes,
            reserved_bytes: allocated_bytes + margin_bytes,
        })
    }

    fn allocated_bytes(&self) -> u64 {
        let status = self.file.as_ref().and_then(|file| file.metadata().ok());
        status.map_or(0, |status| (status.blocks() * 512).min(self.bytes))
    }

    /// Grows or shrinks towards `bytes`, and returns the size reached.
    pub fn resize(&mut self, directory: &File, bytes: u64) -> u64 {
        if self.file.is_none() {
            let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
            let opened = fs::openat(directory, ".", flags, permissions::OWNER_ONLY);
            self.file = opened.ok().map(File::from);
        }
        // Exceeding this limit would end the process with SIGXFSZ.
        let limit_bytes = getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX);
        let Some(file) = self.file.as_ref().filter(|_| bytes <= limit_bytes) else {
            debug!(bytes, "cannot allocate a disk reserve here; keeping a margin instead");
            self.bytes = bytes;
            return bytes;
        };
        self.bytes = self.bytes.min(bytes);
        let mut step_bytes = bytes - self.bytes;
        while self.bytes < bytes {
            step_bytes = step_bytes.min(bytes - self.bytes);
            match fs::fallocate(file, FallocateFlags::empty(), self.bytes, step_bytes) {
                Ok(()) => self.bytes += step_bytes,
                Err(Errno::INTR) => {}
                Err(Errno::NOSPC | Errno::DQUOT) if step_bytes <= MIN_STEP_BYTES => break,
                Err(Errno::NOSPC | Errno::DQUOT) => step_bytes /= 2,
                Err(error) => {
                    debug!(bytes, %error, "fallocate failed; keeping a margin instead");
                    self.bytes = bytes;
                }
            }
        }
        // This also drops whatever a refused step had allocated.
        _ = file.set_len(self.bytes);
        debug!(wanted_bytes = bytes, bytes = self.bytes, "resized the disk reserve");
        self.bytes
    }

    /// Gives up to `bytes` back to the disk. False if there was nothing to give.
    pub fn release(&mut self, bytes: u64) -> bool {
        let allocated_bytes = self.allocated_bytes();
        let Some(file) = self.file.as_ref().filter(|_| allocated_bytes > 0) else { return false };
        self.bytes = allocated_bytes.saturating_sub(bytes);
        debug!(left_bytes = self.bytes, "the disk is full; releasing part of the reserve");
        file.set_len(self.bytes).is_ok()
    }
}
