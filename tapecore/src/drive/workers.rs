//! Work that runs on the shared thread pool. The caller collects the results in an order of its own
//! choosing.

use std::sync::mpsc::{Receiver, sync_channel};

/// Smaller work is done on the caller's thread, because waking another would cost more.
const MIN_POOL_BYTES: usize = 32 << 10;

/// The result of work that may still be running.
pub enum Pending<T> {
    Done(T),
    Running(Receiver<T>),
}

impl<T: Send + 'static> Pending<T> {
    /// Starts `work`, which goes through about `bytes` of data.
    pub fn start(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> Self {
        if bytes < MIN_POOL_BYTES {
            return Self::Done(work());
        }
        let (sender, receiver) = sync_channel(1);
        // The receiver is gone if the result turned out not to be needed.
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
