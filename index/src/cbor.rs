//! The one place that knows which CBOR library is used.
//!
//! The library's packed form stores some things by position and others by name:
//!
//! | In Rust | Stored as |
//! |---|---|
//! | A struct's field | Its position, as the key in a map |
//! | A variant with no fields, such as `Content::Fifo` | Its position |
//! | A variant with named fields, such as `Kind::Commit` | A map from its position to the fields |
//! | A variant with one unnamed field, such as `Content::Directory` | A map from its name to it |
//!
//! So the fields and variants of a stored type may be added at the end but never reordered, and a
//! variant that is stored by name has a `#[serde(rename)]` that never changes. The `golden` tests
//! in `log` and `tree` spell out the bytes of each, as `docs/reference/format.md` describes them.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_cbor::ser::to_vec_packed(value).expect("plain data serializes")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_cbor::from_slice(bytes).map_err(Error::malformed)
}

/// Asserts that `value` is written as these pieces of hexadecimal, and is read back from them.
#[cfg(test)]
#[track_caller]
pub fn assert_stored_as<T: Serialize + DeserializeOwned>(value: &T, pieces: &[&str]) {
    let expected = pieces.concat().replace(' ', "");
    assert_eq!(hex::encode(encode(value)), expected);
    let read: T = decode(&hex::decode(&expected).unwrap()).unwrap();
    assert_eq!(hex::encode(encode(&read)), expected);
}
