//! An entry's body: pages of the index, in records that each hold a CBOR list of whole pages.

use super::Header;
use crate::tree::Totals;
use crate::tree::page::PackedPage;
use crate::{Digest, Error, Result, cbor};

/// The most index that one entry may hold. With digests, that is some 90 million files.
const MAX_BODY_BYTES: u64 = 4 << 30;

/// A body that is encoded, and waits for its place in the log.
pub struct Body {
    pub(super) records: Vec<Vec<u8>>,
    pub(super) rows: u64,
    pub(super) digest: Digest,
    pub(super) totals: Totals,
}

impl Body {
    pub(crate) fn new(pages: Vec<PackedPage>, totals: Totals, block_bytes: u32) -> Self {
        const LIST_HEADER_BYTES: usize = 9;
        let (mut records, mut hasher) = (Vec::new(), blake3::Hasher::new());
        let mut rest = &pages[..];
        while !rest.is_empty() {
            let mut weight = LIST_HEADER_BYTES;
            let fitting = rest.iter().take_while(|page| {
                weight += page.weight();
                weight <= block_bytes as usize
            });
            let record = cbor::encode(&rest.split_off(..fitting.count().max(1)));
            hasher.update(&record);
            records.push(record);
        }
        let rows = pages.iter().map(|page| u64::from(page.rows)).sum();
        Self { records, rows, digest: hasher.finalize().into(), totals }
    }

    /// The most tape that its entry can take.
    pub fn bytes(&self) -> u64 {
        const HEADER_BYTES: u64 = 1024;
        let bytes: u64 = self.records.iter().map(|record| record.len() as u64).sum();
        HEADER_BYTES + bytes + bytes / 8
    }
}

/// Collects a body from its records as they are read.
#[derive(Default)]
pub struct BodyReader {
    pages: Vec<PackedPage>,
    hasher: blake3::Hasher,
}

impl BodyReader {
    /// False if the record is no part of a body.
    pub fn push(&mut self, record: &[u8]) -> Result<bool> {
        if self.hasher.update(record).count() > MAX_BODY_BYTES {
            return Err(Error::malformed("an entry is larger than the limit of 4 GiB"));
        }
        let Ok(pages) = cbor::decode::<Vec<PackedPage>>(record) else { return Ok(false) };
        for page in pages {
            page.unpacked_bytes()?;
            self.pages.push(page);
        }
        Ok(true)
    }

    /// The pages, if they are the ones that `header` was written for.
    pub fn finish(self, header: &Header) -> Option<Vec<PackedPage>> {
        (header.body_digest == self.hasher.finalize().into()).then_some(self.pages)
    }
}
