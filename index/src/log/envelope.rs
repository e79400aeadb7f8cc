//! The wrapping of labels and headers: magic, format version, CBOR, BLAKE3.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Digest, Error, Result, cbor};

/// The version of everything that a volume records.
pub const FORMAT_VERSION: u32 = 1;

pub type Magic = [u8; 8];

/// The record, and the digest that ends it.
pub fn seal(magic: &Magic, value: &impl Serialize) -> (Vec<u8>, Digest) {
    let mut record = [&magic[..], &FORMAT_VERSION.to_be_bytes(), &cbor::encode(value)].concat();
    let digest = Digest::of(&record);
    record.extend(digest.0);
    (record, digest)
}

/// None if `record` is not an intact envelope with this magic.
pub fn open<T: DeserializeOwned>(magic: &Magic, record: &[u8]) -> Result<Option<(T, Digest)>> {
    let parts = record.split_last_chunk().and_then(|(covered, &digest)| {
        let (&version, value) = covered.strip_prefix(magic)?.split_first_chunk()?;
        (Digest::of(covered).0 == digest).then_some((
            u32::from_be_bytes(version),
            value,
            Digest(digest),
        ))
    });
    match parts {
        None => Ok(None),
        Some((version, ..)) if version > FORMAT_VERSION => Err(Error::Newer(version)),
        Some((_, value, digest)) => Ok(Some((cbor::decode(value)?, digest))),
    }
}
