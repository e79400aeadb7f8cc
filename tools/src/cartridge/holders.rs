//! Waiting for a cartridge or a drive that is in use, and saying who has it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::daemon::client;
use crate::host::mount_table::{Mount, source_name};
use crate::output::{note, printable};

/// How long the process that holds the lock has to release it, or to report that it is closing.
const GRACE_PERIOD: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// Calls `take` until it returns a value. It returns None while `path` is in use. A daemon that is
/// closing is waited for without limit, and any other holder only for the grace period.
pub fn wait_for<T>(path: &Path, take: impl Fn() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    let mut has_noted = false;
    let mut deadline = started + GRACE_PERIOD;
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
            deadline = Instant::now() + GRACE_PERIOD;
            if started.elapsed() > GRACE_PERIOD && !has_noted {
                has_noted = true;
                note(format_args!("waiting for {} to finish closing", path.display()));
            }
        } else if Instant::now() > deadline {
            bail!(
                "{} is in use by {}; try again when that has finished",
                path.display(),
                holder(path)
            );
        }
        sleep(RETRY_INTERVAL);
    }
}

/// Describes the process that holds the lock on `path`, from `/proc/locks`.
fn holder(path: &Path) -> String {
    let find = || {
        let status = fs::metadata(path).ok()?;
        let major = rustix::fs::major(status.dev());
        let minor = rustix::fs::minor(status.dev());
        let file = format!("{major:02x}:{minor:02x}:{}", status.ino());
        let inode = format!(":{}", status.ino());
        let locks = fs::read_to_string("/proc/locks").ok()?;
        let rows: Vec<Vec<_>> =
            locks.lines().map(|line| line.split_whitespace().collect()).collect();
        // On btrfs and overlays the list has another device number than `stat` gives.
        let lock_ending_in = |ending: &str| {
            rows.iter().find(
                |row| matches!(row[..], [_, "FLOCK", _, _, _, id, ..] if id.ends_with(ending)),
            )
        };
        let process = lock_ending_in(&file).or_else(|| lock_ending_in(&inode))?[4];
        let arguments = fs::read(format!("/proc/{process}/cmdline")).unwrap_or_default();
        let words: Vec<_> = arguments.split(|&byte| byte == 0).map(printable).collect();
        Some(format!("process {process} ({})", words.join(" ").trim_end()))
    };
    find().unwrap_or_else(|| "another process".into())
}
