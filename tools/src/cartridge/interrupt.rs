//! Letting go of a real drive when a signal ends a command.
//!
//! A drive keeps its reservation, its locked eject button and its block protection after the
//! process that set them has gone. So while a drive is open, the first signal only makes the next
//! command that moves the tape fail. The work unwinds and puts the drive back as it was, and the
//! signal then takes its usual effect. A second signal takes effect at once.
//!
//! A command that has something to commit can put all this off with a [`Deferral`].

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, Once};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;
use tapecore::scsi::opcode;
use tapecore::{BackingDisk, Completion, Device, Transfer};

use crate::host::person::Person;
use crate::output::note;

/// The commands that are refused after a signal. Releasing the drive needs none of them.
const TAPE_MOTION: [u8; 10] = [
    opcode::READ,
    opcode::WRITE,
    opcode::WRITE_FILEMARKS,
    opcode::SPACE,
    opcode::LOCATE_10,
    opcode::LOCATE_16,
    opcode::REWIND,
    opcode::ERASE,
    opcode::FORMAT_MEDIUM,
    opcode::SEARCH,
];

static IS_ENABLED: AtomicBool = AtomicBool::new(false);
static OPEN_DRIVES: AtomicUsize = AtomicUsize::new(0);
/// The signal that has come, or zero.
static SIGNAL: AtomicI32 = AtomicI32::new(0);

/// What the next signal does in place of all else, while there is a [`Deferral`].
static DEFERRED: Mutex<Option<Box<dyn FnOnce() + Send>>> = Mutex::new(None);

/// While this lives, the first signal only asks the command to stop.
pub struct Deferral(Arc<AtomicBool>);

impl Deferral {
    /// That signal also ends any wait for `person`.
    pub fn start(person: Option<Arc<Person>>) -> Self {
        let is_asked = Arc::new(AtomicBool::new(false));
        let for_signal = is_asked.clone();
        *deferred() = Some(Box::new(move || {
            for_signal.store(true, SeqCst);
            note("stopping once what has been done is on tape; a second signal gives that up");
            if let Some(person) = person {
                person.dismiss();
            }
        }));
        start_watching();
        Self(is_asked)
    }

    pub fn is_asked_to_stop(&self) -> bool {
        self.0.load(SeqCst)
    }
}

impl Drop for Deferral {
    fn drop(&mut self) {
        *deferred() = None;
    }
}

fn deferred() -> MutexGuard<'static, Option<Box<dyn FnOnce() + Send>>> {
    DEFERRED.lock().expect("no holder of the lock panics")
}

fn start_watching() {
    static WATCHING: Once = Once::new();
    if IS_ENABLED.load(SeqCst) {
        // Without the handler, a signal still ends the process. Only the tidying is lost.
        WATCHING.call_once(|| drop(watch_signals()));
    }
}

/// Turns this module on. It stays off in a mount, which answers signals by unmounting.
pub fn enable() {
    IS_ENABLED.store(true, SeqCst);
}

/// Fails if a signal has asked the command to stop.
pub fn check() -> io::Result<()> {
    if SIGNAL.load(SeqCst) == 0 { Ok(()) } else { Err(io::Error::other("stopped by a signal")) }
}

/// A drive that stops moving its tape once a signal has come.
pub struct Interruptible<D>(D);

impl<D> Interruptible<D> {
    pub fn new(device: D) -> Self {
        OPEN_DRIVES.fetch_add(1, SeqCst);
        start_watching();
        Self(device)
    }
}

impl<D: Device> Device for Interruptible<D> {
    fn execute(&mut self, command: &[u8], data: Transfer<'_>) -> io::Result<Completion> {
        if TAPE_MOTION.contains(&command[0]) {
            check()?;
        }
        self.0.execute(command, data)
    }

    fn max_transfer_bytes(&self) -> usize {
        self.0.max_transfer_bytes()
    }

    fn backing_disk(&self) -> Option<BackingDisk> {
        self.0.backing_disk()
    }
}

impl<D> Drop for Interruptible<D> {
    fn drop(&mut self) {
        let was_last = OPEN_DRIVES.fetch_sub(1, SeqCst) == 1;
        let signal = SIGNAL.load(SeqCst);
        if was_last && signal != 0 {
            drop(emulate_default_handler(signal));
        }
    }
}

fn watch_signals() -> io::Result<()> {
    let ignored = ignored_signals()?;
    let wanted = [SIGHUP, SIGINT, SIGTERM].into_iter().filter(|it| ignored >> (it - 1) & 1 == 0);
    let mut signals = Signals::new(wanted)?;
    std::thread::spawn(move || {
        for signal in signals.forever() {
            if let Some(ask_to_stop) = deferred().take() {
                ask_to_stop();
                continue;
            }
            let is_second = SIGNAL.swap(signal, SeqCst) != 0;
            if is_second || OPEN_DRIVES.load(SeqCst) == 0 {
                drop(emulate_default_handler(signal));
            }
            note("stopping once the drive is released; a second signal stops at once");
        }
    });
    Ok(())
}

/// The mask of signals that this process was told to ignore, as by `nohup`.
fn ignored_signals() -> io::Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    u64::from_str_radix(mask.unwrap_or_default().trim(), 16).map_err(io::Error::other)
}
