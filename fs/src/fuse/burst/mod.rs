//! Getting through a burst of small requests without waking another core for each.
//!
//! A program that works on small files waits for a dozen answers a file, and two cores wake each
//! other for every one. That costs more than all the rest. So while requests come thick and fast,
//! the request thread shares its caller's core, or if it may not, keeps both cores awake. Either
//! stops within a few milliseconds of the last request.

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

/// So many lookups, opens and small reads in a tick are a burst.
const BURST_CALLS: u64 = 6;

trait Strategy {
    /// Called at each tick of a burst, with the core that the last request came from.
    fn engage(&mut self, core: usize);
    /// Called at every other tick.
    fn relax(&mut self);
}

#[derive(Default)]
pub struct BurstScheduler {
    calls: AtomicU64,
    /// The thread that made the last of them.
    caller: AtomicU32,
    /// The thread that answers them.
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
            self.monitor.get().map(Thread::unpark);
        }
    }

    /// Watches over the requests on `device` until [`BurstScheduler::end`]. On one core it does nothing.
    pub fn begin(self: &Arc<Self>, device: OwnedFd) {
        if thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            let bursts = self.clone();
            let monitor = crate::threads::spawn("burst-monitor", move || bursts.watch(device));
            self.monitor.get_or_init(|| monitor.thread().clone());
        }
    }

    pub fn end(&self) {
        self.ended.store(true, Relaxed);
        self.monitor.get().map(Thread::unpark);
    }

    fn watch(&self, device: OwnedFd) {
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
