//! Where a daemon's messages go.

use std::ffi::CString;
use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};

use super::note;

static DETACHED: AtomicBool = AtomicBool::new(false);

/// Says something on standard error, or in the system log once detached.
pub fn error(message: impl Display) {
    if !DETACHED.load(Ordering::SeqCst) {
        return note(message);
    }
    let text = CString::new(message.to_string().replace('\0', "")).expect("it has no NUL");
    // SAFETY: both strings end in NUL, and the format takes one string.
    unsafe { libc::syslog(libc::LOG_DAEMON | libc::LOG_ERR, c"%s".as_ptr(), text.as_ptr()) }
}

/// Logs an error that nobody is left to hear, and passes it on.
pub fn error_if_detached(failure: &anyhow::Error) {
    if DETACHED.load(Ordering::SeqCst) {
        error(format_args!("{failure:#}"));
    }
}

pub fn set_detached() {
    DETACHED.store(true, Ordering::SeqCst);
}
