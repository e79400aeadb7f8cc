//! A target's logical units: one drive, or the drives and the robot of a library. This keeps track
//! of which sessions hold them, and answers the commands that concern the target instead of a unit.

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

/// In the first byte of a LUN: its number has 14 bits, and not only those of the second byte.
const FLAT_ADDRESS: u8 = 0x40;

pub struct Units {
    /// By number. Each is None once the target is closed.
    units: Vec<Mutex<Option<GuardedUnit>>>,
    /// The connection of each session that has the units, by the name of its initiator port.
    sessions: Mutex<BTreeMap<String, TcpStream>>,
    /// Notified when a session ends.
    released: Condvar,
    /// Whether several sessions may hold the units at once.
    is_shared: AtomicBool,
}

struct GuardedUnit {
    backend: Backend,
    position_guard: PositionGuard,
}

/// One session's use of the units.
pub struct Lease<'a> {
    units: &'a Units,
    initiator: String,
    /// By the number of the unit.
    nexuses: Vec<Nexus>,
}

/// What a unit keeps for one session.
struct Nexus {
    /// A pending UNIT ATTENTION. It tells the initiator, before it can write anything, that the
    /// tape's position may have changed.
    attention: Cell<Option<Sense>>,
    /// Whether the session has sent INQUIRY, as a host does when it is new to the drive.
    has_inquired: Cell<bool>,
}

impl Units {
    pub fn new(backends: Vec<Backend>) -> Self {
        let guard = |backend| GuardedUnit { backend, position_guard: PositionGuard::Known };
        Self {
            units: backends.into_iter().map(|backend| Mutex::new(Some(guard(backend)))).collect(),
            sessions: Mutex::default(),
            released: Condvar::new(),
            is_shared: AtomicBool::new(false),
        }
    }

    pub fn guard_contents(&self) {
        for unit in &self.units {
            if let Some(unit) = &mut *unit.lock() {
                unit.position_guard = PositionGuard::Unmoved;
            }
        }
    }

    pub fn share(&self) {
        self.is_shared.store(true, Ordering::SeqCst);
    }

    /// Gives a session the use of the units. None if another session holds them. An existing session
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
        let nexus = |_| Nexus { attention: Cell::new(Some(RESET)), has_inquired: Cell::new(false) };
        Some(Lease { units: self, initiator, nexuses: self.units.iter().map(nexus).collect() })
    }

    pub fn is_closed(&self) -> bool {
        self.units[0].try_lock().is_some_and(|unit| unit.is_none())
    }

    pub fn close(&self) -> io::Result<()> {
        for stream in self.sessions.lock().values() {
            _ = stream.shutdown(Shutdown::Both);
        }
        let close = |unit: &Mutex<Option<GuardedUnit>>| {
            unit.lock().take().map_or(Ok(()), |mut unit| unit.backend.flush())
        };
        first_error(self.units.iter().map(close))
    }

    /// The number of the unit that the eight bytes of a LUN name, if there is such a unit.
    fn number_of(&self, lun: &[u8]) -> Option<usize> {
        let number = match *lun {
            [0, low, 0, 0, 0, 0, 0, 0] => usize::from(low),
            [high @ FLAT_ADDRESS..0x80, low, 0, 0, 0, 0, 0, 0] => {
                u16::from_be_bytes([high - FLAT_ADDRESS, low]).into()
            }
            _ => return None,
        };
        (number < self.units.len()).then_some(number)
    }

    /// The answer to REPORT LUNS.
    fn list(&self) -> Vec<u8> {
        let mut list = [(8 * self.units.len() as u32).to_be_bytes(), [0; 4]].concat();
        for [high, low] in (0..self.units.len() as u16).map(u16::to_be_bytes) {
            list.extend([if high == 0 { 0 } else { FLAT_ADDRESS + high }, low, 0, 0, 0, 0, 0, 0]);
        }
        list
    }
}

impl Lease<'_> {
    /// Runs `command`, which is padded to 16 bytes, on the logical unit that `lun` names.
    pub fn execute(
        &self,
        lun: &[u8],
        command: &[u8],
        data: Transfer<'_>,
        log: &dyn Fn(&str),
    ) -> io::Result<Executed> {
        const NO_UNIT_INQUIRY: [u8; 36] = *b"\x7f\0\x05\x02\x1f\0\0\0                            ";
        let operation = command[0];
        let number = match (operation, self.units.number_of(lun)) {
            (opcode::REPORT_LUNS, _) => {
                return Ok(reply(&self.units.list(), &command[6..10], data));
            }
            (opcode::INQUIRY, None) => return Ok(reply(&NO_UNIT_INQUIRY, &command[3..5], data)),
            (_, None) => return Ok(check_condition(Sense::illegal(Code::NO_SUCH_UNIT))),
            (_, Some(number)) => number,
        };
        let mut unit = self.units.units[number].lock();
        let unit = unit.as_mut().ok_or_else(|| io::Error::other("the target has closed"))?;
        let nexus = &self.nexuses[number];
        if operation == opcode::INQUIRY {
            nexus.has_inquired.set(true);
        } else if let Some(sense) = nexus.attention.take() {
            return Ok(match operation {
                opcode::REQUEST_SENSE => reply(&sense.to_bytes(), &command[4..5], data),
                _ => check_condition(sense),
            });
        }
        if !unit.position_guard.admit(command, nexus.has_inquired.get()) {
            log(
                "refused a write: the tape was rewound when this target started, and the host may not know; run `mt eod` or `mt rewind`",
            );
            return Ok(check_condition(Sense::illegal(Code::COMMAND_SEQUENCE)));
        }
        // The top three bits of an operation code give the length of its command.
        let length = [6, 10, 10, 16, 16, 12, 12, 12][usize::from(operation >> 5)];
        let executed = unit.backend.execute(&self.initiator, &command[..length], data)?;
        unit.position_guard.observe(command, &executed.completion);
        Ok(executed)
    }

    pub fn flush(&self) -> io::Result<()> {
        self.with_each(|_, backend| backend.flush())
    }

    /// Flushes the unit that `lun` names, or with None every unit, and resets it for every session.
    /// Tapes stay where they are.
    pub fn reset(&self, lun: Option<&[u8]>) -> io::Result<()> {
        self.with_each(|number, backend| {
            if lun.is_some_and(|lun| self.units.number_of(lun) != Some(number)) {
                return Ok(());
            }
            self.nexuses[number].attention.set(Some(RESET));
            first_error([backend.flush(), backend.reset(&self.initiator)])
        })
    }

    /// Flushes the drives, and releases what this session held.
    pub fn end(self) -> io::Result<()> {
        self.with_each(|_, backend| {
            first_error([backend.flush(), backend.disconnect(&self.initiator)])
        })
    }

    /// Does `work` on every unit, whichever of them it fails on.
    fn with_each(&self, work: impl Fn(usize, &mut Backend) -> io::Result<()>) -> io::Result<()> {
        first_error(self.units.units.iter().enumerate().map(|(number, unit)| {
            unit.lock().as_mut().map_or(Ok(()), |unit| work(number, &mut unit.backend))
        }))
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.units.sessions.lock().remove(&self.initiator);
        self.units.released.notify_all();
    }
}

/// Takes all of `results`, and returns the first error among them.
fn first_error(results: impl IntoIterator<Item = io::Result<()>>) -> io::Result<()> {
    results.into_iter().reduce(Result::and).unwrap_or(Ok(()))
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
