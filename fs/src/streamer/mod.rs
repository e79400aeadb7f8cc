//! The thread that uses the drives, and the queue through which other threads ask it to.
//!
//! A tape has one head. Writes go to the end of the log, and reads may be anywhere, so changing
//! from one to the other costs two long locates and a partly filled data set. The streamer
//! therefore works in long turns, and keeps reads off the tape where it can:
//!
//! - Writes are queued, and written in order. A writer is made to wait only while too much is
//!   queued.
//! - A read is answered at once if its blocks are in the write queue, the block cache or the disk
//!   cache. Otherwise it waits for the tape.
//! - Waiting reads are served like an elevator that only goes up: the nearest block ahead of the
//!   head comes next, and the tape goes back only when nothing is wanted ahead.
//! - Readers of large files take turns, each to the end of its file. See `turns`.
//! - Writes queue while the tape reads, until the queue is full or a commit waits.
//!
//! In a library, a load costs more than any locate. So all that is wanted from the cartridges in the
//! drives is read before another is loaded, and none is loaded just to read ahead.
//!
//! `queue` decides what the tape does next. `read_ahead` and `prefetch` add blocks that nobody has
//! asked for yet, and `offline` has the reads that wait for a cartridge. This file has the calls for
//! other threads, and `thread` the loop that runs the drives. The queue's lock is never held while a
//! drive works or a callback runs.
//!
//! After one write has failed, nothing more is written. Reads go on, including reads of the data
//! that never reached the tape.

mod cache;
mod disk_cache;
mod offline;
mod pending_read;
mod prefetch;
mod queue;
mod read_ahead;
mod thread;
mod turns;
mod unreadable;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tapecore::scsi::TapeAlert;
use tapecore::{Block, Statistics};
use tapefs_index::{Extent, Object, Set};

pub use disk_cache::CacheFile;
pub use pending_read::{PendingRead, Source};
pub use turns::LargeRead;

use crate::detours::FileForecast;
use crate::disk::DiskMonitor;
use crate::space::MeasuredRoom;
use crate::threads::{Done, wait};
use crate::walks::Forecast;
use crate::{Error, Result};
use disk_cache::DiskCache;
use offline::OfflineReads;
use prefetch::Prefetch;
use queue::Queue;

pub struct Streamer {
    queue: Mutex<Queue>,
    /// Notified when the streamer's thread may have something to do.
    work: Condvar,
    disk: Arc<DiskMonitor>,
}

impl Streamer {
    /// With `waits`, a read of an offline member waits for its cartridge.
    pub fn new(
        set: &mut Set,
        cache: Option<CacheFile>,
        waits: bool,
        disk: Arc<DiskMonitor>,
    ) -> Result<Self> {
        let prefetch =
            Prefetch::new(cache.map(|cache| DiskCache::new(cache, set.label().block_bytes)));
        let offline = OfflineReads::new(waits && set.is_in_library());
        let mut queue = Queue::new(set.newest()?.end(), set.capacity()?, prefetch, offline);
        queue.note_drives(thread::measure(set)?);
        queue.unreadable.members = set.known_unreadable()?;
        Ok(Self { queue: Mutex::new(queue), work: Condvar::new(), disk })
    }

    pub fn measured_room(&self) -> MeasuredRoom {
        let queue = self.queue.lock();
        MeasuredRoom {
            tape: queue.capacity,
            disk: self.disk.room(),
            queued_bytes: queue.queued_bytes,
        }
    }

    pub fn statistics(&self) -> Statistics {
        self.queue.lock().drives.statistics
    }

    pub fn alerts(&self) -> Vec<TapeAlert> {
        self.queue.lock().drives.alerts.clone()
    }

    pub fn loads(&self) -> u64 {
        self.queue.lock().drives.loads
    }

    /// The barcodes of the offline members that reads are waiting for.
    pub fn awaited_barcodes(&self) -> Vec<String> {
        self.queue.lock().offline.barcodes()
    }

    /// Whether the tape has been read in the last `period`, or is about to be.
    pub fn has_read_within(&self, period: Duration) -> bool {
        let queue = self.queue.lock();
        !queue.reads.is_empty() || queue.last_read.is_none_or(|then| then.elapsed() < period)
    }

