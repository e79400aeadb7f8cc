//! Whether a copy is encrypted, and under which password.
//!
//! | The original | Flags | The copy |
//! |---|---|---|
//! | Plain | None | Is plain, and is refused if it would take the place of an encrypted volume |
//! | Plain | `--encrypt` | Gets a new key |
//! | Encrypted | None | Has the same key, so the same password and recovery key open it |
//! | Encrypted | A new password | Gets a new key, so that the old password and the old tape together do not open it |
//! | Encrypted | `--decrypt` | Is plain |

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use tapefs_index::VolumeKey;

use crate::cartridge::key_choice::KeyChoice;
use crate::cartridge::volume_args::VolumeArgs;
use crate::host::passwords;
use crate::input::password::Source;
use crate::input::usage;
use crate::output::note;

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct EncryptionArgs {
    /// Make a copy that is not encrypted
    #[arg(long, conflicts_with_all = ["encrypt", "recovery_key_file"])]
    decrypt: bool,
    /// Encrypt the copy with a new key, under the password in this file
    #[arg(long, value_name = "FILE")]
    new_password_file: Option<PathBuf>,
    /// The same, under the password that this shell command prints
    #[arg(long, value_name = "COMMAND")]
    new_password_command: Option<OsString>,
    /// The same, under a password that is typed on the terminal
    #[arg(long)]
    ask_new_password: bool,
}

impl EncryptionArgs {
    /// The key for the copy of a volume whose own is `original`.
    pub fn choose(
        &self,
        volume_args: &VolumeArgs,
        original: Option<&VolumeKey>,
    ) -> Result<KeyChoice> {
        let source = Source::of(&self.new_password_file, &self.new_password_command);
        let has_new_password = source.is_some() || self.ask_new_password;
        let recovery_file = volume_args.recovery_key_file.as_deref();
        if self.decrypt {
            return Ok(KeyChoice::Plain);
        }
        if has_new_password || volume_args.encrypt && original.is_none() {
            volume_args.refuse_ltfs()?;
            if recovery_file.is_none() && original.is_some_and(VolumeKey::has_recovery_key) {
                note(
                    "the original's recovery key will not open the copy, unless you name it with --recovery-key-file",
                );
            }
            let password = passwords::for_new_volume(source.as_ref(), self.ask_new_password)?;
            return KeyChoice::new_key(password, recovery_file);
        }
        match original {
            _ if recovery_file.is_some() => Err(usage(
                "--recovery-key-file is for a new key; add --encrypt, or for an encrypted original --new-password-file",
            )),
            Some(_) if volume_args.ltfs => Err(usage(
                "an LTFS volume cannot be encrypted; add --decrypt if the copy is to be in the clear",
            )),
            Some(key) => Ok(KeyChoice::Kept(key.clone())),
            None if passwords::is_given_by_flag() => Err(usage(
                "the original is not encrypted; add --encrypt, or leave out the password",
            )),
            None => Ok(KeyChoice::Unstated),
        }
    }
}
