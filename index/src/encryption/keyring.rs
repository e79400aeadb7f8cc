//! Getting a volume's key, from the keys that are known or by asking for a password.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{KeySlots, Password, VolumeKey};
use crate::{Error, Label, Result};

/// What a [`Keyring`] says when it needs a password.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct PasswordRequest<'a> {
    /// The label of the cartridge that is to be opened.
    pub label: &'a Label,
    /// How many passwords have been wrong for it so far.
    pub wrong: usize,
}

type Ask = dyn Fn(PasswordRequest<'_>) -> Result<Option<Password>> + Send + Sync;

/// The keys of the volumes that a program has opened or made, and a way to get more.
pub struct Keyring {
    ask: Box<Ask>,
    keys: Mutex<Vec<VolumeKey>>,
}

impl Keyring {
    /// `ask` is called until it gives the right password, or None.
    pub fn asking(
        ask: impl Fn(PasswordRequest<'_>) -> Result<Option<Password>> + Send + Sync + 'static,
    ) -> Self {
        Self { ask: Box::new(ask), keys: Mutex::default() }
    }

    /// A keyring that tries one password, or the text of one recovery key.
    pub fn with_password(password: Password) -> Self {
        Self::asking(move |request| Ok((request.wrong == 0).then(|| password.clone())))
    }

    /// A keyring that has these keys, and asks for no password.
    pub fn with_keys(keys: impl IntoIterator<Item = VolumeKey>) -> Self {
        Self { keys: Mutex::new(keys.into_iter().collect()), ..Self::asking(|_| Ok(None)) }
    }

    /// Has the volumes that were made with `key` open without a password.
    pub fn add(&self, key: VolumeKey) {
        self.keys.lock().push(key);
    }

    /// Forgets every key. Each is wiped once no open volume has it.
    pub fn clear(&self) {
        self.keys.lock().clear();
    }

    pub(crate) fn open(&self, label: &Label, slots: &Arc<KeySlots>) -> Result<VolumeKey> {
        if let Some(key) = self.keys.lock().iter().find(|key| key.slots == *slots) {
            return Ok(key.clone());
        }
        let mut wrong = 0;
        while let Some(password) = (self.ask)(PasswordRequest { label, wrong })? {
            if let Some(key) = slots.open(&password)? {
                self.add(key.clone());
                return Ok(key);
            }
            wrong += 1;
        }
        Err(if wrong == 0 { Error::NoPassword } else { Error::WrongPassword })
    }
}
