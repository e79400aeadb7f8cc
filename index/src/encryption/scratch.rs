//! File data that waits on a disk, in a cache or a spool.
//!
//! It is encrypted under a key that only this process has, whether or not its volume is. So nothing can be
//! read from the disk afterwards, and whatever the disk has changed is noticed.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tapecore::cipher::{Key, NONCE_BYTES, TAG_BYTES};

/// A file for temporary data. The caller chooses where each piece goes.
pub struct Scratch {
    file: Arc<File>,
    key: Key,
    /// Gives each piece its nonce.
    pieces: AtomicU64,
}

/// A piece that has been written to a [`Scratch`].
pub struct Stored {
    offset: u64,
    length: usize,
    number: u64,
    tag: [u8; TAG_BYTES],
}

impl Stored {
    /// Where it is in the file.
    pub fn offset(&self) -> u64 {
        self.offset
    }
}

fn nonce(number: u64) -> [u8; NONCE_BYTES] {
    *u128::from(number).to_be_bytes().last_chunk().expect("a nonce is shorter")
}

impl Scratch {
    /// `file` must be open for reading and writing.
    pub fn new(file: Arc<File>) -> Self {
        Self { file, key: Key::random(), pieces: AtomicU64::new(0) }
    }

    /// Writes `bytes` at `offset`. They take just their own length there.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<Stored> {
        let number = self.pieces.fetch_add(1, Ordering::Relaxed);
        let mut bytes = bytes.to_vec();
        let tag = self.key.encrypt(nonce(number), &[], &mut bytes);
        self.file.write_all_at(&bytes, offset)?;
        Ok(Stored { offset, length: bytes.len(), number, tag })
    }

    /// Reads a piece back. It is an error if any byte has changed.
    pub fn read(&self, stored: &Stored) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; stored.length];
        self.file.read_exact_at(&mut bytes, stored.offset)?;
        match self.key.decrypt(nonce(stored.number), &[], &mut bytes, stored.tag) {
            true => Ok(bytes),
            false => Err(io::Error::other("it gave back other bytes than it was given")),
        }
    }
}
