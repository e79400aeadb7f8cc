//! Speeds up bursts of small requests, by not waking a sleeping core for each one.
//!
//! A program that works on small files waits for a dozen replies for each file. If it and the
//! request thread are on different cores, each core sleeps while the other works, and waking it
//! costs more than the request does.
//!
//! Keeping a core awake costs all of that core, so it pays only while the program does little else than wait
//! for replies. Its requests then follow each other closely. A monitor thread adds up the short gaps between
//! requests, in ticks of a few milliseconds. While they fill most of each tick, it applies one of two
//! strategies:
//!
//! - [`CoreSharing`] moves the request thread onto the caller's core. It needs the privilege to
//!   leave idle priority again.
//! - [`Polling`] needs no privilege, and keeps both cores awake.
//!
//! Either stops at the first quiet tick, and the monitor sleeps while there are no requests.

mod core_sharing;
mod idle_spinner;
mod polling;
mod task;

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, LazyLock, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use tracing::debug;

use core_sharing::CoreSharing;
use polling::Polling;
use task::Task;

const TICK: Duration = Duration::from_millis(4);

/// After a longer gap, waking a core is a small part of the program's time.
const SHORT_GAP_MICROSECONDS: u64 = 150;
/// A tick is part of a burst if short gaps fill this much of it. One that has begun goes on with less, since
/// the strategies shorten just those gaps.
const PERCENT_TO_BEGIN: u64 = 70;
const PERCENT_TO_GO_ON: u64 = 45;

fn now_in_microseconds() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_micros() as u64
}

/// A way to avoid waking a core for each request.
trait Strategy {
    /// Called at each tick of a burst, with the core that the last request came from.
    fn engage(&mut self, core: usize);
    /// Called at each tick that is not part of a burst.
    fn relax(&mut self);
}

#[derive(Default)]
pub struct BurstScheduler {
    /// How many small requests there have been in this tick.
    calls: AtomicU64,
    /// When the last came, and the sum of the short gaps in this tick, both in microseconds.
    last_call: AtomicU64,
    short_gaps: AtomicU64,
    /// The thread that made the last request.
    caller: AtomicU32,
    /// The request thread, which answers them.
    server: OnceLock<Task>,
    ended: AtomicBool,
    monitor: OnceLock<Thread>,
}

impl BurstScheduler {
    /// Counts a request that costs more to deliver than to answer.
    pub fn note_call(&self, caller: u32) {
        self.server.get_or_init(Task::current);
        self.caller.store(caller, Relaxed);
        let now = now_in_microseconds();
        let gap = now - self.last_call.swap(now, Relaxed);
        if gap <= SHORT_GAP_MICROSECONDS {
            self.short_gaps.fetch_add(gap, Relaxed);
        }
        if self.calls.fetch_add(1, Relaxed) == 0 {
            self.wake_monitor();
        }
    }

    /// Starts the monitor for the requests on the FUSE `device`, until [`BurstScheduler::end`]. On
    /// a machine with one core this does nothing.
    pub fn begin(self: &Arc<Self>, device: OwnedFd) {
        if thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let bursts = self.clone();
            let monitor =
                crate::threads::spawn("burst-monitor", move || bursts.run_monitor(device));
            self.monitor.get_or_init(|| monitor.thread().clone());
        }
    }

    pub fn end(&self) {
        self.ended.store(true, Relaxed);
        self.wake_monitor();
    }

    fn wake_monitor(&self) {
        if let Some(monitor) = self.monitor.get() {
            monitor.unpark();
        }
    }

    fn run_monitor(&self, device: OwnedFd) {
        while self.server.get().is_none() && !self.ended.load(Relaxed) {
            thread::park();
        }
        let Some(&server) = self.server.get() else { return };
        let mut strategy: Box<dyn Strategy> = match CoreSharing::new(server) {
            Some(sharing) => {
                debug!("bursts will be served by sharing the caller's core");
                Box::new(sharing)
            }
            None => {
                debug!("bursts will be served by polling");
                Box::new(Polling::new(device))
            }
        };
        let mut was_in_burst = false;
        while !self.ended.load(Relaxed) {
            let started = now_in_microseconds();
            thread::sleep(TICK);
            let calls = self.calls.swap(0, Relaxed);
            let percent =
                100 * self.short_gaps.swap(0, Relaxed) / (now_in_microseconds() - started).max(1);
            let is_burst =
                percent >= if was_in_burst { PERCENT_TO_GO_ON } else { PERCENT_TO_BEGIN };
            let caller = is_burst.then(|| Task(self.caller.load(Relaxed) as i32));
            let core = caller.and_then(Task::core);
            match core {
                Some(core) => strategy.engage(core),
                None => strategy.relax(),
            }
            match (was_in_burst, core) {
                (false, Some(core)) => debug!(calls, core, "a burst of small requests began"),
                (true, None) => debug!("the burst ended"),
                _ => {}
            }
            was_in_burst = core.is_some();
            if calls == 0 {
                thread::park();
            }
        }
    }
}
