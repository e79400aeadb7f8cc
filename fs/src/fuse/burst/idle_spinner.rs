//! A thread that keeps one core from sleeping, and yields it to any other that wants it.

use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};

use super::task::Task;

pub struct IdleSpinner {
    core: Option<usize>,
    cores: Sender<Option<usize>>,
}

impl IdleSpinner {
    pub fn start() -> Self {
        let (cores, inbox) = channel();
        crate::threads::spawn("idle-spinner", move || keep_awake(&inbox));
        Self { core: None, cores }
    }

    /// With None it sleeps. Returns whether that is a change.
    pub fn move_to(&mut self, core: Option<usize>) -> bool {
        let moves = std::mem::replace(&mut self.core, core) != core;
        if moves {
            _ = self.cores.send(core);
        }
        moves
    }
}

fn keep_awake(cores: &Receiver<Option<usize>>) {
    let spinner = Task::current();
    if !spinner.set_policy(libc::SCHED_IDLE) {
        return;
    }
    while let Ok(mut wanted) = cores.recv() {
        while let Some(core) = wanted {
            spinner.pin(core);
            // No pause hint: a hypervisor would take the core away.
            let mut next = std::iter::repeat_with(|| cores.try_recv());
            wanted =
                next.find(|next| *next != Err(TryRecvError::Empty)).and_then(|next| next.ok()?);
        }
    }
}
