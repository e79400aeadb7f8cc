//! The thread that uses the drive, and the queue through which other threads ask it to.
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
//! - Writes queue while the tape reads, until the queue is full or a commit waits.
//!
//! `queue` decides what the tape does next. `read_ahead` and `prefetch` add blocks that nobody has
//! asked for yet. This file has the calls for other threads, and the loop that runs the drive. The
//! queue's lock is never held while the drive works or a callback runs.
//!
//! After one write has failed, nothing more is written. Reads go on, including reads of the data
//! that never reached the tape.

mod cache;
mod disk_cache;
mod pending_read;
mod prefetch;
mod queue;
mod read_ahead;

use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tapecore::scsi::TapeAlert;
use tapecore::{Block, Capacity, Statistics};
use tapefs_index::{Object, Volume};

pub use disk_cache::CacheFile;
pub use pending_read::{PendingRead, Source};

use crate::disk::DiskMonitor;
use crate::space::MeasuredRoom;
use crate::threads::Done;
use crate::walks::Forecast;
use crate::{Error, Result};
use disk_cache::DiskCache;
use prefetch::Prefetch;
use queue::{Job, Queue, Step};

pub struct Streamer {
    queue: Mutex<Queue>,
    /// Notified when the streamer's thread may have something to do.
    work: Condvar,
    disk: Arc<DiskMonitor>,
}

impl Streamer {
    pub fn new(
        volume: &mut Volume,
        cache: Option<CacheFile>,
        disk: Arc<DiskMonitor>,
    ) -> Result<Self> {
        let prefetch =
            Prefetch::new(cache.map(|cache| DiskCache::new(cache, volume.label().block_bytes)));
        let (capacity, statistics) = measure(volume)?;
        let mut queue = Queue::new(volume.end(), capacity, statistics, prefetch);
        queue.alerts = volume.tape().alerts_seen();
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
        self.queue.lock().statistics
    }

    pub fn alerts(&self) -> Vec<TapeAlert> {
        self.queue.lock().alerts.clone()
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
        self.update(|queue| queue.flush_then(done));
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
        if queue.read_ahead.wanted().next().is_some() || !read.is_complete() {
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
        queue.forecast.is_none() && blocks.any(|block| queue.is_far(block))
    }

    /// Replaces the forecast of what a walk will want. None means that the walk is over.
    pub fn set_forecast(&self, forecast: Option<Forecast>) {
        self.update(|queue| {
            queue.prefetch.plan(Default::default());
            queue.forecast = forecast.map(Arc::new);
        });
    }

    fn update(&self, change: impl FnOnce(&mut Queue)) {
        change(&mut self.queue.lock());
        self.work.notify_one();
    }

    /// The streamer's thread. Serves the queue until it is stopped, and then gives the volume back.
    pub fn run(&self, mut volume: Volume) -> Volume {
        let mut queue = self.queue.lock();
        let mut needs_flush = false;
        loop {
            let drained = queue.take_drained();
            if !drained.is_empty() {
                let outcome = queue.failure.clone().map_or(Ok(()), Err);
                MutexGuard::unlocked(&mut queue, || {
                    for done in drained {
                        done(outcome.clone());
                    }
                });
                continue;
            }
            if let Some(forecast) = queue.forecast.clone() {
                // If the forecast fails, nothing is prefetched, and the reads are only slower.
                let blocks =
                    MutexGuard::unlocked(&mut queue, move || forecast.blocks().unwrap_or_default());
                queue.plan(blocks);
            }
            match queue.next_step() {
                Some(Step::Write(jobs)) => {
                    needs_flush = matches!(jobs.last(), Some(Job::Append(..)));
                    write(&mut queue, &mut volume, &self.disk, jobs);
                }
                Some(Step::Read(_)) if needs_flush => {
                    // A locate would flush too, but a failure to write would then look like a
                    // failure to read.
                    needs_flush = false;
                    write(&mut queue, &mut volume, &self.disk, vec![Job::Flush(Box::new(drop))]);
                }
                Some(Step::Read(block)) => read(&mut queue, &mut volume, block),
                None if queue.stopping => return volume,
                None => self.work.wait(&mut queue),
            }
        }
    }
}

/// Asks the drive for its alerts, its remaining capacity and its counters.
fn measure(volume: &mut Volume) -> tapefs_index::Result<(Capacity, Statistics)> {
    volume.tape().poll_alerts()?;
    Ok((volume.capacity()?, volume.tape().statistics()?))
}

/// Gives a batch of jobs to the drive, and tells those who wait for a flush how it went.
fn write(
    queue: &mut MutexGuard<'_, Queue>,
    volume: &mut Volume,
    disk: &DiskMonitor,
    jobs: Vec<Job>,
) {
    let outcome = match queue.failure.clone() {
        Some(failure) => Err(failure),
        None => MutexGuard::unlocked(queue, || {
            for job in &jobs {
                match job {
                    Job::Append(block, object) => volume.append(*block, object)?,
                    Job::Flush(_) => volume.flush()?,
                }
            }
            disk.measure();
            Ok(measure(volume)?)
        }),
    };
    match &outcome {
        Ok(measured) => queue.note_written(&jobs, *measured),
        Err(error) => {
            queue.note_failure(error.clone());
            // Alerts may explain the failure, but failing to get them changes nothing.
            drop(MutexGuard::unlocked(queue, || volume.tape().poll_alerts()));
        }
    }
    queue.alerts = volume.tape().alerts_seen();
    MutexGuard::unlocked(queue, || {
        for job in jobs {
            if let Job::Flush(done) = job {
                done(outcome.clone().map(drop));
            }
        }
    });
}

/// Reads one block from the tape, caches it, and finishes the reads that were waiting for it.
fn read(queue: &mut MutexGuard<'_, Queue>, volume: &mut Volume, block: Block) {
    let (record, statistics) = MutexGuard::unlocked(queue, || {
        let record = volume.read_block(block);
        drop(volume.tape().poll_alerts());
        (record, volume.tape().statistics())
    });
    queue.alerts = volume.tape().alerts_seen();
    queue.statistics = statistics.unwrap_or(queue.statistics);
    let record = record.map(|record| Arc::new(record.unwrap_or_default())).map_err(Error::from);
    if queue.prefetch.note_read(block)
        && let Ok(record) = &record
        && let Some(store) =
            queue.prefetch.disk.as_mut().and_then(|disk| disk.reserve(record.clone()))
    {
        let slot = MutexGuard::unlocked(queue, store);
        if let Some(disk) = &mut queue.prefetch.disk {
            disk.insert(block, slot);
        }
    }
    let finished = queue.note_read(block, record.as_ref().ok());
    if !finished.is_empty() {
        let error = record.err().unwrap_or_else(|| tapefs_index::Error::Unreadable(block).into());
        MutexGuard::unlocked(queue, || {
            for read in finished {
                read.finish(error.clone());
            }
        });
    }
}
