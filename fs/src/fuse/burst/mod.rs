//! Speeds up bursts of small requests, by not waking a sleeping core for each one.
//!
//! A program that works on small files waits for a dozen replies for each file. If it and the
//! request thread are on different cores, each core sleeps while the other works, and waking it
//! costs more than the request does.
//!
//! A monitor thread counts small requests in ticks of a few milliseconds. While there are enough of
//! them in each tick, it applies one of two strategies:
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
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use tracing::debug;

use core_sharing::CoreSharing;
use polling::Polling;
use task::Task;

const TICK: Duration = Duration::from_millis(4);

/// This many lookups, opens and small reads in one tick are a burst.
const BURST_CALLS: u64 = 6;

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
    /// The thread that made the last of them.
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
            thread::sleep(TICK);
            let calls = self.calls.swap(0, Relaxed);
            let caller = (calls >= BURST_CALLS).then(|| Task(self.caller.load(Relaxed) as i32));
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
