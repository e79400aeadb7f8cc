//! Doing each step of a walk on threads, with the results in the order of the walk.
//!
//! One thread walks, and cuts the steps into batches. Each batch goes to whichever reader is free, and has
//! a channel of its own for its results. The caller takes those channels in order. Readers take batches in
//! that order too, so the one that the caller waits for is always being worked on.
//!
//! A reader waits when its channel is full, and the walk when [`BATCHES_AHEAD`] are under way. So at most
//! about 150 MiB is read ahead.

use std::mem;
use std::sync::Mutex;
use std::sync::mpsc::{SyncSender, channel, sync_channel};
use std::thread;

use super::walk::{Step, Walk};

/// Enough to hide the latency of a disk or a network filesystem.
const READERS: usize = 8;
const BATCH_STEPS: usize = 64;
/// Each folder in a batch is an open file.
const BATCH_FOLDERS: usize = 16;
const BATCHES_AHEAD: usize = 24;
/// Results are handed over in packets of this much, since waking a thread costs more than a small file.
const PACKET_BYTES: usize = 1 << 20;
const PACKETS_AHEAD: usize = 4;

/// Where a reader puts its results.
pub struct Outbox<T> {
    packet: Vec<T>,
    packet_bytes: usize,
    sender: SyncSender<Vec<T>>,
    is_wanted: bool,
}

impl<T> Outbox<T> {
    /// Adds a result that holds `bytes` of a file. False once the caller wants no more.
    pub fn send(&mut self, result: T, bytes: usize) -> bool {
        self.packet.push(result);
        self.packet_bytes += bytes;
        if self.packet_bytes >= PACKET_BYTES {
            self.flush();
        }
        self.is_wanted
    }

    fn flush(&mut self) {
        self.packet_bytes = 0;
        self.is_wanted = self.sender.send(mem::take(&mut self.packet)).is_ok();
    }
}

/// Calls `read` with each step and its place in the walk, and gives all the results to `consume`.
pub fn read_ahead<T: Send, R>(
    walk: Walk<'_>,
    read: impl Fn(Step, u64, &mut Outbox<T>) + Sync,
    consume: impl FnOnce(&mut dyn Iterator<Item = T>) -> R,
) -> R {
    let (batch_sender, batches) = channel::<(Vec<(u64, Step)>, SyncSender<Vec<T>>)>();
    let (result_sender, results) = sync_channel(BATCHES_AHEAD);
    let batches = Mutex::new(batches);
    let next_batch = || batches.lock().expect("no reader panics").recv().ok();
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut steps = (0..).zip(walk);
            while let Some(batch) = cut_batch(&mut steps) {
                let (sender, receiver) = sync_channel(PACKETS_AHEAD);
                if batch_sender.send((batch, sender)).is_err()
                    || result_sender.send(receiver).is_err()
                {
                    return;
                }
            }
        });
        for _ in 0..READERS {
            scope.spawn(|| {
                while let Some((batch, sender)) = next_batch() {
                    let mut outbox =
                        Outbox { packet: Vec::new(), packet_bytes: 0, sender, is_wanted: true };
                    for (position, step) in batch {
                        if outbox.is_wanted {
                            read(step, position, &mut outbox);
                        }
                    }
                    outbox.flush();
                }
            });
        }
        consume(&mut results.into_iter().flatten().flatten())
    })
}

fn cut_batch(steps: &mut impl Iterator<Item = (u64, Step)>) -> Option<Vec<(u64, Step)>> {
    let mut batch = Vec::new();
    let mut folders = 0;
    while batch.len() < BATCH_STEPS
        && folders < BATCH_FOLDERS
        && let Some((position, step)) = steps.next()
    {
        folders += usize::from(matches!(step, Step::Enter(..)));
        batch.push((position, step));
    }
    Some(batch).filter(|batch| !batch.is_empty())
}
