//! A library's state, which several processes share, and which may be lost at any time.
//!
//! Each use takes the state's lock, reads whatever another process has changed, and compares the
//! result with the cartridges that are there. A cartridge that has come or gone, by a command or by
//! hand, loses its note and then gains or loses its slot. Lost state needs nothing more: it is a
//! library into which every cartridge has just come.
//!
//! The positions are kept in two files, and a save overwrites the older. So a crash in a move leaves
//! the positions from before it or from after it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tracing::debug;

use super::notes::Notes;
use super::positions::Positions;
use super::record::{self, Header};
use super::store::lock_name;
use super::{Holding, LibrarySize, LibraryStore, Lock};
use crate::cartridge::Store;

/// A save with an even sequence number goes to the first.
const POSITION_FILES: [&str; 2] = ["positions-0", "positions-1"];

/// One handle's way to the state.
pub struct State {
    store: Arc<dyn LibraryStore>,
    cache: Mutex<Cache>,
}

#[derive(Default)]
struct Cache {
    /// None only before the first use.
    positions: Option<Positions>,
    /// The headers that the files had when `positions` was read or saved. None if it must be read
    /// again.
    headers: Option<[Header; 2]>,
    notes: Notes,
}

/// The state, up to date and locked against every other thread and process.
pub struct LockedState<'a> {
    store: &'a dyn LibraryStore,
    _lock: Lock,
    cache: MutexGuard<'a, Cache>,
}

impl State {
    pub fn new(store: Arc<dyn LibraryStore>) -> Self {
        Self { store, cache: Mutex::default() }
    }

    pub fn store(&self) -> &dyn LibraryStore {
        &*self.store
    }

    pub fn lock(&self) -> io::Result<LockedState<'_>> {
        let cache = self.cache.lock();
        let lock = self.store.lock(lock_name::STATE)?;
        let mut locked = LockedState { store: &*self.store, _lock: lock, cache };
        locked.refresh()?;
        Ok(locked)
    }
}

impl LockedState<'_> {
    pub fn positions(&self) -> &Positions {
        self.cache.positions.as_ref().expect("locking reads the positions")
    }

    /// Every usable cartridge with its note, in order of barcode.
    pub fn holdings(&mut self) -> Vec<Holding> {
        let positions = self.positions();
        let usable = positions.cartridges.keys().filter(|barcode| positions.is_usable(barcode));
        let barcodes: Vec<_> = usable.cloned().collect();
        let notes = self.cache.notes.read(self.store.state());
        let holding = |barcode: String| Holding::new(barcode.clone(), notes.get(&barcode).cloned());
        barcodes.into_iter().map(holding).collect()
    }

    pub fn set_note(&mut self, barcode: &str, note: &[u8]) -> io::Result<()> {
        self.cache.notes.set(self.store.state(), barcode, note)
    }

    /// Durably replaces the positions. If the disk is read-only or full, only this handle sees them.
    pub fn save(&mut self, mut positions: Positions) -> io::Result<()> {
        let files = self.store.state();
        self.cache.headers = None;
        if files.is_writable() {
            let sequence = positions.sequence;
            positions.sequence = sequence.wrapping_add(1);
            let name = POSITION_FILES[(positions.sequence % 2) as usize];
            let saved = record::write(files, name, &positions).and_then(|()| files.sync(name));
            if saved.is_err() {
                // The next save must go to the same file, since the other is the intact one.
                positions.sequence = sequence;
            }
            record::allow_full_disk(saved)?;
        }
        self.cache.positions = Some(positions);
        self.cache.headers = Some(headers(files));
        Ok(())
    }

    /// Brings the state up to date with its files, and with the cartridges that are there.
    pub fn refresh(&mut self) -> io::Result<()> {
        let mut present: BTreeSet<_> = self.store.barcodes()?.into_iter().collect();
        while present.len() > LibrarySize::MAX_SLOTS {
            present.pop_last();
        }
        let files = self.store.state();
        let headers = Some(headers(files));
        if self.cache.headers != headers {
            let Some(positions) = read_positions(files) else { return self.rebuild(&present) };
            self.cache.positions = Some(positions);
            self.cache.headers = headers;
        }
        if self.positions().cartridges.keys().eq(&present) {
            return Ok(());
        }
        debug!(cartridges = present.len(), "cartridges have entered or left the library");
        self.save_contents(self.positions().clone(), &present)
    }

    /// Makes new positions. A handle that is already open keeps the library as it knew it.
    fn rebuild(&mut self, present: &BTreeSet<String>) -> io::Result<()> {
        debug!(cartridges = present.len(), "building the library's state from its cartridges");
        let positions = self.cache.positions.clone().unwrap_or_else(|| {
            let original = self.store.original_size().and_then(|size| size.validate(0).ok());
            Positions::new(original.unwrap_or(LibrarySize::for_cartridges(present.len())))
        });
        self.save_contents(positions, present)?;
        // With both files made now, no later move needs new room on the disk.
        self.save(self.positions().clone())
    }

    fn save_contents(
        &mut self,
        mut positions: Positions,
        present: &BTreeSet<String>,
    ) -> io::Result<()> {
        let has_stayed =
            |barcode: &str| present.contains(barcode) && positions.cartridges.contains_key(barcode);
        self.cache.notes.retain(self.store.state(), has_stayed)?;
        positions.set_contents(present);
        self.save(positions)
    }
}

fn headers(files: &dyn Store) -> [Header; 2] {
    POSITION_FILES.map(|name| record::header(files, name))
}

/// The newer of the intact copies.
fn read_positions(files: &dyn Store) -> Option<Positions> {
    let copies = POSITION_FILES.into_iter().filter_map(|name| record::read(files, name));
    copies.filter(Positions::is_possible).max_by_key(|positions| positions.sequence)
}
