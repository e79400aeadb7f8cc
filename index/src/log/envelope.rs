//! The envelope around labels and headers: a magic number, the format version, the value in CBOR,
//! and a BLAKE3 digest of those three.

use serde::Serialize;

use crate::{Digest, Error, Result, cbor};

/// The newest format version that can be read.
pub const FORMAT_VERSION: u32 = Version::Three as u32;

/// The format versions. Each record carries the lowest that can hold it. So the first release reads
/// every volume that it could have written, and refuses the others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    One = 1,
    /// For a member of a set, and for a volume that deduplicates.
    Two = 2,
    /// For the label of an encrypted volume.
    Three = 3,
}

pub type Magic = [u8; 8];

/// An intact envelope.
pub struct Opened<'a> {
    pub version: Version,
    pub cbor: &'a [u8],
    pub digest: Digest,
}

/// Wraps `value`. Returns the record, and the digest that ends it.
pub fn seal(magic: &Magic, version: Version, value: &impl Serialize) -> (Vec<u8>, Digest) {
    let mut record = [&magic[..], &(version as u32).to_be_bytes(), &cbor::encode(value)].concat();
    let digest = Digest::of(&record);
    record.extend(digest.0);
    (record, digest)
}

/// None if `record` is not an intact envelope with this magic.
pub fn open<'a>(magic: &Magic, record: &'a [u8]) -> Result<Option<Opened<'a>>> {
    let Some((covered, &digest)) = record.split_last_chunk() else { return Ok(None) };
    let Some(after_magic) = covered.strip_prefix(magic) else { return Ok(None) };
    let Some((&version, value)) = after_magic.split_first_chunk() else { return Ok(None) };
    let digest = Digest(digest);
    if Digest::of(covered) != digest {
        return Ok(None);
    }
    let version = match u32::from_be_bytes(version) {
        ..=1 => Version::One,
        2 => Version::Two,
        3 => Version::Three,
        newer => return Err(Error::Newer(newer)),
    };
    Ok(Some(Opened { version, cbor: value, digest }))
}
