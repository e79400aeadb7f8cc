//! The keys of an encrypted volume. The drive does the encryption: see [`tapecore::Encryption`].
//!
//! A volume has one random key, from which each cartridge's keys are derived. Every label holds that key,
//! wrapped under a password, so the tape and the password are enough.
//!
//! | Module | Job |
//! |---|---|
//! | `secret` | What a person keeps: a password, and a recovery key |
//! | `slots` | The volume's key, and its wrapped form |
//! | `keyring` | Asking for a password when a volume needs one |
//! | `access` | What the open members of one volume share |
//! | `writers` | Which writer each part of the log is from |
//! | `scratch` | Keeping file data on a disk for a while |

mod access;
mod keyring;
mod scratch;
mod secret;
mod slots;
mod writers;

pub(crate) use access::Access;
pub use keyring::{Keyring, PasswordRequest};
pub use scratch::{Scratch, Stored};
pub use secret::{Password, RecoveryKey};
pub(crate) use slots::KeySlots;
pub use slots::VolumeKey;
pub(crate) use writers::Stint;

use tapecore::cipher::Key;

/// A key for one `purpose`, from `secret` and from `context`, which is not secret.
fn derive(purpose: &str, secret: &[u8], context: &[u8; 16]) -> Key {
    Key::filled_by(|key| {
        let mut hasher = blake3::Hasher::new_derive_key(purpose);
        hasher.update(context).update(secret).finalize_xof().fill(key);
    })
}
