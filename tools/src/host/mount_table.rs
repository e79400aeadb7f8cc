//! The tapefs mounts that the kernel lists, and unmounting one.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use tapefs_fs::Session;

use crate::output::note;

/// The helper through which users other than root mount and unmount.
pub const FUSERMOUNT: &str = "fusermount3";

/// How long a call on a path may take before its filesystem counts as unresponsive.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    /// `major:minor`.
    pub device: String,
    pub directory: PathBuf,
    /// The cartridge's path.
    pub source: String,
    /// The id of the user who mounted it.
    pub user: u32,
}

/// What an unmount does if files are still open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfBusy {
    Fail,
    Detach,
}

impl Mount {
    /// Every tapefs mount, oldest first.
    pub fn all() -> Result<Vec<Self>> {
        Ok(mountinfo_lines()?.iter().filter_map(|line| Self::parse(line)).collect())
    }

    /// The mount whose directory is exactly `path`.
    pub fn at(path: &Path) -> Result<Option<Self>> {
        let path = absolute(path);
        Ok(Self::all()?.into_iter().rfind(|mount| mount.directory == path))
    }

    /// The mount that contains `path`, or whose cartridge is `path`.
    pub fn named_by(path: &Path) -> Result<Self> {
        let full = absolute(path);
        let mounts = Self::all()?;
        let enclosing = mounts.iter().filter(|mount| full.starts_with(&mount.directory));
        let found = mounts.iter().rfind(|mount| Path::new(&mount.source) == full);
        if let Some(mount) =
            found.or(enclosing.max_by_key(|mount| mount.directory.as_os_str().len()))
        {
            return Ok(mount.clone());
        }
        let others: Vec<_> =
            mounts.iter().map(|mount| mount.directory.display().to_string()).collect();
        let hint = if others.is_empty() {
            "nothing is mounted".into()
        } else {
            format!("mounted now: {}", others.join(", "))
        };
        bail!("{} is not a tapefs mount; {hint}", path.display())
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let &[kind, source, options] = fields.split(|field| *field == b"-").nth(1)? else {
            return None;
        };
        let user = str::from_utf8(options)
            .ok()?
            .split(',')
            .find_map(|option| option.strip_prefix("user_id="))?;
        (kind == Session::FILESYSTEM_TYPE.as_bytes()).then_some(Self {
            device: String::from_utf8_lossy(fields.get(2)?).into_owned(),
            directory: OsString::from_vec(unescape(fields.get(4)?)).into(),
            source: String::from_utf8_lossy(&unescape(source)).into_owned(),
            user: user.parse().ok()?,
        })
    }

    /// Whether its daemon has exited. A daemon that only fails to answer does not count.
    pub fn is_dead(&self) -> bool {
        matches!(self.probe(), Some(Err(Errno::NOTCONN | Errno::CONNABORTED)))
    }

    /// Calls `statfs`, which the daemon must answer. None if it does not answer in time.
    fn probe(&self) -> Option<rustix::io::Result<()>> {
        let directory = self.directory.clone();
        call_on_thread(move || rustix::fs::statfs(directory).map(drop))
            .recv_timeout(ANSWER_TIMEOUT)
            .ok()
    }

    pub fn unmount(&self, if_busy: IfBusy) -> Result<()> {
        let directory = self.directory.display();
        let busy = format!(
            "{directory} is in use; leave it and close its files (`fuser -vm {directory}` lists who has them)"
        );
        let is_at_directory = |line: &Vec<u8>| {
            line.split(|&byte| byte == b' ').nth(4).map(unescape).as_deref()
                == Some(self.directory.as_os_str().as_bytes())
        };
        if mountinfo_lines()?
            .into_iter()
            .rfind(is_at_directory)
            .is_some_and(|top| Self::parse(&top).as_ref() != Some(self))
        {
            bail!("something else is mounted over {directory}; unmount that first");
        }
        let (flags, option) = match if_busy {
            IfBusy::Fail => (UnmountFlags::empty(), "-u"),
            IfBusy::Detach => (UnmountFlags::DETACH, "-uz"),
        };
        match rustix::mount::unmount(&self.directory, flags | UnmountFlags::NOFOLLOW) {
            Err(Errno::PERM) => {}
            Err(Errno::BUSY) => bail!(busy),
            result => return result.with_context(|| format!("cannot unmount {directory}")),
        }
        let helper = Command::new(FUSERMOUNT)
            .args([option, "--"])
            .arg(&self.directory)
            .env("LC_ALL", "C")
            .output();
        let helper = helper
            .with_context(|| format!("cannot run {FUSERMOUNT}; install the fuse3 package"))?;
        match String::from_utf8_lossy(&helper.stderr).trim() {
            _ if helper.status.success() => Ok(()),
            message if message.contains("busy") => bail!(busy),
            message => bail!("cannot unmount {directory}: {message}"),
        }
    }
}

