//! Makes commands take the time that the mechanism counts, for [`Timing::Real`](super::Timing).

use std::time::{Duration, Instant};

use crate::mechanics::Mechanism;

/// Keeps the mechanism's clock in step with the wall clock.
pub struct RealTimeClock {
    /// When the running command began or, between commands, when the last one was due to end.
    since: Instant,
}

impl RealTimeClock {
    pub fn new() -> Self {
        Self { since: Instant::now() }
    }

    /// Tells the mechanism how long the host has left it alone.
    pub fn start_command(&mut self, mechanism: &mut Mechanism) {
        mechanism.idle(self.since.elapsed().as_secs_f64());
        self.since = Instant::now();
    }

    /// Sleeps until the mechanism would have finished the command.
    pub fn finish_command(&mut self, mechanism: &mut Mechanism) {
        self.since += Duration::from_secs_f64(mechanism.take_wait_seconds());
        std::thread::sleep(self.since.saturating_duration_since(Instant::now()));
    }
}
