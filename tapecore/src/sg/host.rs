//! This machine as the [`Host`] of a real library.
//!
//! Its drives are found in sysfs, which has their serial numbers even while they are in use. Its locks
//! are on single bytes of the changer's node. So they hold between users, need no file of their own,
//! and end with their process.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use md5::{Digest, Md5};
use rustix::fs::{major, minor};

use super::SgDevice;
use crate::client::plain;
use crate::device::Device;
use crate::library::{Host, HostDrive, Lock};

/// The peripheral device types that sysfs gives.
const TAPE: &str = "1";
const CHANGER: &str = "8";

pub struct SgHost {
    changer: PathBuf,
    /// The only drives to consider, in order. Empty for all.
    chosen_drives: Vec<PathBuf>,
}

impl SgHost {
    pub fn new(changer: &Path, chosen_drives: Vec<PathBuf>) -> Self {
        // A daemon leaves its working directory.
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        Self {
            changer: absolute(changer),
            chosen_drives: chosen_drives.iter().map(|path| absolute(path)).collect(),
        }
    }

    pub fn is_changer(node: &Path) -> bool {
        has_type(node, CHANGER)
    }

    fn describe(&self, node: &Path) -> HostDrive {
        let page = sysfs_folder(node).and_then(|folder| fs::read(folder.join("vpd_pg80")).ok());
        let ask = || plain::serial_number(&mut SgDevice::open(node).ok()?);
        let target = |node| scsi_address(node).map(|address| address[..3].to_vec());
        HostDrive {
            name: node.to_string_lossy().into_owned(),
            serial: page.and_then(|page| plain::parse_serial_page(&page)).or_else(ask),
            is_beside_changer: target(node).is_some() && target(node) == target(&self.changer),
        }
    }

    /// None if `command` does not wait, and the lock is taken.
    fn lock_with(&self, name: &str, command: libc::c_int) -> io::Result<Option<Lock>> {
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(&self.changer)?;
        let digest = Md5::digest(name);
        let byte = u64::from_be_bytes(digest[..8].try_into().expect("a digest is longer")) >> 2;
        let lock = ByteLock { file, byte: byte as libc::off_t };
        loop {
            match lock.set(command, libc::F_WRLCK) {
                Ok(()) => return Ok(Some(Lock::new(lock))),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }
}

impl Host for SgHost {
    fn drives(&self) -> io::Result<Vec<HostDrive>> {
        let mut nodes = self.chosen_drives.clone();
        if nodes.is_empty() {
            for entry in fs::read_dir("/sys/class/scsi_generic")? {
                nodes.push(Path::new("/dev").join(entry?.file_name()));
            }
            nodes.retain(|node| has_type(node, TAPE));
            nodes.sort_by_cached_key(|node| scsi_address(node));
        }
        Ok(nodes.iter().map(|node| self.describe(node)).collect())
    }

    fn open_drive(&self, name: &str) -> io::Result<Box<dyn Device>> {
        Ok(Box::new(SgDevice::open(Path::new(name))?))
    }

    fn lock(&self, name: &str) -> io::Result<Lock> {
        self.lock_with(name, libc::F_OFD_SETLKW)?.ok_or_else(|| ErrorKind::WouldBlock.into())
    }

    fn try_lock(&self, name: &str) -> io::Result<Option<Lock>> {
        self.lock_with(name, libc::F_OFD_SETLK)
    }
}

/// A lock on one byte, which belongs to this open file and so keeps out the process's other threads too.
struct ByteLock {
    file: File,
    byte: libc::off_t,
}

impl ByteLock {
    fn set(&self, command: libc::c_int, kind: libc::c_int) -> io::Result<()> {
        let range = libc::flock {
            l_type: kind as _,
            l_whence: libc::SEEK_SET as _,
            l_start: self.byte,
            l_len: 1,
            l_pid: 0,
        };
        // SAFETY: both commands read one `flock`.
        super::check_result(
            unsafe { libc::fcntl(self.file.as_raw_fd(), command, &raw const range) } as isize,
        )
    }
}

impl Drop for ByteLock {
    /// Unlocks explicitly, because a child process that is being started shares the open file.
    fn drop(&mut self) {
        _ = self.set(libc::F_OFD_SETLK, libc::F_UNLCK);
    }
}

/// The folder in sysfs of the SCSI device behind a node.
fn sysfs_folder(node: &Path) -> Option<PathBuf> {
    let status = fs::metadata(node).ok().filter(|status| status.file_type().is_char_device())?;
    let number = status.rdev();
    fs::canonicalize(format!("/sys/dev/char/{}:{}/device", major(number), minor(number))).ok()
}

fn has_type(node: &Path, wanted: &str) -> bool {
    let found = sysfs_folder(node).and_then(|folder| fs::read_to_string(folder.join("type")).ok());
    found.is_some_and(|found| found.trim() == wanted)
}

/// The adapter, channel, target and logical unit.
fn scsi_address(node: &Path) -> Option<[u64; 4]> {
    let folder = sysfs_folder(node)?;
    let parts = folder.file_name()?.to_str()?.split(':').map(|part| part.parse().ok());
    parts.collect::<Option<Vec<_>>>()?.try_into().ok()
}
