//! The drives that one handle has taken for itself.
//!
//! A drive is claimed by a lock, so only one handle uses it. A handle has one drive for each open
//! tape, and once it has had a drive it never has none. It may trade an idle drive for another that
//! suits a load better, but takes the new one before it gives up the old.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Lock;
use super::store::lock_name;

#[derive(Default)]
pub struct Claims(Mutex<Held>);

#[derive(Default)]
struct Held {
    /// How many [`Claim`]s there are.
    in_use: usize,
    /// The drive that is kept while none is in use.
    idle: Option<(usize, Lock)>,
}

/// The right to use a drive, until this is dropped.
pub struct Claim {
    pub drive: usize,
    /// None only while being dropped.
    lock: Option<Lock>,
    claims: Arc<Claims>,
}

impl Claims {
    /// Claims the first of `drives` that is free. None if they are all in use.
    pub fn take(
        self: &Arc<Self>,
        try_lock: impl Fn(&str) -> io::Result<Option<Lock>>,
        drives: impl IntoIterator<Item = usize>,
    ) -> io::Result<Option<Claim>> {
        let mut held = self.0.lock();
        for drive in drives {
            let lock = match held.idle.take_if(|(idle, _)| *idle == drive) {
                Some((_, lock)) => Some(lock),
                None => try_lock(&lock_name::drive(drive))?,
            };
            if lock.is_some() {
                held.idle = None;
                held.in_use += 1;
                return Ok(Some(Claim { drive, lock, claims: self.clone() }));
            }
        }
        Ok(None)
    }

    /// The drive that the handle is keeping, if it has one and is using none.
    pub fn idle_drive(&self) -> Option<usize> {
        self.0.lock().idle.as_ref().map(|(drive, _)| *drive)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut held = self.claims.0.lock();
        held.in_use -= 1;
        let lock = self.lock.take();
        if held.in_use == 0 {
            held.idle = lock.map(|lock| (self.drive, lock));
        }
    }
}
