//! Staying awake through a burst of small requests.
//!
//! A program that works on small files waits for a dozen answers a file, and two cores wake each
//! other for every one. That costs more than all the rest. So while requests come thick and fast,
//! the request thread polls for the next, and a thread that yields to any other keeps the caller's
//! core from sleeping. Both stop within a few milliseconds of the last request.

use std::fs;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use rustix::io::ioctl_fionbio;
use rustix::thread::{CpuSet, sched_setaffinity};

const TICK: Duration = Duration::from_millis(4);
/// So many lookups, opens and small reads in a tick are a burst.
const BURST_CALLS: u64 = 6;

#[derive(Default)]
pub struct Vigil {
    calls: AtomicU64,
    /// The thread that made the last of them.
    caller: AtomicU32,
    in_burst: AtomicBool,
    ended: AtomicBool,
    watcher: OnceLock<Thread>,
}

impl Vigil {
    /// Counts a request that costs more to deliver than to answer.
    pub fn note_call(&self, caller: u32) {
        self.caller.store(caller, Relaxed);
        if self.calls.fetch_add(1, Relaxed) == 0 {
            self.watcher.get().map(Thread::unpark);
        }
    }

    /// Watches over the requests on `device` until [`Vigil::end`]. On one core it does nothing.
    pub fn begin(self: &Arc<Self>, device: OwnedFd) {
        if thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let (for_watcher, for_keeper) = (self.clone(), self.clone());
            let keeper = crate::filesystem::spawn("keeper", move || for_keeper.keep_awake())
                .thread()
                .clone();
            let watcher =
                crate::filesystem::spawn("watcher", move || for_watcher.watch(&device, &keeper));
            self.watcher.get_or_init(|| watcher.thread().clone());
        }
    }

    pub fn end(&self) {
        self.ended.store(true, Relaxed);
        self.watcher.get().map(Thread::unpark);
    }

    fn watch(&self, device: &OwnedFd, keeper: &Thread) {
        while !self.ended.load(Relaxed) {
            thread::sleep(TICK);
            let calls = self.calls.swap(0, Relaxed);
            let in_burst = calls >= BURST_CALLS;
            if self.in_burst.swap(in_burst, Relaxed) != in_burst {
                // `fuser` reads again at once when there is nothing to read. This only saves time.
                _ = ioctl_fionbio(device, in_burst);
                keeper.unpark();
            }
            if calls == 0 {
                thread::park();
            }
        }
        self.in_burst.store(false, Relaxed);
        keeper.unpark();
    }

    fn keep_awake(&self) {
        // SAFETY: the call only reads the parameters, and zero means this thread.
        let yields =
            unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()) } == 0;
        while yields && !self.ended.load(Relaxed) {
            if !self.in_burst.load(Relaxed) {
                thread::park();
                continue;
            }
            if let Some(core) = core_of(self.caller.load(Relaxed)) {
                let mut cores = CpuSet::new();
                cores.set(core);
                _ = sched_setaffinity(None, &cores);
            }
            let started = Instant::now();
            while started.elapsed() < TICK && self.in_burst.load(Relaxed) {
                // No pause hint: a hypervisor would take the core away.
            }
        }
    }
}

/// Where a thread last ran.
fn core_of(thread: u32) -> Option<usize> {
    /// Counted from the field after the name, which may have spaces in it.
    const FIELD: usize = 36;
    let status = fs::read_to_string(format!("/proc/{thread}/stat")).ok()?;
    let core = status.rsplit_once(") ")?.1.split(' ').nth(FIELD)?.parse().ok()?;
    (core < CpuSet::MAX_CPU).then_some(core)
}
