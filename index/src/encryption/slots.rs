//! A volume's key, and the slots in which a label holds it.

use std::sync::Arc;

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use serde_bytes::{ByteArray, ByteBuf};
use tapecore::cipher::{self, Key};
use zeroize::Zeroizing;

use super::{Password, RecoveryKey, derive};
use crate::{Error, Result};

/// What Argon2id spends on a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Cost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Cost {
    /// The second of the two settings that RFC 9106 recommends. The first needs 2 GiB.
    const OF_NEW_KEYS: Self = Self { memory_kib: 64 << 10, passes: 3, lanes: 4 };

    /// A label is not authenticated until it has been paid for, so what it may ask is bounded: a gigabyte
    /// of memory, and some seconds.
    fn parameters(self) -> Result<Params> {
        const MAX_MEMORY_KIB: u32 = 1 << 20;
        const MAX_WORK_KIB: u64 = 4 << 20;
        const MAX_LANES: u32 = 64;
        let Self { memory_kib, passes, lanes } = self;
        let is_bounded = memory_kib <= MAX_MEMORY_KIB
            && u64::from(memory_kib) * u64::from(passes) <= MAX_WORK_KIB
            && lanes <= MAX_LANES;
        let parameters =
            is_bounded.then(|| Params::new(memory_kib, passes, lanes, Some(Key::BYTES)).ok());
        parameters.flatten().ok_or(Error::Invalid(
            "the label asks for more memory or time to check a password than tapefs allows",
        ))
    }
}

/// A volume's key as its labels hold it. Stored by position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySlots {
    salt: ByteArray<16>,
    cost: Cost,
    /// The key, [wrapped](Key::wrap) under the one that the password gives.
    by_password: ByteBuf,
    by_recovery_key: Option<ByteBuf>,
}

impl KeySlots {
    fn key_of_password(&self, password: &Password) -> Result<Key> {
        let parameters = self.cost.parameters()?;
        let mut memory = Zeroizing::new(Vec::new());
        memory
            .try_reserve_exact(parameters.block_count())
            .map_err(|_| Error::Invalid("there is too little memory to check the password"))?;
        memory.resize(parameters.block_count(), argon2::Block::new());
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, parameters);
        Ok(Key::filled_by(|key| {
            argon2
                .hash_password_into_with_memory(password.bytes(), &*self.salt, key, &mut memory[..])
                .expect("every length is valid");
        }))
    }

    fn key_of_recovery_key(&self, recovery: &RecoveryKey) -> Key {
        derive("tapefs 2026-12 recovery key", recovery.bytes(), &self.salt)
    }

    fn by_password(&self, password: &Password) -> Result<Option<Key>> {
        Ok(unwrap(&self.key_of_password(password)?, &self.by_password))
    }

    fn by_recovery_key(&self, recovery: &RecoveryKey) -> Option<Key> {
        unwrap(&self.key_of_recovery_key(recovery), self.by_recovery_key.as_ref()?)
    }

    /// None if `password` is neither the password nor the recovery key.
    pub(super) fn open(self: &Arc<Self>, password: &Password) -> Result<Option<VolumeKey>> {
        let key =
            match password.as_recovery_key().and_then(|recovery| self.by_recovery_key(&recovery)) {
                None => self.by_password(password)?,
                key => key,
            };
        Ok(key.map(|key| VolumeKey { key, slots: self.clone() }))
    }
}

fn unwrap(wrapping: &Key, wrapped: &[u8]) -> Option<Key> {
    Key::from_slice(&wrapping.unwrap(&[], wrapped)?)
}

/// The key of an encrypted volume, together with the wrapped form that its labels hold.
#[derive(Clone, Debug)]
pub struct VolumeKey {
    pub(super) key: Key,
    pub(crate) slots: Arc<KeySlots>,
}

impl VolumeKey {
    /// Makes a random key, which `password` and any `recovery` key will open.
    pub fn new(password: &Password, recovery: Option<&RecoveryKey>) -> Result<Self> {
        let key = Key::random();
        let wrap = |wrapping: Key| ByteBuf::from(wrapping.wrap(&[], key.bytes()));
        let mut slots = KeySlots {
            salt: ByteArray::new(cipher::random()),
            cost: Cost::OF_NEW_KEYS,
            by_password: ByteBuf::new(),
            by_recovery_key: None,
        };
        slots.by_password = wrap(slots.key_of_password(password)?);
        slots.by_recovery_key = recovery.map(|recovery| wrap(slots.key_of_recovery_key(recovery)));
        Ok(Self { key, slots: slots.into() })
    }

    /// Whether any recovery key opens it.
    pub fn has_recovery_key(&self) -> bool {
        self.slots.by_recovery_key.is_some()
    }

    /// Whether it is as [`VolumeKey::new`] makes one from these.
    pub fn is_made_from(&self, password: &Password, recovery: Option<&RecoveryKey>) -> bool {
        recovery.is_none_or(|recovery| self.slots.by_recovery_key(recovery).is_some())
            && self.slots.by_password(password).is_ok_and(|key| key.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_and_the_recovery_key_give_one_key_and_nothing_else_does() {
        let [password, wrong] = ["right", "wrong"].map(|text| Password::new(text).unwrap());
        let recovery = RecoveryKey::random();
        let made = VolumeKey::new(&password, Some(&recovery)).unwrap();
        let as_password = |recovery: &RecoveryKey| Password::new(&recovery.text()).unwrap();
        for secret in [password, as_password(&recovery)] {
            assert_eq!(made.slots.open(&secret).unwrap().unwrap().key.bytes(), made.key.bytes());
        }
        for secret in [wrong, as_password(&RecoveryKey::random())] {
            assert!(made.slots.open(&secret).unwrap().is_none());
        }
    }

    #[test]
    fn a_cost_beyond_the_bounds_is_refused() {
        for (memory_kib, passes, lanes, is_allowed) in [
            (1 << 20, 4, 4, true),
            ((1 << 20) + 1, 1, 4, false),
            (1 << 20, 5, 4, false),
            (8, u32::MAX, 1, false),
            (1 << 20, 1, u32::MAX, false),
            (0, 0, 0, false),
        ] {
            assert_eq!(Cost { memory_kib, passes, lanes }.parameters().is_ok(), is_allowed);
        }
    }
}
