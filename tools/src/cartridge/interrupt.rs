//! Letting go of a real drive when a signal ends a command.
//!
//! A drive keeps its reservation, its locked eject button and its block protection after the
//! process that set them has gone. So while a drive is open, the first signal only makes the next
//! command that moves the tape fail. The work unwinds and puts the drive back as it was, and the
//! signal then takes its usual effect. A second signal takes effect at once.

use std::io;
use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;
use tapecore::scsi::opcode;
use tapecore::{BackingDisk, Completion, Device, Transfer};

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
        static WATCHING: Once = Once::new();
        OPEN_DRIVES.fetch_add(1, SeqCst);
        if IS_ENABLED.load(SeqCst) {
            // Without the handler, a signal still ends the process. Only the tidying is lost.
            WATCHING.call_once(|| drop(watch_signals()));
        }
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
