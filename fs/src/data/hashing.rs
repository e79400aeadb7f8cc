//! The digest of a file that is being written, without holding up the tree for its holes.
//!
//! Data is hashed as it is spilled, which costs no more than writing it did. A hole costs its writer
//! nothing, yet must be hashed as zeros, and may be gigabytes long. So a long hole is hashed on a
//! thread of its own, and so is whatever follows it in the file until that thread has caught up.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tapefs_index::{Digest, Digester};

use crate::threads::spawn;

/// A hole up to this long is hashed at once, in under a millisecond.
const SHORT_HOLE_BYTES: u64 = 1 << 20;
/// When more data than this waits for the thread, the writers that it comes from wait too.
const BACKLOG_BYTES: u64 = 32 << 20;

/// A digest that the thread has yet to compute. It comes to None if the holes are too long for one.
pub type LateDigest = Arc<OnceLock<Option<Digest>>>;

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs in the order that they are given. The thread ends with the last of these handles.
#[derive(Clone)]
pub struct HashThread {
    jobs: Sender<Job>,
    backlog_bytes: Arc<AtomicU64>,
}

impl Default for HashThread {
    fn default() -> Self {
        let (jobs, queue) = channel::<Job>();
        spawn("hasher", move || queue.into_iter().for_each(|job| job()));
        Self { jobs, backlog_bytes: Arc::default() }
    }
}

impl HashThread {
    /// Runs `job` after all that have been given so far.
    pub fn then(&self, job: impl FnOnce() + Send + 'static) {
        self.jobs.send(Box::new(job)).expect("the thread does not panic");
    }

    pub fn is_backlogged(&self) -> bool {
        self.backlog_bytes.load(Ordering::SeqCst) > BACKLOG_BYTES
    }
}

/// One file's hash so far.
pub struct FileHasher {
    /// None once the holes have come to too much. Each of the file's jobs holds a reference.
    digester: Arc<Mutex<Option<Digester>>>,
    /// The end of the last piece that it was given, whether or not that has been hashed yet.
    offset: u64,
}

impl FileHasher {
    pub fn new() -> Self {
        Self { digester: Arc::new(Mutex::new(Some(Digester::default()))), offset: 0 }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Whether the thread has work of this file's.
    pub fn is_behind(&self) -> bool {
        Arc::strong_count(&self.digester) > 1
    }

    /// Whether it can be brought up to `offset` in no time to speak of.
    pub fn is_near(&self, offset: u64) -> bool {
        !self.is_behind() && offset.saturating_sub(self.offset) <= SHORT_HOLE_BYTES
    }

    /// Takes in the piece at `offset`. False if the file is now known to get no digest.
    pub fn update(&mut self, offset: u64, bytes: &[u8], thread: &HashThread) -> bool {
        if offset < self.offset {
            return false;
        }
        let is_near = self.is_near(offset);
        self.offset = offset + bytes.len() as u64;
        if is_near {
            return take_in(&self.digester, offset, bytes);
        }
        let digester = self.digester.clone();
        let backlog_bytes = thread.backlog_bytes.clone();
        let bytes = bytes.to_vec();
        backlog_bytes.fetch_add(bytes.len() as u64, Ordering::SeqCst);
        thread.then(move || {
            take_in(&digester, offset, &bytes);
            backlog_bytes.fetch_sub(bytes.len() as u64, Ordering::SeqCst);
        });
        true
    }

    /// The digest, were the file to end at `size`, which it must be near.
    pub fn digest(&self, size: u64) -> Option<Digest> {
        assert!(!self.is_behind(), "a digest covers every piece that was spilled");
        self.digester.lock().as_ref()?.digest(size)
    }

    /// As [`FileHasher::digest`], for any size, from the thread.
    pub fn late_digest(&self, size: u64, thread: &HashThread) -> LateDigest {
        let late = LateDigest::default();
        let result = late.clone();
        let digester = self.digester.clone();
        thread.then(move || {
            result.get_or_init(|| digester.lock().as_ref()?.digest(size));
        });
        late
    }
}

fn take_in(digester: &Mutex<Option<Digester>>, offset: u64, bytes: &[u8]) -> bool {
    let mut digester = digester.lock();
    digester.take_if(|digester| !digester.update(offset, bytes));
    digester.is_some()
}
