//! A disk in memory to keep a cartridge on, which fails, crashes and rots as it is told.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Condvar, Mutex};
use tapecore::{Cartridge, CartridgeType, Drive, Specification, Store, Tape};
use tapefs_fs::{Filesystem, Options};
use tapefs_index::{Finding, FormatOptions, Set, Volume};

const SECTOR_BYTES: usize = 512;

/// Whatever went wrong, at any layer.
pub type Failure = Box<dyn std::error::Error>;

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
    Remove,
}

impl Change {
    fn apply(&self, file: &mut Option<Vec<u8>>) {
        match self {
            Self::Write(offset, bytes) => {
                let contents = file.get_or_insert_default();
                contents.resize(contents.len().max(offset + bytes.len()), 0);
                contents[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Self::Truncate(length) => {
                if let Some(contents) = file {
                    contents.truncate(*length);
                }
            }
            Self::Remove => *file = None,
        }
    }

    /// What a power cut leaves of it: all, nothing, or some of its sectors.
    fn apply_unreliably(&self, file: &mut Option<Vec<u8>>, random: &mut Rng) {
        match (self, random.u8(..5)) {
            (_, 0) => {}
            (Self::Write(offset, bytes), 1) => {
                Self::Write(
                    *offset,
                    bytes[..random.usize(..=bytes.len() / SECTOR_BYTES) * SECTOR_BYTES].to_vec(),
                )
                .apply(file);
            }
            (Self::Write(offset, bytes), 2) => {
                let lost_in_a_thousand = [2, 50, 500][random.usize(..3)];
                for (index, sector) in bytes.chunks(SECTOR_BYTES).enumerate() {
                    if random.u32(..1000) >= lost_in_a_thousand {
                        Self::Write(offset + index * SECTOR_BYTES, sector.to_vec()).apply(file);
                    }
                }
            }
            _ => self.apply(file),
        }
    }
}

#[derive(Clone, Default)]
struct File {
    /// As reads see it.
    current: Option<Vec<u8>>,
    /// As of its last sync, and what has been done to it since.
    durable: Option<Vec<u8>>,
    unsynced: Vec<Change>,
    bad: Range<u64>,
}

#[derive(Default)]
struct Faults {
    /// Writes, truncations, removals and syncs so far.
    operations: u64,
    /// Which of those fail, and with what errno.
    failing: Option<(Range<u64>, i32)>,
}

#[derive(Default)]
struct Contents {
    files: BTreeMap<String, File>,
    /// The disks of a library share theirs.
    faults: Arc<Mutex<Faults>>,
    stalled: bool,
    bytes_read: u64,
}

#[derive(Default)]
pub struct Disk {
    contents: Mutex<Contents>,
    resumed: Condvar,
}

impl Disk {
    /// A disk with an empty volume on it.
    pub fn formatted(media: &str, capacity_bytes: u64, cartridge_type: CartridgeType) -> Arc<Self> {
        Self::formatted_with(media, capacity_bytes, cartridge_type, &FormatOptions::default())
    }

    /// Likewise, with a volume that is LTFS too.
    pub fn dual(capacity_bytes: u64, cartridge_type: CartridgeType) -> Arc<Self> {
        let mut options = FormatOptions::default();
        options.ltfs = true;
        Self::formatted_with("lto9", capacity_bytes, cartridge_type, &options)
    }

    /// Likewise, with any options.
    pub fn formatted_with(
        media: &str,
        capacity_bytes: u64,
        cartridge_type: CartridgeType,
        options: &FormatOptions,
    ) -> Arc<Self> {
        let disk = Arc::new(Self::default());
        let specification =
            Specification { media: media.parse().unwrap(), capacity_bytes, cartridge_type };
        let tape = Tape::open(Drive::new(Cartridge::create(disk.clone(), specification).unwrap()))
            .unwrap();
        Volume::format(tape, options).unwrap();
        disk.copy()
    }

    /// The usual one: two partitions, rewritable, and data sets of one sub data set.
    pub fn new() -> Arc<Self> {
        Self::formatted("lto9", 1 << 30, CartridgeType::Rewritable)
    }

    pub fn drive(self: &Arc<Self>) -> Result<Drive, Failure> {
        Ok(Drive::new(Cartridge::open(self.clone())?))
    }

    pub fn volume(self: &Arc<Self>) -> Result<Volume, Failure> {
        let mut volume = Volume::open(Tape::open(self.drive()?)?)?;
        volume.unlock(&crate::keys::keyring(volume.is_encrypted()))?;
        Ok(volume)
    }

    /// Opens the filesystem as `mount` does.
    pub fn mount(self: &Arc<Self>) -> Result<(Filesystem, Vec<Finding>), Failure> {
        mount(self.volume()?, &Options::default())
    }

    /// Does what `check --repair` does.
    pub fn repair(self: &Arc<Self>) {
        let mut cartridge = Cartridge::open(self.clone()).unwrap();
        if cartridge.has_flawed_records() {
            cartridge.rebuild_records().unwrap();
        }
        let mut volume = self.volume().unwrap();
        let mut checked = volume.check().unwrap();
        volume.repair(&mut checked).unwrap();
    }

    /// The disk as another process would find it, with what is unsynced still unsynced.
    pub fn copy(&self) -> Arc<Self> {
        let files = self.contents.lock().files.clone();
        Arc::new(Self {
            contents: Mutex::new(Contents { files, ..Contents::default() }),
            ..Self::default()
        })
    }

    /// The disk after a power cut: each unsynced change is kept, dropped or torn, on its own.
    pub fn after_power_cut(&self, random: &mut Rng) -> Arc<Self> {
        let disk = self.copy();
        for file in disk.contents.lock().files.values_mut() {
            for change in std::mem::take(&mut file.unsynced) {
                change.apply_unreliably(&mut file.durable, random);
            }
            file.current = file.durable.clone();
        }
        disk
    }

    pub fn operations(&self) -> u64 {
        self.contents.lock().faults.lock().operations
    }

    pub fn bytes_read(&self) -> u64 {
        self.contents.lock().bytes_read
    }

    /// Makes the operations with these numbers fail. The first of them may still take effect.
    pub fn fail(&self, operations: Range<u64>, errno: i32) {
        self.contents.lock().faults.lock().failing = Some((operations, errno));
    }

    /// From now on counts its operations together with those of `other`, and fails with it.
    pub(crate) fn share_faults_of(&self, other: &Self) {
        let faults = other.contents.lock().faults.clone();
        self.contents.lock().faults = faults;
    }

    /// While stalled, every read, write and sync waits.
    pub fn stall(&self, stalled: bool) {
        self.contents.lock().stalled = stalled;
        self.resumed.notify_all();
    }

    /// Changes a file behind the drive's back.
    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut contents = self.contents.lock();
        let file = contents.files.get_mut(name).unwrap();
        change(file.current.as_mut().unwrap());
        file.durable = file.current.clone();
    }

    /// Makes any read that touches `range` of a file fail with EIO.
    pub fn spoil(&self, name: &str, range: Range<u64>) {
        self.contents.lock().files.get_mut(name).unwrap().bad = range;
    }

    pub fn size_of(&self, name: &str) -> usize {
        self.length(name).unwrap().unwrap_or(0) as usize
    }

    fn running(&self) -> parking_lot::MutexGuard<'_, Contents> {
        let mut contents = self.contents.lock();
        self.resumed.wait_while(&mut contents, |contents| contents.stalled);
        contents
    }

