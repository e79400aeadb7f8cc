//! The drive as a target's logical unit. It keeps track of which sessions hold the drive, and
//! answers the commands that concern the target instead of the drive.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::backend::{Backend, Executed};
use super::position_guard::PositionGuard;
use crate::device::{Completion, Transfer};
use crate::scsi::{self, Code, Sense, SenseKey, opcode};

/// How long a login waits for the drive, in case the session that holds it is just ending.
const RELEASE_WAIT: Duration = Duration::from_secs(2);

const RESET: Sense = Sense::new(SenseKey::UNIT_ATTENTION, Code::RESET);

pub struct Unit {
    /// None once the target is closed.
    drive: Mutex<Option<GuardedDrive>>,
    /// The connection of each session that has the drive, by the name of its initiator port.
    sessions: Mutex<BTreeMap<String, TcpStream>>,
    /// Notified when a session ends.
    released: Condvar,
    /// Whether several sessions may hold the drive at once.
    is_shared: AtomicBool,
}

struct GuardedDrive {
    backend: Backend,
    position_guard: PositionGuard,
}

/// One session's use of the drive.
pub struct Lease<'a> {
    unit: &'a Unit,
    initiator: String,
    /// A pending UNIT ATTENTION. It tells the initiator, before it can write anything, that the
    /// tape's position may have changed.
    attention: Cell<Option<Sense>>,
    /// Whether the session has sent INQUIRY, as a host does when it is new to the drive.
    has_inquired: Cell<bool>,
}

impl Unit {
    pub fn new(backend: Backend) -> Self {
        Self {
            drive: Mutex::new(Some(GuardedDrive { backend, position_guard: PositionGuard::Known })),
            sessions: Mutex::default(),
            released: Condvar::new(),
            is_shared: AtomicBool::new(false),
        }
    }

    pub fn guard_contents(&self) {
        if let Some(drive) = &mut *self.drive.lock() {
            drive.position_guard = PositionGuard::Unmoved;
        }
    }

    pub fn share(&self) {
        self.is_shared.store(true, Ordering::SeqCst);
    }

    /// Gives a session the use of the drive. None if another session holds it. An existing session
    /// of the same initiator port must have lost its connection, even if we have not noticed yet,
    /// so it is ended first.
    pub fn lease(&self, initiator: String, stream: &TcpStream) -> Option<Lease<'_>> {
        let mut sessions = self.sessions.lock();
        if let Some(old) = sessions.get(&initiator) {
            _ = old.shutdown(Shutdown::Both);
        }
        let is_taken = |sessions: &mut BTreeMap<String, TcpStream>| {
            if self.is_shared.load(Ordering::SeqCst) {
                sessions.contains_key(&initiator)
            } else {
                !sessions.is_empty()
            }
        };
        self.released.wait_while_for(&mut sessions, is_taken, RELEASE_WAIT);
        if is_taken(&mut sessions) || self.is_closed() {
            return None;
        }
        sessions.insert(initiator.clone(), stream.try_clone().ok()?);
        Some(Lease {
            unit: self,
            initiator,
            attention: Cell::new(Some(RESET)),
            has_inquired: Cell::new(false),
        })
    }

    pub fn is_closed(&self) -> bool {
        self.drive.try_lock().is_some_and(|drive| drive.is_none())
    }

    pub fn close(&self) -> io::Result<()> {
        for stream in self.sessions.lock().values() {
            _ = stream.shutdown(Shutdown::Both);
        }
        self.drive.lock().take().map_or(Ok(()), |mut drive| drive.backend.flush())
    }
}

impl Lease<'_> {
    /// Runs `command`, which is padded to 16 bytes, on the logical unit whose number is `unit`.
    pub fn execute(
        &self,
        unit: &[u8],
        command: &[u8],
        data: Transfer<'_>,
        log: &dyn Fn(&str),
    ) -> io::Result<Executed> {
        const NO_UNIT_INQUIRY: [u8; 36] = *b"\x7f\0\x05\x02\x1f\0\0\0                            ";
        const LUN_LIST: [u8; 16] = [0, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let mut drive = self.unit.drive.lock();
        let drive = drive.as_mut().ok_or_else(|| io::Error::other("the target has closed"))?;
        let operation = command[0];
        match (operation, unit == [0; 8]) {
            (opcode::REPORT_LUNS, _) => return Ok(reply(&LUN_LIST, &command[6..10], data)),
            (opcode::INQUIRY, false) => return Ok(reply(&NO_UNIT_INQUIRY, &command[3..5], data)),
            (_, false) => return Ok(check_condition(Sense::illegal(Code::NO_SUCH_UNIT))),
            (opcode::INQUIRY, true) => self.has_inquired.set(true),
            _ => match self.attention.take() {
                Some(sense) if operation == opcode::REQUEST_SENSE => {
                    return Ok(reply(&sense.to_bytes(), &command[4..5], data));
                }
                Some(sense) => return Ok(check_condition(sense)),
                None => {}
            },
        }
        if !drive.position_guard.admit(command, self.has_inquired.get()) {
            log(
                "refused a write: the tape was rewound when this target started, and the host may not know; run `mt eod` or `mt rewind`",
            );
            return Ok(check_condition(Sense::illegal(Code::COMMAND_SEQUENCE)));
        }
        // The top three bits of an operation code give the length of its command.
        let length = [6, 10, 10, 16, 16, 12, 12, 12][usize::from(operation >> 5)];
        let executed = drive.backend.execute(&self.initiator, &command[..length], data)?;
        drive.position_guard.observe(command, &executed.completion);
        Ok(executed)
    }

    pub fn flush(&self) -> io::Result<()> {
        self.with_backend(Backend::flush)
    }

    /// Flushes the drive, and resets it for every session. The tape stays where it is.
    pub fn reset(&self) -> io::Result<()> {
        let flushed = self.flush();
        self.with_backend(|backend| backend.reset(&self.initiator))?;
        self.attention.set(Some(RESET));
        flushed
    }

    /// Flushes the drive, and releases what this session held.
    pub fn end(self) -> io::Result<()> {
        let flushed = self.flush();
        self.with_backend(|backend| backend.disconnect(&self.initiator))?;
        flushed
    }

    fn with_backend(&self, work: impl FnOnce(&mut Backend) -> io::Result<()>) -> io::Result<()> {
        self.unit.drive.lock().as_mut().map_or(Ok(()), |drive| work(&mut drive.backend))
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.unit.sessions.lock().remove(&self.initiator);
        self.unit.released.notify_all();
    }
}

/// The answer to a command that would move more than a target does at once.
pub fn too_long() -> Executed {
    check_condition(Sense::illegal(Code::INVALID_FIELD_IN_COMMAND))
}

fn check_condition(sense: Sense) -> Executed {
    let completion =
        Completion { status: Completion::CHECK_CONDITION, sense: sense.to_bytes(), received: 0 };
    Executed { completion, wanted_bytes: None }
}

/// Answers with `bytes`, cut to the length in `allocation_field`.
fn reply(bytes: &[u8], allocation_field: &[u8], data: Transfer<'_>) -> Executed {
    let wanted = bytes.len().min(scsi::number(allocation_field) as usize);
    let buffer = if let Transfer::In(buffer) = data { buffer } else { &mut [] };
    let received = wanted.min(buffer.len());
    buffer[..received].copy_from_slice(&bytes[..received]);
    let completion = Completion { status: Completion::GOOD, sense: Vec::new(), received };
    Executed { completion, wanted_bytes: Some(wanted) }
}
