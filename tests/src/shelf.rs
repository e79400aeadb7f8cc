//! A whole library in memory, on [`Disk`]s that count their operations and fail together.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Condvar, Mutex};
use tapecore::{
    Cartridge, CartridgeError, EmulatedLibrary, Library, LibraryOptions, LibrarySize, LibraryStore,
    Lock, Specification, Store,
};

use crate::disk::Disk;

/// The file in which a cartridge carries its barcode.
const STICKER: &str = "barcode";

pub struct Shelf {
    size: LibrarySize,
    /// That of a new blank.
    specification: Specification,
    state: Arc<Disk>,
    cartridges: Mutex<BTreeMap<String, Arc<Disk>>>,
    /// How many barcodes it has made up.
    issued: Mutex<u32>,
    locks: Arc<Locks>,
}

impl Shelf {
    /// A library of blank cartridges, whose barcodes count up from `SH0001`. No operation has been
    /// counted yet.
    pub fn new(cartridges: usize, drives: usize, specification: Specification) -> Arc<Self> {
        let mut size = LibrarySize::for_cartridges(cartridges);
        size.drives = drives;
        size.mail_slots = 2;
        let shelf = Arc::new(Self {
            size,
            specification,
            state: Arc::default(),
            cartridges: Mutex::default(),
            issued: Mutex::default(),
            locks: Arc::default(),
        });
        for _ in 0..cartridges {
            shelf.place(shelf.blank());
        }
        shelf.update_state();
        shelf.copy()
    }

    /// A fresh handle, as a new process would have.
    pub fn library(self: &Arc<Self>) -> Arc<dyn Library> {
        Arc::new(self.emulated())
    }

    /// As [`Shelf::library`], with the emulator's own methods. Opening writes only if the state is
    /// out of date, and panics if that fails.
    pub fn emulated(self: &Arc<Self>) -> EmulatedLibrary<impl LibraryStore + use<>> {
        self.emulated_with(LibraryOptions::default())
    }

    pub fn emulated_with(
        self: &Arc<Self>,
        options: LibraryOptions,
    ) -> EmulatedLibrary<impl LibraryStore + use<>> {
        EmulatedLibrary::new(ShelfStore(self.clone()), options).unwrap()
    }

    /// The library as another process would find it once this one was killed: what is unsynced is
    /// still unsynced, and no lock is held.
    pub fn copy(&self) -> Arc<Self> {
        self.with_disks(Disk::copy)
    }

    /// The library after a power cut. See [`Disk::after_power_cut`].
    pub fn after_power_cut(&self, random: &mut Rng) -> Arc<Self> {
        self.with_disks(|disk| disk.after_power_cut(random))
    }

    fn with_disks(&self, mut copy: impl FnMut(&Disk) -> Arc<Disk>) -> Arc<Self> {
        let state = copy(&self.state);
        let mut cartridges = self.cartridges.lock().clone();
        for disk in cartridges.values_mut() {
            *disk = copy(disk);
            disk.share_faults_of(&state);
        }
        Arc::new(Self {
            size: self.size,
            specification: self.specification,
            state,
            cartridges: Mutex::new(cartridges),
            issued: Mutex::new(*self.issued.lock()),
            locks: Arc::default(),
        })
    }

    /// The writes, truncations, removals and syncs so far, of the cartridges and the state together.
    pub fn operations(&self) -> u64 {
        self.state.operations()
    }

    /// Makes the operations with these numbers fail, whichever disk they are on.
    pub fn fail(&self, operations: Range<u64>, errno: i32) {
        self.state.fail(operations, errno);
    }

    /// In order.
    pub fn barcodes(&self) -> Vec<String> {
        self.cartridges.lock().keys().cloned().collect()
    }

    /// A cartridge's disk, whether or not it is in use.
    pub fn disk(&self, barcode: &str) -> Arc<Disk> {
        self.cartridges.lock()[barcode].clone()
    }

    /// The disk with the library's own files.
    pub fn state_disk(&self) -> Arc<Disk> {
        self.state.clone()
    }

    /// Takes a cartridge out, even if it is in use, and forgets its note. Its disk no longer counts
    /// or fails with the others.
    pub fn remove(self: &Arc<Self>, barcode: &str) -> Arc<Disk> {
        let disk = self.cartridges.lock().remove(barcode).expect("the shelf has that barcode");
        disk.share_faults_of(&Disk::default());
        self.update_state();
        disk
    }

    /// Puts a cartridge in, with no note, and returns its barcode. One that has been on a shelf keeps
    /// its barcode if that is free.
    pub fn insert(self: &Arc<Self>, disk: Arc<Disk>) -> String {
        let barcode = self.place(disk);
        self.update_state();
        barcode
    }

