//! Noticing a backup that takes in the cartridge that it is written to, and so doubles it each time.
//!
//! The filesystem knows the cartridge's memory when that is written to it as a file, as rsync and cp
//! write it. Inside an archive it cannot. But an archiver reads every file, and nothing of ours
//! opens the servo track once the cartridge is loaded, so that is watched as well.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tapefs_fs::Status;
use tapefs_index::Generation;

const SERVO_FILE: &str = "servo";

pub struct SelfBackupWatch {
    cartridge: PathBuf,
    /// None on a real drive, or where the user has no watches left.
    opens: Option<OwnedFd>,
    loaded_at: Generation,
}

impl SelfBackupWatch {
    pub fn start(cartridge: &Path, loaded_at: Generation) -> Self {
        let watch = || {
            let opens = inotify::init(CreateFlags::CLOEXEC)?;
            let flags = WatchFlags::OPEN | WatchFlags::ONESHOT;
            inotify::add_watch(&opens, cartridge.join(SERVO_FILE), flags).map(|_| opens)
        };
        Self { cartridge: cartridge.to_owned(), opens: watch().ok(), loaded_at }
    }

    pub fn warning(&self, status: &Status) -> Option<String> {
        let was_read = self.opens.as_ref().is_some_and(|opens| {
            rustix::io::ioctl_fionread(opens).is_ok_and(|queued_bytes| queued_bytes > 0)
        });
        let was_written = status.uncommitted || status.generation > self.loaded_at;
        let shown = self.cartridge.display();
        let finding = if status.holds_own_cartridge {
            format!("{shown} is being backed up into itself, which doubles it on every run")
        } else if was_read && was_written {
            format!(
                "a program read the files of {shown} while it was mounted; a backup that takes in the cartridge itself doubles it on every run"
            )
        } else {
            return None;
        };
        let name = self.cartridge.file_name()?.to_string_lossy();
        Some(format!(
            "{finding}; add --exclude={} to rsync or tar, or move the cartridge",
            quoted(&name)
        ))
    }
}

/// As a shell needs it.
fn quoted(name: &str) -> String {
    let is_plain = |character: char| character.is_alphanumeric() || "._-".contains(character);
    if name.chars().all(is_plain) {
        name.to_owned()
    } else {
        format!("'{}'", name.replace('\'', r"'\''"))
    }
}
