//! The body of an encrypted frame.
//!
//! It is the ciphertext, and then a seal, which is read from its end:
//!
//! ```text
//! ciphertext | U-KAD | A-KAD | tag | nonce | key check | KAD format | the two KADs' lengths
//! ```

use std::sync::Arc;

use crate::cipher::{self, Key, NONCE_BYTES, TAG_BYTES};
use crate::scsi::security::KeyData;

const CHECK_BYTES: usize = 8;
const FIXED_BYTES: usize = TAG_BYTES + NONCE_BYTES + CHECK_BYTES + 3;
pub const MAX_SEAL_BYTES: usize =
    FIXED_BYTES + KeyData::MAX_UNAUTHENTICATED_BYTES + KeyData::MAX_AUTHENTICATED_BYTES;

/// A key that a host has given to the drive, with what is recorded beside each record under it.
pub struct DriveKey {
    pub key: Key,
    pub data: KeyData,
    pub data_format: u8,
    /// Tells a wrong key from a changed record.
    check: [u8; CHECK_BYTES],
}

impl DriveKey {
    pub fn new(key: Key, data: KeyData, data_format: u8) -> Self {
        let tag = key.encrypt([0; NONCE_BYTES], b"key check", &mut []);
        let check = *tag.first_chunk().expect("a tag is longer");
        Self { key, data, data_format, check }
    }
}

/// The nonces of the records that a drive writes, which count up from a random value.
///
/// That value is drawn whenever a key is set or a cartridge is loaded, and is never stored. So neither a
/// crash nor a copy of the cartridge can bring a count back. Among a million such runs of 2^26 records
/// each, a full LTO-9 tape, the chance that any two overlap is about 2^-30.
pub struct Nonces(u128);

impl Nonces {
    pub fn new() -> Self {
        Self(u128::from_be_bytes(cipher::random()))
    }

    /// Takes the next nonce, for one record under `key`.
    pub fn sealer(&mut self, key: Arc<DriveKey>) -> Sealer {
        self.0 = self.0.wrapping_add(1);
        Sealer { key, nonce: *self.0.to_be_bytes().last_chunk().expect("a nonce is shorter") }
    }
}

/// What encrypts one record. It cannot be cloned or used twice, so nor can its nonce.
pub struct Sealer {
    key: Arc<DriveKey>,
    nonce: [u8; NONCE_BYTES],
}

impl Sealer {
    /// Encrypts `body`, and appends its seal. The tag also covers `context`.
    pub fn seal(self, context: &[u8], body: &mut Vec<u8>) {
        let DriveKey { key, data, data_format, check } = &*self.key;
        let tag = key.encrypt(self.nonce, &[context, &data.authenticated].concat(), body);
        let labels = [&data.unauthenticated[..], &data.authenticated];
        for part in labels.into_iter().chain([&tag[..], &self.nonce, check, &[*data_format]]) {
            body.extend_from_slice(part);
        }
        body.extend(labels.map(|label| label.len() as u8));
    }
}

/// The seal of a body that has been read.
pub struct Seal {
    pub data: KeyData,
    pub data_format: u8,
    check: [u8; CHECK_BYTES],
    nonce: [u8; NONCE_BYTES],
    tag: [u8; TAG_BYTES],
    ciphertext_bytes: usize,
}

impl Seal {
    /// None if `body` cannot end in a seal.
    pub fn of(body: &[u8]) -> Option<Self> {
        let (rest, &[data_format, unauthenticated, authenticated]) = body.split_last_chunk()?;
        let (rest, &check) = rest.split_last_chunk()?;
        let (rest, &nonce) = rest.split_last_chunk()?;
        let (mut rest, &tag) = rest.split_last_chunk()?;
        let mut take = |length: u8| {
            let label;
            (rest, label) = rest.split_at(rest.len().checked_sub(length.into())?);
            Some(label.to_vec())
        };
        let data = KeyData {
            authenticated: take(authenticated)?,
            unauthenticated: take(unauthenticated)?,
        };
        Some(Self { data, data_format, check, nonce, tag, ciphertext_bytes: rest.len() })
    }

    /// Whether it says that it was made with `key`.
    pub fn is_of(&self, key: &DriveKey) -> bool {
        self.check == key.check
    }

    /// Decrypts the body that it is of. None if that is not as it was sealed with `context`.
    pub fn open(&self, key: &DriveKey, context: &[u8], mut body: Vec<u8>) -> Option<Vec<u8>> {
        body.truncate(self.ciphertext_bytes);
        let associated = [context, &self.data.authenticated].concat();
        key.key.decrypt(self.nonce, &associated, &mut body, self.tag).then_some(body)
    }
}