    fn operate(&self, name: &str, change: Option<Change>) -> io::Result<()> {
        let mut contents = self.running();
        let mut faults = contents.faults.lock();
        let number = faults.operations;
        faults.operations += 1;
        let failing = faults.failing.clone().filter(|(failing, _)| failing.contains(&number));
        drop(faults);
        let file = contents.files.entry(name.to_owned()).or_default();
        match change {
            Some(change) if failing.as_ref().is_none_or(|(failing, _)| failing.start == number) => {
                change.apply(&mut file.current);
                file.unsynced.push(change);
            }
            None if failing.is_none() => {
                for change in file.unsynced.drain(..) {
                    change.apply(&mut file.durable);
                }
            }
            _ => {}
        }
        failing.map_or(Ok(()), |(_, errno)| Err(io::Error::from_raw_os_error(errno)))
    }
}

/// Loads, resumes unless the tape is protected or has lost part of its log, and serves.
pub fn mount(
    set: impl Into<Set>,
    options: &Options,
) -> Result<(Filesystem, Vec<Finding>), Failure> {
    let mut set = set.into();
    set.unlock(&crate::keys::keyring(set.is_encrypted()))?;
    let mut loaded = set.load()?;
    let mut options = options.clone();
    if !set.medium().write_protected && !options.read_only && !set.is_incomplete() {
        match set.resume(&mut loaded) {
            Err(tapefs_index::Error::NeedsRepair) => options.read_only = true,
            resumed => resumed?,
        }
    }
    Ok((Filesystem::of_set(set, loaded.tree, &options)?, loaded.findings))
}

impl Store for Disk {
    fn list(&self) -> io::Result<Vec<String>> {
        let contents = self.contents.lock();
        Ok(contents
            .files
            .iter()
            .filter(|(_, file)| file.current.is_some())
            .map(|(name, _)| name.clone())
            .collect())
    }

    fn length(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(self
            .contents
            .lock()
            .files
            .get(name)
            .and_then(|file| Some(file.current.as_ref()?.len() as u64)))
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut contents = self.running();
        contents.bytes_read += buffer.len() as u64;
        let Some(file) = contents.files.get(name) else { return Ok(()) };
        if offset < file.bad.end && file.bad.start < offset + buffer.len() as u64 {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        let available = file
            .current
            .as_deref()
            .and_then(|bytes| bytes.get(offset as usize..))
            .unwrap_or_default();
        let count = available.len().min(buffer.len());
        buffer[..count].copy_from_slice(&available[..count]);
        Ok(())
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.operate(name, Some(Change::Write(offset as usize, bytes.to_vec())))
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.operate(name, Some(Change::Truncate(length as usize)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.operate(name, Some(Change::Remove))
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.operate(name, None)
    }

    fn is_writable(&self) -> bool {
        true
    }
}
