//! The streamer's thread: the loop that takes each step that the queue chooses.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tapecore::Block;
use tapefs_index::{MemberNumber, Set};

use super::Streamer;
use super::queue::{Call, DriveReport, Job, Queue, Step};
use crate::Error;
use crate::threads::Done;

/// How long the streamer waits before it loads a cartridge for a read. A reader of the one in the
/// drive, which has just been answered, may be about to ask for more.
const BEFORE_LOAD: Duration = Duration::from_millis(20);
/// After this long with nothing to do, other volumes may have all drives but one.
const BEFORE_FREEING_DRIVES: Duration = Duration::from_secs(10);

type Locked<'a> = MutexGuard<'a, Queue>;

/// How the reading of a block has ended.
#[derive(PartialEq, Eq)]
enum Read {
    /// Its cartridge was read, whether or not the block is whole.
    Done,
    /// Its member could not be had.
    Unavailable,
    /// Its member needs the drive that is kept for the newest.
    DriveKept,
}

impl Streamer {
    /// Serves the queue until it is stopped, and then gives the set back. `borrow_drive` is called if a
    /// read needs the drive that is [kept](Set::keep_newest_in_drive) for the newest member.
    pub fn run(self: &Arc<Self>, mut set: Set, borrow_drive: &dyn Fn(Done)) -> Set {
        let mut queue = self.queue.lock();
        let mut needs_flush = false;
        let mut has_just_read = false;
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
            if let Some(forecast) = queue.file_forecast.clone() {
                let max_blocks = queue.prefetch.max_detour_blocks();
                let plan = MutexGuard::unlocked(&mut queue, move || {
                    forecast.plan(max_blocks).unwrap_or_default()
                });
                queue.plan_file(plan);
            }
            if let Some(call) = queue.call.take() {
                self.run_call(&mut queue, &mut set, call);
                continue;
            }
            if queue.offline.is_due() || queue.stopping {
                look_for_offline(&mut queue, &mut set);
            }
            match queue.next_step() {
                Some(Step::Write(jobs)) => {
                    needs_flush = matches!(jobs.last(), Some(Job::Append(..)));
                    self.write(&mut queue, &mut set, jobs);
                }
                Some(Step::Read(block)) if needs_flush && may_move_newest(&set, block) => {
                    // A locate would flush too, but a failure to write would then look like a
                    // failure to read.
                    needs_flush = false;
                    self.write(&mut queue, &mut set, vec![Job::Flush(Box::new(drop))]);
                }
                Some(Step::Read(block)) if has_just_read && queue.needs_load(block) => {
                    has_just_read = false;
                    self.work.wait_for(&mut queue, BEFORE_LOAD);
                }
                Some(Step::Read(block)) => {
                    let outcome = read(&mut queue, &mut set, block);
                    has_just_read = outcome == Read::Done;
                    if outcome == Read::DriveKept {
                        self.hold_reads(&mut queue, borrow_drive);
                    }
                }
                Some(Step::Inspect(inspection)) => {
                    if std::mem::take(&mut needs_flush) {
                        self.write(&mut queue, &mut set, vec![Job::Flush(Box::new(drop))]);
                    }
                    queue.last_read = None;
                    MutexGuard::unlocked(&mut queue, || inspection(&mut set));
                    queue.last_read = Some(Instant::now());
                    note_drives(&mut queue, &mut set);
                }
                Some(Step::Wait(until)) => _ = self.work.wait_until(&mut queue, until),
                None if queue.stopping => return set,
                None => self.wait_for_work(&mut queue, &mut set),
            }
        }
    }

    /// Sets the waiting reads aside until the drive has been lent, so that writing can go on till then.
    fn hold_reads(self: &Arc<Self>, queue: &mut Locked<'_>, borrow_drive: &dyn Fn(Done)) {
        let reads = std::mem::take(&mut queue.reads);
        queue.plan(Default::default());
        let streamer = self.clone();
        let resume = move |lent: crate::Result<()>| match lent {
            Ok(()) => streamer.update(|queue| queue.reads.extend(reads)),
            Err(error) => reads.into_iter().for_each(|read| read.finish(error.clone())),
        };
        MutexGuard::unlocked(queue, || borrow_drive(Box::new(resume)));
    }

    fn wait_for_work(&self, queue: &mut Locked<'_>, set: &mut Set) {
        if let Some(due) = queue.offline.next_try() {
            self.work.wait_until(queue, due);
        } else if queue.drives.loaded.len() <= 1 {
            self.work.wait(queue);
        } else if self.work.wait_for(queue, BEFORE_FREEING_DRIVES).timed_out() {
            MutexGuard::unlocked(queue, || set.free_older_drives());
            queue.drives.loaded = set.loaded_members();
        }
    }

    /// Runs work that may change cartridges. Its caller is answered once the queue knows the result.
    fn run_call(&self, queue: &mut Locked<'_>, set: &mut Set, call: Call) {
        let failure = queue.failure.clone();
        let (answer, measured) = MutexGuard::unlocked(queue, || {
            let answer = call(failure.map_or(Ok(&mut *set), Err));
            (answer, self.measure_with_disk(set))
        });
        let outcome = measured.map(|report| queue.note_drives(report)).map_err(Error::from);
        MutexGuard::unlocked(queue, || answer(outcome));
    }

    /// Gives a batch of jobs to the drive, and tells those who wait for a flush how it went.
    fn write(&self, queue: &mut Locked<'_>, set: &mut Set, jobs: Vec<Job>) {
        let outcome = match queue.failure.clone() {
            Some(failure) => Err(failure),
            None => MutexGuard::unlocked(queue, || {
                for job in &jobs {
                    match job {
                        Job::Append(block, object) => set.append(*block, object)?,
                        Job::Flush(_) => set.flush()?,
                    }
                }
                Ok(self.measure_with_disk(set)?)
            }),
        };
        let outcome = outcome.map(|report| queue.note_written(&jobs, report));
        if let Err(error) = &outcome {
            queue.note_failure(error.clone());
            // Alerts may explain the failure, but failing to get them changes nothing.
            drop(MutexGuard::unlocked(queue, || set.poll_alerts()));
            queue.drives.alerts = set.alerts_seen();
        }
        MutexGuard::unlocked(queue, || {
            for job in jobs {
                if let Job::Flush(done) = job {
                    done(outcome.clone());
                }
            }
        });
    }

    /// As [`measure`], and also finds the room on the newest member if that is in a drive.
    fn measure_with_disk(&self, set: &mut Set) -> tapefs_index::Result<DriveReport> {
        self.disk.follow(set.backing_disk());
        self.disk.measure();
        let mut report = measure(set)?;
        if set.is_loaded(set.membership().number) {
            report.newest = Some((set.newest()?.end(), set.capacity()?));
        }
        Ok(report)
    }
}

