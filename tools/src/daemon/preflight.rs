//! What a mount needs of the machine and the mount point, checked before the tape is touched.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Error, Result, anyhow, bail};
use tapecore::{Cartridge, CartridgeError, Folder};

use crate::host::mount_table::{self, FUSERMOUNT, IfBusy, Mount};
use crate::output::note;

pub fn check_fuse() -> Result<()> {
    match File::options()
        .read(true)
        .write(true)
        .open("/dev/fuse")
        .map_err(|error| (error.kind(), error))
    {
        Ok(_) => {}
        Err((ErrorKind::NotFound, _)) => {
            bail!(
                "/dev/fuse is missing; run `modprobe fuse`, or start the container with `--device /dev/fuse`"
            )
        }
        Err((_, error)) => bail!(
            "cannot open /dev/fuse: {error}; mount as root, or have root run `chmod 666 /dev/fuse`"
        ),
    }
    if !rustix::process::geteuid().is_root() && Command::new(FUSERMOUNT).arg("-V").output().is_err()
    {
        bail!(
            "{FUSERMOUNT} is missing, and only root can mount without it; install the fuse3 package"
        );
    }
    Ok(())
}

/// Checks that a folder can be mounted on, and returns its full path. A dead tapefs mount there is
/// cleared.
pub fn check_directory(directory: &Path, cartridge: &Path) -> Result<PathBuf> {
    let shown = directory.display();
    let full = mount_table::absolute(directory);
    if let Some(mount) = Mount::at(directory)? {
        if !mount.is_dead() {
            bail!(
                "{} is already mounted on {shown}; run `tapefs unmount {shown}` first",
                mount.source
            );
        }
        mount.unmount(IfBusy::Detach)?;
        note(format_args!("cleared a dead mount from {shown}"));
    }
    if full.starts_with(mount_table::absolute(cartridge)) {
        bail!("{shown} is in the cartridge itself; choose another mount point");
    }
    let mut entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(full),
        Err(error) if error.kind() == ErrorKind::NotConnected => {
            bail!(
                "{shown} is a dead mount of another program; clear it with `{FUSERMOUNT} -u {shown}`"
            )
        }
        entries => entries.with_context(|| format!("cannot mount on {shown}"))?,
    };
    if entries.next().is_some() {
        let opened = Folder::open(directory).and_then(|folder| Cartridge::open(Arc::new(folder)));
        if matches!(opened, Ok(_) | Err(CartridgeError::InUse)) {
            bail!("{shown} is a cartridge; the cartridge comes first, and then the mount point");
        }
        note(format_args!("{shown} is not empty; what is in it is hidden until it is unmounted"));
    }
    Ok(full)
}

/// Adds advice to the error of a mount that failed in spite of these checks.
pub fn explain(directory: &Path, error: io::Error) -> Error {
    let cause = error.to_string();
    let advice = if cause.contains("user_allow_other") {
        "; have root add `user_allow_other` to /etc/fuse.conf, or leave out --allow-other"
    } else if cause.contains("not permitted") {
        "; a container needs `--cap-add SYS_ADMIN`"
    } else {
        ""
    };
    anyhow!("cannot mount on {}: {}{advice}", directory.display(), cause.trim())
}
