//! The disk under an emulated cartridge, as the drive's host needs to know it.
//!
//! The disk under an 18 TB cartridge fills long before the tape does, and other programs fill it
//! too. A host that accepts data before writing it must therefore count the disk's room as well as
//! the tape's, and keep a reserve for what it has accepted. SCSI has no command for either, and the
//! answer is needed while the drive is busy, so this interface is separate from the commands.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use tracing::debug;

use super::{Cartridge, DiskSpace, Store, envelope};
use crate::recording::row;

/// The reserve is a quarter of the disk's room, within these limits. The larger is enough for all
/// that a mount and its drive can have in memory.
const MIN_RESERVE_BYTES: u64 = 8 << 20;
const MAX_RESERVE_BYTES: u64 = 320 << 20;
/// With a smaller reserve, the drive keeps as little as it can in its buffer.
const AMPLE_RESERVE_BYTES: u64 = 160 << 20;
/// More than the parity and padding of any short data set.
const FLUSH_BYTES: u64 = 256 << 10;

/// Room on the disk, counted in bytes of records that do not compress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskRoom {
    /// What still fits on the disk after the drive's buffer, without using the reserve.
    pub free_bytes: u64,
    /// What fits in the reserve. It stays available even if another program fills the disk.
    pub reserve_bytes: u64,
    /// The most that one flush can waste.
    pub flush_bytes: u64,
}

/// A view of the disk under a drive's cartridge. Any thread may use it, whatever the drive is doing,
/// and it does not keep the cartridge locked.
#[derive(Clone)]
pub struct BackingDisk(Arc<Shared>);

struct Shared {
    store: Weak<dyn Store>,
    serial: u64,
    /// Record bytes for each byte of the disk.
    efficiency: f64,
    /// An upper bound on the bytes that the drive has accepted and not yet written to the disk.
    buffered_bytes: AtomicU64,
    reserve_is_small: AtomicBool,
}

impl BackingDisk {
    pub(crate) fn of(cartridge: &Cartridge) -> Self {
        let geometry = &cartridge.geometry;
        let record_bytes = geometry.record_bytes(geometry.usable_bytes());
        Self(Arc::new(Shared {
            store: Arc::downgrade(&cartridge.store.inner()),
            serial: cartridge.memory.identity.serial,
            efficiency: record_bytes as f64 / geometry.data_set().recorded_bytes() as f64,
            buffered_bytes: AtomicU64::new(0),
            reserve_is_small: AtomicBool::new(false),
        }))
    }

    /// The room now. None if the disk does not report it, or the drive has been dropped.
    pub fn room(&self) -> Option<DiskRoom> {
        self.measure(|store| store.disk_space())
    }

    /// As [`BackingDisk::room`], after taking a reserve or topping it up. The drive's writes use
    /// the reserve when the disk is full. It lasts as long as the cartridge is open.
    pub fn keep_reserve(&self) -> Option<DiskRoom> {
        self.measure(|store| {
            let space = top_up(store)?;
            let is_small = space.reserved_bytes < AMPLE_RESERVE_BYTES;
            let was_small = self.0.reserve_is_small.swap(is_small, Ordering::SeqCst);
            if is_small != was_small {
                debug!(
                    reserved_bytes = space.reserved_bytes,
                    drains_every_write = is_small,
                    "changed the drive's buffering to suit the disk reserve"
                );
            }
            Some(space)
        })
    }

    /// Whether `bytes` are the start of a copy of this cartridge's own memory or of one of its
    /// segment files, as they are when a backup takes in the cartridge that it is written to.
    pub fn is_own_file(&self, bytes: &[u8]) -> bool {
        const IDENTITY_WITHIN_BYTES: usize = 256;
        let start = &bytes[..bytes.len().min(IDENTITY_WITHIN_BYTES)];
        if start.starts_with(envelope::MAGIC) {
            start.windows(8).any(|window| window == self.0.serial.to_be_bytes())
        } else {
            row::unchecked_serial(start) == Some(self.0.serial)
        }
    }

    fn measure(&self, space: impl FnOnce(&dyn Store) -> Option<DiskSpace>) -> Option<DiskRoom> {
        // The buffer is read first, so data that reaches the disk meanwhile is counted twice and
        // never missed.
        let buffered_bytes = self.0.buffered_bytes.load(Ordering::SeqCst);
        let space = space(&*self.0.store.upgrade()?)?;
        let in_records = |bytes: u64| (bytes as f64 * self.0.efficiency) as u64;
        let free_bytes = in_records(space.free_bytes);
        let shortfall_bytes = buffered_bytes.saturating_sub(free_bytes);
        Some(DiskRoom {
            free_bytes: free_bytes.saturating_sub(buffered_bytes),
            reserve_bytes: in_records(space.reserved_bytes).saturating_sub(shortfall_bytes),
            flush_bytes: FLUSH_BYTES,
        })
    }

    pub(crate) fn set_buffered_bytes(&self, bytes: u64) {
        self.0.buffered_bytes.store(bytes, Ordering::SeqCst);
    }

    /// Whether there is a reserve, but one too small for a full buffer.
    pub(crate) fn reserve_is_small(&self) -> bool {
        self.0.reserve_is_small.load(Ordering::SeqCst)
    }
}

fn reserve_for(room_bytes: u64) -> u64 {
    (room_bytes / 4).clamp(MIN_RESERVE_BYTES, MAX_RESERVE_BYTES).min(room_bytes)
}

/// Grows the reserve to its share of the room. It never shrinks here, since what has been accepted
/// may depend on it.
fn top_up(store: &dyn Store) -> Option<DiskSpace> {
    let before = store.disk_space()?;
    let wanted_bytes = reserve_for(before.free_bytes.saturating_add(before.reserved_bytes));
    if wanted_bytes <= before.reserved_bytes {
        return Some(before);
    }
    let granted_bytes = store.set_reserve(wanted_bytes);
    if granted_bytes >= wanted_bytes {
        return store.disk_space();
    }
    // The disk granted less than it reports as free, so a quota applies. What was granted is all
    // the room there is.
    let kept_bytes = reserve_for(granted_bytes).max(before.reserved_bytes).min(granted_bytes);
    let reserved_bytes = store.set_reserve(kept_bytes);
    Some(DiskSpace { free_bytes: granted_bytes.saturating_sub(reserved_bytes), reserved_bytes })
}
