//! The request thread joins its caller on one core, and the two take turns.
//!
//! The scheduler wakes a thread on an idle core if there is one, which would part them again. But it
//! takes a core for idle if all that runs there has idle priority, so the request thread takes that.
//! A core that goes to sleep also looks for work to take first, so the next one is kept awake.

use std::thread;

use rustix::thread::{CpuSet, sched_getaffinity};

use super::Strategy;
use super::idle_spinner::IdleSpinner;
use super::task::Task;

/// About a second.
const MAX_REST_TICKS: u32 = 256;

pub struct CoreSharing {
    server: Task,
    usual_cores: CpuSet,
    usual_policy: i32,
    core: Option<usize>,
    spinner: IdleSpinner,
    /// Other work on that core starves the request thread. Each time it does, the rest is longer.
    rest_ticks: u32,
    rested_ticks: u32,
}

impl CoreSharing {
    /// None unless a thread may come back from idle priority, as root's may.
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
            rest_ticks: 0,
            rested_ticks: 0,
        })
    }
}

impl Strategy for CoreSharing {
    fn engage(&mut self, core: usize) {
        match self.core {
            None if self.rested_ticks < self.rest_ticks => return self.rested_ticks += 1,
            None => _ = self.server.set_policy(libc::SCHED_IDLE),
            Some(_) => self.rest_ticks /= 2,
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
        if self.server.is_runnable() {
            (self.rest_ticks, self.rested_ticks) = (MAX_REST_TICKS.min(4 * self.rest_ticks + 1), 0);
        }
        _ = self.server.set_policy(self.usual_policy);
        self.server.confine(&self.usual_cores);
        self.spinner.move_to(None);
    }
}
