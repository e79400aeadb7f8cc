//! Names of files and extended attributes. A name is bytes in no particular encoding. It is checked
//! when it is made and when it is read from tape, so an invalid one cannot exist.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_bytes::ByteBuf;

/// Up to 255 bytes, none of them NUL. As a `COMPONENT` of a path it also has no slash, and is not
/// `.` or `..`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CheckedName<const COMPONENT: bool>(Arc<[u8]>);

/// The name of a directory entry.
pub type Name = CheckedName<true>;
/// The name of an extended attribute.
pub type XattrName = CheckedName<false>;

impl<const COMPONENT: bool> CheckedName<COMPONENT> {
    /// The longest name.
    pub const MAX_BYTES: usize = 255;

    /// None if `bytes` break the rules.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let escapes = COMPONENT && (bytes.contains(&b'/') || bytes == b"." || bytes == b"..");
        let valid = (1..=Self::MAX_BYTES).contains(&bytes.len()) && !bytes.contains(&0) && !escapes;
        valid.then(|| Self(bytes.into()))
    }

    /// The name that sorts first.
    pub(crate) fn least() -> Self {
        Self(Arc::new([1]))
    }

    #[cfg(test)]
    pub(crate) fn unchecked(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl<const COMPONENT: bool> Deref for CheckedName<COMPONENT> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl<const COMPONENT: bool> fmt::Debug for CheckedName<COMPONENT> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}

impl<const COMPONENT: bool> Serialize for CheckedName<COMPONENT> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de, const COMPONENT: bool> Deserialize<'de> for CheckedName<COMPONENT> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = ByteBuf::deserialize(deserializer)?;
        Self::new(&bytes).ok_or_else(|| {
            let shown = bytes[..bytes.len().min(64)].escape_ascii();
            de::Error::custom(format_args!("\"{shown}\" is not a possible name"))
        })
    }
}
