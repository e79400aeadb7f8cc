//! The format of a cartridge's small files.
//!
//! An envelope is a magic number, a CRC, the format version, a length and a value in CBOR. A file
//! holds three replicas of it, so that it survives damage to any two.

use bytes::{Buf, BufMut};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::segment::read_around_errors;
use super::{CartridgeError, Store};

/// The newest version that can be read. Only the memory of a cartridge with encrypted records has it,
/// because the first release would take those records for damage.
pub const FORMAT_VERSION: u32 = 2;
/// The version of everything else.
pub const FIRST_VERSION: u32 = 1;

pub const MAGIC: &[u8; 8] = b"TAPECART";
pub const HEADER_BYTES: usize = 20;
/// A burst of damage no longer than one replica leaves at least one of the three intact.
const REPLICA_BYTES: usize = 8192;
const REPLICAS: usize = 3;
pub const FILE_BYTES: u64 = (REPLICAS * REPLICA_BYTES) as u64;

/// Puts `value` in an envelope.
pub fn seal(value: &impl Serialize) -> Vec<u8> {
    seal_as(FIRST_VERSION, value)
}

fn seal_as(version: u32, value: &impl Serialize) -> Vec<u8> {
    let body = serde_cbor::to_vec(value).expect("plain data serializes");
    let mut checked = version.to_be_bytes().to_vec();
    checked.put_u32(body.len() as u32);
    checked.extend(body);
    [MAGIC, &crc32fast::hash(&checked).to_be_bytes()[..], &checked].concat()
}

/// None if `bytes` do not start with an intact envelope holding a `T`.
pub fn open<T: DeserializeOwned>(bytes: &[u8]) -> Result<Option<T>, CartridgeError> {
    let Some(mut header) = bytes.get(..HEADER_BYTES).and_then(|header| header.strip_prefix(MAGIC))
    else {
        return Ok(None);
    };
    let crc = header.get_u32();
    let version = header.get_u32();
    let length = header.get_u32() as usize;
    match bytes.get(MAGIC.len() + 4..HEADER_BYTES + length) {
        Some(checked) if crc32fast::hash(checked) != crc => Ok(None),
        Some(_) if version > FORMAT_VERSION => Err(CartridgeError::Newer(version)),
        Some(checked) => Ok(serde_cbor::from_slice(&checked[8..]).ok()),
        None => Ok(None),
    }
}

/// Writes a file durably. It keeps its size, so a full disk cannot fail a rewrite.
pub fn save(store: &dyn Store, name: &str, value: &impl Serialize) -> std::io::Result<()> {
    save_as(FIRST_VERSION, store, name, value)
}

/// As [`save`], in the format `version`.
pub fn save_as(
    version: u32,
    store: &dyn Store,
    name: &str,
    value: &impl Serialize,
) -> std::io::Result<()> {
    let mut replica = seal_as(version, value);
    assert!(replica.len() <= REPLICA_BYTES, "attributes are limited so that memory fits");
    replica.resize(REPLICA_BYTES, 0);
    store.write(name, 0, &replica.repeat(REPLICAS))?;
    store.sync(name)
}

/// Returns the intact replicas of a file, and the number of damaged ones.
pub fn load<T: DeserializeOwned>(
    store: &dyn Store,
    name: &str,
) -> Result<(Vec<T>, u64), CartridgeError> {
    let mut bytes = vec![0; REPLICA_BYTES * REPLICAS];
    read_around_errors(store, name, 0, &mut bytes)?;
    let mut intact = Vec::new();
    for replica in bytes.chunks(REPLICA_BYTES) {
        intact.extend(open(replica)?);
    }
    let damaged = (REPLICAS - intact.len()) as u64;
    Ok((intact, damaged))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_version_is_told_from_a_damaged_one() {
        let mut bytes = seal(&7u8);
        assert_eq!(open::<u8>(&bytes).unwrap(), Some(7));
        bytes[15] = 3;
        assert_eq!(open::<u8>(&bytes).unwrap(), None);
        let crc = crc32fast::hash(&bytes[12..]).to_be_bytes();
        bytes[8..12].copy_from_slice(&crc);
        assert!(matches!(open::<u8>(&bytes), Err(CartridgeError::Newer(3))));
    }
}
