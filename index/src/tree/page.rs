//! A page: consecutive rows of one table, as CBOR in a zstd frame. Log entries are made of pages,
//! and a page stays in this form in memory until one of its rows is needed.
//!
//! Sizes are reckoned by weight, an upper bound on a value's CBOR that needs no encoding to
//! compute.

use std::cell::RefCell;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use zstd::bulk::{Compressor, Decompressor};

use crate::{Error, Result, cbor};

/// A page is split once its rows weigh more than this.
pub const PAGE_WEIGHT: usize = 64 << 10;
/// The most that a page may decompress to. With rows of 64 KiB, a valid page can reach five times
/// [`PAGE_WEIGHT`].
const MAX_PAGE_BYTES: usize = 6 * PAGE_WEIGHT;
const ZSTD_LEVEL: i32 = 3;

/// A key or a value in a table.
pub trait Field: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// An upper bound on its size in CBOR.
    fn weight(&self) -> usize;

    /// Whether it keeps the rules that its type alone does not enforce.
    fn is_valid(&self) -> bool {
        true
    }
}

impl Field for u64 {
    fn weight(&self) -> usize {
        9
    }

    /// The only bare `u64` in a table is an offset in a file.
    fn is_valid(&self) -> bool {
        *self <= super::File::MAX_BYTES
    }
}

impl Field for bool {
    fn weight(&self) -> usize {
        1
    }
}

impl<A: Field, B: Field> Field for (A, B) {
    fn weight(&self) -> usize {
        1 + self.0.weight() + self.1.weight()
    }

    fn is_valid(&self) -> bool {
        self.0.is_valid() && self.1.is_valid()
    }
}

impl<T: Field> Field for Option<T> {
    fn weight(&self) -> usize {
        self.as_ref().map_or(1, T::weight)
    }

    fn is_valid(&self) -> bool {
        self.as_ref().is_none_or(T::is_valid)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PackedPage {
    /// Which table, by its number in `docs/reference/format.md`.
    pub table: u8,
    /// The page's lower bound, a key in CBOR. All rows of earlier pages sort before it, and none
    /// here.
    pub from: ByteBuf,
    pub rows: u32,
    pub frame: Arc<ByteBuf>,
}

thread_local! {
    /// Setting up a zstd context costs more than a small page does.
    static CONTEXTS: RefCell<(Compressor<'static>, Decompressor<'static>)> = RefCell::new((
        Compressor::new(ZSTD_LEVEL).expect("the level is valid"),
        Decompressor::new().expect("there is no dictionary to refuse"),
    ));
}

impl PackedPage {
    pub fn pack<K: Field, V: Field>(table: u8, from: &K, rows: &[(K, V)]) -> Self {
        let frame =
            CONTEXTS.with_borrow_mut(|(compressor, _)| compressor.compress(&cbor::encode(&rows)));
        let frame = frame.expect("the output has room").as_slice().to_vec();
        Self {
            table,
            from: cbor::encode(from).into(),
            rows: rows.len() as u32,
            frame: Arc::new(frame.into()),
        }
    }

    /// Decodes the rows, and checks that they are valid, ascending, and from `self.from` up to
    /// `below`.
    pub fn unpack<K: Field + Ord, V: Field>(&self, below: Option<&K>) -> Result<Vec<(K, V)>> {
        let length = self.unpacked_bytes()?;
        let bytes = CONTEXTS
            .with_borrow_mut(|(_, decompressor)| decompressor.decompress(&self.frame, length));
        let rows: Vec<(K, V)> = cbor::decode(&bytes.map_err(Error::malformed)?)?;
        if rows.len() != self.rows as usize || !rows.iter().all(Field::is_valid) {
            return Err(Error::malformed("a page has impossible rows"));
        }
        let from: K = cbor::decode(&self.from)?;
        let ordered = rows.is_sorted_by(|earlier, later| earlier.0 < later.0)
            && rows.first().is_some_and(|first| first.0 >= from)
            && rows.last().zip(below).is_none_or(|(last, below)| last.0 < *below);
        if ordered { Ok(rows) } else { Err(Error::malformed("a page's rows are out of order")) }
    }

    /// The decompressed size that the frame declares. Fails if that is over the limit.
    pub fn unpacked_bytes(&self) -> Result<usize> {
        match zstd::zstd_safe::get_frame_content_size(&self.frame) {
            Ok(Some(length))
                if length <= MAX_PAGE_BYTES as u64 && (1..=length).contains(&self.rows.into()) =>
            {
                Ok(length as usize)
            }
            _ => Err(Error::malformed("a page does not decompress within the limit of 384 KiB")),
        }
    }
}
