//! The ownership and modes of a cartridge's files, and the reasons that they cannot be written.

use std::fs::File;
use std::os::fd::OwnedFd;

use rustix::fs::{self, Access, AtFlags, FileType, Gid, Mode, StatxAttributes, StatxFlags, Uid};
use rustix::io::Errno;
use rustix::process::{Resource, geteuid, getrlimit};

use super::{SERVO_FILE, fid, memory};

/// The mode of the files of a new cartridge. They hold whatever was backed up, however private.
pub const OWNER_ONLY: Mode = Mode::RUSR.union(Mode::WUSR);

/// Gives a new file the owner, group and mode that the cartridge's first files have. A cartridge
/// that was shared then stays shared, and root's writing leaves it readable for its owner.
///
/// Only root can give a file away and some filesystems have no modes, so a refusal is no error.
pub fn match_cartridge(directory: &File, file: &OwnedFd) {
    let first_files = [SERVO_FILE, memory::FILES[0], memory::FILES[1], fid::FILE];
    let Some(template) = first_files
        .into_iter()
        .filter_map(|name| fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).ok())
        .find(|status| {
            FileType::from_raw_mode(status.st_mode) == FileType::RegularFile && status.st_size > 0
        })
    else {
        return;
    };
    let user = Uid::from_raw_unchecked(template.st_uid);
    let group = Gid::from_raw_unchecked(template.st_gid);
    let has_group = fs::fchown(file, Some(user), Some(group))
        .or_else(|_| fs::fchown(file, None, Some(group)))
        .is_ok();
    // The template's group permissions must not be given to a different group.
    let shared_bits = if has_group { 0o066 } else { 0o006 };
    _ = fs::fchmod(file, OWNER_ONLY | Mode::from_raw_mode(template.st_mode & shared_bits));
}

/// See [`Store::write_obstacle`](super::Store::write_obstacle).
pub fn write_obstacle(directory: &File, names: &[String], longest_bytes: u64) -> Option<String> {
    let of_file =
        |name: &String| Some(format!("its file {name} {}", obstacle_at(directory, name)?));
    let of_limit = || {
        let limit = getrlimit(Resource::Fsize).current.filter(|&limit| limit < longest_bytes)?;
        Some(format!(
            "its files grow to {longest_bytes} bytes, and `ulimit -f` allows this process {limit}"
        ))
    };
    let of_folder = obstacle_at(directory, ".").map(|cause| format!("its folder {cause}"));
    of_folder.or_else(|| names.iter().find_map(of_file)).or_else(of_limit)
}

/// Why this process cannot write to `name` in the folder. A missing file is no obstacle, since it
/// can be made.
fn obstacle_at(directory: &File, name: &str) -> Option<String> {
    let status = fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).ok()?;
    if name != "." && FileType::from_raw_mode(status.st_mode) != FileType::RegularFile {
        return Some("is not a regular file".to_owned());
    }
    let attributes = fs::statx(directory, name, AtFlags::empty(), StatxFlags::empty())
        .map_or(StatxAttributes::empty(), |extended| extended.stx_attributes);
    if attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND) {
        return Some("is immutable or append-only, as `lsattr` shows".to_owned());
    }
    Some(match fs::accessat(directory, name, Access::WRITE_OK, AtFlags::empty()).err()? {
        Errno::ROFS => "is on a filesystem that is mounted read-only".to_owned(),
        Errno::ACCESS => format!(
            "has owner {} and mode {:o}, which gives user {} no permission to write",
            status.st_uid,
            status.st_mode & 0o777,
            geteuid().as_raw()
        ),
        error => format!("refuses writes: {error}"),
    })
}
