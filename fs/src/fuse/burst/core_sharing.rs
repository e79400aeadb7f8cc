//! The strategy that pins the request thread to its caller's core, where the two run in turn.
//!
//! Two habits of the kernel's scheduler would separate them again:
//!
//! - It wakes a thread on an idle core if there is one. But it counts a core as idle if everything
//!   running there has idle priority, so the request thread takes that priority.
//! - A core that is about to sleep first pulls work from the others. So a spinner keeps the next
//!   core awake.
//!
//! At idle priority, other work on the same core can starve the request thread. Each time that
//! happens, the strategy backs off for about four times as long before it tries again.

use std::thread;

use rustix::thread::{CpuSet, sched_getaffinity};

use super::Strategy;
use super::idle_spinner::IdleSpinner;
use super::task::Task;

/// The longest back-off, which is about a second.
const MAX_BACKOFF_TICKS: u32 = 256;

pub struct CoreSharing {
    server: Task,
    usual_cores: CpuSet,
    usual_policy: i32,
    /// The core that is being shared, during a burst.
    core: Option<usize>,
    spinner: IdleSpinner,
    /// How many ticks of a burst must pass before a core is shared again, and how many have.
    backoff_ticks: u32,
    waited_ticks: u32,
}

impl CoreSharing {
    /// Returns None unless a thread of this process may return from idle priority, as root's may.
    /// That is tried on a thread that is then thrown away.
    pub fn new(server: Task) -> Option<Self> {
        let usual_policy = server.policy();
        let trial = thread::spawn(move || {
            [libc::SCHED_IDLE, usual_policy].map(|policy| Task::current().set_policy(policy))
        });
        let usual_cores = sched_getaffinity(None).ok()?;
        (trial.join().ok()? == [true; 2]).then(|| Self {
            server,
            usual_cores,
            usual_policy,
            core: None,
            spinner: IdleSpinner::start(),
            backoff_ticks: 0,
            waited_ticks: 0,
        })
    }
}

impl Strategy for CoreSharing {
    fn engage(&mut self, core: usize) {
        if self.core.is_some() {
            self.backoff_ticks /= 2;
        } else if self.waited_ticks < self.backoff_ticks {
            self.waited_ticks += 1;
            return;
        } else {
            _ = self.server.set_policy(libc::SCHED_IDLE);
        }
        if self.core.replace(core) != Some(core) && self.usual_cores.is_set(core) {
            self.server.pin(core);
            let mut others = (core + 1..CpuSet::MAX_CPU).chain(0..core);
            self.spinner.move_to(others.find(|&other| self.usual_cores.is_set(other)));
        }
    }

    fn relax(&mut self) {
        if self.core.take().is_none() {
            return;
        }
        // If the request thread still has work when the requests dry up, it is being starved.
        if self.server.is_runnable() {
            self.backoff_ticks = MAX_BACKOFF_TICKS.min(4 * self.backoff_ticks + 1);
            self.waited_ticks = 0;
        }
        _ = self.server.set_policy(self.usual_policy);
        self.server.confine(&self.usual_cores);
        self.spinner.move_to(None);
    }
}
