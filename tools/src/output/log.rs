//! The log: `tracing` events, and the messages of a daemon that has no terminal.
//!
//! Events go to the log file if there is one. Otherwise they go to standard error, or to the
//! system log once a daemon has detached. Each is one line, written with one call, so the lines of
//! several threads or processes do not mix.

use std::ffi::CString;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::process;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use jiff::Timestamp;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::layer::SubscriberExt;

use super::{line_to_stderr, note, printable};

static FILE: OnceLock<File> = OnceLock::new();
static DETACHED: AtomicBool = AtomicBool::new(false);

/// Starts to log the events that `targets` lets through. Call it once.
pub fn start(targets: Targets, file: Option<File>) {
    if let Some(file) = file {
        FILE.set(file).expect("the log is started once");
    }
    let format = tracing_subscriber::fmt::layer().without_time().with_writer(EventWriters);
    let subscriber = tracing_subscriber::registry().with(format).with(targets);
    tracing::subscriber::set_global_default(subscriber).expect("the log is started once");
}

/// From now on, the system log takes the place of standard error.
pub fn set_detached() {
    DETACHED.store(true, Ordering::SeqCst);
}

pub fn is_detached() -> bool {
    DETACHED.load(Ordering::SeqCst)
}

/// Tells the user something whatever the log's level, such as a failure or a drive's alert. It goes
/// to any log file, and to standard error too for as long as the process has that.
pub fn report(message: impl Display) {
    let message = message.to_string();
    let is_in_file = write_to_file(&printable(format!("tapefs: {message}").as_bytes()));
    if !is_detached() {
        note(message);
    } else if !is_in_file {
        write_to_system_log(Level::ERROR, &message);
    }
}

/// False if there is no log file, or it cannot be written.
fn write_to_file(line: &str) -> bool {
    let Some(mut file) = FILE.get() else { return false };
    file.write_all(format!("{}\n", stamped(line)).as_bytes()).is_ok()
}

/// Adds the time and the process id, as the system log does by itself.
fn stamped(line: &str) -> String {
    format!("{:.6} [{}] {line}", Timestamp::now(), process::id())
}

fn write_to_system_log(level: Level, line: &str) {
    let priority = match level {
        Level::ERROR => libc::LOG_ERR,
        Level::WARN => libc::LOG_WARNING,
        Level::INFO => libc::LOG_INFO,
        _ => libc::LOG_DEBUG,
    };
    let text = CString::new(line.replace('\0', "")).expect("it has no NUL");
    // SAFETY: both strings end in NUL, and the format takes one string.
    unsafe { libc::syslog(libc::LOG_DAEMON | priority, c"%s".as_ptr(), text.as_ptr()) }
}

/// Gives the formatter an [`EventWriter`] for each event.
struct EventWriters;

impl MakeWriter<'_> for EventWriters {
    type Writer = EventWriter;

    fn make_writer(&self) -> EventWriter {
        EventWriter { level: Level::INFO }
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> EventWriter {
        EventWriter { level: *event.level() }
    }
}

/// Takes one formatted event, which the formatter hands over whole.
struct EventWriter {
    level: Level,
}

impl Write for EventWriter {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        // A name from a tape must not start a line of its own, or control a terminal.
        let line = printable(event.trim_ascii());
        if !write_to_file(&line) {
            if is_detached() {
                write_to_system_log(self.level, &line);
            } else {
                line_to_stderr(stamped(&line));
            }
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
