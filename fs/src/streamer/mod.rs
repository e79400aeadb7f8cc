//! The thread that moves the tape, and the queue through which everybody else asks it to.
//!
//! Turning from writing to reading costs two long locates and a data set of tape, so each is done
//! in long turns: writes wait while the tape is reading, until they press.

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
use queue::{Job, Queue, Turn};

pub struct Streamer {
    queue: Mutex<Queue>,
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

    pub fn failure(&self) -> Option<Error> {
        self.queue.lock().failure.clone()
    }

    /// Ends all writing, for good. What was queued can still be read.
    pub fn fail(&self, error: Error) {
        self.update(|queue| queue.note_failure(error));
    }

    /// Makes [`Streamer::run`] return once nothing is asked of it.
    pub fn stop(&self) {
        self.update(|queue| queue.stopping = true);
    }

    pub fn append(&self, objects: Vec<(Block, Object)>) {
        if !objects.is_empty() {
            self.update(|queue| {
                objects.into_iter().for_each(|(block, object)| queue.append(block, object))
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

    /// Whether one of `blocks` would take a seek that no plan covers.
    pub fn would_seek(&self, mut blocks: impl Iterator<Item = Block>) -> bool {
        let queue = self.queue.lock();
        queue.forecast.is_none() && blocks.any(|block| queue.is_far(block))
    }

    /// Says what a walk will want, or that it is over.
    pub fn expect(&self, forecast: Option<Forecast>) {
        self.update(|queue| {
            queue.prefetch.plan(Default::default());
            queue.forecast = forecast.map(Arc::new);
        });
    }

    fn update(&self, change: impl FnOnce(&mut Queue)) {
        change(&mut self.queue.lock());
        self.work.notify_one();
    }

    pub fn run(&self, mut volume: Volume) -> Volume {
        let mut queue = self.queue.lock();
        let mut unflushed = false;
        loop {
            let drained = queue.take_drained();
            if !drained.is_empty() {
                let outcome = queue.failure.clone().map_or(Ok(()), Err);
                MutexGuard::unlocked(&mut queue, || {
                    drained.into_iter().for_each(|done| done(outcome.clone()))
                });
                continue;
            }
            if let Some(forecast) = queue.forecast.clone() {
                // With no plan, the reads are only slower.
                let blocks =
                    MutexGuard::unlocked(&mut queue, move || forecast.blocks().unwrap_or_default());
                queue.plan(blocks);
            }
            match queue.next_turn() {
                Some(Turn::Write(jobs)) => {
                    unflushed = matches!(jobs.last(), Some(Job::Append(..)));
                    write(&mut queue, &mut volume, &self.disk, jobs);
                }
                Some(Turn::Read(_)) if std::mem::take(&mut unflushed) => {
                    // A locate would flush anyway, but its failure would pass for a failed read.
                    write(&mut queue, &mut volume, &self.disk, vec![Job::Flush(Box::new(drop))]);
                }
                Some(Turn::Read(block)) => read(&mut queue, &mut volume, block),
                None if queue.stopping => return volume,
                None => self.work.wait(&mut queue),
            }
        }
    }
}

fn measure(volume: &mut Volume) -> tapefs_index::Result<(Capacity, Statistics)> {
    volume.tape().poll_alerts()?;
    Ok((volume.capacity()?, volume.tape().statistics()?))
}

fn write(
    queue: &mut MutexGuard<'_, Queue>,
    volume: &mut Volume,
    disk: &DiskMonitor,
    jobs: Vec<Job>,
) {
    let outcome = match queue.failure.clone() {
        Some(failure) => Err(failure),
        None => MutexGuard::unlocked(queue, || {
            jobs.iter().try_for_each(|job| match job {
                Job::Append(block, object) => volume.append(*block, object),
                Job::Flush(_) => volume.flush(),
            })?;
            disk.measure();
            Ok(measure(volume)?)
        }),
    };
    match &outcome {
        Ok(measured) => queue.note_written(&jobs, *measured),
        Err(error) => {
            queue.note_failure(error.clone());
            // The failure is what is reported, whether or not the drive says more.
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
        queue
            .prefetch
            .disk
            .iter_mut()
            .zip([slot])
            .for_each(|(disk, slot)| disk.insert(block, slot));
    }
    let finished = queue.note_read(block, record.as_ref().ok());
    if !finished.is_empty() {
        let error = record.err().unwrap_or_else(|| tapefs_index::Error::Unreadable(block).into());
        MutexGuard::unlocked(queue, || {
            finished.into_iter().for_each(|read| read.finish(error.clone()))
        });
    }
}
