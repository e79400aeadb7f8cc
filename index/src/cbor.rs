//! The one place that knows which CBOR library is used.
//!
//! Struct fields and enum variants go by their position, so those of a stored type may be added
//! at the end but never reordered.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_cbor::ser::to_vec_packed(value).expect("plain data serializes")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_cbor::from_slice(bytes).map_err(Error::malformed)
}
