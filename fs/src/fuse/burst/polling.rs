//! The strategy for a daemon without privileges: during a burst the request thread polls for the
//! next request, and a spinner keeps the caller's core awake.

use std::os::fd::OwnedFd;

use rustix::io::ioctl_fionbio;

use super::Strategy;
use super::idle_spinner::IdleSpinner;

pub struct Polling {
    device: OwnedFd,
    spinner: IdleSpinner,
}

impl Polling {
    pub fn new(device: OwnedFd) -> Self {
        Self { device, spinner: IdleSpinner::start() }
    }

    fn move_to(&mut self, core: Option<usize>) {
        if self.spinner.move_to(core) {
            // When the device does not block, `fuser` retries an empty read at once. A failure to
            // set that only costs speed.
            _ = ioctl_fionbio(&self.device, core.is_some());
        }
    }
}

impl Strategy for Polling {
    fn engage(&mut self, core: usize) {
        self.move_to(Some(core));
    }

    fn relax(&mut self) {
        self.move_to(None);
    }
}
