//! A thread as the kernel's scheduler knows it. These settings only affect speed, so a failure to
//! make one is not an error.

use std::fs;

use rustix::thread::{CpuSet, Pid, gettid, sched_setaffinity};

/// Fields of `/proc/PID/stat`, counted from the one after the thread's name.
const STATE_FIELD: usize = 0;
const PROCESSOR_FIELD: usize = 36;

/// A thread, by its id.
#[derive(Clone, Copy)]
pub struct Task(pub i32);

impl Task {
    pub fn current() -> Self {
        Self(gettid().as_raw_nonzero().get())
    }

    /// The core on which it last ran.
    pub fn core(self) -> Option<usize> {
        self.status(PROCESSOR_FIELD)?.parse().ok().filter(|&core| core < CpuSet::MAX_CPU)
    }

    /// Whether it is running, or would be if it had a core.
    pub fn is_runnable(self) -> bool {
        self.status(STATE_FIELD).is_some_and(|state| state == "R")
    }

    /// One field of the thread's `stat` file. The name is skipped first, since it may have spaces.
    fn status(self, field: usize) -> Option<String> {
        let status = fs::read_to_string(format!("/proc/{0}/task/{0}/stat", self.0)).ok()?;
        status.rsplit_once(") ")?.1.split(' ').nth(field).map(str::to_owned)
    }

    /// Lets it run only on `cores`.
    pub fn confine(self, cores: &CpuSet) {
        _ = sched_setaffinity(Pid::from_raw(self.0), cores);
    }

    pub fn pin(self, core: usize) {
        let mut cores = CpuSet::new();
        cores.set(core);
        self.confine(&cores);
    }

    pub fn policy(self) -> i32 {
        // SAFETY: the call takes no pointer.
        unsafe { libc::sched_getscheduler(self.0) }
    }

    /// Sets its scheduling policy, and returns whether that succeeded.
    #[must_use]
    pub fn set_policy(self, policy: i32) -> bool {
        // SAFETY: the call only reads the parameters, for which zeros are valid.
        unsafe { libc::sched_setscheduler(self.0, policy, &std::mem::zeroed()) == 0 }
    }
}
