//! Which key a new volume gets, and the file for its recovery key.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use tapefs_index::{Password, RecoveryKey, VolumeKey};

use crate::host::mount_table::absolute;
use crate::host::passwords;
use crate::input::password::Source;
use crate::input::usage;
use crate::output::note;

#[derive(Default)]
pub enum KeyChoice {
    /// Nothing was said of encryption. A new volume is plain.
    #[default]
    Unstated,
    /// It must be plain.
    Plain,
    /// It must be encrypted, and gets this key, which another volume has.
    Kept(VolumeKey),
    /// It must open with this password and any recovery key, which this new key does.
    New(VolumeKey, Password, Option<RecoveryKey>),
}

impl KeyChoice {
    /// Makes a key for `password`, and for the recovery key in `recovery_file`.
    pub fn new_key(password: Password, recovery_file: Option<&Path>) -> Result<Self> {
        let recovery = recovery_file.map(recovery_key_in).transpose()?;
        let key = VolumeKey::new(&password, recovery.as_ref())?;
        passwords::keyring().add(key.clone());
        Ok(Self::New(key, password, recovery))
    }

    pub fn key(&self) -> Option<&VolumeKey> {
        match self {
            Self::Unstated | Self::Plain => None,
            Self::Kept(key) | Self::New(key, ..) => Some(key),
        }
    }

    /// Whether an existing volume with this key, or with none, will do in place of a new one.
    pub fn is_met_by(&self, key: Option<&VolumeKey>) -> bool {
        match self {
            Self::Unstated | Self::Plain => key.is_none(),
            Self::Kept(_) => key.is_some(),
            Self::New(_, password, recovery) => {
                key.is_some_and(|key| key.is_made_from(password, recovery.as_ref()))
            }
        }
    }

    /// Fails if a plain volume would take the place of the one at `path`, and nobody has asked for that.
    pub fn require_stated(&self, path: &Path, is_encrypted: bool) -> Result<()> {
        if is_encrypted && matches!(self, Self::Unstated) {
            return Err(usage(format_args!(
                "{} is encrypted, and the original is not; add --encrypt, or --decrypt for a copy in the clear",
                path.display()
            )));
        }
        Ok(())
    }

    /// Takes over the key of a volume that is to be formatted again, if that will do. Its recovery key may
    /// have been printed.
    pub fn inherit(&mut self, key: Option<&VolumeKey>) {
        if let Some(key) = key.filter(|_| self.key().is_some() && self.is_met_by(key))
            && let Self::Kept(own) | Self::New(own, ..) = self
        {
            *own = key.clone();
        }
    }
}

/// Writes a new recovery key to `path`, durably. One that is there already is used, and never replaced,
/// since some other volume may need it.
fn recovery_key_in(path: &Path) -> Result<RecoveryKey> {
    let shown = path.display();
    let created = File::options().write(true).create_new(true).mode(0o600).open(path);
    if created.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists) {
        let found =
            Source::File(absolute(path)).read().ok().and_then(|text| text.as_recovery_key());
        let key = found.with_context(|| {
            format!("--recovery-key-file: {shown} is there already, and is no recovery key; name a new file")
        })?;
        note(format_args!("using the recovery key that {shown} already has"));
        return Ok(key);
    }
    let key = RecoveryKey::random();
    let write = |mut file: File| {
        let written = file
            .write_all(key.text().as_bytes())
            .and_then(|()| file.write_all(b"\n"))
            .and_then(|()| file.sync_all())
            .and_then(|()| File::open(absolute(path).parent().unwrap_or(path))?.sync_all());
        written.inspect_err(|_| drop(std::fs::remove_file(path)))
    };
    created
        .and_then(write)
        .with_context(|| format!("--recovery-key-file: cannot write {shown}"))?;
    note(format_args!("{shown} has the recovery key; print it, and keep it apart from the tapes"));
    Ok(key)
}
