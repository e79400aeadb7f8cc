//! A thread that spins on one core to keep it from sleeping. It runs at idle priority, so any other
//! thread that wants the core gets it.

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

    /// Makes the thread spin on `core`, or sleep if that is None. Returns whether this is a change.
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
            wanted = spin_until_moved(cores);
        }
    }
}

/// Spins until it is told the next core. None means that it should sleep, or end.
fn spin_until_moved(cores: &Receiver<Option<usize>>) -> Option<usize> {
    loop {
        match cores.try_recv() {
            Ok(core) => return core,
            Err(TryRecvError::Disconnected) => return None,
            // No pause hint is given, since a hypervisor would answer it by taking the core away.
            Err(TryRecvError::Empty) => {}
        }
    }
}
