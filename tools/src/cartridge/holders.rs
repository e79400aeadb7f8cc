//! Waiting for a cartridge or a drive that is in use, and saying who has it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::source_name;
use crate::daemon::client;
use crate::host::mount_table::Mount;
use crate::output::{note, printable};

/// How long a holder may take to say that it is closing, or to let go.
const GRACE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(20);

/// Repeats `take` while it finds `path` in use. It waits for a daemon that is closing, and for
/// nobody else.
pub fn wait_for<T>(path: &Path, take: impl Fn() -> Result<Option<T>>) -> Result<T> {
    let (started, mut told) = (Instant::now(), false);
    let mut deadline = started + GRACE;
    loop {
        if let Some(taken) = take()? {
            return Ok(taken);
        }
        let source = source_name(path);
        if let Some(mount) =
            Mount::all()?.into_iter().find(|mount| mount.source == source && !mount.is_dead())
        {
            let directory = mount.directory.display();
            bail!(
                "{} is mounted on {directory} by {}; use it there, or run `tapefs unmount {directory}`",
                path.display(),
                holder(path)
            );
        }
        if client::is_closing(&source) {
            deadline = Instant::now() + GRACE;
            if started.elapsed() > GRACE && !std::mem::replace(&mut told, true) {
                note(format_args!("waiting for {} to finish closing", path.display()));
            }
        } else if Instant::now() > deadline {
            bail!(
                "{} is in use by {}; try again when that has finished",
                path.display(),
                holder(path)
            );
        }
        sleep(RETRY);
    }
}

/// The process that has the lock, by the kernel's list.
fn holder(path: &Path) -> String {
    let find = || {
        let status = fs::metadata(path).ok()?;
        let (major, minor) = (rustix::fs::major(status.dev()), rustix::fs::minor(status.dev()));
        let (file, inode) =
            (format!("{major:02x}:{minor:02x}:{}", status.ino()), format!(":{}", status.ino()));
        let locks = fs::read_to_string("/proc/locks").ok()?;
        let rows: Vec<Vec<_>> =
            locks.lines().map(|line| line.split_whitespace().collect()).collect();
        // On btrfs and overlays the list has another device number than `stat` gives.
        let with = |ending: &str| {
            rows.iter().find(
                |row| matches!(row[..], [_, "FLOCK", _, _, _, id, ..] if id.ends_with(ending)),
            )
        };
        let process = with(&file).or_else(|| with(&inode))?[4];
        let arguments = fs::read(format!("/proc/{process}/cmdline")).unwrap_or_default();
        let words: Vec<_> = arguments.split(|&byte| byte == 0).map(printable).collect();
        Some(format!("process {process} ({})", words.join(" ").trim_end()))
    };
    find().unwrap_or_else(|| "another process".into())
}