    /// Opening the library does it. If that fails, the next use of the library does.
    fn update_state(self: &Arc<Self>) {
        drop(EmulatedLibrary::new(ShelfStore(self.clone()), LibraryOptions::default()));
    }

    fn place(&self, disk: Arc<Disk>) -> String {
        disk.share_faults_of(&Disk::default());
        let cartridge = Cartridge::open(disk.clone()).ok();
        let specification = cartridge.as_ref().map_or(self.specification, Cartridge::specification);
        let mut sticker = vec![0; disk.size_of(STICKER)];
        disk.read(STICKER, 0, &mut sticker).unwrap();
        let mut barcode = String::from_utf8(sticker).unwrap().trim().to_owned();
        let mut cartridges = self.cartridges.lock();
        while barcode.is_empty() || cartridges.contains_key(&barcode) {
            let mut issued = self.issued.lock();
            *issued += 1;
            barcode = format!("SH{:04}{}", *issued, specification.media_code().unwrap());
        }
        disk.write(STICKER, 0, format!("{barcode}\n").as_bytes()).unwrap();
        disk.sync(STICKER).unwrap();
        disk.share_faults_of(&self.state);
        cartridges.insert(barcode.clone(), disk);
        barcode
    }

    /// Puts in a new cartridge like the first ones, and returns its barcode.
    pub fn insert_blank(self: &Arc<Self>) -> String {
        self.insert(self.blank())
    }

    pub fn insert_cleaning_cartridge(self: &Arc<Self>) -> String {
        let disk = Arc::new(Disk::default());
        disk.write(STICKER, 0, b"CLN001CU\n").unwrap();
        self.insert(disk)
    }

    fn blank(&self) -> Arc<Disk> {
        let disk = Arc::new(Disk::default());
        Cartridge::create(disk.clone(), self.specification).unwrap();
        disk
    }

    /// Deletes the robot's positions and every note.
    pub fn forget_state(&self) {
        for name in self.state.list().unwrap() {
            self.state.remove(&name).unwrap();
            self.state.sync(&name).unwrap();
        }
    }
}

#[derive(Default)]
pub struct Locks {
    held: Mutex<BTreeSet<String>>,
    released: Condvar,
}

impl Locks {
    pub fn lock(self: &Arc<Self>, name: &str) -> Lock {
        self.released.wait_while(&mut self.held.lock(), |held| !held.insert(name.to_owned()));
        self.guard(name)
    }

    pub fn try_lock(self: &Arc<Self>, name: &str) -> Option<Lock> {
        let is_free = self.held.lock().insert(name.to_owned());
        is_free.then(|| self.guard(name))
    }

    fn guard(self: &Arc<Self>, name: &str) -> Lock {
        Lock::new(Held { locks: self.clone(), name: name.to_owned() })
    }
}

struct Held {
    locks: Arc<Locks>,
    name: String,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.locks.held.lock().remove(&self.name);
        self.locks.released.notify_all();
    }
}

struct ShelfStore(Arc<Shelf>);

impl LibraryStore for ShelfStore {
    fn barcodes(&self) -> io::Result<Vec<String>> {
        Ok(self.0.barcodes())
    }

    fn cartridge(&self, barcode: &str) -> Result<Option<Arc<dyn Store>>, CartridgeError> {
        let Some(disk) = self.0.cartridges.lock().get(barcode).cloned() else { return Ok(None) };
        // The lock is the disk's, as a real one is the folder's. It waits a moment for a thread that
        // is measuring the disk of a drive that was just dropped.
        let name = format!("disk {:p}", Arc::as_ptr(&disk));
        let locks = &self.0.locks;
        let mut held = locks.held.lock();
        let grace = std::time::Duration::from_millis(100);
        locks.released.wait_while_for(&mut held, |held| held.contains(&name), grace);
        if !held.insert(name.clone()) {
            return Err(CartridgeError::InUse);
        }
        Ok(Some(Arc::new(LockedDisk { disk, _lock: locks.guard(&name) })))
    }

    fn state(&self) -> &dyn Store {
        &*self.0.state
    }

    fn original_size(&self) -> Option<LibrarySize> {
        Some(self.0.size)
    }

    fn lock(&self, name: &str) -> io::Result<Lock> {
        Ok(self.0.locks.lock(name))
    }

    fn try_lock(&self, name: &str) -> io::Result<Option<Lock>> {
        Ok(self.0.locks.try_lock(name))
    }
}

struct LockedDisk {
    disk: Arc<Disk>,
    _lock: Lock,
}

impl Store for LockedDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        self.disk.list()
    }

    fn length(&self, name: &str) -> io::Result<Option<u64>> {
        self.disk.length(name)
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.disk.read(name, offset, buffer)
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.write(name, offset, bytes)
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.disk.truncate(name, length)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(name)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.disk.sync(name)
    }

    fn is_writable(&self) -> bool {
        self.disk.is_writable()
    }
}
