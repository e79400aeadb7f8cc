//! The spooler: a thread that writes encoded data sets to the image, strictly in order.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use super::workers::Pending;
use crate::cartridge::Store;
use crate::recording::AlignedBytes;

/// Enough to keep the workers and the disk busy at once.
const QUEUED_DATA_SETS: usize = 4;

enum Job {
    Write {
        file: String,
        offset: u64,
        recorded: Pending<AlignedBytes>,
    },
    /// Answered once every job before it is done.
    Barrier(SyncSender<()>),
}

/// The thread stops at its first error, which a later call returns.
pub struct Spooler {
    running: Option<(SyncSender<Job>, JoinHandle<io::Result<()>>)>,
    /// Data sets submitted since it was last drained.
    undrained: usize,
}

impl Spooler {
    pub fn start(store: Arc<dyn Store>) -> io::Result<Self> {
        let (jobs, queue) = sync_channel(QUEUED_DATA_SETS);
        let thread =
            thread::Builder::new().name("spooler".into()).spawn(move || spool(&*store, queue))?;
        Ok(Self { running: Some((jobs, thread)), undrained: 0 })
    }

    pub fn write(
        &mut self,
        file: String,
        offset: u64,
        recorded: Pending<AlignedBytes>,
    ) -> io::Result<()> {
        self.undrained += 1;
        self.submit(Job::Write { file, offset, recorded })
    }

    /// The most data sets that can be waiting or being written.
    pub fn max_unwritten(&self) -> usize {
        self.undrained.min(QUEUED_DATA_SETS + 1)
    }

    /// Waits until everything so far has been written.
    pub fn drain(&mut self) -> io::Result<()> {
        self.undrained = 0;
        let (reached_sender, reached) = sync_channel(1);
        self.submit(Job::Barrier(reached_sender))?;
        reached.recv().map_err(|_| self.stop())
    }

    fn submit(&mut self, job: Job) -> io::Result<()> {
        match &self.running {
            Some((jobs, _)) if jobs.send(job).is_ok() => Ok(()),
            _ => Err(self.stop()),
        }
    }

    /// Ends the thread, and returns the reason that nothing more can be written.
    fn stop(&mut self) -> io::Error {
        let ended = self.running.take().map(|(jobs, thread)| {
            drop(jobs);
            thread.join()
        });
        match ended {
            Some(Ok(Err(error))) => error,
            _ => io::Error::other("the spooler has stopped"),
        }
    }
}

impl Drop for Spooler {
    fn drop(&mut self) {
        self.stop();
    }
}

fn spool(store: &dyn Store, queue: Receiver<Job>) -> io::Result<()> {
    for job in queue {
        match job {
            Job::Write { file, offset, recorded } => {
                store.write(&file, offset, &recorded.wait())?
            }
            Job::Barrier(reached_sender) => reached_sender.send(()).map_err(io::Error::other)?,
        }
    }
    Ok(())
}
