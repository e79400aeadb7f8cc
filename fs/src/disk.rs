//! The latest measure of the disk under an emulated cartridge.
//!
//! Other programs fill and free that disk at any time, so it is measured again before a change is
//! admitted, as well as after each turn of writing. A measure costs system calls, and while there
//! is plenty of room a recent one serves.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tapecore::{BackingDisk, DiskRoom};

/// With less room than this, every change measures afresh.
const PLENTY_BYTES: u64 = 64 << 20;
const RECENT: Duration = Duration::from_millis(100);

pub struct DiskGauge {
    /// None on a real drive.
    disk: Option<BackingDisk>,
    keeps_reserve: bool,
    /// Held while measuring, so that an older measure never replaces a newer one.
    measuring: Mutex<()>,
    latest: Mutex<Option<(DiskRoom, Instant)>>,
}

impl DiskGauge {
    pub fn new(disk: Option<BackingDisk>, keeps_reserve: bool) -> Self {
        let gauge =
            Self { disk, keeps_reserve, measuring: Mutex::new(()), latest: Mutex::new(None) };
        gauge.measure();
        gauge
    }

    /// None if only the tape limits the volume.
    pub fn room(&self) -> Option<DiskRoom> {
        self.latest.lock().map(|(room, _)| room)
    }

    /// See [`BackingDisk::is_own_memory`].
    pub fn is_own_memory(&self, bytes: &[u8]) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.is_own_memory(bytes))
    }

    /// This may take as long as topping up the reserve, so the tree's lock must not be held.
    pub fn measure(&self) {
        let Some(disk) = &self.disk else { return };
        let _measuring = self.measuring.lock();
        let room = if self.keeps_reserve { disk.keep_reserve() } else { disk.room() };
        if let Some(room) = room {
            *self.latest.lock() = Some((room, Instant::now()));
        }
    }

    /// Likewise, unless the latest measure is recent and found plenty of room.
    pub fn measure_if_doubtful(&self) {
        let latest = *self.latest.lock();
        if latest
            .is_some_and(|(room, when)| room.free_bytes < PLENTY_BYTES || when.elapsed() > RECENT)
        {
            self.measure();
        }
    }
}