    /// Whether a read of some of `extent` has failed, or is known to be bound to.
    pub fn is_known_unreadable(&self, extent: Extent, block_bytes: u32) -> bool {
        self.queue.lock().unreadable.touches(extent, block_bytes)
    }

    /// The error that stopped all writing, if there has been one.
    pub fn failure(&self) -> Option<Error> {
        self.queue.lock().failure.clone()
    }

    /// Stops all writing, for good. What was queued can still be read.
    pub fn fail(&self, error: Error) {
        self.update(|queue| queue.note_failure(error));
    }

    /// Makes [`Streamer::run`] return once it has no more work.
    pub fn stop(&self) {
        self.update(|queue| queue.stopping = true);
    }

    /// Queues objects for the end of the log, each with the block number that it must get.
    pub fn append(&self, objects: Vec<(Block, Object)>) {
        if !objects.is_empty() {
            self.update(|queue| {
                for (block, object) in objects {
                    queue.append(block, object);
                }
            });
        }
    }

    /// Calls `done` once everything appended so far is durable.
    pub fn flush_then(&self, done: Done) {
        self.update(|queue| {
            // Once it has stopped, nothing would ever answer.
            if !queue.stopping {
                queue.flush_then(done);
            }
        });
    }

    /// Runs `work` on the streamer's thread, and waits for its result. Nothing may be queued for
    /// writing meanwhile, or be unflushed. Fails without running it if writing has stopped.
    pub fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Set) -> tapefs_index::Result<T> + Send + 'static,
    ) -> Result<T> {
        wait(|done| {
            self.update(|queue| {
                queue.call = Some(Box::new(move |set| {
                    let result = set.and_then(|set| Ok(work(set)?));
                    Box::new(move |measured| done(measured.and(result)))
                }));
            });
        })
    }

    /// As [`Streamer::call`], for `work` that only reads. It takes its turn among the reads and writes,
    /// and is run even if writing has stopped.
    pub fn inspect<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Set) -> tapefs_index::Result<T> + Send + 'static,
    ) -> Result<T> {
        wait(|done| {
            self.update(|queue| {
                if !queue.stopping {
                    let inspection = move |set: &mut Set| done(work(set).map_err(Error::from));
                    queue.inspections.push_back(Box::new(inspection));
                }
            });
        })
    }

    /// Calls `done` once no more than `bytes` are queued.
    pub fn drain_then(&self, bytes: u64, done: impl FnOnce(Result<()>) + Send + 'static) {
        let mut queue = self.queue.lock();
        if queue.queued_bytes <= bytes {
            drop(queue);
            return done(Ok(()));
        }
        queue.draining.push((bytes, Box::new(done)));
        self.work.notify_one();
    }

    /// Answers a read from memory if it can, and otherwise from the streamer's thread.
    pub fn read(&self, mut read: PendingRead) {
        let mut queue = self.queue.lock();
        queue.supply(&mut read);
        if queue.read_ahead.wanted().next().is_some()
            || !read.is_complete()
            || !queue.reads.is_empty()
        {
            self.work.notify_one();
        }
        if read.is_complete() || queue.stopping {
            drop(queue);
            return read.finish(Error::Closed);
        }
        queue.reads.push_back(read);
    }

    /// Whether reading one of `blocks` would take a seek that no forecast provides for.
    pub fn would_seek(&self, mut blocks: impl Iterator<Item = Block>) -> bool {
        let queue = self.queue.lock();
        queue.forecast.is_none()
            && queue.file_forecast.is_none()
            && blocks.any(|block| queue.is_far(block))
    }

    /// Replaces the forecast of what a walk will want. None means that the walk is over.
    pub fn set_forecast(&self, forecast: Option<Forecast>) {
        self.update(|queue| {
            queue.prefetch.plan(Default::default());
            queue.forecast = forecast.map(Arc::new);
        });
    }

    /// Replaces the forecast of what the reader of a scattered file will want.
    pub fn set_file_forecast(&self, forecast: FileForecast) {
        self.update(|queue| queue.file_forecast = Some(Arc::new(forecast)));
    }

    fn update(&self, change: impl FnOnce(&mut Queue)) {
        change(&mut self.queue.lock());
        self.work.notify_one();
    }
}
