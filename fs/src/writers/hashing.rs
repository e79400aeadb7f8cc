//! Computes the digest of a file while it is written, without hashing long holes under the lock.
//!
//! Data is hashed as it is spilled, which costs no more than writing it did. A hole is different:
//! it costs its writer nothing, yet must be hashed as zeros, and may be gigabytes long. So a long
//! hole is hashed on the hash thread. Whatever follows it in the file goes to that thread too, to
//! stay in order, until the thread has caught up.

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

/// A digest that the hash thread will set. It sets None if the file's holes are too long to hash.
pub type LateDigest = Arc<OnceLock<Option<Digest>>>;

type Job = Box<dyn FnOnce() + Send>;

/// A handle to the thread that runs hashing jobs in the order given. The thread ends when the last
/// handle is dropped.
#[derive(Clone)]
pub struct HashThread {
    jobs: Sender<Job>,
    backlog_bytes: Arc<AtomicU64>,
}

impl Default for HashThread {
    fn default() -> Self {
        let (jobs, queue) = channel::<Job>();
        spawn("hasher", move || {
            for job in queue {
                job();
            }
        });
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
    /// None once the holes have become too long to hash. Each of the file's queued jobs holds a
    /// reference, so the reference count tells whether there are any.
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

    /// Whether the hash thread still has jobs for this file.
    pub fn is_behind(&self) -> bool {
        Arc::strong_count(&self.digester) > 1
    }

    /// Whether the hash can be brought up to `offset` at once, on the caller's thread.
    pub fn is_near(&self, offset: u64) -> bool {
        !self.is_behind() && offset.saturating_sub(self.offset) <= SHORT_HOLE_BYTES
    }

    /// Hashes the piece at `offset`, now or on the hash thread. Returns false if the file is now
    /// known to get no digest.
    pub fn update(&mut self, offset: u64, bytes: &[u8], thread: &HashThread) -> bool {
        if offset < self.offset {
            return false;
        }
        let is_near = self.is_near(offset);
        self.offset = offset + bytes.len() as u64;
        if is_near {
            return hash_piece(&self.digester, offset, bytes);
        }
        let digester = self.digester.clone();
        let backlog_bytes = thread.backlog_bytes.clone();
        let bytes = bytes.to_vec();
        backlog_bytes.fetch_add(bytes.len() as u64, Ordering::SeqCst);
        thread.then(move || {
            hash_piece(&digester, offset, &bytes);
            backlog_bytes.fetch_sub(bytes.len() as u64, Ordering::SeqCst);
        });
        true
    }

    /// The digest that the file has if it ends at `size`. The hash must be near that size.
    pub fn digest(&self, size: u64) -> Option<Digest> {
        assert!(!self.is_behind(), "a digest covers every piece that was spilled");
        self.digester.lock().as_ref()?.digest(size)
    }

    /// As [`FileHasher::digest`], but for any size, and computed on the hash thread.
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

/// Returns false, and drops the digester, if the file can get no digest.
fn hash_piece(digester: &Mutex<Option<Digester>>, offset: u64, bytes: &[u8]) -> bool {
    let mut digester = digester.lock();
    let is_hashed = digester.as_mut().is_some_and(|digester| digester.update(offset, bytes));
    if !is_hashed {
        *digester = None;
    }
    is_hashed
}
