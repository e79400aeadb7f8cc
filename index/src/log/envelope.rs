//! The envelope around labels and headers: a magic number, the format version, the value in CBOR,
//! and a BLAKE3 digest of those three.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Digest, Error, Result, cbor};

/// The version of everything that a volume records.
pub const FORMAT_VERSION: u32 = 1;

pub type Magic = [u8; 8];

/// Wraps `value`. Returns the record, and the digest that ends it.
pub fn seal(magic: &Magic, value: &impl Serialize) -> (Vec<u8>, Digest) {
    let mut record = [&magic[..], &FORMAT_VERSION.to_be_bytes(), &cbor::encode(value)].concat();
    let digest = Digest::of(&record);
    record.extend(digest.0);
    (record, digest)
}

/// None if `record` is not an intact envelope with this magic.
pub fn open<T: DeserializeOwned>(magic: &Magic, record: &[u8]) -> Result<Option<(T, Digest)>> {
    let Some((covered, &digest)) = record.split_last_chunk() else { return Ok(None) };
    let Some(after_magic) = covered.strip_prefix(magic) else { return Ok(None) };
    let Some((&version, value)) = after_magic.split_first_chunk() else { return Ok(None) };
    let digest = Digest(digest);
    if Digest::of(covered) != digest {
        return Ok(None);
    }
    let version = u32::from_be_bytes(version);
    if version > FORMAT_VERSION {
        return Err(Error::Newer(version));
    }
    Ok(Some((cbor::decode(value)?, digest)))
}
