//! Work handed to the shared pool of threads, and collected in the order that the caller chooses.

use std::sync::mpsc::{Receiver, sync_channel};

/// Less than this is done at once: waking a thread would cost more.
const WORTH_A_THREAD_BYTES: usize = 32 << 10;

pub enum Pending<T> {
    Done(T),
    Running(Receiver<T>),
}

impl<T: Send + 'static> Pending<T> {
    /// Starts `work`, which goes through about `bytes` of data.
    pub fn start(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> Self {
        if bytes < WORTH_A_THREAD_BYTES {
            return Self::Done(work());
        }
        let (sender, receiver) = sync_channel(1);
        // Nobody waits for a read-ahead that turned out not to be needed.
        rayon::spawn(move || drop(sender.send(work())));
        Self::Running(receiver)
    }

    pub fn wait(self) -> T {
        match self {
            Self::Done(value) => value,
            Self::Running(receiver) => {
                receiver.recv().expect("a panic in the pool ends the process")
            }
        }
    }
}