fn mountinfo_lines() -> Result<Vec<Vec<u8>>> {
    let table = fs::read("/proc/self/mountinfo")
        .context("cannot read the mount table; is /proc mounted?")?;
    Ok(table.split(|&byte| byte == b'\n').map(<[u8]>::to_vec).collect())
}

/// Runs `call` on a new thread, so that the caller can time out. A call that reaches a mount blocks
/// for as long as its daemon is stopped.
fn call_on_thread<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) -> Receiver<T> {
    let (sender, receiver) = channel();
    thread::spawn(move || drop(sender.send(call())));
    receiver
}

/// The canonical form of `path`, as the mount table would give it. This also works for a path that
/// does not exist yet, and for a mount that is dead or unresponsive.
pub fn absolute(path: &Path) -> PathBuf {
    let owned = path.to_owned();
    let resolved = call_on_thread(move || resolve(&owned));
    if let Ok(resolved) = resolved.recv_timeout(ANSWER_TIMEOUT) {
        return resolved;
    }
    let as_typed = lexical_absolute(path);
    if Mount::all().is_ok_and(|all| all.iter().any(|mount| as_typed.starts_with(&mount.directory)))
    {
        return as_typed;
    }
    note(format_args!("waiting for the filesystem of {}, which does not answer", path.display()));
    resolved.recv().unwrap_or(as_typed)
}

/// The name of a cartridge in the mount table, from which its daemon's socket is named too.
pub fn source_name(path: &Path) -> String {
    absolute(path).to_string_lossy().into_owned()
}

/// Makes `path` absolute and removes `..` without touching the filesystem, so links are not
/// followed.
fn lexical_absolute(path: &Path) -> PathBuf {
    let mut full = PathBuf::new();
    for component in std::path::absolute(path).unwrap_or_default().components() {
        match component {
            Component::ParentDir => _ = full.pop(),
            component => full.push(component),
        }
    }
    full
}

/// Starts a thread that warns, once, if one of `paths` is in a mount whose daemon stops answering.
/// A command that reads or writes such a path would otherwise hang with no explanation.
pub fn warn_if_mount_hangs(paths: Vec<OsString>) {
    const INTERVAL: Duration = Duration::from_secs(3);
    let is_unresponsive = move |mount: &Mount| {
        paths.iter().any(|path| lexical_absolute(path.as_ref()).starts_with(&mount.directory))
            && mount.probe().is_none()
    };
    thread::spawn(move || {
        loop {
            thread::sleep(INTERVAL);
            if let Some(mount) =
                Mount::all().unwrap_or_default().iter().find(|mount| is_unresponsive(mount))
            {
                let directory = mount.directory.display();
                return note(format_args!(
                    "waiting for the daemon of {directory}, which does not answer; `tapefs status {directory}` names it"
                ));
            }
        }
    });
}

fn resolve(path: &Path) -> PathBuf {
    let by_parent = || {
        let full = std::path::absolute(path).ok()?;
        Some(full.parent()?.canonicalize().ok()?.join(full.file_name()?))
    };
    path.canonicalize().ok().or_else(by_parent).unwrap_or_else(|| path.to_owned())
}

/// Decodes a field of the mount table, which writes a space, tab, newline or backslash as a
/// backslash and three octal digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        bytes.push(digits.iter().fold(0, |byte: u8, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_with_escapes_and_optional_fields_is_read() {
        let line = br"41 29 0:45 / /mnt/my\040tape rw shared:7 - fuse.tapefs /a\134b.tape rw,user_id=1000,group_id=5";
        let expected = Mount {
            device: "0:45".into(),
            directory: "/mnt/my tape".into(),
            source: r"/a\b.tape".into(),
            user: 1000,
        };
        assert_eq!(Mount::parse(line), Some(expected));
        assert_eq!(Mount::parse(b"41 29 0:45 / /mnt rw - fuse.sshfs host: rw,user_id=0"), None);
    }
}