/// Asks the drives for their alerts and counters.
pub fn measure(set: &mut Set) -> tapefs_index::Result<DriveReport> {
    Ok(DriveReport {
        alerts: set.poll_alerts()?,
        statistics: set.statistics()?,
        loads: set.loads(),
        loaded: set.loaded_members(),
        newest: None,
    })
}

/// Tells the queue what the drives say after some reading.
fn note_drives(queue: &mut Locked<'_>, set: &mut Set) {
    match MutexGuard::unlocked(queue, || measure(set)) {
        Ok(report) => queue.note_drives(report),
        Err(_) => {
            queue.drives.alerts = set.alerts_seen();
            queue.drives.loaded = set.loaded_members();
        }
    }
}

/// Whether reading `block` may move the tape that is being written, or take it out of its drive.
fn may_move_newest(set: &Set, block: Block) -> bool {
    let member = MemberNumber::of(block);
    member == set.membership().number || !set.is_loaded(member)
}

/// Reads one block from the tape, caches it, and finishes the reads that were waiting for it.
fn read(queue: &mut Locked<'_>, set: &mut Set, block: Block) -> Read {
    queue.last_read = None;
    let from_twin = set.blocks_from_twin();
    let record = MutexGuard::unlocked(queue, || set.read_block(block));
    if set.blocks_from_twin() > from_twin && set.is_loaded(MemberNumber::of(block)) {
        // A new file that shared it would be whole only with the twin.
        queue.unreadable.blocks.insert(block);
    }
    queue.last_read = Some(Instant::now());
    note_drives(queue, set);
    let record = match record {
        Err(tapefs_index::Error::DriveKept(_)) => return Read::DriveKept,
        Err(error) if error.is_member_unavailable() => {
            let failed = queue.note_unavailable(MemberNumber::of(block), &error);
            finish(queue, failed, error.into());
            return Read::Unavailable;
        }
        record => record.map(|record| Arc::new(record.unwrap_or_default())).map_err(Error::from),
    };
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
    let error = record.err().unwrap_or_else(|| tapefs_index::Error::Unreadable(block).into());
    finish(queue, finished, error);
    Read::Done
}

/// Answers reads. Those that are not complete fail with `error`.
fn finish(queue: &mut Locked<'_>, reads: Vec<super::PendingRead>, error: Error) {
    if !reads.is_empty() {
        MutexGuard::unlocked(queue, || {
            for read in reads {
                read.finish(error.clone());
            }
        });
    }
}

/// Lets the reads go on whose cartridges have come, or fails them all if the streamer is stopping.
fn look_for_offline(queue: &mut Locked<'_>, set: &mut Set) {
    for member in queue.offline.begin_try() {
        if queue.stopping {
            let reads = queue.offline.take(member);
            finish(queue, reads, Error::Closed);
        } else if MutexGuard::unlocked(queue, || set.may_be_at_hand(member)) {
            let reads = queue.offline.take(member);
            queue.reads.extend(reads);
        }
    }
}
