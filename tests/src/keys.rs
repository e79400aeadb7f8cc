//! One key for all the encrypted volumes of the tests, since checking a password is slow by design.

use std::sync::LazyLock;

use tapefs_index::{FormatOptions, Keyring, Password, VolumeKey};

pub const PASSWORD: &str = "open sesame";

static KEY: LazyLock<VolumeKey> =
    LazyLock::new(|| VolumeKey::new(&Password::new(PASSWORD).unwrap(), None).unwrap());

/// The options for a volume that is encrypted with it.
pub fn encrypted() -> FormatOptions {
    let mut options = FormatOptions::default();
    options.key = Some(KEY.clone());
    options
}

/// A keyring that has it, if a volume `is_encrypted`.
pub fn keyring(is_encrypted: bool) -> Keyring {
    Keyring::with_keys(is_encrypted.then(|| KEY.clone()))
}
