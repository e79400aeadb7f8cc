//! Detects a backup that includes the cartridge that it is written to, and so doubles it on each
//! run.
//!
//! The filesystem recognises the cartridge's files when they are written to it one by one, as rsync
//! and cp write them. It cannot recognise them inside an archive. But an archiver opens every file,
//! and tapefs never opens the servo file once the cartridge is loaded, so inotify watches that
//! file.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use tapefs_fs::Status;
use tapefs_index::Generation;

const SERVO_FILE: &str = "servo";

pub struct SelfBackupWatch {
    cartridge: PathBuf,
    /// None on a real drive, or where the user has no watches left.
    inotify_queue: Option<OwnedFd>,
    loaded_at: Generation,
}

impl SelfBackupWatch {
    pub fn start(cartridge: &Path, loaded_at: Generation) -> Self {
        let watch = || {
            let inotify_queue = inotify::init(CreateFlags::CLOEXEC)?;
            let flags = WatchFlags::OPEN | WatchFlags::ONESHOT;
            inotify::add_watch(&inotify_queue, cartridge.join(SERVO_FILE), flags)
                .map(|_| inotify_queue)
        };
        Self { cartridge: cartridge.to_owned(), inotify_queue: watch().ok(), loaded_at }
    }

    pub fn warning(&self, status: &Status) -> Option<String> {
        let was_read = self.inotify_queue.as_ref().is_some_and(|inotify_queue| {
            rustix::io::ioctl_fionread(inotify_queue).is_ok_and(|queued_bytes| queued_bytes > 0)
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
            shell_quoted(&name)
        ))
    }
}

/// Quotes a name for a shell, if it needs that.
fn shell_quoted(name: &str) -> String {
    let is_plain = |character: char| character.is_alphanumeric() || "._-".contains(character);
    if name.chars().all(is_plain) {
        name.to_owned()
    } else {
        format!("'{}'", name.replace('\'', r"'\''"))
    }
}
