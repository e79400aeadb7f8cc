//! Starting a thread, and waiting for an operation that reports through a callback.

use std::sync::mpsc::sync_channel;
use std::thread::{self, JoinHandle};

use crate::{Error, Result};

/// A callback that is given the outcome of an operation that had to wait.
pub type Done = Box<dyn FnOnce(Result<()>) + Send>;

/// Starts an operation that takes a callback, and blocks until the callback is called.
pub fn wait<T: Send + 'static>(start: impl FnOnce(Box<dyn FnOnce(Result<T>) + Send>)) -> Result<T> {
    let (sender, receiver) = sync_channel(1);
    start(Box::new(move |result| drop(sender.send(result))));
    receiver.recv().unwrap_or(Err(Error::Closed))
}

/// Runs `work` on a new thread, which `top` and debuggers show as `name`.
pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    thread::Builder::new().name(name.into()).spawn(work).expect("a thread can be started")
}
