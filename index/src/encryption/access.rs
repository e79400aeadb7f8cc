//! What the members of one encrypted volume share while it is open.

use std::sync::Arc;

use parking_lot::RwLock;
use tapecore::cipher::{self, Key};
use tapecore::{Block, Encryption};

use super::writers::Writers;
use super::{Stint, VolumeKey, derive};
use crate::{Label, Result, Tree};

#[derive(Clone)]
pub struct Access {
    pub key: VolumeKey,
    /// Chosen at random each time that the volume is opened.
    writer: u64,
    /// As the newest tree has them.
    writers: Arc<RwLock<Writers>>,
}

impl Access {
    pub fn new(key: VolumeKey) -> Self {
        Self { key, writer: u64::from_be_bytes(cipher::random()), writers: Arc::default() }
    }

    fn key_for(&self, purpose: &str, label: &Label) -> Key {
        derive(purpose, self.key.key.bytes(), label.id.as_bytes())
    }

    /// How the records of the cartridge with this label are encrypted.
    pub fn encryption(&self, label: &Label) -> Encryption {
        Encryption {
            key: self.key_for("tapefs 2026-12 drive key", label),
            stamp: self.key_for("tapefs 2026-12 record stamp", label),
            name: label.id.simple().to_string(),
            writer: self.writer,
            block_bytes: label.block_bytes as usize,
        }
    }

    /// The key for the notes in that cartridge's memory.
    pub fn note_key(&self, label: &Label) -> Key {
        self.key_for("tapefs 2026-12 cartridge memory", label)
    }

    /// The stint of all that is appended from `start` on.
    pub fn stint_from(&self, start: Block) -> Stint {
        Stint { start, writer: self.writer }
    }

    /// Takes the writers from `tree`, whose log ends at `end`.
    pub fn note_writers(&self, tree: &Tree, end: Block) -> Result<()> {
        *self.writers.write() = Writers::of(tree, end)?;
        Ok(())
    }

    /// Who wrote the record at `block` of the log, if a commit says.
    pub fn writer_of(&self, block: Block) -> Option<u64> {
        self.writers.read().at(block)
    }
}
