//! Who may use the files of a cartridge's folder.

use std::fs::File;
use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, Uid};

use super::{SERVO_FILE, fid, memory};

/// The mode of the files of a new cartridge. They hold whatever was backed up, however private.
pub const OWNER_ONLY: Mode = Mode::RUSR.union(Mode::WUSR);

/// Gives a new file the owner, group and mode that the cartridge's first files have. A cartridge
/// that was shared then stays shared, and root's writing leaves it readable for its owner.
///
/// Only root can give a file away and some filesystems have no modes, so a refusal is no error.
pub fn match_cartridge(directory: &File, file: &OwnedFd) {
    let first_files = [SERVO_FILE, memory::FILES[0], memory::FILES[1], fid::FILE];
    let Some(model) = first_files
        .into_iter()
        .filter_map(|name| fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).ok())
        .find(|status| {
            FileType::from_raw_mode(status.st_mode) == FileType::RegularFile && status.st_size > 0
        })
    else {
        return;
    };
    let user = Uid::from_raw_unchecked(model.st_uid);
    let group = Gid::from_raw_unchecked(model.st_gid);
    let has_group = fs::fchown(file, Some(user), Some(group))
        .or_else(|_| fs::fchown(file, None, Some(group)))
        .is_ok();
    // What the model's group may do is not for some other group.
    let shared_bits = if has_group { 0o066 } else { 0o006 };
    _ = fs::fchmod(file, OWNER_ONLY | Mode::from_raw_mode(model.st_mode & shared_bits));
}
