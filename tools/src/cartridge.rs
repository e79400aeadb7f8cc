//! From a path on the command line to a loaded volume, with an explanation for each way that fails.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail};
use tapecore::scsi::TapeAlert;
use tapecore::{Cartridge, CartridgeError, CartridgeType, Folder, Tape};
use tapefs_index::{Finding, Loaded, Volume};

use crate::daemon::control;
use crate::drive_choices::DriveChoices;
use crate::moment::Moment;
use crate::mount_table::{self, Mount};
use crate::output::{note, printable};

/// How long a holder may take to say that it is closing, or to let go.
const GRACE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(20);

/// A cartridge as a command is given it, and the drive to put it in.
#[derive(clap::Args)]
pub struct Cart {
    /// The cartridge's folder
    #[arg(id = "cartridge", value_name = "CART")]
    pub path: PathBuf,
    #[command(flatten)]
    pub drive: DriveChoices,
}

impl Cart {
    pub fn open(&self) -> Result<Cartridge> {
        open(&self.path)
    }

    /// Puts the cartridge in its drive, which must take it.
    pub fn insert(&self, cartridge: Cartridge) -> Result<Tape> {
        let specification = cartridge.specification();
        Tape::open(self.drive.load(cartridge)?).map_err(|error| {
            let worm =
                if specification.cartridge_type == CartridgeType::Worm { " WORM" } else { "" };
            anyhow!(
                "{} is {}{worm}: {error}; leave out --drive to use its own",
                self.path.display(),
                specification.media
            )
        })
    }

    pub fn volume_in(&self, cartridge: Cartridge) -> Result<Volume> {
        Volume::open(self.insert(cartridge)?).map_err(|error| explain_volume(&self.path, error))
    }

    /// Loads the newest generation, or the one `at` a moment, and says what was met on the way.
    pub fn load(&self, volume: &mut Volume, at: Option<Moment>) -> Result<Loaded> {
        let path = &self.path;
        let mut loaded = volume.load().map_err(|error| explain_volume(path, error))?;
        tell(path, &loaded.findings, volume.is_worm());
        if let Some(moment) = at {
            let generation =
                moment.generation_in(&loaded.tree).with_context(|| path.display().to_string())?;
            loaded = volume
                .load_generation(&loaded.tree, generation)
                .map_err(|error| explain_volume(path, error))?;
            tell(path, &loaded.findings, volume.is_worm());
        }
        Ok(loaded)
    }

    /// The usual way in, for a command that only reads.
    pub fn read(&self, at: Option<Moment>) -> Result<(Volume, Loaded)> {
        let mut volume = self.volume_in(self.open()?)?;
        let loaded = self.load(&mut volume, at)?;
        Ok((volume, loaded))
    }
}

pub fn open(path: &Path) -> Result<Cartridge> {
    Cartridge::open(lock(path)?).map_err(|error| explain(path, error))
}

/// What the mount table and the daemon's socket call a cartridge.
pub fn source_name(path: &Path) -> String {
    mount_table::absolute(path).to_string_lossy().into_owned()
}

/// Locks a cartridge's folder. It waits for a daemon that is closing, and for nobody else.
pub fn lock(path: &Path) -> Result<Arc<Folder>> {
    let (started, mut told) = (Instant::now(), false);
    let mut deadline = started + GRACE;
    loop {
        match Folder::open(path) {
            Err(CartridgeError::InUse) => {}
            result => return result.map(Arc::new).map_err(|error| explain(path, error)),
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
        if control::is_closing(&source) {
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

pub fn explain(path: &Path, error: CartridgeError) -> Error {
    let shown = path.display();
    match error {
        CartridgeError::Io(error) if error.kind() == ErrorKind::NotFound => {
            anyhow!(
                "{shown}: no such cartridge; check the path, or make one with `tapefs format {shown}`"
            )
        }
        CartridgeError::Io(error) if error.kind() == ErrorKind::NotADirectory => {
            anyhow!("{shown} is not a cartridge, which is a folder; check the path")
        }
        CartridgeError::Empty => anyhow!(
            "{shown} is an empty folder, not a cartridge; `tapefs format {shown}` makes one there"
        ),
        CartridgeError::Unrelated => {
            anyhow!("{shown} is a folder of other files, not a cartridge; check the path")
        }
        error => anyhow!("{shown}: {error}"),
    }
}

pub fn explain_volume(path: &Path, error: tapefs_index::Error) -> Error {
    use tapefs_index::Error::{Blank, Malformed, NoSuchGeneration};
    let shown = path.display();
    match error {
        Blank => anyhow!("{shown}: {error}; `tapefs format {shown}` puts a volume on it"),
        Malformed(_) => {
            anyhow!("{shown}: {error}; `tapefs check --repair {shown}` keeps what it can")
        }
        NoSuchGeneration(_) => {
            anyhow!("{shown}: {error}; `tapefs history {shown}` lists those that are")
        }
        error => anyhow!("{shown}: {error}"),
    }
}

fn tell(path: &Path, findings: &[Finding], worm: bool) {
    const MOST: usize = 10;
    let shown = path.display();
    for finding in findings.iter().take(MOST) {
        match finding {
            Finding::Alert(TapeAlert::MEMORY_FAILURE) if !worm => {
                note(format_args!(
                    "{shown}: {finding}; the tape is read-only until `tapefs check --repair {shown}`"
                ));
            }
            _ => note(format_args!("{shown}: {finding}")),
        }
    }
    if findings.len() > MOST {
        note(format_args!(
            "{shown}: and {} more, which `tapefs check {shown}` lists",
            findings.len() - MOST
        ));
    }
}
